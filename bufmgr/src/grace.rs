//! The two grace periods, kept per thread so that entering one writes to no shared cache line.
//!
//! - The short one covers a glance: optimistic reads, which never wait. A frame that was read that
//!   way is reused only after every glance then in progress has ended.
//! - The long one, the drain, covers a step, and through a [`Ticket`] the waits between one
//!   operation's steps. A page's number is reused only after everything that could have seen a link
//!   to the page has ended.
//!
//! In both, one side stores and fences (`SeqCst`) before it looks for a frame or link, and the other
//! removes the frame or link and fences before it looks for readers. One sees the other.

use std::cell::Cell;
use std::iter;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
use rightlink_aio::sync::{AtomicU64, Mutex, ThreadLocal, fence, spin_until};
use smallvec::SmallVec;

/// A moment in the history of retired pages. While it stays the same, no link goes stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

/// Stored for a thread that is not in a step.
const NO_EPOCH: u64 = 0;

/// One thread's part. Only that thread stores to the atomics.
#[derive(Debug, Default)]
pub(crate) struct Local {
    /// Odd during a glance.
    glances: AtomicU64,
    step_epoch: AtomicU64,
    /// The tickets taken on this thread: how many there are of each epoch.
    tickets: Mutex<SmallVec<[(Epoch, usize); 2]>>,
    hits: AtomicU64,
}

#[derive(Debug)]
pub(crate) struct Grace {
    epoch: CachePadded<AtomicU64>,
    threads: ThreadLocal<CachePadded<Local>>,
    spares: OnceLock<Box<Spare>>,
}

/// A part that is lent, one step at a time, to threads that are ending and have lost their own.
#[derive(Debug, Default)]
struct Spare {
    local: Local,
    next: OnceLock<Box<Spare>>,
}

/// Whether `ThreadLocal` serves this thread. It panics once its own destructor has run.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    New,
    Served,
    Ending,
}

/// Set up after `ThreadLocal`'s destructor, and so dropped before that runs.
struct Farewell;

impl Drop for Farewell {
    fn drop(&mut self) {
        LIFE.set(Life::Ending);
    }
}

thread_local! {
    static LIFE: Cell<Life> = const { Cell::new(Life::New) };
    static FAREWELL: Farewell = const { Farewell };
}

impl Grace {
    pub(crate) fn new() -> Self {
        Self {
            epoch: CachePadded::new(AtomicU64::new(NO_EPOCH + 1)),
            threads: ThreadLocal::new(),
            spares: OnceLock::new(),
        }
    }

