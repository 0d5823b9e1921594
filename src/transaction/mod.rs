//! Snapshots, transactions and write batches, as users hold them.

mod batch;
mod handles;
mod queued;
mod reader;
mod retry;
mod snapshot;

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rightlink_bufmgr::{Lsn, Seen};
use rightlink_nbtree::{Liveness, Purpose};

pub use self::batch::WriteBatch;
pub(crate) use self::handles::Target;
pub use self::handles::{OrderedTree, RowTree};
use self::reader::{Reader, reads};
pub use self::snapshot::Snapshot;
use crate::btree::checked_key;
use crate::commit::{Caller, Claim, Footprint, Proposal};
use crate::engine::Engine;
use crate::table::checked_value;
use crate::versions::{
    Address, Change, Content, Space, Span, WriteSet, decode_number, encode_number,
};
use crate::{Db, Error, MAX_TRANSACTION_LEN, Result, Table};

/// Reads and writes over any trees, which take effect as if nothing else ran at the same time.
///
/// It reads a [`Snapshot`] with its own writes laid over it, and keeps those writes in memory until
/// it commits. So it hinders nobody while it is open, and dropping it leaves no trace. The commit
/// fails with [`Conflict`](Error::Conflict) if others have written to a key that it read, or into the
/// part of a range or search that it went through. [`Db::transaction`] then runs it again.
///
/// A range or search shows the writes that were made before it was opened, and may stay open while
/// more are made. A write that fails is not made, and the transaction can go on.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let (inbox, archive) = (db.table("inbox")?, db.table("archive")?);
/// inbox.put("2031-01", "hello")?;
/// inbox.put("2032-07", "goodbye")?;
///
/// db.transaction(|tx| {
///     for entry in tx.range(&inbox, .."2032") {
///         let (month, text) = entry?;
///         tx.put(&archive, &month, text)?;
///         tx.delete(&inbox, &month)?;
///     }
///     Ok(())
/// })?;
/// assert_eq!((inbox.len()?, archive.len()?), (1, 1));
/// # Ok(())
/// # }
/// ```
#[must_use = "a transaction that is dropped has no effect"]
pub struct Transaction {
    reader: Reader,
    /// What the writes count for, and the most that they may.
    len: usize,
    limit: usize,
    /// Of the newest change that it has read without waiting for the log.
    lsn: Lsn,
    claim: Option<Claim>,
}

impl Db {
    /// Begins a transaction, which you then [`commit`](Transaction::commit) or drop. It never waits.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let db = rightlink::Db::open(directory.path())?;
    /// let seats = db.table("seats")?;
    /// let mut tx = db.begin();
    /// assert_eq!(tx.get(&seats, "12A")?, None);
    /// tx.put(&seats, "12A", "ada")?;
    ///
    /// seats.put("12A", "grace")?;
    /// assert!(matches!(tx.commit(), Err(rightlink::Error::Conflict)));
    /// # Ok(())
    /// # }
    /// ```
    #[doc(alias("begin_write", "write_tx"))]
    pub fn begin(&self) -> Transaction {
        Transaction::new(&self.engine, MAX_TRANSACTION_LEN, None)
    }
}

reads!(Transaction, reader);

impl Transaction {
    /// Gives `key` a value, in place of any that it had.
    pub fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.set_value(table, key.as_ref(), Some(checked_value(value.as_ref())?))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<()> {
        self.set_value(table, key.as_ref(), None)
    }

    /// Like [`Index::insert`](crate::Index::insert) or [`Gist::insert`](crate::Gist::insert). A unique
    /// index that has the key with another row gives [`Duplicate`](Error::Duplicate). That it has not
    /// is certain only once the transaction has committed.
    pub fn insert<K>(&mut self, tree: &impl RowTree<K>, key: K, row: u64) -> Result<()> {
        Arc::clone(&self.reader.engine).block_on(self.insert_async(tree, key, row))
    }

    /// The async twin of [`insert`](Self::insert).
    pub async fn insert_async<K>(
        &mut self,
        tree: &impl RowTree<K>,
        key: K,
        row: u64,
    ) -> Result<()> {
        let (target, key) = (tree.target(), tree.encode(&key)?);
        self.reader.check_target(target)?;
        self.add(target.space, target.liveness, &key, row).await.map(drop)
    }

    /// Like [`Index::remove`](crate::Index::remove) or [`Gist::remove`](crate::Gist::remove).
    pub fn remove<K>(&mut self, tree: &impl RowTree<K>, key: K, row: u64) -> Result<()> {
        Arc::clone(&self.reader.engine).block_on(self.remove_async(tree, key, row))
    }

    /// The async twin of [`remove`](Self::remove).
    pub async fn remove_async<K>(
        &mut self,
        tree: &impl RowTree<K>,
        key: K,
        row: u64,
    ) -> Result<()> {
        let (target, key) = (tree.target(), tree.encode(&key)?);
        self.reader.check_target(target)?;
        match target.space.writes_need_reads() {
            true => self.take(target.space, &key, row).await.map(drop),
            false => self.set(target.space, Address { key: &key, row }, None),
        }
    }

    /// Makes the writes take effect, all at once, and as durable as the database's
    /// [`Durability`](crate::Durability) says. One that has written nothing never conflicts.
    ///
    /// After an error nothing has changed, except with [`ReopenRequired`](Error::ReopenRequired) and
    /// [`Closed`](Error::Closed): after those it is found whole, or not at all, on reopening.
    pub fn commit(self) -> Result<()> {
        Arc::clone(&self.reader.engine).block_on(self.commit_as(Caller::Blocking))
    }

    /// The async twin of [`commit`](Self::commit). Once the future has been polled, the commit runs
    /// to its end even if the future is dropped.
    pub async fn commit_async(self) -> Result<()> {
        self.commit_as(Caller::Async).await
    }

