//! Deleting emptied leaves without being asked, and the state that all of a tree's upkeep shares.
//!
//! Whoever empties a leaf, or walks over several empty ones, lists them. A background task deletes
//! them shortly after. If it falls behind, the next remover lends a hand first, so that a queue's
//! consumer never has far to walk.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use rightlink_aio::sync::{AsyncMutex, AsyncMutexGuard};
use rightlink_aio::{Access, Result, yield_now};
use rightlink_bufmgr::PageId;

use crate::Tree;
use crate::half_dead::Deletion;

/// How long emptied leaves are left, so that one pass finds several. While some are pinned it doubles
/// with each pass, and at the second value they are left to the next scan or vacuum.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_secs(1)];

/// Removers help once this many leaves are listed.
const BACKLOG: usize = 4;

/// The right to delete or merge a tree's pages, or to sweep them. One holder at a time.
pub(crate) type Licence<'t> = AsyncMutexGuard<'t, ()>;

#[derive(Debug, Default)]
pub(crate) struct Upkeep {
    pub(crate) licence: AsyncMutex<()>,
    candidates: Mutex<Candidates>,
    /// How many `candidates` there are. Only a hint.
    backlog: AtomicUsize,
    /// The running sweep's number, or zero. `SeqCst`, and a sweep outwaits the steps that missed it.
    pub(crate) cycle: AtomicU16,
    /// The leaf on whose rows a sweep is asking for verdicts. Set and tested under its latch.
    watched: AtomicU32,
    /// The rows inserted into that leaf since it was copied.
    inserted: Mutex<Vec<u64>>,
    /// Counts the times that entries have moved to a page that existed before. Changed and read under
    /// the latch of one of the two pages.
    pub(crate) shifts: AtomicU32,
}

#[derive(Debug, Default)]
struct Candidates {
    /// Only numbers: by the time that one is looked at, it may be any page or none.
    pages: BTreeSet<PageId>,
    is_reaping: bool,
}

impl Upkeep {
    pub(crate) fn cycle(&self) -> u16 {
        self.cycle.load(SeqCst)
    }

    pub(crate) fn watch(&self, leaf: Option<PageId>) {
        self.inserted.lock().clear();
        self.watched.store(PageId::encode(leaf).get(), Relaxed);
    }

    #[inline]
    pub(crate) fn note_insert(&self, leaf: PageId, row: u64) {
        if self.watched.load(Relaxed) == leaf.get() {
            self.inserted.lock().push(row);
        }
    }

    pub(crate) fn inserted(&self) -> Vec<u64> {
        self.inserted.lock().clone()
    }

    fn pop(&self) -> Option<PageId> {
        let pages = &mut self.candidates.lock().pages;
        self.backlog.store(pages.len().saturating_sub(1), Relaxed);
        pages.pop_first()
    }
}

impl Tree {
    /// Lists a page that may be empty or half-dead.
    pub(crate) fn reap_later(&self, page: PageId) {
        if self.pool.disk().access() == Access::ReadOnly {
            return;
        }
        let mut candidates = self.upkeep.candidates.lock();
        candidates.pages.insert(page);
        self.upkeep.backlog.store(candidates.pages.len(), Relaxed);
        if !std::mem::replace(&mut candidates.is_reaping, true) {
            drop(candidates);
            let tree = self.me.upgrade().expect("a tree that is in use has a strong reference");
            self.pool.disk().spawn(Box::pin(tree.reap_in_background()));
        }
    }

    /// For a remover, before it removes anything.
    #[inline]
    pub(crate) async fn help_reap(&self) {
        if self.upkeep.backlog.load(Relaxed) >= BACKLOG
            && let Some(licence) = self.upkeep.licence.try_lock()
        {
            // What went wrong is not the remover's concern, unless it meets the same itself.
            let _ = Box::pin(self.reap(&licence, BACKLOG)).await;
        }
    }

    /// Deals with up to `limit` listed pages. Returns those that are pinned, which are no longer listed.
    pub(crate) async fn reap(&self, licence: &Licence<'_>, limit: usize) -> Result<Vec<PageId>> {
        let mut pinned = Vec::new();
        for (done, page) in std::iter::from_fn(|| self.upkeep.pop()).take(limit).enumerate() {
            if done >= BACKLOG {
                yield_now().await;
            }
            let mut next = Some(page);
            while let Some(page) = next.take() {
                match self.delete_page(licence, page).await? {
                    Deletion::Done { heir } => next = heir,
                    Deletion::Pinned => pinned.push(page),
                    Deletion::Declined => {}
                }
            }
        }
        Ok(pinned)
    }

    async fn reap_in_background(self: Arc<Self>) {
        let mut pause = PAUSES[0];
        loop {
            self.pool.disk().sleep(pause).await;
            let licence = self.upkeep.licence.lock().await;
            // The user's comparator must not take the engine's thread down with it.
            let reaped = AssertUnwindSafe(self.reap(&licence, usize::MAX)).catch_unwind().await;
            let mut candidates = self.upkeep.candidates.lock();
            match reaped {
                Ok(Ok(pinned)) if !pinned.is_empty() && pause < PAUSES[1] => {
                    candidates.pages.extend(pinned);
                    pause *= 2;
                }
                Ok(Ok(_)) => pause = PAUSES[0],
                Ok(Err(_)) | Err(_) => candidates.pages.clear(),
            }
            if candidates.pages.is_empty() {
                candidates.is_reaping = false;
                return self.upkeep.backlog.store(0, Relaxed);
            }
        }
    }
}
