//! The loose pages of a load, which are taken from a few long extents.

use std::num::NonZeroU32;

use rightlink_aio::Result;
use rightlink_bufmgr::{Action, Loose, PageId};

use crate::Tree;
use crate::change::{Change, Contents};
use crate::layout::Blob;

/// The first extent's pages. Each later one adds an eighth to the total, so that the extents of any
/// load fit in the one record that links them.
const FIRST_EXTENT: u32 = 16;

#[derive(Debug)]
pub(super) struct Pages<'t> {
    tree: &'t Tree,
    extents: Vec<Loose<'t>>,
    used_of_last: u32,
    used: u32,
}

/// A page of `Pages`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spot {
    extent: usize,
    index: u32,
}

impl<'t> Pages<'t> {
    pub(super) fn new(tree: &'t Tree) -> Self {
        Self { tree, extents: Vec::new(), used_of_last: 0, used: 0 }
    }

    /// The first of `count` consecutive pages.
    pub(super) async fn take(&mut self, count: u32) -> Result<Spot> {
        let tree = self.tree;
        if self.extents.last().is_none_or(|last| self.used_of_last + count > last.extent().count())
        {
            self.trim();
            let len = count.max(self.used / 8).max(FIRST_EXTENT);
            self.extents.push(tree.pool.driver().run(|_| tree.pool.reserve(len)).await?);
            self.used_of_last = 0;
        }
        self.used += count;
        self.used_of_last += count;
        Ok(Spot { extent: self.extents.len() - 1, index: self.used_of_last - count })
    }

    /// Puts `bytes` in overflow pages. `None` if there are none.
    pub(super) async fn store(&mut self, bytes: &[u8]) -> Result<Option<Blob>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let tree = self.tree;
        let Spot { extent, index } = self.take(tree.limits.overflow_pages(bytes.len())).await?;
        Box::pin(tree.fill_blob(&mut tree.pool.driver(), &self.extents[extent], index, bytes))
            .await
            .map(Some)
    }

    /// Creates the node at `spot`.
    pub(super) async fn write(&self, spot: Spot, image: &[u8]) -> Result<()> {
        let (tree, format) = (self.tree, Change::Format(Contents::of_node(image)));
        tree.create_loose(&mut tree.pool.driver(), &self.extents[spot.extent], spot.index, format)
            .await
    }

    /// For the action that makes them the tree's.
    pub(super) fn link<'s>(&'s self, action: &mut Action<'s>) {
        self.extents.iter().for_each(|pages| action.link(pages));
    }

    /// Gives back the numbers that have not been taken.
    pub(super) fn trim(&mut self) {
        if let Some((last, used)) = self.extents.last_mut().zip(NonZeroU32::new(self.used_of_last))
        {
            last.truncate(used);
        }
    }

    pub(super) fn page(&self, spot: Spot) -> PageId {
        self.extents[spot.extent].extent().page(spot.index).expect("the spot was taken from it")
    }
}
