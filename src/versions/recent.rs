//! Which keys of tables may have writes that are not durable yet.
//!
//! A leaf's LSN makes a reader wait for its neighbours' writes too, and among many writers there is
//! always one. So writers also mark a stripe, chosen by the key, and a point read waits only for the
//! lower of the two.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use rightlink_bufmgr::{Lsn, Pool};
use rightlink_nbtree::{Purpose, Sorting};

use super::{Space, WriteSet};
use crate::Durability;
use crate::handle::Handle;

const STRIPES: usize = 4096;

/// All is `SeqCst`. A writer counts itself in before its write can be seen, and raises `newest` before
/// it counts itself out. Its partner, `bound`, loads them in the opposite order.
#[derive(Debug, Default)]
struct Stripe {
    /// Writes in progress, whose LSNs are not known.
    writers: AtomicU64,
    newest: AtomicU64,
}

impl Stripe {
    fn bound(&self) -> Lsn {
        if self.writers.load(SeqCst) > 0 { Lsn::MAX } else { Lsn(self.newest.load(SeqCst)) }
    }
}

#[derive(Debug)]
pub(crate) struct Recent {
    pool: Arc<Pool>,
    /// There are none if readers never wait.
    stripes: Box<[Stripe]>,
    /// For writes to many keys.
    all: Stripe,
}

/// A write in progress.
#[derive(Debug)]
#[must_use]
pub(crate) struct Mark<'a>(&'a Stripe, &'a Pool);

impl Drop for Mark<'_> {
    fn drop(&mut self) {
        self.0.newest.fetch_max(self.1.log_end().0, SeqCst);
        self.0.writers.fetch_sub(1, SeqCst);
    }
}

impl Recent {
    pub(crate) fn new(pool: &Arc<Pool>, durability: Durability) -> Self {
        let count = if durability == Durability::Sync { STRIPES } else { 0 };
        let stripes = (0..count).map(|_| Stripe::default()).collect();
        Self { pool: Arc::clone(pool), stripes, all: Stripe::default() }
    }

    /// For a write of one key.
    #[inline]
    pub(crate) fn mark(&self, space: &Space, key: &[u8]) -> Option<Mark<'_>> {
        self.stripe(space, key).map(|stripe| self.begin(stripe))
    }

    /// For a write of any keys.
    pub(crate) fn mark_all(&self) -> Mark<'_> {
        self.begin(&self.all)
    }

    /// For a commit, which is durable when its intent is.
    pub(crate) fn note_intent(&self, writes: &WriteSet, intent: Lsn) {
        for part in writes.parts().filter(|_| !self.stripes.is_empty()) {
            for stripe in
                part.changes().map_while(|change| self.stripe(part.space, change.address.key))
            {
                stripe.newest.fetch_max(intent.0, SeqCst);
            }
        }
    }

    /// What to wait for, after reading `key` from a place whose LSN was `seen`.
    pub(crate) fn narrow(&self, space: &Space, key: &[u8], seen: Lsn) -> Lsn {
        self.stripe(space, key)
            .map_or(seen, |stripe| seen.min(stripe.bound().max(self.all.bound())))
    }

    fn begin<'a>(&'a self, stripe: &'a Stripe) -> Mark<'a> {
        stripe.writers.fetch_add(1, SeqCst);
        Mark(stripe, &self.pool)
    }

    /// Only where keys are the same exactly when their bytes are.
    #[inline]
    fn stripe(&self, space: &Space, key: &[u8]) -> Option<&Stripe> {
        let is_tracked = !self.stripes.is_empty()
            && matches!(&space.handle, Handle::BTree(tree)
                if tree.purpose() == Purpose::Table && tree.sorting() == Sorting::Bytewise);
        let hash = || BuildHasherDefault::<DefaultHasher>::new().hash_one((space.id, key));
        is_tracked.then(|| &self.stripes[hash() as usize % STRIPES])
    }
}
