//! What all the handles of one database share, from opening to closing.

use std::sync::{Arc, OnceLock};
use std::thread;

use futures_util::future::BoxFuture;
use rightlink_aio::{Access, Disk, Error, Result};
use rightlink_bufmgr::{Config, Gauge, Lsn, Pool, Seen};

use crate::Durability;
use crate::catalog::Catalog;
use crate::commit::{Caller, Commits, Proposal};
use crate::handle::FORMAT;
use crate::progress::Reporter;
use crate::versions::{Gate, Space};

/// Background tasks hold the pool and never this, so the last handle's drop can close it.
#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) pool: Arc<Pool>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) reporter: Reporter,
    pub(crate) commits: Arc<Commits>,
    durability: Durability,
    access: Access,
    /// How closing ended, once the disk is about to be shut down.
    closed: OnceLock<Result<()>>,
}

/// Releases the directory if opening fails or is abandoned.
struct Opening(Option<Disk>);

impl Drop for Opening {
    fn drop(&mut self) {
        self.0.iter().for_each(|disk| disk.shut_down());
    }
}

impl Engine {
    pub(crate) fn open<'a>(
        disk: Disk,
        config: &'a Config,
        durability: Durability,
        snapshot_memory: usize,
        gauge: &'a Gauge,
    ) -> BoxFuture<'a, crate::Result<Self>> {
        Box::pin(async move {
            let mut opening = Opening(Some(disk.clone()));
            let pool = Pool::open_gauged(&disk, config, FORMAT, gauge).await?;
            let catalog = Arc::new(Catalog::open(&pool, durability, snapshot_memory).await?);
            let commits = Arc::clone(&catalog.commits);
            opening.0 = None;
            tracing::debug!(backend = %disk.backend(), "database open");
            Ok(Self {
                pool,
                catalog,
                reporter: Reporter::default(),
                commits,
                durability,
                access: disk.access(),
                closed: OnceLock::new(),
            })
        })
    }

    #[inline]
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.pool.disk().block_on(future)
    }

    /// Refuses a write to a read-only database even if it would have changed nothing.
    #[inline]
    pub(crate) fn check_access(&self) -> Result<()> {
        if self.access == Access::ReadOnly { Err(Error::ReadOnly) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn gate(&self) -> &Gate {
        &self.commits.history.gate
    }

    /// Like [`Commits::commit`], for a proposal that may write nothing.
    pub(crate) async fn propose(
        &self,
        proposal: Proposal,
        caller: Caller,
    ) -> crate::Result<Seen<bool>> {
        if proposal.footprint.writes.is_empty() {
            return Ok(self.pool.check_open().map(|()| Seen { value: false, lsn: Lsn::ZERO })?);
        }
        self.commits.commit(proposal, caller).await
    }

    /// Whether what was logged up to `lsn` may be acknowledged or shown.
    #[inline]
    pub(crate) fn is_settled(&self, lsn: Lsn) -> bool {
        self.durability == Durability::Deferred || self.pool.is_durable(lsn)
    }

    /// Like [`is_settled`](Self::is_settled), for an answer about one key of a table.
    #[inline]
    pub(crate) fn is_key_settled(&self, space: &Space, key: &[u8], lsn: Lsn) -> bool {
        self.is_settled(lsn) || self.is_settled(self.commits.recent.narrow(space, key, lsn))
    }

    /// Like [`settle`](Self::settle), for an answer about one key of a table.
    pub(crate) async fn settle_key<T>(
        &self,
        space: &Space,
        key: &[u8],
        seen: Seen<T>,
    ) -> Result<T> {
        self.settle(Seen { lsn: self.commits.recent.narrow(space, key, seen.lsn), ..seen }).await
    }

    /// Holds an answer back until it [`is_settled`](Self::is_settled).
    #[inline]
    pub(crate) async fn settle<T>(&self, seen: Seen<T>) -> Result<T> {
        if !self.is_settled(seen.lsn) {
            self.pool.flush(seen.lsn).await?;
        }
        Ok(seen.value)
    }

    pub(crate) async fn close(&self) -> Result<()> {
        // A second closer may find the disk shut down, but only after the first has had its answer.
        let outcome = self.pool.close().await;
        let outcome = self.closed.get_or_init(|| outcome).clone();
        self.pool.disk().shut_down();
        outcome
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if self.closed.get().is_some() {
            return;
        }
        let pool = Arc::clone(&self.pool);
        let close = move || {
            if let Err(error) = pool.disk().block_on(pool.close()) {
                tracing::warn!(%error, "the database was not closed cleanly");
            }
            pool.disk().shut_down();
        };
        if self.pool.disk().is_engine_thread() {
            // Waking a task dropped it, and with it the last handle. This thread must go on serving.
            thread::spawn(close);
        } else {
            close();
        }
    }
}
