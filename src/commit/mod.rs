//! Committing: lock, validate, store an intent, publish, apply. README.md says why that is enough.

mod apply;
mod claim;
mod footprint;
mod intent;
mod queue;
mod reads;
mod resume;

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, poll_immediate};
use rightlink_aio::sync::AsyncMutex;
use rightlink_bufmgr::{Lsn, Pool, Seen};
use rightlink_nbtree::{Terms, Tree};

pub(crate) use self::claim::Claim;
pub(crate) use self::footprint::Footprint;
pub(crate) use self::intent::{INTENT_PREFIX, Intents, MALFORMED_INTENT};
use self::queue::{Queue, Ticket};
pub(crate) use self::reads::{ReadLog, ReadSet};
use crate::versions::{Change, History, Moment, Recent, Space, WriteSet};
use crate::{Durability, Error, Result, points};

/// Who drives a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// A thread that sees it to its end.
    Blocking,
    /// A future that may be dropped or left unpolled. At the first wait, the engine takes over.
    Async,
}

/// A commit that has not begun.
#[derive(Debug)]
pub(crate) struct Proposal {
    pub(crate) footprint: Arc<Footprint>,
    /// The snapshot that its reads were made in.
    pub(crate) basis: Option<Arc<Moment>>,
    pub(crate) claim: Option<Claim>,
}

impl Proposal {
    /// For writes that depend on no read.
    pub(crate) fn blind(writes: WriteSet) -> Self {
        Self {
            footprint: Arc::new(Footprint::new(writes, ReadSet::default())),
            basis: None,
            claim: None,
        }
    }
}

/// What the commits of one database share. Background tasks may hold it.
#[derive(Debug)]
pub(crate) struct Commits {
    pool: Arc<Pool>,
    pub(crate) history: Arc<History>,
    pub(crate) recent: Recent,
    queue: Queue,
    intents: Intents,
    /// Held to try a commit again, since recovery may have found two copies of one.
    resuming: AsyncMutex<()>,
    /// For statistics. `Relaxed`, since it orders nothing.
    pub(crate) conflicts: AtomicU64,
}

impl Commits {
    /// Intents are kept in `catalog`.
    pub(crate) fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Tree>,
        durability: Durability,
        snapshot_memory: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            history: Arc::new(History::new(pool, snapshot_memory)),
            recent: Recent::new(pool, durability),
            queue: Queue::default(),
            intents: Intents::new(catalog),
            resuming: AsyncMutex::new(()),
            conflicts: AtomicU64::new(0),
        })
    }

    /// Commits, and does not wait for the log. For a single change, says whether its address had
    /// anything.
    pub(crate) async fn commit(
        self: &Arc<Self>,
        proposal: Proposal,
        caller: Caller,
    ) -> Result<Seen<bool>> {
        let mut run = self.detach(proposal);
        let outcome = match caller {
            Caller::Blocking => run.await,
            Caller::Async => match poll_immediate(&mut run).await {
                Some(outcome) => outcome,
                None => self.pool.in_background(|_| run.map(Ok)).await?,
            },
        };
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// For a bulk load, under the latch of its empty tree.
    pub(crate) fn admit_load(&self, space: &Space) -> bool {
        !space.is_dropped() && self.queue.unless_involved(space, || self.history.admit_load(space))
    }

    /// Waits until the published commits are in the tree of `space`. Fails if one is stuck.
    pub(crate) async fn catch_up(&self, space: &Space) -> Result<()> {
        self.queue.outwait_published(space).await
    }

    /// For when a tree has been given its code or dropped, which a stuck commit may be waiting for.
    pub(crate) fn reconsider(&self, space: &Space) {
        if !space.is_plain() {
            self.queue.nudge_stuck();
        }
    }

    /// The commit as a future that the engine can take over: it borrows nothing, and a panic in the
    /// user's code is its output.
    fn detach(
        self: &Arc<Self>,
        proposal: Proposal,
    ) -> BoxFuture<'static, thread::Result<Result<Seen<bool>>>> {
        Box::pin(AssertUnwindSafe(Arc::clone(self).run(proposal)).catch_unwind())
    }

    async fn run(
        self: Arc<Self>,
        Proposal { footprint, basis, claim }: Proposal,
    ) -> Result<Seen<bool>> {
        self.pool.check_writable()?;
        let ticket = Ticket::join(&self, Arc::clone(&footprint));
        ticket.take_turn(claim.and_then(Claim::redeem)).await?;
        if footprint.spaces().any(|space| space.is_dropped()) {
            return Err(Error::Dropped);
        }
        if let Some(basis) = basis
            && !footprint.reads.are_unchanged_since(&basis).await?
        {
            self.conflicts.fetch_add(1, Relaxed);
            return Err(Error::Conflict);
        }
        self.pool.disk().reach(points::VALIDATED);
        if let Some((space, change)) = footprint.writes.lone()
            && let Some(written) = self.write_lone(space, change).await?
        {
            drop(ticket);
            self.relieve_memory().await;
            return Ok(written);
        }
        Ok(Seen { value: false, lsn: self.write_with_intent(ticket).await? })
    }

    /// A change that is one logged action needs no intent. `None` if it is more.
    async fn write_lone(
        &self,
        space: &Arc<Space>,
        change: Change<'_>,
    ) -> Result<Option<Seen<bool>>> {
        let mut must_read = space.writes_need_reads() || self.history.has_snapshots();
        loop {
            let before =
                if must_read { Some(space.read_stored(change.address).await?) } else { None };
            let from = before.as_ref().and_then(|before| before.content.as_deref());
            if !space.is_one_action(from, change.content) {
                return Ok(None);
            }
            let _mark = self.recent.mark(space, change.address.key);
            let admit = || self.history.admit_write(space, before.as_ref());
            if let Some(Seen { value, lsn }) =
                space.write(Terms::asking(&admit), change, before.as_ref()).await?
            {
                let read = before.map_or(Lsn::ZERO, |before| before.lsn);
                return Ok(Some(Seen { value, lsn: lsn.max(read) }));
            }
            must_read = true;
        }
    }

    async fn relieve_memory(&self) {
        if self.history.is_over_budget() {
            Box::pin(self.history.spill()).await;
        }
    }
}
