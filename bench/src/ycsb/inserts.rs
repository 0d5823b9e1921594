//! Numbering new records, and knowing which of them may be read.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

/// Hands out ordinals, and tracks the unbroken run of them whose inserts have finished.
#[derive(Debug)]
pub(super) struct Inserts {
    next: CachePadded<AtomicU64>,
    /// Every ordinal below this has finished. Changed only with `beyond` locked.
    finished_below: CachePadded<AtomicU64>,
    /// Whether each ordinal from `finished_below` on has finished.
    beyond: Mutex<VecDeque<bool>>,
}

impl Inserts {
    pub(super) fn starting_at(first: u64) -> Self {
        Self {
            next: AtomicU64::new(first).into(),
            finished_below: AtomicU64::new(first).into(),
            beyond: Mutex::default(),
        }
    }

    pub(super) fn begin(&self) -> u64 {
        // Relaxed: only uniqueness matters.
        self.next.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn finish(&self, ordinal: u64) {
        let mut beyond = self.beyond.lock();
        // Relaxed: the lock orders this after the last store.
        let below = self.finished_below.load(Ordering::Relaxed);
        let index = (ordinal - below) as usize;
        if beyond.len() <= index {
            beyond.resize(index + 1, false);
        }
        beyond[index] = true;
        let run = beyond.iter().take_while(|&&finished| finished).count();
        beyond.drain(..run);
        // Release, paired with `newest`: whoever chooses an ordinal also sees its insert.
        self.finished_below.store(below + run as u64, Ordering::Release);
    }

    /// The highest ordinal that a reader may ask for. The loaded set must not be empty.
    pub(super) fn newest(&self) -> u64 {
        self.finished_below.load(Ordering::Acquire) - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_never_pass_an_unfinished_insert() {
        let inserts = Inserts::starting_at(10);
        assert_eq!([(); 4].map(|()| inserts.begin()), [10, 11, 12, 13]);
        for (finished, newest) in [(11, 9), (13, 9), (10, 11), (12, 13)] {
            inserts.finish(finished);
            assert_eq!(inserts.newest(), newest);
        }
    }
}
