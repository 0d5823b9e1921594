//! Taking a commit from its intent into the trees.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::thread;

use futures_util::future::poll_immediate;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rightlink_aio::yield_now;
use rightlink_bufmgr::{Lsn, Seen};
use rightlink_nbtree::{GROUP, Lead, Tally, Terms};
use smallvec::SmallVec;

use super::Commits;
use super::intent::IntentId;
use super::queue::Ticket;
use crate::handle::Handle;
use crate::versions::{Change, Part, Published, Space, Stamp};
use crate::{Error, Result, points};

/// The most changes that wait for pages at once.
const DEPTH: usize = 64;

/// Changes made between two turns for the executor's other tasks.
const CHANGES_PER_TURN: usize = 2048;

/// A commit that has been published.
#[derive(Debug)]
pub(super) struct Application {
    pub(super) ticket: Ticket,
    intent: IntentId,
    /// Present if snapshots need before-images.
    stamp: Option<Stamp>,
    /// For each tree, how many changes are known to have been made, and the entries gained.
    done: Vec<(usize, Tally)>,
}

impl Commits {
    /// Once the intent is stored the commit has happened. If it cannot be applied now, readers find
    /// it in the published write set, and the engine goes on trying.
    pub(super) async fn write_with_intent(&self, ticket: Ticket) -> Result<Lsn> {
        self.pool.disk().reach(points::STORING_INTENT);
        let intent = self.intents.store(&ticket.entry.footprint.writes).await?;
        self.recent.note_intent(&ticket.entry.footprint.writes, intent.lsn);
        self.pool.disk().reach(points::INTENT_STORED);
        let mut application = Application::publish(ticket, intent);
        self.pool.disk().reach(points::PUBLISHED);
        match application.attempt().await {
            Ok(Ok(lsn)) => Ok(lsn),
            Ok(Err(cause)) => application.persevere(cause).map(|()| intent.lsn),
            Err(panic) => {
                let _ = application.persevere(PANICKED);
                resume_unwind(panic)
            }
        }
    }
}

pub(super) const PANICKED: Error =
    Error::FaultyClass { fault: "it, or a key order, panicked while a commit was being applied" };

impl Application {
    pub(super) fn publish(ticket: Ticket, Seen { value: intent, lsn }: Seen<IntentId>) -> Self {
        let writes = Arc::clone(&ticket.entry.footprint.writes);
        let done = writes.parts().map(|_| Default::default()).collect();
        let stamp =
            ticket.commits.history.publish(Published { writes, lsn }, || ticket.mark_published());
        ticket.announce();
        Self { ticket, intent, stamp, done }
    }

    /// Applies what is left. On success the locks go with `self`.
    pub(super) async fn attempt(&mut self) -> thread::Result<Result<Lsn>> {
        let Self { ticket, intent, stamp, done } = self;
        let (commits, writes) = (&*ticket.commits, &ticket.entry.footprint.writes);
        for (part, (done, tally)) in writes.parts().zip(done) {
            let applier = Applier { commits, space: part.space, stamp: *stamp, tally };
            match AssertUnwindSafe(applier.apply(part, done)).catch_unwind().await? {
                Err(cause) if !part.space.is_dropped() => return Ok(Err(cause)),
                _ => {}
            }
            if let Handle::BTree(tree) = &part.space.handle {
                tree.reveal(tally);
            }
        }
        commits.pool.disk().reach(points::APPLIED);
        // The locks are held until now, so that recovery never applies this over a later write.
        let removed = commits.intents.remove(*intent).await;
        ticket.is_finished = removed.as_ref().inspect(|_| commits.history.withdraw(writes)).is_ok();
        Ok(removed)
    }
}

#[derive(Clone, Copy)]
struct Applier<'a> {
    commits: &'a Commits,
    space: &'a Arc<Space>,
    stamp: Option<Stamp>,
    tally: &'a Tally,
}

impl<'a> Applier<'a> {
    fn terms(self) -> Terms<'a> {
        Terms { tally: Some(self.tally), ..Terms::NONE }
    }

    /// Changes that have to wait for pages do so together.
    async fn apply(self, part: Part<'_>, done: &mut usize) -> Result<()> {
        if self.space.is_dropped() {
            return Ok(());
        }
        if !self.space.has_code() {
            // Only writers to other trees hear of this, if a full disk kept the intent undivided.
            return Err(Error::Busy);
        }
        let (mut waiting, mut spare, mut leads) = (FuturesUnordered::new(), None, [None; GROUP]);
        for (index, change) in (*done..).zip(part.changes_from(*done)) {
            if index.is_multiple_of(GROUP) {
                leads = self.look_ahead(part, index);
            }
            if !leads[index % GROUP].is_some_and(|lead| self.make_at_once(lead, change)) {
                let mut next = rebox(spare.take(), self.make(change));
                match poll_immediate(&mut next).await {
                    Some(made) => spare = made.map(|()| Some(next))?,
                    None => waiting.push(next),
                }
            }
            let is_break = (index + 1).is_multiple_of(CHANGES_PER_TURN);
            let must_spill = self.stamp.is_some() && self.commits.history.is_over_budget();
            let may_wait =
                if is_break || must_spill || index + 1 == part.len() { 0 } else { DEPTH - 1 };
            while waiting.len() > may_wait {
                waiting.next().await.transpose()?;
            }
            if waiting.is_empty() {
                *done = index + 1;
            }
            if must_spill {
                self.commits.relieve_memory().await;
            }
            if is_break {
                yield_now().await;
            }
        }
        Ok(())
    }

    /// For the group of changes that starts at `first`.
    fn look_ahead(self, part: Part<'_>, first: usize) -> [Option<Lead>; GROUP] {
        match &self.space.handle {
            Handle::BTree(tree) if part.len() - first > 2 => {
                let keys = part.changes_from(first).take(GROUP).map(|change| change.address.key);
                tree.expect_writes(&keys.collect::<SmallVec<[_; GROUP]>>())
            }
            _ => [None; GROUP],
        }
    }

    /// Makes the usual change, a put that no snapshot needs to hear of, and says whether it could.
    fn make_at_once(self, lead: Lead, change: Change<'_>) -> bool {
        let (Handle::BTree(tree), Some(value), None) =
            (&self.space.handle, change.content, self.stamp)
        else {
            return false;
        };
        let is_made =
            tree.put_cached(self.terms(), Some(lead), change.address.key, value).is_some();
        if is_made {
            self.commits.pool.disk().reach(points::CHANGE_APPLIED);
        }
        is_made
    }

    async fn make(self, change: Change<'_>) -> Result<()> {
        let Self { commits, space, stamp, .. } = self;
        let mut known = None;
        if stamp.is_some() || space.writes_need_reads() {
            let before = Box::pin(space.read_stored(change.address)).await?;
            known = space.writes_need_reads().then(|| before.clone());
            if let Some(stamp) = stamp {
                commits.history.record(space, stamp, before);
            }
        }
        space.write(self.terms(), change, known.as_ref()).await?;
        commits.pool.disk().reach(points::CHANGE_APPLIED);
        Ok(())
    }
}

/// Spares an allocation for each change that does not have to wait.
fn rebox<F>(spare: Option<Pin<Box<F>>>, future: F) -> Pin<Box<F>> {
    let Some(mut spare) = spare else { return Box::pin(future) };
    spare.set(future);
    spare
}
