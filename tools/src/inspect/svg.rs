//! A GiST as SVG: one panel for each level, with that level's boxes over the entries.

use rightlink::gist::Point;
use rightlink::inventory::TreeInfo;

use super::boxes::{Atlas, Axis, Bound, CELLS_PER_PIXEL, Level, WIDTH};
use super::markup;
use crate::Result;
use crate::output::Output;
use crate::text::{Count, Escaped};

const LEFT: f64 = 72.0;
const RIGHT: f64 = 28.0;
const TITLE: f64 = 64.0;
/// The room above and below each panel.
const CAPTION: f64 = 34.0;
const SCALE: f64 = 30.0;

const COLOURS: [&str; 9] = [
    "#0969da", "#d1242f", "#1a7f37", "#bf8700", "#8250df", "#0598a8", "#e16f24", "#bf3989",
    "#5c7a00",
];

const STYLE: &str = "text{font-family:Helvetica,Arial,sans-serif;fill:#1f2328;font-size:14px}\
.quiet{fill:#59636e}.tick{fill:#59636e;font-size:11px}.boxes rect:hover{fill-opacity:.4}";

pub(super) fn draw(tree: &TreeInfo, atlas: &Atlas, out: &mut Output) -> Result<()> {
    // The root has no bound, so it gets a panel only if it is all that there is.
    let levels = &atlas.levels[usize::from(atlas.levels.len() > 1)..];
    let pitch = CAPTION + atlas.height + SCALE;
    let (width, height) = (LEFT + WIDTH + RIGHT, TITLE + pitch * levels.len() as f64);
    let name = markup(Escaped(tree.name.as_bytes()));
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">
<title>{name}</title>
<style>{STYLE}</style>
<rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="32" style="font-size:20px;font-weight:bold">{name}</text>
<text x="{LEFT}" y="54" class="quiet">{} in {} on {}. A box bounds a page, and a dot is the centre of an entry.</text>"#,
        Count(tree.entries, "entry").grouped(),
        Count(tree.pages, "page").grouped(),
        Count(atlas.levels.len() as u64, "level").grouped(),
    )?;
    define_backdrop(atlas, out)?;
    for (index, level) in levels.iter().enumerate() {
        let top = TITLE + pitch * index as f64 + CAPTION;
        writeln!(out, r#"<g id="level-{}" transform="translate({LEFT} {top})">"#, level.number)?;
        draw_level(atlas, level, index == 0, out)?;
        writeln!(out, "</g>")?;
    }
    writeln!(out, "</svg>")
}

/// What every panel has: the frame, the scales and the entries.
fn define_backdrop(atlas: &Atlas, out: &mut Output) -> Result<()> {
    let height = atlas.height;
    writeln!(out, r##"<defs><g id="backdrop">"##)?;
    for (at, label) in ticks(atlas.axes[0], 10.0) {
        let [x, _] = atlas.place(Point::new(at, 0.0));
        writeln!(out, r##"<path d="M{x:.1} 0V{height}" stroke="#eff2f5"/>"##)?;
        let y = height + 16.0;
        writeln!(
            out,
            r#"<text x="{x:.1}" y="{y}" class="tick" text-anchor="middle">{label}</text>"#
        )?;
    }
    for (at, label) in ticks(atlas.axes[1], height / 80.0) {
        let [_, y] = atlas.place(Point::new(0.0, at));
        writeln!(out, r##"<path d="M0 {y:.1}H{WIDTH}" stroke="#eff2f5"/>"##)?;
        writeln!(
            out,
            r#"<text x="-6" y="{y:.1}" dy="4" class="tick" text-anchor="end">{label}</text>"#
        )?;
    }
    writeln!(out, r##"<rect width="{WIDTH}" height="{height}" fill="none" stroke="#d1d9e0"/>"##)?;
    // A few entries would be lost as specks.
    let marked = atlas.marks.iter().flatten().filter(|marked| **marked).count();
    let (size, scale) = ((300.0 / (marked as f64).sqrt()).clamp(1.2, 6.0), CELLS_PER_PIXEL.recip());
    write!(
        out,
        r##"<path id="entries" transform="scale({scale:.5})" stroke="#59636e" stroke-opacity=".6" stroke-width="{size:.1}" stroke-linecap="round" d=""##
    )?;
    for (y, row) in atlas.marks.iter().enumerate() {
        let mut x = 0;
        for run in row.chunk_by(|a, b| a == b) {
            if run[0] {
                write!(out, "M{x} {y}h{}.1", run.len() - 1)?;
            }
            x += run.len();
        }
    }
    writeln!(out, "\"/>\n</g></defs>")
}

fn draw_level(atlas: &Atlas, level: &Level, is_top: bool, out: &mut Output) -> Result<()> {
    let Level { number, usage, bounds } = level;
    writeln!(
        out,
        r##"<text y="-9"><tspan font-weight="bold">{}</tspan><tspan class="quiet" dx="10">{}, {} full{}</tspan></text>
<use href="#backdrop"/>"##,
        if *number == 0 { "Leaves".into() } else { format!("Level {number}") },
        Count(usage.pages, "page").grouped(),
        usage.percent_full(),
        if is_top { "" } else { ", each in the colour of its parent" },
    )?;
    let (line, tint) = if bounds.len() > 200 { (0.6, 0.05) } else { (1.5, 0.07) };
    writeln!(out, r#"<g class="boxes" stroke-width="{line}" fill-opacity="{tint}">"#)?;
    for (index, Bound { rect, page, family }) in bounds.iter().enumerate() {
        // Below the top panel, siblings are told apart by place, and families by colour.
        let colour = COLOURS[if is_top { index } else { *family as usize } % COLOURS.len()];
        let ([left, bottom], [right, top]) = (atlas.place(rect.min()), atlas.place(rect.max()));
        // A rectangle without area would not be drawn at all.
        let (width, height) = ((right - left).max(0.1), (bottom - top).max(0.1));
        writeln!(
            out,
            r#"<rect x="{left:.1}" y="{top:.1}" width="{width:.1}" height="{height:.1}" stroke="{colour}" fill="{colour}"><title>page {page}</title></rect>"#
        )?;
    }
    writeln!(out, "</g>")
}

/// About `wanted` round numbers on `axis`, and how to write them.
fn ticks(axis: Axis, wanted: f64) -> Vec<(f64, String)> {
    let rough = axis.half_span() / wanted * 2.0;
    let exponent = rough.log10().floor();
    let power = 10f64.powf(exponent);
    let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * 1.5 * power >= rough).unwrap_or(10.0)
        * power;
    let first = (axis.low / step).ceil();
    let label = |at: f64| match exponent {
        -6.0..6.0 => format!("{at:.*}", (-step.log10().floor()).max(0.0) as usize),
        _ if at == 0.0 => "0".into(),
        _ => format!("{at:.*e}", (at.abs().log10().floor() - exponent).clamp(0.0, 15.0) as usize),
    };
    // Adding zero turns a negative zero into the plain one.
    let all = (0..3 * wanted as u32).map(|index| (first + f64::from(index)) * step + 0.0);
    all.filter(|at| (axis.low..=axis.high).contains(at)).map(|at| (at, label(at))).collect()
}
