//! The typed view of a table.
//!
//! The async calls encode borrowed arguments before they return a future, so that it is `Send`
//! whatever the types are.

use std::fmt;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use futures_core::Stream;
use futures_util::StreamExt;

use super::codec::Encoded;
use super::key::{encoded, encoded_range};
use super::plan::Filter;
use super::value::{decode_value, encode_value};
use super::{Key, Range, RangeStream, Value, Where, decode_key};
use crate::{Error, Mismatch, Result};

/// A [`Table`](crate::Table) seen as an ordered map from `K` to `V`. Each call promises what the untyped
/// one of the same name does. Clones are cheap, and keep the database open.
///
/// The calls that end in `_in` work in a snapshot, a transaction or a batch.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let stock = db.table("stock")?.typed::<String, u32>();
/// stock.put("pear", 3)?;
///
/// db.transaction(|tx| {
///     let left = stock.get_in(tx, "pear")?.unwrap_or(0);
///     stock.put_in(tx, "pear", left + 10)
/// })?;
/// assert_eq!(stock.get("pear")?, Some(13));
/// # Ok(())
/// # }
/// ```
pub struct Table<K, V> {
    untyped: crate::Table,
    types: PhantomData<fn() -> (K, V)>,
}

type Swapped<T> = Result<(), Mismatch<T>>;

impl crate::Table {
    /// This table, with keys of type `K` and values of type `V`. See [`typed`](crate::typed).
    pub fn typed<K: Key, V: Value>(&self) -> Table<K, V> {
        Table { untyped: self.clone(), types: PhantomData }
    }
}

impl<K: Key, V: Value> Table<K, V> {
    /// The same table, as bytes.
    pub fn untyped(&self) -> &crate::Table {
        &self.untyped
    }

    /// The value of `key`, if it has one.
    pub fn get(&self, key: K::Ref<'_>) -> Result<Option<V::Owned>> {
        Self::value(self.untyped.get(encoded::<K>(key))?)
    }

    /// The async twin of [`get`](Self::get).
    pub fn get_async(
        &self,
        key: K::Ref<'_>,
    ) -> impl Future<Output = Result<Option<V::Owned>>> + Send {
        let key = encoded::<K>(key);
        async move { Self::value(self.untyped.get_async(key).await?) }
    }

