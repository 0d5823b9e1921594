//! Keeping deleted pages for the traversals that may still come to them.
//!
//! The buffer manager's own drain covers one call. A search lives across calls, and may be forgotten,
//! so it is counted here instead: it holds back only pages of its own tree, and only so many. Past
//! that limit the oldest traversals expire, and their pages go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rightlink_bufmgr::{PageId, Pool};

use crate::{Error, Result};

/// The limit is this many times the tree's greatest size. Emptying, vacuuming and compacting the
/// whole tree stays well inside it.
const LIMIT_IN_TREES: usize = 4;

/// The limit for a small tree, in pages.
const LEAST_LIMIT: usize = 1024;

/// How many pages the tree had lost, since it was opened, when something happened.
type Era = u64;

#[derive(Debug)]
pub(crate) struct Drain {
    pool: Arc<Pool>,
    /// Stored before the pages are retired, and loaded inside a step. So a step that misses the
    /// store began before they were retired, and the buffer manager's drain waits for it.
    expired_before: AtomicU64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    era: Era,
    /// How many traversals began in each era, oldest first.
    traversals: VecDeque<(Era, usize)>,
    /// The pages lost in the latest eras, one in each.
    held: VecDeque<PageId>,
    greatest_size: usize,
}

/// While this lives and has not expired, no page that the tree loses is freed.
#[derive(Debug)]
pub(crate) struct Hold {
    drain: Arc<Drain>,
    era: Era,
}

impl Drain {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: Arc::clone(pool), expired_before: AtomicU64::new(0), state: Mutex::default() }
    }

    /// Called before the traversal reads the root.
    pub(crate) fn hold(self: &Arc<Self>) -> Hold {
        let mut state = self.state.lock();
        let era = state.era;
        match state.traversals.back_mut() {
            Some((latest, count)) if *latest == era => *count += 1,
            _ => state.traversals.push_back((era, 1)),
        }
        Hold { drain: Arc::clone(self), era }
    }

    /// It grows with each page that the tree loses.
    pub(crate) fn era(&self) -> Era {
        self.state.lock().era
    }

    /// Called before pages are deleted, with how many the tree has.
    pub(crate) fn note_size(&self, pages: usize) {
        let mut state = self.state.lock();
        state.greatest_size = state.greatest_size.max(pages);
    }

    /// Takes charge of a page that an action has just detached.
    pub(crate) fn retire(&self, page: PageId) {
        let mut state = self.state.lock();
        state.held.push_back(page);
        state.era += 1;
        if state.held.len() > LEAST_LIMIT.max(LIMIT_IN_TREES * state.greatest_size)
            && let Some((era, searches)) = state.traversals.pop_front()
        {
            tracing::warn!(searches, pages = state.held.len(), "idle GiST searches have expired");
            self.expired_before.fetch_max(era + 1, SeqCst);
        }
        self.release(&mut state);
    }

    pub(crate) fn expire_all(&self) {
        let mut state = self.state.lock();
        self.expired_before.store(Era::MAX, SeqCst);
        state.traversals.clear();
        self.release(&mut state);
    }

    fn release(&self, state: &mut State) {
        let oldest = state.traversals.front().map_or(state.era, |(era, _)| *era);
        let unneeded = state.held.len().saturating_sub((state.era - oldest) as usize);
        state.held.drain(..unneeded).for_each(|page| self.pool.retire_detached(page.into()));
    }
}

impl Hold {
    /// Every step calls this before it follows a link from an earlier one.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        if self.era < self.drain.expired_before.load(SeqCst) { Err(Error::Expired) } else { Ok(()) }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.drain.state.lock();
        let Ok(at) = state.traversals.binary_search_by_key(&self.era, |(era, _)| *era) else {
            return;
        };
        state.traversals[at].1 -= 1;
        if state.traversals[at].1 == 0 {
            state.traversals.remove(at);
            self.drain.release(&mut state);
        }
    }
}
