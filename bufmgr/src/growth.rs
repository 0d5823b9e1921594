//! Keeping the data file long enough for its pages.
//!
//! A page is allocated only if the file already has a slot for it, beyond room for two copies of the
//! map and some spare slots to write into. So a full disk refuses new pages, and never stops
//! eviction, a checkpoint or recovery.

use futures_util::future::BoxFuture;
use rightlink_aio::{Error, Result};
use rightlink_wal::Class;

use crate::map::MapState;
use crate::map_store::level_sizes;
use crate::record::Move;
use crate::{DATA_FILE, Extent, Pool, Slot, Stall};

const MIN_SPARE_SLOTS: u32 = 16;
const MAX_SPARE_BYTES: usize = 32 << 20;
const MAX_GROWTH_BYTES: usize = 64 << 20;

impl Pool {
    /// Numbers for `count` new pages, if the file has room for them.
    pub(crate) fn take_numbers(&self, count: u32) -> Result<Extent, Stall> {
        let mut state = self.map.state.lock();
        if self.shortfall(&state, count) > 0 {
            return Err(Stall::Space(count));
        }
        let extent = state.numbers.take(count).ok_or_else(no_space)?;
        let ahead = self.growth_step(&state) / 2;
        if !state.growing && self.shortfall(&state, ahead) > 0 {
            state.growing = true;
            drop(state);
            let pool = self.shared();
            // Whoever runs out of room will try again, and hear of the failure.
            self.disk.spawn(Box::pin(async move { drop(pool.grow(ahead).await) }));
        }
        Ok(extent)
    }

    pub(crate) fn wait_for_space(&self, count: u32) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.log.check(Class::Ordinary)?;
            self.in_background(move |pool| async move {
                match pool.grow(count).await {
                    // A backup may have let go of its slots meanwhile.
                    Err(Error::NoSpace { .. })
                        if pool.shortfall(&pool.map.state.lock(), count) <= 0 =>
                    {
                        Ok(())
                    }
                    Err(cause @ Error::NoSpace { .. }) if pool.take_back_withheld(&cause) => Ok(()),
                    grown => grown,
                }
            })
            .await
        })
    }

    /// For opening. A new data file has no slots, and one that was cut short may have lost its spare
    /// ones. Without them a checkpoint or an eviction would wait for ever.
    pub(crate) async fn ensure_spare_slots(&self) -> Result<()> {
        self.grow(0).await
    }

    /// The slots beyond one for each page and two for each page of the map, if `more` were allocated.
    pub(crate) fn spare_slots(&self, state: &MapState, more: u32) -> i64 {
        let end = state.end.max(state.numbers.end().saturating_add(more));
        let map_pages: usize = level_sizes(&self.map, self.page_size(), end).sum();
        let pages = i64::from(state.numbers.taken()) + i64::from(more);
        i64::from(state.slots.available()) - pages - 2 * map_pages as i64
    }

    /// How many slots must be added before `count` more pages may be allocated.
    pub(crate) fn shortfall(&self, state: &MapState, count: u32) -> i64 {
        let pages = state.numbers.taken().saturating_add(count);
        i64::from(self.least_spare_slots(pages)) - self.spare_slots(state, count)
    }

    fn least_spare_slots(&self, pages: u32) -> u32 {
        (pages / 16).clamp(MIN_SPARE_SLOTS, self.pages_in(MAX_SPARE_BYTES))
    }

    pub(crate) fn growth_step(&self, state: &MapState) -> u32 {
        (state.slots.len() / 8).clamp(MIN_SPARE_SLOTS, self.pages_in(MAX_GROWTH_BYTES))
    }

    /// Makes room for `count` more pages, and for some after them if the disk allows.
    async fn grow(&self, count: u32) -> Result<()> {
        let _alone = self.growth.lock().await;
        self.collect_garbage().await?;
        let _resizing = self.resizing.lock().await;
        let (len, needed, step) = {
            let state = self.map.state.lock();
            (state.slots.len(), self.shortfall(&state, count), self.growth_step(&state))
        };
        if needed > 0 {
            self.lengthen_by(len, needed, step).await?;
        }
        self.map.state.lock().growing = false;
        Ok(())
    }

    /// Adds `needed` slots to the `len` that there are, and `step` more if the disk allows. With
    /// `resizing` held.
    pub(crate) async fn lengthen_by(&self, len: u32, needed: i64, step: u32) -> Result<()> {
        let least = u32::try_from(i64::from(len) + needed).unwrap_or(u32::MAX);
        match self.lengthen(len, least.saturating_add(step)).await {
            Err(Error::NoSpace { .. }) => self.lengthen(len, least).await,
            other => other,
        }
    }

    async fn lengthen(&self, from: u32, to: u32) -> Result<()> {
        if to > Slot::SCRATCH.0 {
            return Err(no_space());
        }
        self.reserve_log(to).await?;
        let bytes = |slots: u32| u64::from(slots) * self.page_size().bytes() as u64;
        self.disk.allocate(&self.data, bytes(from), bytes(to - from)).await?;
        // Recovery must find a slot for every page that the log allocates.
        self.sync_data().await?;
        self.map.state.lock().slots.extend(to);
        self.slots_changed.notify(usize::MAX);
        Ok(())
    }

    /// Keeps room in the log for the moves of a checkpoint, in a data file of `slots`.
    pub(crate) async fn reserve_log(&self, slots: u32) -> Result<()> {
        let dirty = slots.min(self.frames.len() as u32);
        let spare = self.least_spare_slots(dirty);
        let moves = u64::from(dirty) + u64::from(self.least_spare_slots(slots));
        let bytes = moves * Move::SIZE as u64;
        let batches = u64::from(2 * dirty / spare) + 4;
        self.log.reserve(bytes, batches + bytes / self.page_size().bytes() as u64).await
    }
}

fn no_space() -> Error {
    Error::NoSpace { file: DATA_FILE.into() }
}
