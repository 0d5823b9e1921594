//! What filling a tree, and taking that back, comes to for each kind of tree.

use std::cell::RefCell;

use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryStreamExt, stream};
use rightlink::gist::Match;
use rightlink::inventory::TreeKind;
use rightlink::{Db, Error, Gist, Index, IndexOptions, Result, Table};

use super::scratch::Entry;
use crate::classes::{BuiltIn, with_class};
use crate::tree::Shape;

/// What adding one entry did.
pub(super) enum Change {
    Added,
    /// It took the place of this value.
    Replaced(Vec<u8>),
    /// It was there already.
    Nothing,
    /// A unique index has the key, for this other row.
    Refused(u64),
}

pub(super) type Feed<'a> = &'a mut dyn Iterator<Item = crate::Result<Entry>>;

pub(super) trait Sink {
    /// Fills the tree, which is empty, from sorted entries. If they fail, it stays empty.
    fn build<'a>(&'a self, entries: Feed<'a>) -> LocalBoxFuture<'a, crate::Result<u64>>;

    fn add(&self, entry: &Entry) -> Result<Change>;

    fn remove(&self, entry: &Entry) -> Result<bool>;

    fn clear(&self) -> Result<u64>;
}

/// Creates the tree if there is none.
pub(super) fn open(db: &Db, name: &str, shape: &Shape) -> Result<Box<dyn Sink>> {
    Ok(match shape.kind {
        TreeKind::Table => Box::new(db.table(name)?),
        TreeKind::Index => Box::new(db.index(name)?),
        TreeKind::UniqueIndex => Box::new(db.index_with(name, &IndexOptions::new().unique(true))?),
        TreeKind::Gist => {
            with_class!(&*shape.code, K => Box::new(GistSink::<K>::new(db.gist(name)?)),
            else unreachable!("the class has been checked"))
        }
    })
}

pub(super) fn destroy(db: &Db, name: &str, kind: TreeKind) -> Result<bool> {
    match kind {
        TreeKind::Table => db.drop_table(name),
        TreeKind::Index | TreeKind::UniqueIndex => db.drop_index(name),
        TreeKind::Gist => db.drop_gist(name),
    }
}

fn row(entry: &Entry) -> u64 {
    u64::from_be_bytes(entry.value[..].try_into().expect("its length has been checked"))
}

impl Sink for Table {
    fn build<'a>(&'a self, entries: Feed<'a>) -> LocalBoxFuture<'a, crate::Result<u64>> {
        let entries = stream::iter(entries).map_ok(|entry| (entry.head.key, entry.value));
        self.try_bulk_load_async(entries).boxed_local()
    }

    fn add(&self, Entry { head, value }: &Entry) -> Result<Change> {
        let before = self.get(&head.key)?;
        if before.as_ref() == Some(value) {
            return Ok(Change::Nothing);
        }
        self.put(&head.key, value).map(|()| before.map_or(Change::Added, Change::Replaced))
    }

    fn remove(&self, entry: &Entry) -> Result<bool> {
        self.delete(&entry.head.key)
    }

    fn clear(&self) -> Result<u64> {
        self.delete_range(..)
    }
}

impl Sink for Index {
    fn build<'a>(&'a self, entries: Feed<'a>) -> LocalBoxFuture<'a, crate::Result<u64>> {
        let entries = stream::iter(entries).map_ok(|entry| {
            let row = row(&entry);
            (entry.head.key, row)
        });
        self.try_bulk_load_async(entries).boxed_local()
    }

    fn add(&self, entry: &Entry) -> Result<Change> {
        match self.insert(&entry.head.key, row(entry)) {
            Err(Error::Duplicate { row, .. }) => Ok(Change::Refused(row)),
            inserted => Ok(if inserted? { Change::Added } else { Change::Nothing }),
        }
    }

    fn remove(&self, entry: &Entry) -> Result<bool> {
        self.remove(&entry.head.key, row(entry))
    }

    fn clear(&self) -> Result<u64> {
        self.delete_range(..)
    }
}

/// Appends what a GiST's key is sorted as: its place among similar keys, and then its encoding. That
/// lets inserts find their pages in the cache. `None` if the class has no such key.
pub(super) fn place_key<K: BuiltIn>(encoded: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let can_be_found =
        |key: &K| key.validate().is_ok() && key.matches(&key.narrowest()) != Match::No;
    out.extend(K::decode(encoded).filter(can_be_found)?.sort_key().to_be_bytes());
    out.extend(encoded);
    Some(())
}

fn placed_key<K: BuiltIn>(entry: &Entry) -> K {
    K::decode(&entry.head.key[size_of::<u128>()..]).expect("it has been decoded before")
}

/// A GiST stores an entry twice if it is told to, so this looks first.
struct GistSink<K> {
    gist: Gist<K>,
    /// The last key that was added, and the rows that it had before, in order.
    known: RefCell<(Option<K>, Vec<u64>)>,
}

impl<K> GistSink<K> {
    fn new(gist: Gist<K>) -> Self {
        Self { gist, known: RefCell::new((None, Vec::new())) }
    }
}

impl<K: BuiltIn> Sink for GistSink<K> {
    fn build<'a>(&'a self, entries: Feed<'a>) -> LocalBoxFuture<'a, crate::Result<u64>> {
        let entries = stream::iter(entries).map_ok(|entry| (placed_key(&entry), row(&entry)));
        self.gist.try_bulk_load_async(entries).boxed_local()
    }

    fn add(&self, entry: &Entry) -> Result<Change> {
        let (key, row) = (placed_key::<K>(entry), row(entry));
        let (last_key, rows) = &mut *self.known.borrow_mut();
        if last_key.replace(key) != Some(key) {
            let hits = self.gist.search(key.narrowest());
            let hits = hits.filter(|hit| !hit.as_ref().is_ok_and(|hit| hit.key != key));
            *rows = hits.map(|hit| Ok(hit?.row)).collect::<Result<_>>()?;
            rows.sort_unstable();
        }
        if rows.binary_search(&row).is_ok() {
            return Ok(Change::Nothing);
        }
        self.gist.insert(&key, row).map(|()| Change::Added)
    }

    fn remove(&self, entry: &Entry) -> Result<bool> {
        self.gist.remove(&placed_key(entry), row(entry))
    }

    fn clear(&self) -> Result<u64> {
        self.gist.bulk_delete(|_, _| true)
    }
}
