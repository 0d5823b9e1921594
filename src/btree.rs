//! What tables and indexes share: the handle, getting a scan ready, counting and loading.

mod reading;

use std::ops::Bound::{self, Unbounded};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rightlink_aio::{StripedArc, yield_now};
use rightlink_bufmgr::Lsn;
use rightlink_nbtree::{
    Direction, Ending, Liveness, Loader, Purpose, Refusal, Removed, Scan, Seen, Tree,
};

pub(crate) use self::reading::Reading;
use crate::commit::Caller;
use crate::engine::Engine;
use crate::transaction::Target;
use crate::versions::{Address, AmendedScan, OwnedView, Space, Span};
use crate::{Db, Error, KeyOrder, MAX_KEY_LEN, Result};

/// Entries dealt with one by one between two turns for the executor's other tasks.
pub(crate) const ENTRIES_PER_TURN: u64 = 256;

pub(crate) struct BTree {
    pub(crate) tree: Arc<Tree>,
    pub(crate) space: Arc<Space>,
    pub(crate) engine: Arc<Engine>,
    pub(crate) name: Box<str>,
}

impl BTree {
    /// `order` is the one that the catalog names for the tree.
    pub(crate) fn new(
        db: &Db,
        name: &str,
        space: Arc<Space>,
        order: Option<&Arc<dyn KeyOrder>>,
    ) -> StripedArc<Self> {
        let tree = space.handle.clone().into_btree();
        order.into_iter().for_each(|order| tree.supply_order(order));
        db.engine.commits.reconsider(&space);
        StripedArc::new(Self { tree, space, engine: Arc::clone(&db.engine), name: name.into() })
    }

    pub(crate) fn target(&self) -> Target<'_> {
        Target { engine: &self.engine, space: &self.space, liveness: None }
    }

    /// A scan that sees at least every commit so far.
    #[inline]
    pub(crate) fn scan(&self, bounds: [Bound<&[u8]>; 2], liveness: Option<&Liveness>) -> Reading {
        if !self.space.is_plain() {
            let enrolment = self.space.enrol_scan();
            let view = self.target().present();
            if let Err(error) = view.get().check_alive() {
                return Reading::Failed(error);
            }
            if view.get().may_amend(Span::of_keys(bounds)) {
                let scan = AmendedScan::new(view, &self.tree, bounds, liveness.cloned(), None);
                return Reading::Amended(Box::new(scan.enrolled(enrolment)));
            }
        }
        Reading::Direct(Scan::new(&self.tree, bounds[0], bounds[1], liveness.cloned()))
    }

    pub(crate) fn len(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move {
            let caught_up = match self.space.is_plain() {
                true => Ok(()),
                false if self.space.is_dropped() => return Err(Error::Dropped),
                false => self.engine.commits.catch_up(&self.space).await,
            };
            let Err(cause) = caught_up else {
                return Ok(self.engine.settle(self.tree.entries()?).await?);
            };
            // Nobody knows how much of a stuck commit is in the tree.
            match self.count_in_snapshot().await {
                Err(Error::SnapshotExpired) => Err(cause),
                counted => counted,
            }
        })
    }

    async fn count_in_snapshot(&self) -> Result<u64> {
        let moment = Arc::new(self.engine.commits.history.snapshot());
        let view = OwnedView { space: Arc::clone(&self.space), moment, own: None };
        view.get().check_alive()?;
        let scan = AmendedScan::new(view, &self.tree, [Unbounded; 2], None, None);
        let (mut scan, mut count) = (Reading::Amended(Box::new(scan)), 0);
        loop {
            scan.prepare(self, Direction::Forward).await?;
            match scan.take(Direction::Forward) {
                Some(_) => count += 1,
                None => return Ok(count),
            }
        }
    }

    pub(crate) fn delete_range<'a>(
        &'a self,
        bounds: [Bound<&'a [u8]>; 2],
        caller: Caller,
    ) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            self.engine.check_access()?;
            let (gate, mut removed) = (self.engine.gate(), Seen { value: 0, lsn: Lsn::ZERO });
            if gate.seems_open() {
                let mark = self.engine.commits.recent.mark_all();
                let swept = self.tree.delete_range(bounds, &|| gate.admits()).await?;
                drop(mark);
                removed = swept.map(|Removed { entries, .. }| entries);
                if swept.value.ending == Ending::Finished {
                    return Ok(self.engine.settle(removed).await?);
                }
            }
            let mut scan = self.scan(bounds, None);
            for turn in 1_u64.. {
                removed.lsn = removed.lsn.max(scan.fetch(self, Direction::Forward).await?);
                let Some(entry) = scan.take(Direction::Forward) else { break };
                let row = if self.tree.purpose() == Purpose::Index { entry.row } else { 0 };
                let one = self.target().set(Address { key: entry.key, row }, None, caller).await?;
                removed = Seen {
                    value: removed.value + u64::from(one.value),
                    lsn: removed.lsn.max(one.lsn),
                };
                if turn.is_multiple_of(ENTRIES_PER_TURN) {
                    yield_now().await;
                }
            }
            Ok(self.engine.settle(removed).await?)
        })
    }
}

#[inline]
pub(crate) fn checked_key(key: &[u8]) -> Result<&[u8]> {
    if key.len() > MAX_KEY_LEN { Err(Error::KeyTooLong { len: key.len() }) } else { Ok(key) }
}

/// A bulk load in progress.
pub(crate) struct Load<'t> {
    pub(crate) loader: Loader<'t>,
    tree: &'t BTree,
    position: u64,
}

impl<'t> Load<'t> {
    pub(crate) fn begin(tree: &'t BTree) -> Result<Self> {
        if tree.space.is_dropped() {
            return Err(Error::Dropped);
        }
        let loader = tree.tree.loader()?.map_err(|refusal| refused(refusal, 0))?;
        Ok(Self { loader, tree, position: 0 })
    }

    /// Takes the outcome of each push.
    pub(crate) fn count(&mut self, pushed: Result<(), Refusal>) -> Result<()> {
        pushed.map_err(|refusal| refused(refusal, self.position))?;
        self.position += 1;
        Ok(())
    }

    pub(crate) fn finish(self) -> BoxFuture<'t, Result<u64>> {
        Box::pin(async move {
            let BTree { engine, space, .. } = self.tree;
            let mark = engine.commits.recent.mark_all();
            let loaded = self.loader.finish(&|| engine.commits.admit_load(space)).await?;
            drop(mark);
            engine.settle(loaded).await?.map_err(|refusal| refused(refusal, self.position))
        })
    }
}

fn refused(refusal: Refusal, position: u64) -> Error {
    match refusal {
        Refusal::NotEmpty => Error::NotEmpty,
        Refusal::Unsorted => Error::Unsorted { position },
        Refusal::Busy => Error::Busy,
    }
}
