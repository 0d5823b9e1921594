//! The index handle.

mod open;
mod write;

use std::fmt;
use std::ops::Bound::{self, Included};
use std::pin::pin;

use futures_core::Stream;
use futures_util::{StreamExt, stream};
use rightlink_aio::StripedArc;
use rightlink_nbtree::{Entry, Liveness};

pub use self::open::IndexOptions;
use crate::btree::{BTree, Load, Reading, checked_key};
use crate::commit::Caller;
use crate::transaction::Target;
use crate::{Error, IndexCursor, KeyRange, Range, RangeStream, Result, bounds};

/// An ordered map from keys to row ids, for rows that you keep in a table or a store of your own.
/// Clones are cheap, and keep the database open.
///
/// An entry is a key and a row id. Entries sort by key and then by row id, and a key that has many
/// rows is stored once.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let by_year = db.index("by_year")?;
/// by_year.insert("1815", 7)?;
/// by_year.insert("1815", 3)?;
/// by_year.insert("1906", 5)?;
/// assert_eq!(by_year.rows("1815").collect::<Result<Vec<_>, _>>()?, [3, 7]);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Index {
    pub(crate) tree: StripedArc<BTree>,
    pub(crate) liveness: Option<Liveness>,
}

impl Index {
    /// The name that the index was opened under.
    pub fn name(&self) -> &str {
        &self.tree.name
    }

    /// Adds `row` under `key`, and says whether that is new. A unique index that has the key with
    /// another row gives [`Duplicate`](crate::Error::Duplicate).
    pub fn insert(&self, key: impl AsRef<[u8]>, row: u64) -> Result<bool> {
        self.tree.engine.block_on(self.insert_as(key.as_ref(), row, Caller::Blocking))
    }

    /// The async twin of [`insert`](Self::insert).
    pub async fn insert_async(&self, key: impl AsRef<[u8]>, row: u64) -> Result<bool> {
        self.insert_as(key.as_ref(), row, Caller::Async).await
    }

    /// Removes `row` from under `key`, and says whether it was there.
    pub fn remove(&self, key: impl AsRef<[u8]>, row: u64) -> Result<bool> {
        self.tree.engine.block_on(self.remove_as(key.as_ref(), row, Caller::Blocking))
    }

