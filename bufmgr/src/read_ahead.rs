//! Reading pages before anybody waits for them.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use rightlink_aio::Scope;

use crate::load::Loading;
use crate::{PageId, Pool, Slot};

/// The most that one operation reads ahead.
const WINDOW_BYTES: usize = 4 << 20;

/// All of them together may have this many windows in flight, but only a quarter of the cache.
const WINDOWS: usize = 2;

/// The longest request. Its first page can be used only when its last has arrived.
const RUN_BYTES: usize = 256 << 10;

impl Pool {
    /// The most pages that one operation should read ahead.
    pub fn read_ahead_limit(&self) -> usize {
        (self.frames.len() / 8).min(self.pages_in(WINDOW_BYTES) as usize)
    }

    /// Whether reading one of two pages brings the other in at little cost.
    pub fn are_stored_together(&self, a: PageId, b: PageId) -> bool {
        let [a, b] = [a, b].map(|page| self.map.location(page));
        a.zip(b).is_some_and(|(a, b)| a.slot.0.abs_diff(b.slot.0) == 1)
    }

    pub(crate) fn read_ahead(
        &self,
        pages: impl IntoIterator<Item = PageId>,
        scope: Scope,
    ) -> usize {
        let limit = (self.frames.len() / 4).min(WINDOWS * self.pages_in(WINDOW_BYTES) as usize);
        let mut run = Vec::new();
        let start = |page: &PageId| {
            if self.look_up(*page).is_some() {
                return true;
            }
            let spare = self.table.reading_ahead.load(Relaxed) < limit && !self.clock.waiters.any();
            let Some(frame) = spare.then(|| self.take_frame()).flatten() else { return false };
            if let Some(loading) = self.begin_read_ahead(*page, frame) {
                if !self.prolongs(&run, loading.location.slot) {
                    self.read_run(mem::take(&mut run), scope);
                }
                run.push(loading);
            }
            true
        };
        let count = pages.into_iter().take_while(start).count();
        self.read_run(run, scope);
        count
    }

    /// Whether `slot` comes next in `run`, which may go up or down the file.
    fn prolongs(&self, run: &[Loading], slot: Slot) -> bool {
        let (Some(first), Some(last)) = (run.first(), run.last()) else { return true };
        let distance = |loading: &Loading| loading.location.slot.0.abs_diff(slot.0) as usize;
        (distance(first), distance(last)) == (run.len(), 1)
            && run.len() < self.pages_in(RUN_BYTES) as usize
            && self.is_scratch(slot) == self.is_scratch(last.location.slot)
    }
}
