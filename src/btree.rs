//! What tables and indexes share: the handle, getting a scan ready, counting and loading.

use std::sync::Arc;

use rightlink_nbtree::{Direction, Liveness, Loader, Refusal, Scan, Seen, Tree};

use crate::engine::Engine;
use crate::listing::Handle;
use crate::{Db, Error, KeyOrder, KeyRange, MAX_KEY_LEN, Result, bounds};

#[derive(Clone)]
pub(crate) struct BTree {
    pub(crate) tree: Arc<Tree>,
    pub(crate) engine: Arc<Engine>,
    pub(crate) name: Arc<str>,
}

impl BTree {
    /// `order` is the one that the catalog names for the tree.
    pub(crate) fn new(
        db: &Db,
        name: &str,
        tree: Handle,
        order: Option<&Arc<dyn KeyOrder>>,
    ) -> Self {
        let tree = tree.into_btree();
        order.into_iter().for_each(|order| tree.supply_order(order));
        Self { tree, engine: Arc::clone(&db.engine), name: name.into() }
    }

    pub(crate) fn scan(&self, range: &impl KeyRange, liveness: Option<&Liveness>) -> Scan {
        let [low, high] = bounds::of(range);
        Scan::new(&self.tree, low, high, liveness.cloned())
    }

    /// Gets a scan ready for [`Scan::take`], and says whether that could be done without waiting.
    #[inline]
    pub(crate) fn prepare_at_once(&self, scan: &mut Scan, direction: Direction) -> bool {
        scan.fetch_cached(&self.tree, direction) && self.engine.is_settled(scan.lsn())
    }

    #[inline]
    pub(crate) fn prepare_blocking(&self, scan: &mut Scan, direction: Direction) -> Result<()> {
        if self.prepare_at_once(scan, direction) {
            return Ok(());
        }
        self.engine.block_on(self.prepare(scan, direction))
    }

    pub(crate) async fn prepare(&self, scan: &mut Scan, direction: Direction) -> Result<()> {
        scan.fetch(&self.tree, direction).await?;
        Ok(self.engine.settle(Seen { value: (), lsn: scan.lsn() }).await?)
    }

    pub(crate) async fn len(&self) -> Result<u64> {
        Ok(self.engine.settle(self.tree.entries()?).await?)
    }

    pub(crate) async fn delete_range(&self, range: impl KeyRange) -> Result<u64> {
        self.engine.check_access()?;
        let [low, high] = bounds::of(&range);
        Ok(self.engine.settle(self.tree.delete_range(low, high).await?).await?)
    }
}

#[inline]
pub(crate) fn checked_key(key: &[u8]) -> Result<&[u8]> {
    if key.len() > MAX_KEY_LEN { Err(Error::KeyTooLong { len: key.len() }) } else { Ok(key) }
}

/// A bulk load in progress.
pub(crate) struct Load<'t> {
    pub(crate) loader: Loader<'t>,
    engine: &'t Engine,
    position: u64,
}

impl<'t> Load<'t> {
    pub(crate) fn begin(tree: &'t BTree) -> Result<Self> {
        let loader = tree.tree.loader()?.map_err(|refusal| refused(refusal, 0))?;
        Ok(Self { loader, engine: &tree.engine, position: 0 })
    }

    /// Takes the outcome of each push.
    pub(crate) fn count(&mut self, pushed: Result<(), Refusal>) -> Result<()> {
        pushed.map_err(|refusal| refused(refusal, self.position))?;
        self.position += 1;
        Ok(())
    }

    pub(crate) async fn finish(self) -> Result<u64> {
        self.engine
            .settle(self.loader.finish().await?)
            .await?
            .map_err(|refusal| refused(refusal, self.position))
    }
}

fn refused(refusal: Refusal, position: u64) -> Error {
    match refusal {
        Refusal::NotEmpty => Error::NotEmpty,
        Refusal::Unsorted => Error::Unsorted { position },
        Refusal::Busy => Error::Busy,
    }
}
