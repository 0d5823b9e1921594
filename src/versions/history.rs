//! The clock that orders snapshots among commits, and what is kept because of that order.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rightlink_aio::sync::AsyncMutex;
use rightlink_bufmgr::{Lsn, Pool};
use smallvec::SmallVec;

use super::access::Stored;
use super::chains::{Chains, Keep};
use super::gate::Gate;
use super::{Space, WriteSet};
use crate::brief::BriefMutex;

/// A reading of the clock. A snapshot includes the commits whose stamps are no later than its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(super) u64);

impl Stamp {
    pub(super) const NEVER: Self = Self(u64::MAX);
}

/// A commit that has taken effect, and may not be in the trees yet.
#[derive(Clone, Debug)]
pub(crate) struct Published {
    pub(crate) writes: Arc<WriteSet>,
    /// Of its intent.
    pub(crate) lsn: Lsn,
}

#[derive(Debug)]
pub(crate) struct History {
    pub(super) pool: Arc<Pool>,
    pub(crate) gate: Gate,
    /// Taken under latches and under the commit queue's lock.
    pub(super) state: BriefMutex<State>,
    /// The memory for before-images, in bytes.
    pub(super) budget: usize,
    pub(super) spilling: AsyncMutex<()>,
    /// No snapshot with this stamp or a later one has expired. `SeqCst`: `expire` raises it before
    /// writers stop keeping images, and its partner `may_have_expired` loads it after the tree is read.
    unexpired_from: AtomicU64,
}

#[derive(Debug, Default)]
pub(super) struct State {
    clock: Stamp,
    published: Vec<Published>,
    pub(super) images: Chains,
}

/// Which commits a reader sees.
#[derive(Debug)]
pub(crate) struct Moment {
    pub(super) history: Arc<History>,
    /// `None` for a reader who may see later writes too.
    pub(super) at: Option<Stamp>,
    pub(super) published: SmallVec<[Published; 1]>,
}

/// What snapshots are holding on to.
#[derive(Debug, Default)]
pub(crate) struct Holdings {
    pub(crate) snapshots: u64,
    pub(crate) in_memory: u64,
    pub(crate) spilled: u64,
    /// Its age, and what it holds in memory and beyond.
    pub(crate) oldest: Option<(Duration, u64)>,
}

impl History {
    pub(crate) fn new(pool: &Arc<Pool>, budget: usize) -> Self {
        let (pool, spilling) = (Arc::clone(pool), AsyncMutex::new(()));
        Self {
            pool,
            gate: Gate::default(),
            state: BriefMutex::default(),
            budget,
            spilling,
            unexpired_from: AtomicU64::new(0),
        }
    }

    /// Takes a snapshot.
    pub(crate) fn snapshot(self: &Arc<Self>) -> Moment {
        let mut keep = Keep::default();
        keep.taken = self.pool.disk().now();
        self.gate.shut();
        let mut state = self.state.lock();
        let at = state.clock;
        state.clock.0 += 1;
        state.images.snapshots.insert(at, keep);
        let published = state.published.iter().cloned().collect();
        Moment { history: Arc::clone(self), at: Some(at), published }
    }

    /// For a reader of `space` who must see at least every commit so far.
    pub(crate) fn present(self: &Arc<Self>, space: &Space) -> Moment {
        let state = self.state.lock();
        let writes_here = |commit: &&Published| commit.writes.part(space.id).is_some();
        let published = state.published.iter().filter(writes_here).cloned().collect();
        Moment { history: Arc::clone(self), at: None, published }
    }

    /// Makes a commit take effect, at one moment with `mark`. Gives its stamp if some snapshot needs
    /// its before-images.
    pub(crate) fn publish(&self, commit: Published, mark: impl FnOnce()) -> Option<Stamp> {
        let mut state = self.state.lock();
        mark();
        commit.writes.parts().for_each(|part| part.space.add_caveat());
        state.published.push(commit);
        state.images.has_snapshot_before(state.clock).then_some(state.clock)
    }

    /// For a commit that is now wholly in the trees.
    pub(crate) fn withdraw(&self, writes: &Arc<WriteSet>) {
        let mut state = self.state.lock();
        state.published.retain(|commit| !Arc::ptr_eq(&commit.writes, writes));
        writes.parts().for_each(|part| part.space.remove_caveat());
    }

    /// Keeps what an address holds, before the commit of `stamp` changes it.
    pub(crate) fn record(&self, space: &Arc<Space>, stamp: Stamp, before: Stored) {
        self.state.lock().images.record(space, stamp, before);
    }

    pub(crate) fn has_snapshots(&self) -> bool {
        !self.state.lock().images.snapshots.is_empty()
    }

    /// For a write of one action, under its leaf's latch: it takes effect now. False if a snapshot
    /// needs its before-image, and that has not been read.
    pub(crate) fn admit_write(&self, space: &Arc<Space>, before: Option<&Stored>) -> bool {
        let before = before.cloned();
        let mut state = self.state.lock();
        let Some(before) = before else { return state.images.snapshots.is_empty() };
        let stamp = state.clock;
        state.images.record(space, stamp, before);
        true
    }

    /// For a bulk load, under the latch of its empty tree: it takes effect now.
    pub(crate) fn admit_load(&self, space: &Space) {
        let mut state = self.state.lock();
        state.clock.0 += 1;
        let stamp = state.clock;
        state.images.record_load(space, stamp);
    }

    /// Ends a tree for everybody but the snapshots that there are.
    pub(crate) fn drop_tree(&self, space: &Arc<Space>) {
        let mut state = self.state.lock();
        space.note_drop(state.clock);
        state.images.record_drop(Arc::clone(space));
    }

    /// The commits that are not wholly in the trees.
    pub(crate) fn published(&self) -> Vec<Arc<WriteSet>> {
        self.state.lock().published.iter().map(|commit| Arc::clone(&commit.writes)).collect()
    }

    /// Keeps nothing more for the snapshot taken `at`. False if it has ended anyway.
    pub(super) fn expire(&self, at: Stamp) -> bool {
        let images = &mut self.state.lock().images;
        let is_open = images.snapshots.contains_key(&at);
        if is_open {
            self.unexpired_from.fetch_max(at.0 + 1, SeqCst);
            images.release(at);
        }
        is_open
    }

    /// If so, that nothing is on record of a tree's changes does not mean that it has none.
    pub(super) fn may_have_expired(&self, at: Stamp) -> bool {
        at.0 < self.unexpired_from.load(SeqCst)
    }

    pub(crate) fn holdings(&self) -> Holdings {
        let state = self.state.lock();
        let (images, now) = (&state.images, self.pool.disk().now());
        let describe = |(at, keep): (&Stamp, &Keep)| {
            (
                now.saturating_sub(keep.taken),
                images.bytes_seen((*at, keep)) as u64 + keep.spilled_bytes,
            )
        };
        Holdings {
            snapshots: images.snapshots.len() as u64,
            in_memory: images.bytes as u64,
            spilled: images.snapshots.values().map(|keep| keep.spilled_bytes).sum(),
            oldest: images.snapshots.first_key_value().map(describe),
        }
    }
}

impl Drop for Moment {
    fn drop(&mut self) {
        if let Some(at) = self.at {
            self.history.state.lock().images.release(at);
            self.history.gate.release();
        }
    }
}
