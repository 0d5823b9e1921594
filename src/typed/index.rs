//! The typed view of an index.

use std::fmt;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use futures_core::Stream;
use futures_util::StreamExt;

use super::codec::Encoded;
use super::key::{encoded, encoded_range};
use super::plan::Filter;
use super::{Key, Range, RangeStream, Where, decode_key};
use crate::{Error, Result};

/// An [`Index`](crate::Index) seen as an ordered map from `K` to row ids. Each call promises what the
/// untyped one of the same name does. Clones are cheap, and keep the database open.
///
/// The calls that end in `_in` work in a snapshot, a transaction or a batch.
///
/// To a unique index `None` is a value like any other, so only one row can have it.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let by_birth = db.index("by_birth")?.typed::<(String, u16)>();
/// by_birth.insert(("London", 1815), 1)?;
/// by_birth.insert(("London", 1912), 2)?;
///
/// let mut modern = by_birth.select(|key| key.eq::<0>("London").ge::<1>(1900));
/// assert_eq!(modern.next().transpose()?, Some((("London".to_owned(), 1912), 2)));
/// # Ok(())
/// # }
/// ```
pub struct Index<K> {
    untyped: crate::Index,
    key: PhantomData<fn() -> K>,
}

impl crate::Index {
    /// This index, with keys of type `K`. See [`typed`](crate::typed).
    pub fn typed<K: Key>(&self) -> Index<K> {
        Index { untyped: self.clone(), key: PhantomData }
    }
}

impl<K: Key> Index<K> {
    /// The same index, as bytes.
    pub fn untyped(&self) -> &crate::Index {
        &self.untyped
    }

    /// Adds `row` under `key`, and says whether that is new. A unique index that has the key with
    /// another row gives [`Error::Duplicate`].
    pub fn insert(&self, key: K::Ref<'_>, row: u64) -> Result<bool> {
        self.untyped.insert(encoded::<K>(key), row)
    }

    /// The async twin of [`insert`](Self::insert).
    pub fn insert_async(
        &self,
        key: K::Ref<'_>,
        row: u64,
    ) -> impl Future<Output = Result<bool>> + Send {
        self.untyped.insert_async(encoded::<K>(key), row)
    }

    /// Removes `row` from under `key`, and says whether it was there.
    pub fn remove(&self, key: K::Ref<'_>, row: u64) -> Result<bool> {
        self.untyped.remove(encoded::<K>(key), row)
    }

    /// The async twin of [`remove`](Self::remove).
    pub fn remove_async(
        &self,
        key: K::Ref<'_>,
        row: u64,
    ) -> impl Future<Output = Result<bool>> + Send {
        self.untyped.remove_async(encoded::<K>(key), row)
    }

    /// The rows of `key`, in order, from either end.
    pub fn rows(&self, key: K::Ref<'_>) -> crate::Range<u64> {
        self.untyped.rows(encoded::<K>(key))
    }

    /// The async twin of [`rows`](Self::rows).
    pub fn rows_async(&self, key: K::Ref<'_>) -> crate::RangeStream<u64> {
        self.untyped.rows_async(encoded::<K>(key))
    }

