//! Filling an empty tree from sorted entries, bottom up.
//!
//! The pages are loose until the end, when one action links them all and makes them the tree. Until
//! then nobody sees them, and a crash or a dropped loader frees them. Memory holds one unfinished page
//! for each level, and two keys.

mod packer;
mod pages;

use std::cmp::Ordering;
use std::mem;

use rightlink_aio::Result;
use rightlink_bufmgr::{Admit, Lsn, Patience, Stall, Step};

use self::packer::{Arrival, Built, OwnedItem, Packer};
use crate::change::{Change, Contents};
use crate::edit::{self, Outline};
use crate::key::{Key, OwnedKey};
use crate::layout::{Blob, Level, Shape};
use crate::node::Node;
use crate::{MAX_KEY_LEN, MAX_VALUE_LEN, Purpose, Seen, Tree, points, posting};

/// Why a load was refused. The tree is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The tree has entries.
    NotEmpty,
    /// An entry does not come after the one before it.
    Unsorted,
    /// A cursor is on one of the tree's empty leaves, or for two seconds the load was not admitted.
    Busy,
}

/// A load in progress.
#[derive(Debug)]
pub struct Loader<'t> {
    tree: &'t Tree,
    packer: Packer<'t>,
    /// The entry that is still taking rows. Nothing of it has been stored but a long value.
    open: Option<Open>,
    /// The whole key of the entry before that.
    closed_key: Option<Vec<u8>>,
    entries: u64,
}

#[derive(Debug)]
struct Open {
    key: Vec<u8>,
    /// The first and the last.
    rows: Option<(u64, u64)>,
    payload: Vec<u8>,
    rest: Option<Blob>,
}

impl Tree {
    /// Begins a load.
    pub fn loader(&self) -> Result<Result<Loader<'_>, Refusal>> {
        self.pool.check_writable()?;
        let packer = Packer::new(self);
        let loader = Loader { tree: self, packer, open: None, closed_key: None, entries: 0 };
        Ok(if self.entries()?.value == 0 { Ok(loader) } else { Err(Refusal::NotEmpty) })
    }
}