    fn new(engine: &Arc<Engine>, limit: usize, claim: Option<Claim>) -> Self {
        Self { reader: Reader::logging(engine), len: 0, limit, lsn: Lsn::ZERO, claim }
    }

    fn commit_as(self, caller: Caller) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let engine = Arc::clone(&self.reader.engine);
            let Seen { value: proposal, lsn } = self.into_proposal(WriteSet::default());
            let lsn = engine.propose(proposal, caller).await?.lsn.max(lsn);
            Ok(engine.settle(Seen { value: (), lsn }).await?)
        })
    }

    /// `writes` has none of the trees that the transaction has written.
    fn into_proposal(self, mut writes: WriteSet) -> Seen<Proposal> {
        let Reader { moment, own, reads, .. } = self.reader;
        for (space, own) in &own {
            let changes = own
                .iter()
                .map(|(at, content)| Change { address: at.get(), content: content.as_deref() });
            writes.add(space, changes);
        }
        let reads = reads.map(|reads| reads.into_inner().finish()).unwrap_or_default();
        let footprint = Arc::new(Footprint::new(writes, reads));
        Seen {
            value: Proposal { footprint, basis: Some(moment), claim: self.claim },
            lsn: self.lsn,
        }
    }

    fn set_value(&mut self, table: &Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.reader.check_target(table.0.target())?;
        self.set(
            &table.0.space,
            Address { key: checked_key(key)?, row: 0 },
            value.map(<[u8]>::to_vec),
        )
    }

    fn set(&mut self, space: &Arc<Space>, address: Address<'_>, content: Content) -> Result<()> {
        self.reader.engine.check_access()?;
        let cost = |content: &Content| Change { address, content: content.as_deref() }.cost();
        let (own, owned) = (self.reader.own_mut(space), space.order().own(address));
        let len = (self.len + cost(&content)).saturating_sub(own.get(&owned).map_or(0, cost));
        if len > self.limit {
            return Err(Error::TransactionTooLarge);
        }
        // A removal must not lend its bytes to an equal key.
        if own.get(&owned) == Some(&None) {
            own.remove(&owned);
        }
        own.insert(owned, content);
        self.len = len;
        Ok(())
    }

    /// Reads for the sake of a write, and so does not wait for the log.
    async fn peek(&mut self, space: &Arc<Space>, address: Address<'_>) -> Result<Content> {
        let Seen { value, lsn } = self.reader.read(space, address).await?;
        self.lsn = self.lsn.max(lsn);
        Ok(value)
    }

    /// Adds an entry to an index or a GiST. Says whether it is new, unless the index is not unique.
    fn add<'a>(
        &'a mut self,
        space: &'a Arc<Space>,
        liveness: Option<&'a Liveness>,
        key: &'a [u8],
        row: u64,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let entry = Address { key, row };
            match space.purpose() {
                Some(Purpose::UniqueIndex) => {
                    let address = Address { key, row: 0 };
                    let present =
                        self.peek(space, address).await?.map(|row| decode_number(Some(&row)));
                    if let Some(rival) = present.filter(|other| *other != row) {
                        self.reader.engine.settle(Seen { value: (), lsn: self.lsn }).await?;
                        if liveness.is_none_or(|Liveness(is_live)| is_live(key, rival)) {
                            return Err(Error::Duplicate { row: rival });
                        }
                    }
                    self.set(space, address, Some(encode_number(row)))
                        .map(|()| present != Some(row))
                }
                Some(_) => self.set(space, entry, Some(Vec::new())).map(|()| true),
                None => {
                    let count = decode_number(self.peek(space, entry).await?.as_deref());
                    self.set(space, entry, Some(encode_number(count + 1))).map(|()| true)
                }
            }
        })
    }

    /// Removes an entry from an index or a GiST, and says whether it was there.
    fn take<'a>(
        &'a mut self,
        space: &'a Arc<Space>,
        key: &'a [u8],
        row: u64,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let (address, wanted) = match space.purpose() {
                Some(Purpose::UniqueIndex) => (Address { key, row: 0 }, encode_number(row)),
                Some(_) => (Address { key, row }, Vec::new()),
                None => {
                    return Ok(self.take_copy(space, key, row).await?
                        || self.take_equal(space, key, row).await?);
                }
            };
            let is_there = self.peek(space, address).await? == Some(wanted);
            if is_there { self.set(space, address, None).map(|()| true) } else { Ok(false) }
        })
    }

    async fn take_copy(&mut self, space: &Arc<Space>, key: &[u8], row: u64) -> Result<bool> {
        let address = Address { key, row };
        match decode_number(self.peek(space, address).await?.as_deref()) {
            0 => Ok(false),
            count => self
                .set(space, address, (count > 1).then(|| encode_number(count - 1)))
                .map(|()| true),
        }
    }

    /// A GiST's keys may be equal and yet be encoded differently, as zero and minus zero are.
    async fn take_equal(&mut self, space: &Arc<Space>, key: &[u8], row: u64) -> Result<bool> {
        self.reader.note(|log| log.note_span(space, Span::of_row(row)));
        let Seen { value: mut equals, lsn } =
            space.equals(key, row).await.map_err(|error| self.reader.view(space).explain(error))?;
        self.lsn = self.lsn.max(lsn);
        let amended = self.reader.view(space).amended_in(Span::of_row(row)).await?;
        let amended = amended.iter().map(|address| address.get().key);
        equals.extend(amended.filter(|other| space.are_equal(key, other)).map(<[u8]>::to_vec));
        for other in equals {
            if self.take_copy(space, &other, row).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("len", &self.len).finish_non_exhaustive()
    }
}
