//! Finding a tree by its name, and saying what it is.

use std::fmt;

use rightlink::inventory::{self, TreeInfo, TreeKind};
use rightlink::{Db, Index, Table};
use serde_json::{Value, json};

use crate::outcome::Absent;
use crate::{Error, Result};

/// What a tree is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) kind: TreeKind,
    /// See [`TreeInfo::code`].
    pub(crate) code: String,
}

impl Shape {
    pub(crate) fn of(tree: &TreeInfo) -> Self {
        Self { kind: tree.kind, code: tree.code.clone() }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            TreeKind::Table => "a table",
            TreeKind::Index => "an index",
            TreeKind::UniqueIndex => "a unique index",
            TreeKind::Gist => return write!(f, "a GiST of class `{}`", self.code),
        })?;
        if self.code.is_empty() { Ok(()) } else { write!(f, " ordered by `{}`", self.code) }
    }
}

/// Each kind, with its name in `list` and in dumps.
pub(crate) const KINDS: [(TreeKind, &str); 4] = [
    (TreeKind::Table, "table"),
    (TreeKind::Index, "index"),
    (TreeKind::UniqueIndex, "unique-index"),
    (TreeKind::Gist, "gist"),
];

pub(crate) fn kind_name(kind: TreeKind) -> &'static str {
    KINDS.iter().find(|(each, _)| *each == kind).expect("every kind is listed").1
}

pub(crate) fn to_json(TreeInfo { name, kind, code, entries, pages, .. }: &TreeInfo) -> Value {
    let mut object =
        json!({ "name": name, "kind": kind_name(*kind), "entries": entries, "pages": pages });
    if !code.is_empty() {
        object[if *kind == TreeKind::Gist { "class" } else { "order" }] = code.as_str().into();
    }
    object
}

pub(crate) fn find(db: &Db, name: &str) -> Result<TreeInfo> {
    pick(&inventory::trees(db)?, name).cloned()
}

pub(crate) fn pick<'t>(trees: &'t [TreeInfo], name: &str) -> Result<&'t TreeInfo> {
    const LISTED: usize = 10;
    trees.iter().find(|tree| tree.name == name).ok_or_else(|| {
        let names: Vec<_> = trees.iter().map(|tree| format!("`{}`", tree.name)).collect();
        let others = match names.len() {
            0 => "the database is empty".into(),
            1..=LISTED => format!("the database has {}", names.join(", ")),
            _ => "`rightlink list` shows those that there are".into(),
        };
        Absent(format!("there is no tree called `{name}`; {others}")).into()
    })
}

/// A tree whose keys sort bytewise.
pub(crate) enum Ordered {
    Table(Table),
    Index(Index),
}

impl Ordered {
    pub(crate) fn open(db: &Db, tree: &TreeInfo) -> Result<Self> {
        let opened = match tree.kind {
            TreeKind::Gist => return Err(unsuited(tree, "query it with `rightlink search`")),
            _ if !tree.code.is_empty() => return Err(foreign(tree)),
            TreeKind::Table => db.open_table(&tree.name)?.map(Self::Table),
            _ => db.open_index(&tree.name)?.map(Self::Index),
        };
        Ok(opened.ok_or(rightlink::Error::Dropped)?)
    }
}

/// For a tree that is not what the command works on.
pub(crate) fn unsuited(tree: &TreeInfo, advice: &str) -> Error {
    format!("`{}` is {}; {advice}", tree.name, Shape::of(tree)).into()
}

/// For a tree that a program's own code arranges.
pub(crate) fn foreign(tree: &TreeInfo) -> Error {
    unsuited(tree, "only a program that has that code can use it, but `rightlink dump` exports it")
}