impl Loader<'_> {
    /// Adds an entry to a table. The caller has checked the lengths.
    pub async fn push_value(&mut self, key: &[u8], value: &[u8]) -> Result<Result<(), Refusal>> {
        assert!(self.tree.purpose == Purpose::Table && value.len() <= MAX_VALUE_LEN);
        if self.order_after_open(key).is_le() {
            return Ok(Err(Refusal::Unsorted));
        }
        let (inline, rest) = self.tree.split_value(key, value);
        let rest = self.packer.pages.store(rest).await?;
        self.begin_entry(Open { key: key.to_vec(), rows: None, payload: inline.to_vec(), rest })
            .await
            .map(Ok)
    }

    /// Adds an entry to an index. The caller has checked the length.
    pub async fn push_row(&mut self, key: &[u8], row: u64) -> Result<Result<(), Refusal>> {
        let (tree, order) = (self.tree, self.order_after_open(key));
        assert_ne!(tree.purpose, Purpose::Table);
        match (order, &mut self.open) {
            (Ordering::Greater, _) => {}
            (Ordering::Equal, Some(Open { rows: Some((_, last)), payload, .. }))
                if tree.purpose == Purpose::Index && row > *last =>
            {
                if tree.deduplicates()
                    && payload.len() + posting::distance_len(row - *last) <= tree.limits.posting()
                {
                    posting::push(payload, row - mem::replace(last, row));
                    self.entries += 1;
                    return Ok(Ok(()));
                }
            }
            _ => return Ok(Err(Refusal::Unsorted)),
        }
        self.begin_entry(Open {
            key: key.to_vec(),
            rows: Some((row, row)),
            payload: Vec::new(),
            rest: None,
        })
        .await
        .map(Ok)
    }

    /// Makes the entries the tree's, all at once, and says how many there are. That happens in the
    /// poll that returns, or not at all.
    pub async fn finish(mut self, admit: Admit<'_>) -> Result<Seen<Result<u64, Refusal>>> {
        let tree = self.tree;
        let Some(last) = self.open.take() else {
            return Ok(Seen { value: Ok(0), lsn: tree.entries()?.lsn });
        };
        self.close_entry(last).await?;
        let built = self.packer.finish().await?;

        let licence = tree.upkeep.licence.lock().await;
        tree.vacuum_with(&licence).await?;
        tree.pool.disk().reach(points::LOAD_BUILT);
        let mut patience = Patience::default();
        loop {
            match tree.pool.driver().run(|step| self.publish(step, built, admit)).await? {
                Some(outcome) => return Ok(outcome),
                None if patience.wait(&tree.pool).await => {}
                None => return Ok(Seen { value: Err(Refusal::Busy), lsn: Lsn::ZERO }),
            }
        }
    }

    /// How `key` sorts against the key before it.
    fn order_after_open(&self, key: &[u8]) -> Ordering {
        assert!(key.len() <= MAX_KEY_LEN);
        self.open.as_ref().map_or(Ordering::Greater, |open| self.tree.compare(key, &open.key))
    }

    async fn begin_entry(&mut self, entry: Open) -> Result<()> {
        self.entries += 1;
        match self.open.replace(entry) {
            Some(before) => self.close_entry(before).await,
            None => Ok(()),
        }
    }

    async fn close_entry(&mut self, Open { key, rows, payload, rest }: Open) -> Result<()> {
        let (tree, row) = (self.tree, rows.map(|(first, _)| first));
        let inline_len = |bytes: &[u8]| bytes.len().min(tree.limits.inline_key());
        let (inline, tail) = key.split_at(inline_len(&key));
        let item = OwnedItem {
            key: OwnedKey {
                inline: inline.to_vec(),
                tail: self.packer.pages.store(tail).await?,
                row,
            },
            payload,
            rest,
        };
        let (len, needs_row) = self
            .closed_key
            .as_ref()
            .map_or((0, false), |before| tree.shortest_separator(before, &key));
        let (inline, tail) = key[..len].split_at(inline_len(&key[..len]));
        let separator =
            OwnedKey { inline: inline.to_vec(), tail: None, row: row.filter(|_| needs_row) };
        let arrival = Arrival { item, separator, separator_tail: tail.to_vec() };
        self.closed_key = Some(key);
        self.packer.push(arrival).await
    }

    /// Latches the old leaf, the pages above it, and the meta page. The old leaf is left pointing at
    /// the first new one, for whoever is on the way to it. `None` if it is not admitted.
    fn publish<'s>(
        &'s self,
        step: &'s Step<'_>,
        Built { roots, first_leaf }: Built,
        admit: Admit<'_>,
    ) -> Result<Option<Seen<Result<u64, Refusal>>>, Stall> {
        let tree = self.tree;
        let refuse = |refusal| Ok(Some(Seen { value: Err(refusal), lsn: tree.pool.log_end() }));
        let (page, level) = tree.root(step)?;
        let leaf = step.exclusive(page)?;
        let node = tree.node(page, &leaf, level)?;
        let is_alone = |node: Node<'_>| node.left().is_none() && node.right().is_none();
        if node.count() > 0 || !is_alone(node) {
            return refuse(if tree.stored_entries() == 0 {
                Refusal::Busy
            } else {
                Refusal::NotEmpty
            });
        }
        let Some(leaf) = tree.without_cursors(leaf) else { return refuse(Refusal::Busy) };
        let (mut above, mut at) = tree.roots(&step.shared(tree.owner.0)?)?.top.get();
        let mut action = step.action();
        while at > Level::LEAF {
            let guard = tree.latch_beside(step, above, at, &[page])?;
            if Node::new(&guard).count() > 1 || !is_alone(Node::new(&guard)) {
                return refuse(Refusal::Busy);
            }
            action.unlink(above.into());
            (above, at) = (Node::new(&guard).child(0), at.below());
        }

        if !admit() {
            return Ok(None);
        }
        let outline = Outline {
            right: Some((first_leaf, Key::default())),
            ..Outline::root(Level::LEAF, tree.flags | Shape::DELETED)
        };
        let signpost =
            edit::image(tree.limits, outline, std::iter::empty()).expect("an empty page fits");
        tree.set_roots(&mut action, step.exclusive(tree.owner.0)?, roots);
        tree.forget_page(&leaf);
        action.change(leaf, |_, out| Change::Rewrite(Contents::of_node(&signpost)).encode(out));
        action.unlink(page.into());
        self.packer.pages.link(&mut action);
        let lsn = tree.commit_counted(action, self.entries as i64, None)?;
        step.reach(points::COMMITTED);
        Ok(Some(Seen { value: Ok(self.entries), lsn }))
    }
}
