//! The table handle.

mod read;
mod write;

use std::fmt;
use std::pin::pin;

use futures_core::Stream;
use futures_util::{StreamExt, stream};
use rightlink_aio::StripedArc;
use rightlink_nbtree::{Direction, Entry, Expect, Seen, Written};

use crate::btree::{BTree, Load, checked_key};
use crate::commit::Caller;
use crate::{Cursor, Error, KeyRange, MAX_VALUE_LEN, Range, RangeStream, Result, bounds};

/// An ordered map from bytes to bytes. Clones are cheap, and keep the database open.
///
/// Keys sort as byte strings, or [as you choose](crate::Db::table_ordered_by). The empty key and the
/// empty value are allowed. Each call on one key is atomic, and sees every write that returned before
/// it began. For keys and values that are not bytes, see [`typed`](crate::typed).
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let stock = db.table("stock")?;
/// stock.put("fruit/apple", "12")?;
/// stock.put("fruit/pear", "3")?;
/// stock.put("nut/pecan", "40")?;
///
/// assert_eq!(stock.get("fruit/pear")?, Some(b"3".to_vec()));
/// assert_eq!(stock.get_many(&["nut/pecan", "nut/cashew"])?, [Some(b"40".to_vec()), None]);
/// assert_eq!(stock.prefix("fruit/").count(), 2);
/// assert!(stock.delete("fruit/apple")?);
/// assert_eq!(stock.len()?, 2);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Table(pub(crate) StripedArc<BTree>);

/// Why [`Table::compare_and_swap`] changed nothing. A typed table gives its own kind of value as `V`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key does not have the expected value")]
#[non_exhaustive]
pub struct Mismatch<V = Vec<u8>> {
    /// The value that the key had instead.
    pub current: Option<V>,
}

