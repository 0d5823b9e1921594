//! The calls of typed views in snapshots, transactions and batches.

use std::ops::RangeBounds;

use super::key::{encoded, encoded_range};
use super::plan::Filter;
use super::scope::Write;
use super::value::encode_value;
use super::{Index, Key, Range, RangeStream, Reader, Table, Value, Where, Writer};
use crate::Result;

impl<K: Key, V: Value> Table<K, V> {
    /// Like [`get`](Self::get), in a snapshot or a transaction.
    pub fn get_in(&self, reader: &impl Reader, key: K::Ref<'_>) -> Result<Option<V::Owned>> {
        Self::value(reader.get(self.untyped(), encoded::<K>(key))?)
    }

    /// The async twin of [`get_in`](Self::get_in).
    pub fn get_in_async(
        &self,
        reader: &impl Reader,
        key: K::Ref<'_>,
    ) -> impl Future<Output = Result<Option<V::Owned>>> + Send {
        let key = encoded::<K>(key);
        async move { Self::value(reader.get_async(self.untyped(), key).await?) }
    }

    /// Like [`put`](Self::put), in a transaction or a batch. It never waits.
    pub fn put_in(
        &self,
        writer: &mut impl Writer,
        key: K::Ref<'_>,
        value: V::Ref<'_>,
    ) -> Result<()> {
        writer.write(encoded::<K>(key), Write::Put(self.untyped(), encode_value::<V>(value)?))
    }

    /// Like [`delete`](Self::delete), in a transaction or a batch. It never waits.
    pub fn delete_in(&self, writer: &mut impl Writer, key: K::Ref<'_>) -> Result<()> {
        writer.write(encoded::<K>(key), Write::Delete(self.untyped()))
    }

    /// Like [`range`](Self::range), in a snapshot or a transaction.
    pub fn range_in<'k>(
        &self,
        reader: &impl Reader,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> Range<(K, V::Owned)> {
        Range::of_table::<V>(
            reader.range(self.untyped(), encoded_range::<K>(&range)),
            Filter::default(),
        )
    }

    /// The async twin of [`range_in`](Self::range_in).
    pub fn range_in_async<'k>(
        &self,
        reader: &impl Reader,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> RangeStream<(K, V::Owned)> {
        RangeStream::new(self.range_in(reader, range))
    }

    /// Like [`select`](Self::select), in a snapshot or a transaction. A transaction has then read
    /// the entries that were filtered out, too.
    pub fn select_in(
        &self,
        reader: &impl Reader,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> Range<(K, V::Owned)> {
        Range::selected(conditions, |range, filter| {
            Range::of_table::<V>(reader.range(self.untyped(), range), filter)
        })
    }

    /// The async twin of [`select_in`](Self::select_in).
    pub fn select_in_async(
        &self,
        reader: &impl Reader,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> RangeStream<(K, V::Owned)> {
        RangeStream::new(self.select_in(reader, conditions))
    }
}

impl<K: Key> Index<K> {
    /// Like [`insert`](Self::insert), in a transaction or a batch.
    pub fn insert_in(&self, writer: &mut impl Writer, key: K::Ref<'_>, row: u64) -> Result<()> {
        writer.write(encoded::<K>(key), Write::Insert(self.untyped(), row))
    }

    /// The async twin of [`insert_in`](Self::insert_in).
    pub fn insert_in_async(
        &self,
        writer: &mut impl Writer,
        key: K::Ref<'_>,
        row: u64,
    ) -> impl Future<Output = Result<()>> + Send {
        writer.write_async(encoded::<K>(key), Write::Insert(self.untyped(), row))
    }

    /// Like [`remove`](Self::remove), in a transaction or a batch.
    pub fn remove_in(&self, writer: &mut impl Writer, key: K::Ref<'_>, row: u64) -> Result<()> {
        writer.write(encoded::<K>(key), Write::Remove(self.untyped(), row))
    }

    /// The async twin of [`remove_in`](Self::remove_in).
    pub fn remove_in_async(
        &self,
        writer: &mut impl Writer,
        key: K::Ref<'_>,
        row: u64,
    ) -> impl Future<Output = Result<()>> + Send {
        writer.write_async(encoded::<K>(key), Write::Remove(self.untyped(), row))
    }

    /// Like [`rows`](Self::rows), in a snapshot or a transaction.
    pub fn rows_in(&self, reader: &impl Reader, key: K::Ref<'_>) -> crate::Range<u64> {
        reader.rows(self.untyped(), encoded::<K>(key))
    }

    /// The async twin of [`rows_in`](Self::rows_in).
    pub fn rows_in_async(&self, reader: &impl Reader, key: K::Ref<'_>) -> crate::RangeStream<u64> {
        crate::RangeStream::new(self.rows_in(reader, key))
    }

    /// Like [`range`](Self::range), in a snapshot or a transaction.
    pub fn range_in<'k>(
        &self,
        reader: &impl Reader,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> Range<(K, u64)> {
        Range::of_index(reader.range(self.untyped(), encoded_range::<K>(&range)), Filter::default())
    }

    /// The async twin of [`range_in`](Self::range_in).
    pub fn range_in_async<'k>(
        &self,
        reader: &impl Reader,
        range: impl RangeBounds<K::Ref<'k>>,
    ) -> RangeStream<(K, u64)> {
        RangeStream::new(self.range_in(reader, range))
    }

    /// Like [`select`](Self::select), in a snapshot or a transaction. A transaction has then read
    /// the entries that were filtered out, too.
    pub fn select_in(
        &self,
        reader: &impl Reader,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> Range<(K, u64)> {
        Range::selected(conditions, |range, filter| {
            Range::of_index(reader.range(self.untyped(), range), filter)
        })
    }

    /// The async twin of [`select_in`](Self::select_in).
    pub fn select_in_async(
        &self,
        reader: &impl Reader,
        conditions: impl FnOnce(Where<K>) -> Where<K>,
    ) -> RangeStream<(K, u64)> {
        RangeStream::new(self.select_in(reader, conditions))
    }
}
