//! The order in which a checkpoint writes pages: that of a scan, as far as they are neighbours.
//!
//! Consecutive writes get consecutive slots, so a later scan reads such pages with one request. Each
//! stretch starts at some page and follows its successors until one needs no write. A chain of `n`
//! pages then comes out in about `ln n` pieces, with no sorting and no look at any other page.

use std::iter;

use rightlink_wal::Lsn;

use crate::Pool;
use crate::bitmap::Bitmap;
use crate::frame::FrameId;
use crate::guard::Resident;

/// One call looks at no more frames than this, so that it is brief even if few need writing.
const STRIDE: usize = 4096;

/// Goes once through the frames that are [behind](crate::frame::Frame::is_behind) an LSN.
pub(crate) struct Tour<'p, I> {
    pool: &'p Pool,
    lsn: Lsn,
    starts: I,
    successor: Option<FrameId>,
    visited: Bitmap,
}

impl<'p, I: ExactSizeIterator<Item = FrameId>> Tour<'p, I> {
    /// It misses none of `frames` that is behind when its turn comes.
    pub(crate) fn new(pool: &'p Pool, lsn: Lsn, frames: I) -> Self {
        Self { pool, lsn, starts: frames, successor: None, visited: Bitmap::default() }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.starts.len() == 0
    }

    /// The next frames: at most `count`, and perhaps none.
    pub(crate) fn take(&mut self, count: usize) -> Vec<FrameId> {
        let Self { pool, lsn, starts, successor, visited } = self;
        let mut starts = starts.take(STRIDE);
        let next = || {
            let mut candidates = successor.take().into_iter().chain(&mut starts);
            let id =
                candidates.find(|id| pool.frame(*id).is_behind(*lsn) && visited.insert(id.0))?;
            *successor = pool.successor(id);
            Some(id)
        };
        iter::from_fn(next).take(count).collect()
    }

    /// The frames that it gave out and that are still behind.
    pub(crate) fn stragglers(self) -> Vec<FrameId> {
        let is_behind = |id: &FrameId| self.pool.frame(*id).is_behind(self.lsn);
        self.visited.iter().map(FrameId).filter(is_behind).collect()
    }
}

impl Pool {
    fn successor(&self, id: FrameId) -> Option<FrameId> {
        let page = Resident::new(self, id, self.frame(id).page()?).try_shared()?;
        Some(self.look_up((self.format.successor)(&page)?)?.id)
    }
}
