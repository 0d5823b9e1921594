//! A tree in Graphviz's language: the root on the left, and a sample of each page's children.

use std::collections::{BTreeMap, BTreeSet};

use rightlink::Db;
use rightlink::inspect::{self, Fields, Page, PageId, Role};
use rightlink::inventory::TreeInfo;

use super::levels::Usage;
use super::page::role_name;
use super::{Losses, markup};
use crate::Result;
use crate::fields::Shown;
use crate::output::Output;
use crate::text::{Count, Escaped, Inert};
use crate::tree::Shape;

const PREAMBLE: &str = r##"  graph [rankdir=LR, labelloc=t, fontname=Helvetica, ranksep=1.1, nodesep=0.25];
  node [shape=plain, fontname=Helvetica, fontsize=10];
  edge [color="#57606a", arrowsize=0.6];"##;

pub(super) fn draw(
    db: &Db,
    tree: &TreeInfo,
    children: usize,
    losses: &mut Losses,
    out: &mut Output,
) -> Result<()> {
    let title = format!("{}: {}", Escaped(tree.name.as_bytes()), Inert(Shape::of(tree)));
    let size = format!(
        "{} in {}",
        Count(tree.entries, "entry").grouped(),
        Count(tree.pages, "page").grouped()
    );
    writeln!(out, "digraph tree {{\n{PREAMBLE}\n  label=<{}, {size}>;", label(title))?;
    // No page is drawn twice, so this ends whatever the links are.
    let mut seen = BTreeSet::from([tree.first_page()]);
    let (mut pending, mut siblings) = (vec![tree.first_page()], BTreeMap::new());
    while let Some(id) = pending.pop() {
        let mut page = None;
        inspect::each_page(db, &[id], |read| page = losses.sift(read))?;
        let Some(page) = page else {
            writeln!(out, "  p{id} [shape=box, color=red, label=\"page {id}\\ndamaged\"];")?;
            continue;
        };
        let summary = page.summary();
        let mut next = draw_page(&page, &tree.code, children, out)?;
        siblings.extend(summary.right.map(|right| (id, right)));
        next.extend(summary.right.filter(|_| summary.is_split));
        pending.extend(next.into_iter().rev().filter(|next| seen.insert(*next)));
    }
    for (left, right) in siblings.into_iter().filter(|(_, right)| seen.contains(right)) {
        writeln!(out, "  {{ rank=same; p{left} -> p{right} [style=dashed]; }}")?;
    }
    writeln!(out, "}}")
}

/// Returns the children that it has drawn links to.
fn draw_page(page: &Page, class: &str, children: usize, out: &mut Output) -> Result<Vec<PageId>> {
    let (id, summary, (header, entries)) = (page.id, page.summary(), page.decode());
    let (colour, shown) = match summary.role {
        Role::Node(0) => ("#dafbe1", 2),
        Role::Node(_) => ("#ddf4ff", children),
        Role::Meta | Role::Overflow => ("#eaeef2", 0),
    };
    let mut heading = format!("<b>page {id}</b>, {}", role_name(summary.role));
    if let Role::Node(_) = summary.role {
        let mut usage = Usage::default();
        usage.add(page);
        let entries = Count(summary.entries as u64, "entry").grouped();
        heading += &format!("<br/>{entries}, {} full", usage.percent_full());
    }
    heading
        .extend(Shown::plain(&header).value("state").map(|state| format!("<br/><i>{state}</i>")));
    write!(
        out,
        "  p{id} [label=<<table border=\"0\" cellborder=\"1\" cellspacing=\"0\" cellpadding=\"3\" color=\"#8c959f\">"
    )?;
    write!(out, "<tr><td bgcolor=\"{colour}\">{heading}</td></tr>")?;
    // The first few and the last.
    let sample = (0..entries.len()).filter(|at| at + 1 < shown || at + 1 == entries.len());
    let (mut links, mut expected) = (Vec::new(), 0);
    for at in sample {
        if at > expected {
            write!(out, "<tr><td><font color=\"#6e7781\">{} more</font></td></tr>", at - expected)?;
        }
        expected = at + 1;
        write!(
            out,
            "<tr><td port=\"e{at}\" align=\"left\">{}</td></tr>",
            entry(&entries[at], class)
        )?;
        links.extend(summary.children.get(at).map(|child| (format!(":e{at}:e"), *child)));
    }
    writeln!(out, "</table>>];")?;
    if summary.role == Role::Meta {
        links.extend(summary.children.iter().map(|root| (String::new(), *root)));
    }
    links.iter().try_for_each(|(port, child)| writeln!(out, "  p{id}{port} -> p{child}:w;"))?;
    Ok(links.into_iter().map(|(_, child)| child).collect())
}

fn entry(fields: &Fields, class: &str) -> String {
    let shown = Shown { fields, class };
    let key = shown.value("key").or_else(|| shown.value("bound"));
    let row = shown.value("row").map(|row| format!(", row {row}"));
    label(key.unwrap_or("\u{2212}\u{221e}".into()) + &row.unwrap_or_default())
}

/// Graphviz gives a backslash a meaning even in markup.
fn label(text: String) -> String {
    markup(text).replace('\\', "\\\\")
}
