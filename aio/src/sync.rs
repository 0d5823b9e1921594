//! The synchronisation primitives of the layers above, named in one place so that loom can stand
//! in for the blocking ones under `--cfg loom`.

/// Its waiters are served in order, so tasks that take it in a loop starve nobody.
pub use asyncband::mutex::Mutex as AsyncMutex;
pub use asyncband::mutex::MutexGuard as AsyncMutexGuard;
#[cfg(loom)]
pub use {
    crate::model::{Mutex, ThreadLocal, parking},
    loom::sync::MutexGuard,
    loom::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
    },
};
#[cfg(not(loom))]
pub use {
    parking_lot::{Mutex, MutexGuard},
    parking_lot_core as parking,
    std::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
    },
    thread_local::ThreadLocal,
};

/// Waits for another thread to finish a few instructions that never block.
pub fn spin_until(mut done: impl FnMut() -> bool) {
    let backoff = crossbeam_utils::Backoff::new();
    while !done() {
        #[cfg(loom)]
        loom::thread::yield_now();
        if cfg!(not(loom)) {
            backoff.snooze();
        }
    }
}
