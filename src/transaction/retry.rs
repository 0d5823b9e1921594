//! Running a transaction until it commits.
//!
//! The first attempt takes no locks in advance. The next few claim what the last one read and wrote,
//! and later ones the whole of every tree touched so far. An attempt that stays within its claim
//! cannot lose, and a claim that lapses lasts twice as long the next time. So some attempt wins.

use std::sync::Arc;
use std::time::Duration;

use rightlink_bufmgr::Seen;

use super::Transaction;
use crate::commit::{Caller, Claim, Footprint};
use crate::engine::Engine;
use crate::versions::{Space, WriteSet};
use crate::{Db, Error, MAX_TRANSACTION_LEN, Result};

/// After this many conflicts, whole trees are claimed.
const NARROW_ATTEMPTS: u32 = 4;

/// No claim helps against these, since any writer can cause one.
const MOST_EXPIRIES: u32 = 16;

const FIRST_PATIENCE: Duration = Duration::from_millis(100);
const MOST_PATIENCE: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) struct Attempts<'e> {
    engine: &'e Arc<Engine>,
    caller: Caller,
    /// The user's own transaction is limited in size, and hears if its snapshot expires.
    is_users: bool,
    conflicts: u32,
    expiries: u32,
    /// What the next attempt claims.
    claim: Option<Arc<Footprint>>,
    touched: Vec<Arc<Space>>,
    patience: Duration,
}

impl<'e> Attempts<'e> {
    /// For work whose size has been checked already, or is that of a single write.
    pub(super) fn new(engine: &'e Arc<Engine>, caller: Caller) -> Self {
        let (touched, patience) = (Vec::new(), FIRST_PATIENCE);
        Self {
            engine,
            caller,
            is_users: false,
            conflicts: 0,
            expiries: 0,
            claim: None,
            touched,
            patience,
        }
    }

    fn for_user(engine: &'e Arc<Engine>, caller: Caller) -> Self {
        Self { is_users: true, ..Self::new(engine, caller) }
    }

    pub(super) async fn begin(&mut self) -> Result<Transaction> {
        let claim = match self.claim.take() {
            Some(footprint) => {
                Some(Claim::stake(&self.engine.commits, footprint, self.patience).await?)
            }
            None => None,
        };
        let limit = if self.is_users { MAX_TRANSACTION_LEN } else { usize::MAX };
        Ok(Transaction::new(self.engine, limit, claim))
    }

    /// `None` if the attempt has to be made again.
    fn unless_expired<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::SnapshotExpired) if !self.is_users && self.expiries < MOST_EXPIRIES => {
                self.expiries += 1;
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Commits `tx` together with `more`, if its work had a good `outcome`, and does not wait for the
    /// log. `None` if it must run again.
    pub(super) async fn conclude<T>(
        &mut self,
        tx: Transaction,
        outcome: Result<T>,
        more: WriteSet,
    ) -> Result<Option<Seen<T>>> {
        let Some(value) = self.unless_expired(outcome)? else { return Ok(None) };
        Ok(self.commit(tx, more).await?.map(|committed| committed.map(|()| value)))
    }

    async fn commit(&mut self, tx: Transaction, more: WriteSet) -> Result<Option<Seen<()>>> {
        let Seen { value: proposal, lsn } = tx.into_proposal(more);
        if proposal.claim.as_ref().is_some_and(Claim::has_lapsed) {
            self.patience = (self.patience * 2).min(MOST_PATIENCE);
        }
        let footprint = Arc::clone(&proposal.footprint);
        match self.engine.propose(proposal, self.caller).await {
            Ok(committed) => return Ok(Some(Seen { value: (), lsn: lsn.max(committed.lsn) })),
            Err(Error::Conflict) => self.conflicts += 1,
            Err(error) => return self.unless_expired(Err(error)),
        }
        self.touched.extend(footprint.spaces().cloned());
        self.touched.sort_by_key(|space| space.id);
        self.touched.dedup_by_key(|space| space.id);
        let whole = || Arc::new(Footprint::of_whole(self.touched.clone()));
        self.claim = Some(if self.conflicts < NARROW_ATTEMPTS { footprint } else { whole() });
        Ok(None)
    }

    /// Commits `tx` and waits for the log. Says whether it has committed.
    async fn settle(&mut self, tx: Transaction) -> Result<bool> {
        let Some(committed) = self.commit(tx, WriteSet::default()).await? else { return Ok(false) };
        Ok(self.engine.settle(committed.map(|()| true)).await?)
    }

    /// Discards `tx`. That its writes were accepted may rest on commits that are not durable yet.
    async fn abandon(&self, tx: Transaction) -> Result<()> {
        let seen = Seen { value: (), lsn: tx.lsn };
        drop(tx);
        Ok(self.engine.settle(seen).await?)
    }
}

