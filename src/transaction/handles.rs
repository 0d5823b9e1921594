//! The traits by which one method of a snapshot, transaction or batch serves several kinds of tree.

#![allow(private_bounds, private_interfaces, reason = "the traits are sealed by their bounds")]

use std::borrow::Cow;
use std::sync::Arc;

use rightlink_aio::StripedArc;
use rightlink_nbtree::{Entry, Liveness};

use crate::btree::{BTree, checked_key};
use crate::engine::Engine;
use crate::gist::Class;
use crate::versions::{OwnedView, Space};
use crate::{Error, Gist, Index, Result, Table, index, table};

/// What any handle comes down to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target<'a> {
    pub(crate) engine: &'a Arc<Engine>,
    pub(crate) space: &'a Arc<Space>,
    pub(crate) liveness: Option<&'a Liveness>,
}

impl Target<'_> {
    /// The tree with at least every commit so far.
    pub(crate) fn present(self) -> OwnedView {
        let moment = Arc::new(self.engine.commits.history.present(self.space));
        OwnedView { space: Arc::clone(self.space), moment, own: None }
    }

    pub(super) fn check_belongs_to(self, engine: &Arc<Engine>) -> Result<()> {
        if Arc::ptr_eq(self.engine, engine) { Ok(()) } else { Err(Error::WrongDatabase) }
    }
}

/// A tree whose entries are in order: a [`Table`] or an [`Index`]. It cannot be implemented outside
/// this crate.
pub trait OrderedTree: Scannable<Self::Entry> {
    /// A key and a value, or a key and a row id.
    type Entry;
}

pub(super) trait Scannable<E> {
    const TO_OWNED: fn(Entry<'_>) -> E;

    fn btree(&self) -> (&StripedArc<BTree>, Option<&Liveness>);
}

impl OrderedTree for Table {
    type Entry = (Vec<u8>, Vec<u8>);
}

impl Scannable<(Vec<u8>, Vec<u8>)> for Table {
    const TO_OWNED: fn(Entry<'_>) -> (Vec<u8>, Vec<u8>) = table::to_owned;

    fn btree(&self) -> (&StripedArc<BTree>, Option<&Liveness>) {
        (&self.0, None)
    }
}

impl OrderedTree for Index {
    type Entry = (Vec<u8>, u64);
}

impl Scannable<(Vec<u8>, u64)> for Index {
    const TO_OWNED: fn(Entry<'_>) -> (Vec<u8>, u64) = index::to_owned;

    fn btree(&self) -> (&StripedArc<BTree>, Option<&Liveness>) {
        (&self.tree, self.liveness.as_ref())
    }
}

/// A tree that files row ids under keys of the type `K`: an [`Index`] under bytes, or a [`Gist`]
/// under a reference to its class. It cannot be implemented outside this crate.
pub trait RowTree<K>: Keyed<K> {}

pub(super) trait Keyed<K> {
    fn target(&self) -> Target<'_>;

    fn encode<'k>(&self, key: &'k K) -> Result<Cow<'k, [u8]>>;
}

impl<K: AsRef<[u8]>> RowTree<K> for Index {}

impl<K: AsRef<[u8]>> Keyed<K> for Index {
    fn target(&self) -> Target<'_> {
        Index::target(self)
    }

    fn encode<'k>(&self, key: &'k K) -> Result<Cow<'k, [u8]>> {
        checked_key(key.as_ref()).map(Cow::Borrowed)
    }
}

impl<K: Class> RowTree<&K> for Gist<K> {}

impl<K: Class> Keyed<&K> for Gist<K> {
    fn target(&self) -> Target<'_> {
        self.opened.target()
    }

    fn encode<'k>(&self, key: &'k &K) -> Result<Cow<'k, [u8]>> {
        Ok(Cow::Owned(rightlink_gist::encode_key(*key)?))
    }
}
