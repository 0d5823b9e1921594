//! Keeping deleted pages for the traversals that may still come to them.
//!
//! The buffer manager's own drain covers one call. A search lives across calls, and may be forgotten,
//! so it is counted here instead: it holds back only pages of its own tree, and only so many. Past
//! that limit the oldest traversals expire, and their pages go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use rightlink_aio::{LocalArc, Stripe, Striped};
use rightlink_bufmgr::{PageId, Pool};

use crate::{Error, Result, Tree, points};

/// The limit is this many times the tree's greatest size. Emptying, vacuuming and compacting the
/// whole tree stays well inside it.
const LIMIT_IN_TREES: usize = 4;

/// The limit for a small tree, in pages.
const LEAST_LIMIT: usize = 1024;

/// How many pages the tree had lost, since it was opened, when something happened.
type Era = u64;

/// How many traversals began in each era, oldest first.
type Traversals = Mutex<VecDeque<(Era, usize)>>;

/// `state` is locked before any of `traversals`.
#[derive(Debug)]
pub(crate) struct Drain {
    pool: Arc<Pool>,
    /// Stored before the pages are retired, and loaded inside a step. So a step that misses the
    /// store began before they were retired, and the buffer manager's drain waits for it.
    expired_before: AtomicU64,
    /// Raised under `state`, before the traversals are looked at. They load it under their own lock
    /// when they begin and when they end, so either they see it raised or they are seen.
    era: AtomicU64,
    /// By the thread that began them, so that searches write to nothing that all share.
    traversals: Striped<CachePadded<Traversals>>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The pages lost in the latest eras, one in each.
    held: VecDeque<PageId>,
    greatest_size: usize,
}

/// While this lives and has not expired, no page that the tree loses is freed.
#[derive(Debug)]
pub(crate) struct Hold {
    drain: LocalArc<Drain>,
    stripe: Stripe,
    era: Era,
}

impl Tree {
    /// Called before a traversal reads the root.
    pub(crate) fn hold(&self) -> Hold {
        let stripe = Stripe::own();
        let mut traversals = self.drain.traversals[stripe].lock();
        let era = self.drain.era();
        match traversals.back_mut() {
            Some((latest, count)) if *latest == era => *count += 1,
            _ => traversals.push_back((era, 1)),
        }
        Hold { drain: self.drain.local(), stripe, era }
    }
}

impl Drain {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self {
            pool: Arc::clone(pool),
            expired_before: AtomicU64::new(0),
            era: AtomicU64::new(0),
            traversals: Striped::default(),
            state: Mutex::default(),
        }
    }

    /// It grows with each page that the tree loses.
    pub(crate) fn era(&self) -> Era {
        self.era.load(SeqCst)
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
        let now = self.era.fetch_add(1, SeqCst) + 1;
        let limit = LEAST_LIMIT.max(LIMIT_IN_TREES * state.greatest_size);
        // Not by the pages held: those may be for a traversal that is just ending.
        if let Some(era) = self.oldest().filter(|era| now - era > limit as Era) {
            let searches = self.expire_before(era + 1);
            tracing::warn!(searches, pages = state.held.len(), "idle GiST searches have expired");
        }
        self.release(&mut state);
    }

    pub(crate) fn expire_all(&self) {
        let mut state = self.state.lock();
        self.expire_before(Era::MAX);
        self.release(&mut state);
    }

    /// Says how many traversals that ends.
    fn expire_before(&self, era: Era) -> usize {
        self.expired_before.fetch_max(era, SeqCst);
        let mut expired = 0;
        for mut traversals in self.traversals.iter().map(|stripe| stripe.lock()) {
            while let Some((_, count)) = traversals.pop_front_if(|(began, _)| *began < era) {
                expired += count;
            }
        }
        expired
    }

    fn oldest(&self) -> Option<Era> {
        self.traversals.iter().filter_map(|stripe| Some(stripe.lock().front()?.0)).min()
    }

    fn release(&self, state: &mut State) {
        let needed = self.oldest().map_or(0, |oldest| self.era() - oldest);
        let unneeded = state.held.len().saturating_sub(needed as usize);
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
        let Self { drain, stripe, era } = self;
        let mut traversals = drain.traversals[*stripe].lock();
        let Ok(at) = traversals.binary_search_by_key(era, |(era, _)| *era) else { return };
        traversals[at].1 -= 1;
        if traversals[at].1 == 0 {
            traversals.remove(at);
            let has_held_pages = drain.era() > *era;
            drop(traversals);
            if has_held_pages {
                drain.pool.disk().reach(points::HOLD_ENDED);
                drain.release(&mut drain.state.lock());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::mem;

    use rightlink_aio::Access;
    use rightlink_aio::sim::SimDisk;
    use rightlink_bufmgr::{Config, PageSize};

    use super::*;
    use crate::FORMAT;

    type Hook = Arc<Mutex<Option<Box<dyn FnOnce() + Send>>>>;

    /// A tree whose drain is at its limit, all for the first hold. The second hold is new.
    struct Brim {
        tree: Arc<Tree>,
        holds: [Hold; 2],
        one_more: PageId,
        /// Runs when a hold next ends.
        hook: Hook,
    }

    fn brim() -> Brim {
        let hook = Hook::default();
        let disk = SimDisk::new(1).attach(Access::ReadWrite).unwrap().with_probe({
            let hook = Arc::clone(&hook);
            move |point| {
                let due = hook.lock().take_if(|_| point == points::HOLD_ENDED);
                due.into_iter().for_each(|run| run());
            }
        });
        let config = Config { cache_bytes: 0, page_size: PageSize::KiB4, log_limit: 1 << 20 };
        let (tree, extent) = disk.block_on(async {
            let pool = Pool::open(&disk, &config, FORMAT).await.unwrap();
            let loose = pool.driver().run(|_| pool.reserve(LEAST_LIMIT as u32 + 1)).await.unwrap();
            let extent = loose.extent();
            // The drain frees them.
            mem::forget(loose);
            (Arc::new(Tree::create(&pool, "any").await.unwrap()), extent)
        });
        let old = tree.hold();
        extent.pages().skip(1).for_each(|page| tree.drain.retire(page));
        Brim { holds: [old, tree.hold()], tree, one_more: extent.first(), hook }
    }

    #[test]
    fn a_page_beyond_the_limit_expires_only_the_oldest_traversal() {
        let Brim { tree, holds: [old, new], one_more, .. } = brim();
        assert!(old.check().is_ok());
        tree.drain.retire(one_more);
        assert!(matches!(old.check(), Err(Error::Expired)) && new.check().is_ok());
        assert_eq!(tree.drain.state.lock().held, [one_more]);
    }

    #[test]
    fn pages_held_for_a_traversal_that_is_just_ending_expire_no_other() {
        let Brim { tree, holds: [old, new], one_more, hook } = brim();
        let vacuumed = Arc::clone(&tree);
        *hook.lock() = Some(Box::new(move || {
            assert_eq!(vacuumed.drain.state.lock().held.len(), LEAST_LIMIT);
            vacuumed.drain.retire(one_more);
        }));
        drop(old);
        assert!(new.check().is_ok());
        assert_eq!(tree.drain.state.lock().held, [one_more]);
    }
}
