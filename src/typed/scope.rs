//! The traits by which one typed call serves a snapshot, a transaction and a batch.

#![allow(private_bounds, reason = "the traits are sealed by their bounds")]

use super::codec::Encoded;
use crate::{
    Index, KeyRange, OrderedTree, Range, Result, Snapshot, Table, Transaction, WriteBatch,
};

/// What a typed view can read in: a [`Snapshot`] or a [`Transaction`]. It cannot be implemented
/// outside this crate.
pub trait Reader: Reads {}

/// What a typed view can write in: a [`Transaction`] or a [`WriteBatch`]. It cannot be implemented
/// outside this crate.
///
/// A batch leaves its refusals until it commits, as it does with bytes. Only a value that cannot be
/// encoded is reported at once.
pub trait Writer: Writes {}

pub(super) trait Reads: Sync {
    fn get(&self, table: &Table, key: Encoded) -> Result<Option<Vec<u8>>>;

    fn get_async(
        &self,
        table: &Table,
        key: Encoded,
    ) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;

    fn range<T: OrderedTree>(&self, tree: &T, range: impl KeyRange) -> Range<T::Entry>;

    fn rows(&self, index: &Index, key: Encoded) -> Range<u64>;
}

macro_rules! reader {
    ($($type:ty),*) => {$(
        impl Reader for $type {}

        impl Reads for $type {
            fn get(&self, table: &Table, key: Encoded) -> Result<Option<Vec<u8>>> {
                self.get(table, key)
            }

            async fn get_async(&self, table: &Table, key: Encoded) -> Result<Option<Vec<u8>>> {
                self.get_async(table, key).await
            }

            fn range<T: OrderedTree>(&self, tree: &T, range: impl KeyRange) -> Range<T::Entry> {
                self.range(tree, range)
            }

            fn rows(&self, index: &Index, key: Encoded) -> Range<u64> {
                self.rows(index, key)
            }
        }
    )*};
}

reader!(Snapshot, Transaction);

pub(super) enum Write<'t> {
    Put(&'t Table, Vec<u8>),
    Delete(&'t Table),
    Insert(&'t Index, u64),
    Remove(&'t Index, u64),
}

pub(super) trait Writes: Send {
    fn write(&mut self, key: Encoded, write: Write<'_>) -> Result<()>;

    fn write_async(
        &mut self,
        key: Encoded,
        write: Write<'_>,
    ) -> impl Future<Output = Result<()>> + Send;
}

impl Writer for Transaction {}

impl Writes for Transaction {
    fn write(&mut self, key: Encoded, write: Write<'_>) -> Result<()> {
        match write {
            Write::Put(table, value) => self.put(table, key, value),
            Write::Delete(table) => self.delete(table, key),
            Write::Insert(index, row) => self.insert(index, key, row),
            Write::Remove(index, row) => self.remove(index, key, row),
        }
    }

    async fn write_async(&mut self, key: Encoded, write: Write<'_>) -> Result<()> {
        match write {
            Write::Insert(index, row) => self.insert_async(index, key, row).await,
            Write::Remove(index, row) => self.remove_async(index, key, row).await,
            Write::Put(..) | Write::Delete(_) => self.write(key, write),
        }
    }
}

impl Writer for WriteBatch {}

impl Writes for WriteBatch {
    fn write(&mut self, key: Encoded, write: Write<'_>) -> Result<()> {
        match write {
            Write::Put(table, value) => self.put(table, key, value),
            Write::Delete(table) => self.delete(table, key),
            Write::Insert(index, row) => self.insert(index, key, row),
            Write::Remove(index, row) => self.remove(index, key, row),
        }
        Ok(())
    }

    async fn write_async(&mut self, key: Encoded, write: Write<'_>) -> Result<()> {
        self.write(key, write)
    }
}