impl Table {
    /// The name that the table was opened under.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The value of `key`, if it has one.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// The async twin of [`get`](Self::get).
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into_async(key, &mut value).await?.then_some(value))
    }

    /// Replaces the contents of `buffer` with the value of `key`, and says whether there is one. If
    /// not, the buffer is left empty.
    ///
    /// When the page is cached and the buffer is large enough, this allocates nothing and makes no
    /// system call.
    #[inline]
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut Vec<u8>) -> Result<bool> {
        let key = checked_key(key.as_ref())?;
        match self.get_at_once(key, buffer) {
            Some(found) => Ok(found),
            None => self.get_blocking(key, buffer),
        }
    }

    /// The async twin of [`get_into`](Self::get_into).
    pub async fn get_into_async(
        &self,
        key: impl AsRef<[u8]>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool> {
        self.get_waiting(checked_key(key.as_ref())?, buffer).await
    }

    /// The values of `keys`, in the same order. The reads for those that are not cached overlap, and
    /// go to the kernel in batches. Each key is read atomically, but not all at one moment.
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>> {
        self.0.engine.block_on(self.get_many_async(keys))
    }

    /// The async twin of [`get_many`](Self::get_many).
    pub async fn get_many_async<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>> {
        self.get_overlapping(keys).await
    }

    /// Gives `key` a value, in place of any that it had.
    #[doc(alias = "insert")]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value, engine) = (key.as_ref(), value.as_ref(), &self.0.engine);
        match self.put_at_once(key, value) {
            Some(lsn) if engine.is_settled(lsn) => Ok(()),
            Some(lsn) => Ok(engine.block_on(engine.settle(Seen { value: (), lsn }))?),
            None => {
                let write = self.write(key, Some(value), Expect::Anything, Caller::Blocking);
                engine.block_on(write).map(drop)
            }
        }
    }

    /// The async twin of [`put`](Self::put).
    pub async fn put_async(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        match self.put_at_once(key, value) {
            Some(lsn) => Ok(self.0.engine.settle(Seen { value: (), lsn }).await?),
            // Boxed, or every call would carry its two kilobytes about.
            None => Box::pin(self.write(key, Some(value), Expect::Anything, Caller::Async))
                .await
                .map(drop),
        }
    }

    /// Removes `key`, and says whether it was there.
    #[doc(alias = "remove")]
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let write = self.write(key.as_ref(), None, Expect::Anything, Caller::Blocking);
        Ok(self.0.engine.block_on(write)? == Written::OverValue)
    }

    /// The async twin of [`delete`](Self::delete).
    pub async fn delete_async(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.write(key.as_ref(), None, Expect::Anything, Caller::Async).await?
            == Written::OverValue)
    }

    /// Atomically gives `key` the value `new`, if it has the value `expected`. In both, `None` stands
    /// for having no value.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let locks = rightlink::Db::open(directory.path())?.table("locks")?;
    /// assert!(locks.compare_and_swap("door", None, Some(b"mine"))?.is_ok());
    /// let taken = locks.compare_and_swap("door", None, Some(b"yours"))?.unwrap_err();
    /// assert_eq!(taken.current.as_deref(), Some(&b"mine"[..]));
    /// # Ok(())
    /// # }
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Mismatch>> {
        let write = self.write(key.as_ref(), new, Expect::Value(expected), Caller::Blocking);
        self.0.engine.block_on(write).map(swapped)
    }

    /// The async twin of [`compare_and_swap`](Self::compare_and_swap).
    pub async fn compare_and_swap_async(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Mismatch>> {
        self.write(key.as_ref(), new, Expect::Value(expected), Caller::Async).await.map(swapped)
    }

    /// The entries whose keys are in `range`, in order, from either end. See [`Range`] for what it
    /// shows of concurrent writes.
    #[doc(alias("iter", "scan"))]
    pub fn range(&self, range: impl KeyRange) -> Range {
        Range::new(&self.0, self.0.scan(bounds::of(&range), None), to_owned)
    }

    /// The async twin of [`range`](Self::range).
    pub fn range_async(&self, range: impl KeyRange) -> RangeStream {
        RangeStream::new(self.range(range))
    }

    /// The entries whose keys start with `prefix`, in order, from either end. Under a
    /// [`KeyOrder`](crate::KeyOrder) they may be anywhere, so it reads the whole table.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Range {
        Range::with_prefix(&self.0, prefix.as_ref(), |bounds| self.0.scan(bounds, None), to_owned)
    }

    /// The async twin of [`prefix`](Self::prefix).
    pub fn prefix_async(&self, prefix: impl AsRef<[u8]>) -> RangeStream {
        RangeStream::new(self.prefix(prefix))
    }

    /// Like [`range`](Self::range), but it lends each entry instead of allocating it.
    pub fn cursor(&self, range: impl KeyRange) -> Cursor<'_> {
        Cursor::new(&self.0, self.0.scan(bounds::of(&range), None))
    }

    /// The entry with the smallest key.
    pub fn first(&self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.0.engine.block_on(self.first_async())
    }

    /// The async twin of [`first`](Self::first).
    pub async fn first_async(&self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.outermost(Direction::Forward).await
    }

    /// The entry with the largest key.
    pub fn last(&self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.0.engine.block_on(self.last_async())
    }

    /// The async twin of [`last`](Self::last).
    pub async fn last_async(&self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.outermost(Direction::Backward).await
    }

    /// How many entries there are. It reads nothing from the disk.
    pub fn len(&self) -> Result<u64> {
        self.0.engine.block_on(self.len_async())
    }

    /// The async twin of [`len`](Self::len).
    pub async fn len_async(&self) -> Result<u64> {
        self.0.len().await
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// The async twin of [`is_empty`](Self::is_empty).
    pub async fn is_empty_async(&self) -> Result<bool> {
        Ok(self.len_async().await? == 0)
    }

    /// Removes the entries whose keys are in `range`, and says how many there were.
    ///
    /// It is not atomic. Entries go a page at a time, from the smallest key up, so a reader, a failure
    /// or a crash may find the first part of the range gone and the rest whole. While there are snapshots
    /// or transactions they go one by one, which is slower.
    pub fn delete_range(&self, range: impl KeyRange) -> Result<u64> {
        self.0.engine.block_on(self.0.delete_range(bounds::of(&range), Caller::Blocking))
    }

    /// The async twin of [`delete_range`](Self::delete_range).
    pub async fn delete_range_async(&self, range: impl KeyRange) -> Result<u64> {
        self.0.delete_range(bounds::of(&range), Caller::Async).await
    }

    /// Fills an empty table with `entries`, whose keys strictly ascend, and says how many there were.
    ///
    /// It is much faster than putting them, packs the pages, and takes little memory however many
    /// there are. They appear all at once at the end, or with an error not at all.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let squares = rightlink::Db::open(directory.path())?.table("squares")?;
    /// squares.bulk_load((0..1000u32).map(|n| (n.to_be_bytes(), (n * n).to_string())))?;
    /// assert_eq!(squares.len()?, 1000);
    /// # Ok(())
    /// # }
    /// ```
    pub fn bulk_load<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<u64> {
        self.0.engine.block_on(self.bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`bulk_load`](Self::bulk_load).
    pub async fn bulk_load_async<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        entries: impl Stream<Item = (K, V)>,
    ) -> Result<u64> {
        self.try_bulk_load_async(entries.map(Ok)).await
    }

    /// Like [`bulk_load`](Self::bulk_load), from a source that can fail. Its first error ends the
    /// load, which stores nothing, and is returned.
    ///
    /// ```
    /// # use std::error::Error;
    /// # fn main() -> Result<(), Box<dyn Error>> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let born = rightlink::Db::open(directory.path())?.table("born")?;
    /// fn parse(line: &str) -> Result<(&str, &str), Box<dyn Error>> {
    ///     Ok(line.split_once(',').ok_or("a line has no comma")?)
    /// }
    /// assert!(born.try_bulk_load("ada,1815\nalan".lines().map(parse)).is_err());
    /// assert!(born.is_empty()?);
    /// assert_eq!(born.try_bulk_load("ada,1815\nalan,1912".lines().map(parse))?, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn try_bulk_load<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        entries: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        self.0.engine.block_on(self.try_bulk_load_async(stream::iter(entries)))
    }

    /// The async twin of [`try_bulk_load`](Self::try_bulk_load).
    pub async fn try_bulk_load_async<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        entries: impl Stream<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        let (mut load, mut entries) = (Load::begin(&self.0)?, pin!(entries));
        while let Some(entry) = entries.next().await {
            let (key, value) = entry?;
            let pushed = load
                .loader
                .push_value(checked_key(key.as_ref())?, checked_value(value.as_ref())?)
                .await;
            load.count(pushed.map_err(Error::from)?)?;
        }
        Ok(load.finish().await?)
    }
}

fn swapped(written: Written) -> Result<(), Mismatch> {
    match written {
        Written::Refused(current) => Err(Mismatch { current }),
        Written::OverValue | Written::OverNothing => Ok(()),
    }
}

#[inline]
pub(crate) fn checked_value(value: &[u8]) -> Result<&[u8]> {
    if value.len() > MAX_VALUE_LEN {
        Err(Error::ValueTooLong { len: value.len() })
    } else {
        Ok(value)
    }
}

pub(crate) fn to_owned(entry: Entry<'_>) -> (Vec<u8>, Vec<u8>) {
    (entry.key.to_vec(), entry.value.to_vec())
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.0.name).finish()
    }
}
