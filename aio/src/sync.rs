//! The synchronisation primitives of the log and the buffer manager, named in one place so that a
//! model checker can stand in for them.

pub use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};

pub use parking_lot::{Mutex, MutexGuard};

/// Waits for another thread to finish a few instructions that never block.
pub fn spin_until(mut done: impl FnMut() -> bool) {
    let backoff = crossbeam_utils::Backoff::new();
    while !done() {
        backoff.snooze();
    }
}
