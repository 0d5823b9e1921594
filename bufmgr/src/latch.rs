//! The content latch: shared or exclusive, with a version for readers that take neither.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rightlink_aio::sync::parking::{self, DEFAULT_PARK_TOKEN, DEFAULT_UNPARK_TOKEN, SpinWait};
use rightlink_aio::sync::{AtomicU64, fence};

const READERS: u64 = (1 << 24) - 1;
/// Some thread is parked, and the release that frees the latch must wake it.
const PARKED: u64 = 1 << 24;
/// A writer is waiting, and new readers queue behind it.
const WRITER_WAITING: u64 = 1 << 25;
/// The lowest bit of the version. Adding it takes the latch, and adding it again releases the latch
/// and carries into the rest.
const EXCLUSIVE: u64 = 1 << 26;
const VERSION: u64 = !(EXCLUSIVE - 1);

/// A reader-writer latch in one word. It guards nothing by itself; the page guards give it meaning.
///
/// Every acquisition is `Acquire`, as is reading the version, and pairs with the `Release` of the
/// unlock before it. The waiters' marks are `Relaxed`: the parking lot's own lock orders a waiter's
/// last look at them against the wake-up.
#[derive(Debug, Default)]
pub struct Latch(AtomicU64);

/// A latch's version at a moment when nobody held it exclusively.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version(u64);

impl Latch {
    /// Takes the latch shared, unless a writer holds it or waits for it.
    #[inline]
    pub fn try_lock_shared(&self) -> bool {
        let join = |state| (state & (EXCLUSIVE | WRITER_WAITING) == 0).then_some(state + 1);
        self.0.fetch_update(Acquire, Relaxed, join).is_ok()
    }

    /// Takes the latch exclusively, unless anybody holds it.
    #[inline]
    pub fn try_lock_exclusive(&self) -> bool {
        let take = |state: u64| {
            (state & (EXCLUSIVE | READERS) == 0).then_some(state & !WRITER_WAITING | EXCLUSIVE)
        };
        self.0.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    /// Waits for the latch, shared.
    pub(crate) fn lock_shared(&self) {
        self.wait(Self::try_lock_shared, EXCLUSIVE | WRITER_WAITING, 0);
    }

    /// Waits for the latch, exclusively. Readers that come later wait behind the caller.
    pub(crate) fn lock_exclusive(&self) {
        self.wait(Self::try_lock_exclusive, EXCLUSIVE | READERS, WRITER_WAITING);
    }

    /// Releases a shared hold.
    #[inline]
    pub fn unlock_shared(&self) {
        let before = self.0.fetch_sub(1, Release);
        debug_assert!(before & READERS != 0);
        if before & (READERS | PARKED) == 1 | PARKED {
            self.wake();
        }
    }

    /// Releases the exclusive hold, and advances the version.
    #[inline]
    pub fn unlock_exclusive(&self) {
        let before = self.0.fetch_add(EXCLUSIVE, Release);
        debug_assert!(before & EXCLUSIVE != 0);
        if before & PARKED != 0 {
            self.wake();
        }
    }

    /// Begins an optimistic read, unless a writer is at work.
    #[inline]
    pub(crate) fn version(&self) -> Option<Version> {
        let state = self.0.load(Acquire);
        (state & EXCLUSIVE == 0).then_some(Version(state & VERSION))
    }

    /// Whether no writer has begun since `version`, so that the words read since belong together.
    #[inline]
    pub(crate) fn is_still(&self, version: Version) -> bool {
        // Pairs with the fence that a writer issues between locking and its first store.
        fence(Acquire);
        self.0.load(Relaxed) & VERSION == version.0
    }

    fn wait(&self, try_lock: fn(&Self) -> bool, blockers: u64, claim: u64) {
        let mut spin = SpinWait::new();
        while !try_lock(self) {
            let marks = if spin.spin() { claim } else { claim | PARKED };
            let mark = |state| (state & blockers != 0).then_some(state | marks);
            if marks != 0
                && self.0.fetch_update(Relaxed, Relaxed, mark).is_ok()
                && marks & PARKED != 0
            {
                self.park(|state| state & PARKED != 0 && state & blockers != 0);
                spin.reset();
            }
        }
    }

    fn park(&self, still_blocked: impl FnOnce(u64) -> bool) {
        let validate = || still_blocked(self.0.load(Relaxed));
        // SAFETY: the key is this latch's own address. The callbacks neither panic nor call into
        // `parking_lot`, and this is not a signal handler.
        unsafe { parking::park(self.key(), validate, || {}, |_, _| {}, DEFAULT_PARK_TOKEN, None) };
    }

    #[cold]
    fn wake(&self) {
        self.0.fetch_and(!PARKED, Relaxed);
        // SAFETY: the key is this latch's own address, and this is not a signal handler.
        unsafe { parking::unpark_all(self.key(), DEFAULT_UNPARK_TOKEN) };
    }

    fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
