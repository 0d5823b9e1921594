//! What each tree is, for the `rightlink` command, which opens trees that it knows nothing of. Not
//! part of the stable API.

use std::collections::BTreeMap;

use rightlink_bufmgr::{Owner, Pool};

use crate::listing::{Kind, Spec};
use crate::versions::Unapplied;
use crate::{Db, Result};

/// What a tree maps its keys to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeKind {
    /// A value each.
    Table,
    /// Any number of rows each.
    Index,
    /// One row each.
    UniqueIndex,
    /// Rows, as its class arranges them.
    Gist,
}

/// One tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeInfo {
    /// Its name.
    pub name: String,
    /// What it is.
    pub kind: TreeKind,
    /// The name of its key order or its class. Empty for the bytewise order.
    pub code: String,
    /// Its entries, counting each row. Exact only while nobody writes.
    pub entries: u64,
    /// Its pages.
    pub pages: u64,
    pub(crate) owner: Owner,
}

/// Every tree, in order of name. It reads nothing from the disk, unless a crash interrupted a commit.
pub fn trees(db: &Db) -> Result<Vec<TreeInfo>> {
    let engine = &db.engine;
    let (mut trees, published) = (trees_as_stored(db)?, engine.commits.history.published());
    for tree in &mut trees {
        if let Some(unapplied) =
            Unapplied::of(&published, tree.owner).filter(|it| it.space.has_code())
        {
            // The commit may be stuck at a damaged page, which must not hide the other trees.
            let gain = engine.block_on(unapplied.gain()).unwrap_or(0);
            tree.entries = tree.entries.saturating_add_signed(gain);
        }
    }
    Ok(trees)
}

pub(crate) fn trees_as_stored(Db { engine }: &Db) -> Result<Vec<TreeInfo>> {
    let listed = engine.block_on(engine.settle(engine.catalog.all()?))?;
    let listed =
        listed.into_iter().map(|(name, tree)| (name, tree.spec, tree.space.handle.owner()));
    Ok(describe(&engine.pool, listed))
}

pub(crate) fn describe(
    pool: &Pool,
    trees: impl IntoIterator<Item = (String, Spec, Owner)>,
) -> Vec<TreeInfo> {
    let mut sizes = BTreeMap::<Owner, (u64, u64)>::new();
    for (page, owner) in pool.linked_pages() {
        let (entries, pages) = sizes.entry(owner).or_default();
        *entries += u64::from(pool.entries_in(page));
        *pages += 1;
    }
    let describe = |(name, Spec { kind, code }, owner)| {
        let (entries, pages) = sizes.get(&owner).copied().unwrap_or_default();
        let kind = match kind {
            Kind::Table => TreeKind::Table,
            Kind::Index => TreeKind::Index,
            Kind::UniqueIndex => TreeKind::UniqueIndex,
            Kind::Gist => TreeKind::Gist,
        };
        TreeInfo { name, kind, code, entries, pages, owner }
    };
    trees.into_iter().map(describe).collect()
}
