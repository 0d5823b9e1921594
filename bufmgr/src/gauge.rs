//! How far a long task has come, written by the task and read by whoever waits for it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use futures_util::task::AtomicWaker;

/// The watcher is woken at most about this many times for one total.
const TICKS: u64 = 1000;

/// A count of work done, out of a total. The task never runs its watcher's code, so a watcher that
/// is slow, or panics, holds nothing up. The counts are `Relaxed`: they publish nothing else.
#[derive(Debug, Default)]
pub struct Gauge {
    done: AtomicU64,
    total: AtomicU64,
    watcher: AtomicWaker,
}

impl Gauge {
    /// Says how much work there is.
    pub fn expect(&self, amount: u64) {
        self.total.store(amount, Relaxed);
        self.watcher.wake();
    }

    /// Adds to the work done.
    pub fn advance(&self, amount: u64) {
        let before = self.done.fetch_add(amount, Relaxed);
        let tick = (self.total.load(Relaxed) / TICKS).max(1);
        if before / tick != (before + amount) / tick {
            self.watcher.wake();
        }
    }

    /// The work done and expected. `waker` is woken when they have changed noticeably.
    pub fn read(&self, waker: &Waker) -> (u64, u64) {
        self.watcher.register(waker);
        (self.done.load(Relaxed), self.total.load(Relaxed))
    }
}