    /// The entries whose keys are in `range`, in order, from either end.
    pub fn range<'k>(&self, range: impl RangeBounds<K::Ref<'k>>) -> Range<(K, u64)> {
        Range::of_index(self.untyped.range(encoded_range::<K>(&range)), Filter::default())
    }

    /// The async twin of [`range`](Self::range).
    pub fn range_async<'k>(&self, range: impl RangeBounds<K::Ref<'k>>) -> RangeStream<(K, u64)> {
        RangeStream::new(self.range(range))
    }

    /// The entries whose keys meet some conditions, in order, from either end. The closure is called
    /// once, to state them: see [`Where`].
    pub fn select(&self, conditions: impl FnOnce(Where<K>) -> Where<K>) -> Range<(K, u64)> {
        Range::selected(conditions, |range, filter| {
            Range::of_index(self.untyped.range(range), filter)
        })
    }

    /// The async twin of [`select`](Self::select).
    pub fn select_async(
        &self,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> RangeStream<(K, u64)> {
        RangeStream::new(self.select(conditions))
    }

    /// How many entries there are.
    pub fn len(&self) -> Result<u64> {
        self.untyped.len()
    }

    /// The async twin of [`len`](Self::len).
    pub async fn len_async(&self) -> Result<u64> {
        self.untyped.len_async().await
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> Result<bool> {
        self.untyped.is_empty()
    }

    /// The async twin of [`is_empty`](Self::is_empty).
    pub async fn is_empty_async(&self) -> Result<bool> {
        self.untyped.is_empty_async().await
    }

    /// Removes the entries whose keys are in `range`, and says how many there were. It is not atomic.
    pub fn delete_range<'k>(&self, range: impl RangeBounds<K::Ref<'k>>) -> Result<u64> {
        self.untyped.delete_range(encoded_range::<K>(&range))
    }

    /// The async twin of [`delete_range`](Self::delete_range).
    pub fn delete_range_async<'k>(
        &self,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> impl Future<Output = Result<u64>> + Send {
        self.untyped.delete_range_async(encoded_range::<K>(&range))
    }

    /// Removes every entry for which `is_dead` says so, and says how many that was.
    ///
    /// Entries whose keys cannot be decoded are kept. If there is one it gives [`Error::Decode`], having
    /// done the rest.
    pub fn bulk_delete(&self, is_dead: impl FnMut(&K, u64) -> bool) -> Result<u64> {
        let mut failure = None;
        let removed = self.untyped.bulk_delete(decoding(is_dead, &mut failure))?;
        failure.map_or(Ok(removed), Err)
    }

    /// The async twin of [`bulk_delete`](Self::bulk_delete).
    pub async fn bulk_delete_async(&self, is_dead: impl FnMut(&K, u64) -> bool) -> Result<u64> {
        let mut failure = None;
        let removed = self.untyped.bulk_delete_async(decoding(is_dead, &mut failure)).await?;
        failure.map_or(Ok(removed), Err)
    }

    /// Fills an empty index with `entries`, which strictly ascend, and says how many there were. They
    /// appear all at once, or with an error not at all.
    pub fn bulk_load(&self, entries: impl IntoIterator<Item = (K, u64)>) -> Result<u64> {
        self.try_bulk_load(entries.into_iter().map(Ok))
    }

    /// The async twin of [`bulk_load`](Self::bulk_load).
    pub async fn bulk_load_async(&self, entries: impl Stream<Item = (K, u64)>) -> Result<u64> {
        self.try_bulk_load_async(entries.map(Ok)).await
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the
    /// load, which stores nothing, and is returned.
    pub fn try_bulk_load<E: From<Error>>(
        &self,
        entries: impl IntoIterator<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        self.untyped.try_bulk_load(entries.into_iter().map(Self::encoded_entry))
    }

    /// The async twin of [`try_bulk_load`](Self::try_bulk_load).
    pub async fn try_bulk_load_async<E: From<Error>>(
        &self,
        entries: impl Stream<Item = Result<(K, u64), E>>,
    ) -> Result<u64, E> {
        self.untyped.try_bulk_load_async(entries.map(Self::encoded_entry)).await
    }

    fn encoded_entry<E>(entry: Result<(K, u64), E>) -> Result<(Encoded, u64), E> {
        entry.map(|(key, row)| (encoded::<K>(key.borrowed()), row))
    }
}

/// `is_dead`, for encoded keys.
fn decoding<K: Key>(
    mut is_dead: impl FnMut(&K, u64) -> bool,
    failure: &mut Option<Error>,
) -> impl FnMut(&[u8], u64) -> bool {
    move |key, row| match decode_key(key) {
        Ok(key) => is_dead(&key, row),
        Err(error) => {
            failure.get_or_insert(error);
            false
        }
    }
}

impl<K> Clone for Index<K> {
    fn clone(&self) -> Self {
        Self { untyped: self.untyped.clone(), key: PhantomData }
    }
}

impl<K> fmt::Debug for Index<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.untyped.fmt(f)
    }
}