    /// The async twin of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl AsRef<[u8]>, row: u64) -> Result<bool> {
        self.remove_as(key.as_ref(), row, Caller::Async).await
    }

    /// The rows of `key`, in order, from either end.
    pub fn rows(&self, key: impl AsRef<[u8]>) -> Range<u64> {
        let scan = self.scan([Included(key.as_ref()); 2]);
        Range::new(&self.tree, scan, |entry| entry.row)
    }

    /// The async twin of [`rows`](Self::rows).
    pub fn rows_async(&self, key: impl AsRef<[u8]>) -> RangeStream<u64> {
        RangeStream::new(self.rows(key))
    }

    /// The entries whose keys are in `range`, in order, from either end.
    pub fn range(&self, range: impl KeyRange) -> Range<(Vec<u8>, u64)> {
        Range::new(&self.tree, self.scan(bounds::of(&range)), to_owned)
    }

    /// The async twin of [`range`](Self::range).
    pub fn range_async(&self, range: impl KeyRange) -> RangeStream<(Vec<u8>, u64)> {
        RangeStream::new(self.range(range))
    }

    /// Like [`Table::prefix`](crate::Table::prefix).
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Range<(Vec<u8>, u64)> {
        Range::with_prefix(&self.tree, prefix.as_ref(), |bounds| self.scan(bounds), to_owned)
    }

    /// The async twin of [`prefix`](Self::prefix).
    pub fn prefix_async(&self, prefix: impl AsRef<[u8]>) -> RangeStream<(Vec<u8>, u64)> {
        RangeStream::new(self.prefix(prefix))
    }

    /// Like [`range`](Self::range), but it lends each key instead of allocating it.
    pub fn cursor(&self, range: impl KeyRange) -> IndexCursor<'_> {
        IndexCursor::new(&self.tree, self.scan(bounds::of(&range)))
    }

    /// How many entries there are, including dead ones that the index has not noticed yet. It reads
    /// nothing from the disk.
    pub fn len(&self) -> Result<u64> {
        self.tree.engine.block_on(self.len_async())
    }

    /// The async twin of [`len`](Self::len).
    pub async fn len_async(&self) -> Result<u64> {
        self.tree.len().await
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// The async twin of [`is_empty`](Self::is_empty).
    pub async fn is_empty_async(&self) -> Result<bool> {
        Ok(self.len_async().await? == 0)
    }

    /// Like [`Table::delete_range`](crate::Table::delete_range).
    pub fn delete_range(&self, range: impl KeyRange) -> Result<u64> {
        self.tree.engine.block_on(self.tree.delete_range(bounds::of(&range), Caller::Blocking))
    }

    /// The async twin of [`delete_range`](Self::delete_range).
    pub async fn delete_range_async(&self, range: impl KeyRange) -> Result<u64> {
        self.tree.delete_range(bounds::of(&range), Caller::Async).await
    }

    /// Removes every entry for which `is_dead` says so, and says how many that was. It goes through
    /// the index in the order of its pages, while others read and write.
    ///
    /// Once it has succeeded, those row ids may be given to new rows: no scan still has one of the
    /// entries to hand out. For that it waits for scans to leave their pages. If one stays for two
    /// seconds it gives [`Busy`](crate::Error::Busy), having done the rest. Snapshots that are older keep the
    /// entries, as they do whatever else has changed.
    ///
    /// `is_dead` may be asked about an entry again, and need not be asked about one that is inserted
    /// meanwhile. It may use the database, but not to vacuum, compact or load this index.
    pub fn bulk_delete(&self, is_dead: impl FnMut(&[u8], u64) -> bool) -> Result<u64> {
        self.tree.engine.block_on(self.bulk_delete_as(is_dead, Caller::Blocking))
    }

    /// The async twin of [`bulk_delete`](Self::bulk_delete).
    pub async fn bulk_delete_async(&self, is_dead: impl FnMut(&[u8], u64) -> bool) -> Result<u64> {
        self.bulk_delete_as(is_dead, Caller::Async).await
    }

    /// Like [`Table::bulk_load`](crate::Table::bulk_load). The entries strictly ascend by key and then
    /// by row id; in a unique index, by key alone.
    pub fn bulk_load<K: AsRef<[u8]>>(
        &self,
        entries: impl IntoIterator<Item = (K, u64)>,
    ) -> Result<u64> {
        self.tree.engine.block_on(self.bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`bulk_load`](Self::bulk_load).
    pub async fn bulk_load_async<K: AsRef<[u8]>>(
        &self,
        entries: impl Stream<Item = (K, u64)>,
    ) -> Result<u64> {
        self.try_bulk_load_async(entries.map(Ok)).await
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the
    /// load, which stores nothing, and is returned.
    pub fn try_bulk_load<K: AsRef<[u8]>, E: From<Error>>(
        &self,
        entries: impl IntoIterator<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        self.tree.engine.block_on(self.try_bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`try_bulk_load`](Self::try_bulk_load).
    pub async fn try_bulk_load_async<K: AsRef<[u8]>, E: From<Error>>(
        &self,
        entries: impl Stream<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        let (mut load, mut entries) = (Load::begin(&self.tree)?, pin!(entries));
        while let Some(entry) = entries.next().await {
            let (key, row) = entry?;
            let pushed = load.loader.push_row(checked_key(key.as_ref())?, row).await;
            load.count(pushed.map_err(Error::from)?)?;
        }
        Ok(load.finish().await?)
    }

    pub(crate) fn target(&self) -> Target<'_> {
        Target { liveness: self.liveness.as_ref(), ..self.tree.target() }
    }

    fn scan(&self, bounds: [Bound<&[u8]>; 2]) -> Reading {
        self.tree.scan(bounds, self.liveness.as_ref())
    }
}

pub(crate) fn to_owned(entry: Entry<'_>) -> (Vec<u8>, u64) {
    (entry.key.to_vec(), entry.row)
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Index").field(&self.tree.name).finish()
    }
}
