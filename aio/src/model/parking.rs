//! The part of `parking_lot_core` that the latch uses, as one queue for all keys.
//!
//! Nothing here can be misused. Functions are `unsafe` only so that their callers compile unchanged.

#![allow(missing_docs, clippy::missing_safety_doc, reason = "see the originals")]

use std::time::Instant;

use loom::sync::Condvar;

use super::Mutex;

pub const DEFAULT_PARK_TOKEN: () = ();
pub const DEFAULT_UNPARK_TOKEN: () = ();

loom::lazy_static! {
    static ref QUEUE: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
}

pub unsafe fn park(
    _key: usize,
    validate: impl FnOnce() -> bool,
    _before_sleep: impl FnOnce(),
    _timed_out: impl FnOnce(usize, bool),
    _token: (),
    _timeout: Option<Instant>,
) {
    let (lock, parked) = &*QUEUE;
    let guard = lock.lock();
    if validate() {
        drop(parked.wait(guard));
    }
}

pub unsafe fn unpark_all(_key: usize, _token: ()) {
    let (lock, parked) = &*QUEUE;
    let _guard = lock.lock();
    parked.notify_all();
}

/// Spins once, so that a model reaches both the spinning and the parking.
#[derive(Debug, Default)]
pub struct SpinWait {
    spent: bool,
}

impl SpinWait {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn spin(&mut self) -> bool {
        !std::mem::replace(&mut self.spent, true)
    }

    /// Yields, or loom would go on feeding the waiter the same stale value.
    pub fn reset(&mut self) {
        self.spent = false;
        loom::thread::yield_now();
    }
}