    /// Begins a step on this thread.
    #[inline]
    pub(crate) fn enter(&self) -> InStep<'_> {
        if LIFE.get() != Life::Served && !self.enrol_thread() {
            return self.enter_spare();
        }
        let local = &**self.threads.get_or_default();
        let outer = local.step_epoch.load(Relaxed);
        let epoch = if outer == NO_EPOCH { self.epoch() } else { Epoch(outer) };
        // Release, so that `oldest` sees the tickets of earlier steps once it has seen this.
        local.step_epoch.store(epoch.0, Release);
        fence(SeqCst);
        InStep { local, epoch, outer }
    }

    /// Says whether this thread can have a part of its own.
    #[cold]
    fn enrol_thread(&self) -> bool {
        if LIFE.get() == Life::New {
            self.threads.get_or_default();
            FAREWELL.with(|_| LIFE.set(Life::Served));
        }
        LIFE.get() == Life::Served
    }

    #[cold]
    fn enter_spare(&self) -> InStep<'_> {
        let (epoch, mut link) = (self.epoch(), &self.spares);
        loop {
            let Spare { local, next } = &**link.get_or_init(Box::default);
            // As in `enter`; and Acquire pairs with the end of the last borrower's step.
            if local.step_epoch.compare_exchange(NO_EPOCH, epoch.0, AcqRel, Relaxed).is_ok() {
                fence(SeqCst);
                return InStep { local, epoch, outer: NO_EPOCH };
            }
            link = next;
        }
    }

    fn locals(&self) -> impl Iterator<Item = &Local> {
        let spares = iter::successors(self.spares.get(), |spare| spare.next.get());
        self.threads.iter().map(|local| &**local).chain(spares.map(|spare| &spare.local))
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        // Pairs with `advance`: whoever sees the new epoch sees that the links are gone.
        Epoch(self.epoch.load(Acquire))
    }

    /// Called once the last link to some pages is gone. They have drained when
    /// [`oldest`](Self::oldest) is later than the epoch returned.
    pub(crate) fn advance(&self) -> Epoch {
        // Pairs with the load in `epoch`, and with the fence that begins a step.
        Epoch(self.epoch.fetch_add(1, SeqCst))
    }

    /// The earliest epoch of any step or ticket, or the present one.
    pub(crate) fn oldest(&self) -> Epoch {
        // The steps first, before the parts are even listed: a step takes its ticket before it ends.
        let oldest_step = self.oldest_step();
        self.locals().fold(oldest_step, |oldest, local| {
            local.tickets.lock().iter().fold(oldest, |oldest, (epoch, _)| oldest.min(*epoch))
        })
    }

    /// The earliest epoch of any step, or the present one.
    pub(crate) fn oldest_step(&self) -> Epoch {
        let present = self.epoch();
        fence(SeqCst);
        // Pairs with the stores that begin and end a step.
        let epochs = self.locals().map(|local| local.step_epoch.load(Acquire));
        epochs.filter(|epoch| *epoch != NO_EPOCH).map(Epoch).fold(present, Epoch::min)
    }

    /// Waits out the glances in progress. The caller is not in one.
    pub(crate) fn outwait_glances(&self) {
        fence(SeqCst);
        for local in self.locals() {
            // Pairs with the store that ends a glance.
            let seen = local.glances.load(Acquire);
            spin_until(|| seen % 2 == 0 || local.glances.load(Acquire) != seen);
        }
    }

    /// How many times a latch was asked for and the page was resident.
    pub(crate) fn hits(&self) -> u64 {
        self.locals().map(|local| local.hits.load(Relaxed)).sum()
    }
}

/// A step in progress on this thread.
#[derive(Debug)]
pub(crate) struct InStep<'a> {
    local: &'a Local,
    pub(crate) epoch: Epoch,
    outer: u64,
}

impl<'a> InStep<'a> {
    /// Keeps the links seen in this step good until the ticket is dropped.
    pub(crate) fn ticket(&self) -> Ticket<'a> {
        let mut tickets = self.local.tickets.lock();
        match tickets.last_mut() {
            Some((epoch, count)) if *epoch == self.epoch => *count += 1,
            _ => tickets.push((self.epoch, 1)),
        }
        Ticket { local: self.local, epoch: self.epoch }
    }

    /// Begins a glance.
    #[inline]
    pub(crate) fn glance(&self) -> InGlance<'a> {
        let before = self.local.glances.load(Relaxed);
        assert!(before.is_multiple_of(2), "glances do not nest");
        // Release: a waiter that sees this has seen the end of the last glance too.
        self.local.glances.store(before + 1, Release);
        fence(SeqCst);
        InGlance { local: self.local, after: before + 2 }
    }

    #[inline]
    pub(crate) fn count_hit(&self) {
        self.local.hits.store(self.local.hits.load(Relaxed) + 1, Relaxed);
    }
}

impl Drop for InStep<'_> {
    #[inline]
    fn drop(&mut self) {
        // Pairs with the load in `oldest_step`.
        self.local.step_epoch.store(self.outer, Release);
    }
}

#[derive(Debug)]
pub(crate) struct InGlance<'a> {
    local: &'a Local,
    after: u64,
}

impl Drop for InGlance<'_> {
    #[inline]
    fn drop(&mut self) {
        // Pairs with the loads in `outwait_glances`.
        self.local.glances.store(self.after, Release);
    }
}

/// Extends a step's protection. It may move to another thread.
#[derive(Debug)]
pub(crate) struct Ticket<'a> {
    local: &'a Local,
    epoch: Epoch,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut tickets = self.local.tickets.lock();
        let at =
            tickets.iter().position(|(epoch, _)| *epoch == self.epoch).expect("it was counted");
        tickets[at].1 -= 1;
        if tickets[at].1 == 0 {
            tickets.remove(at);
        }
    }
}
