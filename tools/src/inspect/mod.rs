//! `rightlink inspect`: pages and trees, as text, JSON, Graphviz and SVG.

mod boxes;
mod dot;
mod levels;
mod page;
mod svg;

use std::path::PathBuf;

use rightlink::{Damage, Options};

use crate::output::{Output, note};
use crate::{Outcome, Result, database, tree};

/// Nothing is read twice, so a large cache would only take memory.
const CACHE_SIZE: usize = 32 << 20;

/// The arguments of `rightlink inspect`.
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("form").args(["json", "dot", "svg"]))]
#[command(after_help = "Examples:
  rightlink inspect world                # every tree's height, fill and dead space
  rightlink inspect world cities         # one tree, level by level
  rightlink inspect world --page 7       # one page, decoded
  rightlink inspect world cities --dot | dot -Tpng > cities.png
  rightlink inspect world places --svg > places.svg

The exit status is 1 if a page that was needed is damaged.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// A table, an index or a GiST [default: a summary of each]
    name: Option<String>,
    /// Decode the page with this number
    #[arg(long, value_name = "N", conflicts_with_all = ["name", "dot", "svg"])]
    page: Option<u32>,
    /// Draw the tree in Graphviz's language
    #[arg(long, requires = "name")]
    dot: bool,
    /// With --dot, draw at most this many children of each page
    #[arg(long, value_name = "N", default_value_t = 4, requires = "dot")]
    #[arg(value_parser = clap::value_parser!(u16).range(2..))]
    children: u16,
    /// Draw each level of a GiST of points or boxes, as SVG
    #[arg(long, requires = "name")]
    svg: bool,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

/// Prints what was asked for. Damaged pages are left out and named, and are a negative outcome.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let db = database::open(&args.db, Options::new().read_only(true).cache_size(CACHE_SIZE))?;
    let (mut out, mut losses) = (Output::new(), Losses::default());
    let tree = args.name.as_ref().map(|name| tree::find(&db, name)).transpose()?;
    match (&tree, args.page) {
        (_, Some(number)) => page::print(&db, number, args.json, &mut out)?,
        (Some(tree), _) if args.dot => {
            dot::draw(&db, tree, args.children.into(), &mut losses, &mut out)?
        }
        (Some(tree), _) if args.svg => {
            svg::draw(tree, &boxes::Atlas::of(&db, tree, &mut losses)?, &mut out)?
        }
        (Some(tree), _) => levels::print_one(&db, tree, args.json, &mut losses, &mut out)?,
        (None, _) => levels::print_all(&db, args.json, &mut losses, &mut out)?,
    }
    out.finish()?;
    Ok(losses.outcome())
}

/// The pages that could not be read.
#[derive(Default)]
struct Losses(u64);

impl Losses {
    const NAMED: u64 = 10;

    /// The page, unless it is damaged.
    fn sift<T>(&mut self, page: Result<T, Damage>) -> Option<T> {
        page.inspect_err(|damage| {
            self.0 += 1;
            if self.0 <= Self::NAMED {
                note(damage);
            }
        })
        .ok()
    }

    fn outcome(self) -> Outcome {
        if self.0 == 0 {
            return Outcome::Success;
        }
        note(format_args!("damaged pages left out: {}; `rightlink check` lists them all", self.0));
        Outcome::Negative
    }
}

/// `text`, which has no control characters, for use in XML or in a Graphviz label.
fn markup(text: impl ToString) -> String {
    let text = text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // XML has no way at all to write these two.
    text.replace('"', "&quot;").replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