impl Db {
    /// Runs `body` in a [`Transaction`] and commits it. After a conflict it runs `body` again, so that
    /// should have no other effects. An error from `body` ends the call, with nothing changed.
    ///
    /// It cannot lose for ever. A second attempt first locks what the first one touched, and from the
    /// fifth on they lock whole trees. Such locks last for a tenth of a second, and twice as long each
    /// time that proves too short.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let db = rightlink::Db::open(directory.path())?;
    /// let (users, by_year) = (db.table("users")?, db.index("by_year")?);
    /// let is_new = db.transaction(|tx| {
    ///     let is_new = tx.get(&users, 7u64.to_be_bytes())?.is_none();
    ///     if is_new {
    ///         tx.put(&users, 7u64.to_be_bytes(), "ada")?;
    ///         tx.insert(&by_year, "1815", 7)?;
    ///     }
    ///     Ok(is_new)
    /// })?;
    /// assert!(is_new);
    /// # Ok(())
    /// # }
    /// ```
    pub fn transaction<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.try_transaction(body)
    }

    /// The async twin of [`transaction`](Self::transaction). It takes an async closure, as in
    /// `db.transaction_async(async |tx| { … })`, and calls a clone of it for each attempt. With
    /// `AsyncFnMut` instead, the compiler could not show the future to be `Send`.
    pub async fn transaction_async<T>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Clone,
    ) -> Result<T> {
        self.try_transaction_async(body).await
    }

    /// Like [`transaction`](Self::transaction), for a `body` that can give up with an error of its own.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let db = rightlink::Db::open(directory.path())?;
    /// let seats = db.table("seats")?;
    /// let book = |guest: &str| -> Result<(), Box<dyn std::error::Error>> {
    ///     db.try_transaction(|tx| match tx.get(&seats, "12A")? {
    ///         Some(_) => Err("that seat is taken".into()),
    ///         None => Ok(tx.put(&seats, "12A", guest)?),
    ///     })
    /// };
    /// assert!(book("ada").is_ok());
    /// assert_eq!(book("grace").unwrap_err().to_string(), "that seat is taken");
    /// # Ok(())
    /// # }
    /// ```
    pub fn try_transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = Attempts::for_user(&self.engine, Caller::Blocking);
        loop {
            let mut tx = self.engine.block_on(attempts.begin())?;
            let outcome = body(&mut tx);
            if outcome.is_err() {
                self.engine.block_on(attempts.abandon(tx))?;
                return outcome;
            }
            if self.engine.block_on(attempts.settle(tx))? {
                return outcome;
            }
        }
    }

    /// The async twin of [`try_transaction`](Self::try_transaction). For the future to be `Send`,
    /// `T` and `E` must be.
    pub async fn try_transaction_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let mut attempts = Attempts::for_user(&self.engine, Caller::Async);
        loop {
            let mut tx = attempts.begin().await?;
            let outcome = body.clone()(&mut tx).await;
            if outcome.is_err() {
                attempts.abandon(tx).await?;
                return outcome;
            }
            if attempts.settle(tx).await? {
                return outcome;
            }
        }
    }
}
