//! One page, decoded.

use rightlink::inspect::{self, Datum, Fields, Page, PageId, Role};
use rightlink::{Db, inventory};
use serde_json::Value;

use crate::Result;
use crate::fields::Shown;
use crate::outcome::Absent;
use crate::output::Output;

pub(super) fn print(db: &Db, number: u32, as_json: bool, out: &mut Output) -> Result<()> {
    let page = PageId::new(number).map(|id| inspect::page(db, id)).transpose()?.flatten();
    let advice = "`rightlink inspect` with no page shows where each tree starts";
    let page = page.ok_or_else(|| Absent(format!("page {number} is not in use; {advice}")))?;
    let tree = inventory::trees(db)?.into_iter().find(|tree| tree.first_page() == page.tree);
    let (own_header, entries) = page.decode();
    let name = tree.as_ref().map(|tree| Datum::Bytes(tree.name.clone().into()));
    let header = common_header(&page, name).and(own_header);
    let class = tree.as_ref().map_or("", |tree| &tree.code);
    let entries = entries.iter().map(|fields| Shown { fields, class });
    if as_json {
        let mut object = Shown::plain(&header).to_json();
        object.insert("items".into(), entries.map(|entry| Value::from(entry.to_json())).collect());
        return out.json(&object);
    }
    let width = header.0.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, _) in &header.0 {
        writeln!(out, "{name:width$}  {}", Shown::plain(&header).value(name).unwrap_or_default())?;
    }
    entries.enumerate().try_for_each(|(index, entry)| writeln!(out, "{index:>width$} {entry}"))
}

pub(super) fn role_name(role: Role) -> &'static str {
    match role {
        Role::Meta => "meta",
        Role::Node(0) => "leaf",
        Role::Node(_) => "inner",
        Role::Overflow => "overflow",
    }
}

fn common_header(page: &Page, name: Option<Datum>) -> Fields {
    let summary = page.summary();
    // The catalog is the one tree without a name, but for those that are being dropped.
    let unnamed = Datum::Word(if page.tree == PageId::FIRST { "catalog" } else { "dropped" });
    let header = Fields::default()
        .link("page", Some(page.id))
        .with("role", Datum::Word(role_name(summary.role)))
        .with(if name.is_some() { "tree" } else { "part_of" }, name.unwrap_or(unnamed))
        .with("linkage", (!page.is_linked).then_some(Datum::Word("loose")))
        .number("lsn", page.lsn())
        .with("slot", page.slot.map(|slot| Datum::Number(slot.into())));
    let Role::Node(level) = summary.role else { return header };
    let header = header.number("level", level).number("entries", summary.entries);
    header.number("free_bytes", summary.free).number("dead_bytes", summary.dead)
}
