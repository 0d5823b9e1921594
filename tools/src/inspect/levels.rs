//! A tree's height, fill and dead space. It goes by the page map, and so follows no link.

use std::collections::BTreeMap;

use rightlink::Db;
use rightlink::inspect::{self, Page, Role};
use rightlink::inventory::{self, TreeInfo};
use serde_json::{Value, json};

use super::Losses;
use super::page::role_name;
use crate::Result;
use crate::output::Output;
use crate::text::{Count, Escaped, Inert};
use crate::tree::{self, Shape, kind_name};

/// Sums over some pages.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) pages: u64,
    entries: u64,
    bytes: u64,
    free: u64,
    dead: u64,
}

impl Usage {
    pub(super) fn add(&mut self, page: &Page) {
        let summary = page.summary();
        self.pages += 1;
        self.entries += summary.entries as u64;
        self.bytes += page.size() as u64;
        self.free += summary.free as u64;
        self.dead += summary.dead as u64;
    }

    /// The share of the bytes that are neither free nor dead.
    fn fill(&self) -> f64 {
        (self.bytes - self.free - self.dead) as f64 / self.bytes.max(1) as f64
    }

    pub(super) fn percent_full(&self) -> String {
        format!("{:.0}%", 100.0 * self.fill())
    }
}

struct Census(BTreeMap<Role, Usage>);

impl Census {
    fn of(db: &Db, tree: &TreeInfo, losses: &mut Losses) -> Result<Self> {
        let mut roles = BTreeMap::<Role, Usage>::new();
        inspect::each_page(db, &inspect::pages_of(db, tree), |page| {
            if let Some(page) = losses.sift(page) {
                roles.entry(page.summary().role).or_default().add(&page);
            }
        })?;
        Ok(Self(roles))
    }

    /// From the root down.
    fn levels(&self) -> impl Iterator<Item = (u8, &Usage)> {
        self.0.iter().rev().filter_map(|(role, usage)| match role {
            Role::Node(level) => Some((*level, usage)),
            _ => None,
        })
    }

    fn height(&self) -> u64 {
        self.levels().next().map_or(0, |(top, _)| u64::from(top) + 1)
    }

    fn usage(&self, role: Role) -> Usage {
        self.0.get(&role).copied().unwrap_or_default()
    }

    fn dead(&self) -> u64 {
        self.0.values().map(|usage| usage.dead).sum()
    }

    fn to_json(&self, tree: &TreeInfo) -> Value {
        let level = |(level, usage): (u8, &Usage)| {
            let Usage { pages, entries, free, dead, .. } = usage;
            json!({ "level": level, "pages": pages, "entries": entries, "fill": usage.fill(),
                "free_bytes": free, "dead_bytes": dead })
        };
        let mut object = tree::to_json(tree);
        object["first_page"] = tree.first_page().get().into();
        object["height"] = self.height().into();
        object["leaf_fill"] = self.usage(Role::Node(0)).fill().into();
        object["dead_bytes"] = self.dead().into();
        object["overflow_pages"] = self.usage(Role::Overflow).pages.into();
        object["levels"] = self.levels().map(level).collect();
        object
    }
}

pub(super) fn print_all(
    db: &Db,
    as_json: bool,
    losses: &mut Losses,
    out: &mut Output,
) -> Result<()> {
    let heads =
        ["tree", "kind", "first page", "height", "pages", "entries", "leaf fill", "dead bytes"];
    let mut rows = vec![heads.map(String::from)];
    for tree in inventory::trees(db)? {
        let census = Census::of(db, &tree, losses)?;
        if as_json {
            out.json(&census.to_json(&tree))?;
            continue;
        }
        rows.push([
            Escaped(tree.name.as_bytes()).to_string(),
            kind_name(tree.kind).into(),
            tree.first_page().to_string(),
            census.height().to_string(),
            tree.pages.to_string(),
            tree.entries.to_string(),
            census.usage(Role::Node(0)).percent_full(),
            census.dead().to_string(),
        ]);
    }
    if as_json { Ok(()) } else { out.columns(&rows, 2) }
}

pub(super) fn print_one(
    db: &Db,
    tree: &TreeInfo,
    as_json: bool,
    losses: &mut Losses,
    out: &mut Output,
) -> Result<()> {
    let census = Census::of(db, tree, losses)?;
    if as_json {
        return out.json(&census.to_json(tree));
    }
    let (name, shape) = (Escaped(tree.name.as_bytes()), Inert(Shape::of(tree)));
    let (entries, pages) =
        (Count(tree.entries, "entry").grouped(), Count(tree.pages, "page").grouped());
    let (height, first) = (census.height(), tree.first_page());
    writeln!(
        out,
        "`{name}` is {shape} of height {height}, with {entries} in {pages} from page {first}"
    )?;
    let heads = ["role", "level", "pages", "entries", "fill", "free bytes", "dead bytes"];
    let row = |(role, usage): (&Role, &Usage)| {
        let Usage { pages, entries, free, dead, .. } = usage;
        let mut row = heads.map(|_| String::new());
        (row[0], row[2]) = (role_name(*role).into(), pages.to_string());
        if let Role::Node(level) = role {
            (row[1], row[3], row[4]) =
                (level.to_string(), entries.to_string(), usage.percent_full());
            (row[5], row[6]) = (free.to_string(), dead.to_string());
        }
        row
    };
    let rows = [heads.map(String::from)].into_iter().chain(census.0.iter().rev().map(row));
    out.columns(&Vec::from_iter(rows), 1)
}
