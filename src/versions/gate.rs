//! The gate, which lets a write go straight to its tree while nobody needs to hear of it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicUsize, fence};

use crossbeam_utils::CachePadded;

/// Shut while there is a snapshot, or a commit in the queue.
///
/// All is `SeqCst`. A writer latches and then loads, and its partner calls `shut` and then latches,
/// so at least one of them sees the other.
#[derive(Debug, Default)]
pub(crate) struct Gate(CachePadded<AtomicUsize>);

impl Gate {
    /// A hint, for before the descent.
    #[inline]
    pub(crate) fn seems_open(&self) -> bool {
        self.0.load(SeqCst) == 0
    }

    /// For a writer that has latched its leaf. If the gate is open, whoever shuts it afterwards
    /// cannot read that leaf until the write has been made.
    #[inline]
    pub(crate) fn admits(&self) -> bool {
        // Pairs with the fence that begins each step of whoever has called `shut`.
        fence(SeqCst);
        self.seems_open()
    }

    pub(crate) fn shut(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    /// Undoes one call of [`shut`](Self::shut).
    pub(crate) fn release(&self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
