//! The one state behind ranges and cursors: a scan of a tree itself, or of a view of it.

use rightlink_bufmgr::{Lsn, Seen};
use rightlink_nbtree::{Direction, Entry, Scan};

use super::BTree;
use crate::versions::AmendedScan;
use crate::{Error, Result};

#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(crate) enum Reading {
    Direct(Scan),
    Amended(Box<AmendedScan>),
    /// It could not begin.
    Failed(Error),
}

impl Reading {
    /// Gets ready for [`take`](Self::take), and says whether that could be done without waiting.
    #[inline]
    pub(crate) fn prepare_at_once(&mut self, tree: &BTree, direction: Direction) -> bool {
        match self {
            Self::Direct(scan) => {
                scan.fetch_cached(&tree.tree, direction) && tree.engine.is_settled(scan.lsn())
            }
            Self::Amended(scan) => scan.is_ready(direction) && tree.engine.is_settled(scan.lsn()),
            Self::Failed(_) => false,
        }
    }

    #[inline]
    pub(crate) fn prepare_blocking(&mut self, tree: &BTree, direction: Direction) -> Result<()> {
        if self.prepare_at_once(tree, direction) {
            return Ok(());
        }
        self.block_until_prepared(tree, direction)
    }

    pub(crate) async fn prepare(&mut self, tree: &BTree, direction: Direction) -> Result<()> {
        let lsn = self.fetch(tree, direction).await?;
        Ok(tree.engine.settle(Seen { value: (), lsn }).await?)
    }

    /// Like [`prepare`](Self::prepare), but gives the LSN to wait for instead of waiting.
    pub(crate) async fn fetch(&mut self, tree: &BTree, direction: Direction) -> Result<Lsn> {
        match self {
            Self::Direct(scan) => {
                Ok(scan.fetch(&tree.tree, direction).await.map(|()| scan.lsn())?)
            }
            Self::Amended(scan) => scan.fetch(&tree.tree, direction).await.map(|()| scan.lsn()),
            Self::Failed(error) => Err(error.clone()),
        }
    }

    /// The next entry from one end, or `None` when the ends have met.
    #[inline]
    pub(crate) fn take(&mut self, direction: Direction) -> Option<Entry<'_>> {
        match self {
            Self::Direct(scan) => scan.take(direction),
            Self::Amended(scan) => scan.take(direction),
            Self::Failed(_) => None,
        }
    }

    #[inline(never)]
    fn block_until_prepared(&mut self, tree: &BTree, direction: Direction) -> Result<()> {
        tree.engine.block_on(self.prepare(tree, direction))
    }
}
