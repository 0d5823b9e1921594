//! One tree as commits and snapshots know it, whatever its kind.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Stamp;
use super::address::Order;
use crate::handle::Handle;

/// Names a tree in an intent. Unlike its name or its meta page, it never passes to another tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SpaceId(pub(crate) u64);

/// The atomics are `SeqCst`. They are stored under the history's lock, so that a reader who finds nothing
/// in them need not take it.
#[derive(Debug)]
pub(crate) struct Space {
    pub(crate) id: SpaceId,
    pub(crate) handle: Handle,
    /// The published commits that write here, and one more once the tree has been dropped. Raised
    /// before the first change reaches the tree, for `is_plain`.
    caveats: AtomicU32,
    /// The newest stamp of any before-image or bulk load. Raised before the tree changes, for
    /// `has_changed_since`, which is asked after the tree has been read.
    last_change: AtomicU64,
    /// Stored before the caveat, so whoever finds the tree not plain finds the reason.
    dropped_at: AtomicU64,
    /// The scans outside snapshots that may hand out entries of a published commit.
    scans: Mutex<Vec<Weak<()>>>,
}

impl Space {
    pub(crate) fn new(id: SpaceId, handle: Handle) -> Self {
        let dropped_at = AtomicU64::new(Stamp::NEVER.0);
        Self {
            id,
            handle,
            caveats: AtomicU32::new(0),
            last_change: AtomicU64::new(0),
            dropped_at,
            scans: Mutex::default(),
        }
    }

    /// Whether the tree by itself has the present state.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.caveats.load(SeqCst) == 0
    }

    pub(crate) fn is_dropped(&self) -> bool {
        self.dropped_at() != Stamp::NEVER
    }

    /// Whether the user's code that arranges the tree is at hand. It is for whoever has a handle.
    pub(crate) fn has_code(&self) -> bool {
        match &self.handle {
            Handle::BTree(tree) => tree.is_searchable(),
            Handle::Gist(tree) => tree.encoded().is_some(),
        }
    }

    /// Meaningful if the tree [has its code](Self::has_code).
    pub(crate) fn order(&self) -> Order {
        match &self.handle {
            Handle::BTree(tree) => {
                tree.supplied_order().cloned().map_or(Order::Bytewise, Order::Custom)
            }
            Handle::Gist(_) => Order::RowFirst,
        }
    }

    /// For a scan that is about to take hold of the published commits. No bookmark covers their
    /// entries, so bulk deletion waits until this is dropped.
    pub(crate) fn enrol_scan(&self) -> Arc<()> {
        let (enrolment, mut scans) = (Arc::new(()), self.scans.lock());
        scans.retain(|scan| scan.strong_count() > 0);
        scans.push(Arc::downgrade(&enrolment));
        enrolment
    }

    /// Each dangles once its scan has ended.
    pub(crate) fn enrolled_scans(&self) -> Vec<Weak<()>> {
        self.scans.lock().clone()
    }

    pub(super) fn add_caveat(&self) {
        self.caveats.fetch_add(1, SeqCst);
    }

    pub(super) fn remove_caveat(&self) {
        self.caveats.fetch_sub(1, SeqCst);
    }

    pub(super) fn has_changed_since(&self, stamp: Stamp) -> bool {
        self.last_change.load(SeqCst) > stamp.0
    }

    pub(super) fn note_change(&self, stamp: Stamp) {
        self.last_change.fetch_max(stamp.0, SeqCst);
    }

    pub(super) fn dropped_at(&self) -> Stamp {
        Stamp(self.dropped_at.load(SeqCst))
    }

    pub(super) fn note_drop(&self, stamp: Stamp) {
        self.dropped_at.store(stamp.0, SeqCst);
        self.add_caveat();
    }
}