    /// The values of `keys`, in the same order. The reads for those that are not cached overlap.
    pub fn get_many(&self, keys: &[K::Ref<'_>]) -> Result<Vec<Option<V::Owned>>> {
        self.untyped.get_many(&Self::keys(keys))?.into_iter().map(Self::value).collect()
    }

    /// The async twin of [`get_many`](Self::get_many).
    pub fn get_many_async(
        &self,
        keys: &[K::Ref<'_>],
    ) -> impl Future<Output = Result<Vec<Option<V::Owned>>>> + Send {
        let keys = Self::keys(keys);
        async move { self.untyped.get_many_async(&keys).await?.into_iter().map(Self::value).collect() }
    }

    /// Gives `key` a value, in place of any that it had.
    pub fn put(&self, key: K::Ref<'_>, value: V::Ref<'_>) -> Result<()> {
        self.untyped.put(encoded::<K>(key), encode_value::<V>(value)?)
    }

    /// The async twin of [`put`](Self::put).
    pub fn put_async(
        &self,
        key: K::Ref<'_>,
        value: V::Ref<'_>,
    ) -> impl Future<Output = Result<()>> + Send {
        let (key, value) = (encoded::<K>(key), encode_value::<V>(value));
        async move { self.untyped.put_async(key, value?).await }
    }

    /// Removes `key`, and says whether it was there.
    pub fn delete(&self, key: K::Ref<'_>) -> Result<bool> {
        self.untyped.delete(encoded::<K>(key))
    }

    /// The async twin of [`delete`](Self::delete).
    pub fn delete_async(&self, key: K::Ref<'_>) -> impl Future<Output = Result<bool>> + Send {
        self.untyped.delete_async(encoded::<K>(key))
    }

    /// Atomically gives `key` the value `new`, if it has the value `expected`. In both, `None` stands
    /// for having no value.
    ///
    /// Values are compared as stored bytes, so this does not suit a type whose equal values may be
    /// stored differently, as a `HashMap`'s are.
    pub fn compare_and_swap(
        &self,
        key: K::Ref<'_>,
        expected: Option<V::Ref<'_>>,
        new: Option<V::Ref<'_>>,
    ) -> Result<Swapped<V::Owned>> {
        let (key, expected, new) = (encoded::<K>(key), Self::bytes(expected)?, Self::bytes(new)?);
        Self::swapped(self.untyped.compare_and_swap(key, expected.as_deref(), new.as_deref())?)
    }

    /// The async twin of [`compare_and_swap`](Self::compare_and_swap).
    pub fn compare_and_swap_async(
        &self,
        key: K::Ref<'_>,
        expected: Option<V::Ref<'_>>,
        new: Option<V::Ref<'_>>,
    ) -> impl Future<Output = Result<Swapped<V::Owned>>> + Send {
        let (key, expected, new) = (encoded::<K>(key), Self::bytes(expected), Self::bytes(new));
        async move {
            let (expected, new) = (expected?, new?);
            let swap =
                self.untyped.compare_and_swap_async(key, expected.as_deref(), new.as_deref());
            Self::swapped(swap.await?)
        }
    }

    /// The entries whose keys are in `range`, in order, from either end.
    pub fn range<'k>(&self, range: impl RangeBounds<K::Ref<'k>>) -> Range<(K, V::Owned)> {
        Range::of_table::<V>(self.untyped.range(encoded_range::<K>(&range)), Filter::default())
    }

    /// The async twin of [`range`](Self::range).
    pub fn range_async<'k>(
        &self,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> RangeStream<(K, V::Owned)> {
        RangeStream::new(self.range(range))
    }

    /// The entries whose keys meet some conditions, in order, from either end. The closure is called
    /// once, to state them: see [`Where`].
    pub fn select(&self, conditions: impl FnOnce(Where<K>) -> Where<K>) -> Range<(K, V::Owned)> {
        Range::selected(conditions, |range, filter| {
            Range::of_table::<V>(self.untyped.range(range), filter)
        })
    }

    /// The async twin of [`select`](Self::select).
    pub fn select_async(
        &self,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> RangeStream<(K, V::Owned)> {
        RangeStream::new(self.select(conditions))
    }

    /// The entry with the smallest key.
    pub fn first(&self) -> Result<Option<(K, V::Owned)>> {
        self.untyped.first()?.map(Self::entry).transpose()
    }

    /// The async twin of [`first`](Self::first).
    pub async fn first_async(&self) -> Result<Option<(K, V::Owned)>> {
        self.untyped.first_async().await?.map(Self::entry).transpose()
    }

    /// The entry with the largest key.
    pub fn last(&self) -> Result<Option<(K, V::Owned)>> {
        self.untyped.last()?.map(Self::entry).transpose()
    }

    /// The async twin of [`last`](Self::last).
    pub async fn last_async(&self) -> Result<Option<(K, V::Owned)>> {
        self.untyped.last_async().await?.map(Self::entry).transpose()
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

    /// Fills an empty table with `entries`, whose keys strictly ascend, and says how many there were.
    /// They appear all at once, or with an error not at all.
    pub fn bulk_load(&self, entries: impl IntoIterator<Item = (K, V::Owned)>) -> Result<u64> {
        self.try_bulk_load(entries.into_iter().map(Ok))
    }

    /// The async twin of [`bulk_load`](Self::bulk_load).
    pub async fn bulk_load_async(&self, entries: impl Stream<Item = (K, V::Owned)>) -> Result<u64> {
        self.try_bulk_load_async(entries.map(Ok)).await
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the
    /// load, which stores nothing, and is returned.
    pub fn try_bulk_load<E: From<Error>>(
        &self,
        entries: impl IntoIterator<Item = Result<(K, V::Owned), E>>,
    ) -> Result<u64, E> {
        self.untyped.try_bulk_load(entries.into_iter().map(Self::encoded_entry))
    }

    /// The async twin of [`try_bulk_load`](Self::try_bulk_load).
    pub async fn try_bulk_load_async<E: From<Error>>(
        &self,
        entries: impl Stream<Item = Result<(K, V::Owned), E>>,
    ) -> Result<u64, E> {
        self.untyped.try_bulk_load_async(entries.map(Self::encoded_entry)).await
    }

    fn encoded_entry<E: From<Error>>(
        entry: Result<(K, V::Owned), E>,
    ) -> Result<(Encoded, Vec<u8>), E> {
        let (key, value) = entry?;
        Ok((encoded::<K>(key.borrowed()), encode_value::<V>(V::lend(&value))?))
    }

    fn keys(keys: &[K::Ref<'_>]) -> Vec<Encoded> {
        keys.iter().copied().map(encoded::<K>).collect()
    }

    fn bytes(value: Option<V::Ref<'_>>) -> Result<Option<Vec<u8>>> {
        value.map(encode_value::<V>).transpose()
    }

    pub(super) fn value(bytes: Option<Vec<u8>>) -> Result<Option<V::Owned>> {
        bytes.map(decode_value::<V>).transpose()
    }

    fn entry((key, value): (Vec<u8>, Vec<u8>)) -> Result<(K, V::Owned)> {
        Ok((decode_key(&key)?, decode_value::<V>(value)?))
    }

    fn swapped(outcome: Result<(), Mismatch>) -> Result<Swapped<V::Owned>> {
        Ok(match outcome {
            Ok(()) => Ok(()),
            Err(mismatch) => Err(Mismatch { current: Self::value(mismatch.current)? }),
        })
    }
}

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        Self { untyped: self.untyped.clone(), types: PhantomData }
    }
}

impl<K, V> fmt::Debug for Table<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.untyped.fmt(f)
    }
}
