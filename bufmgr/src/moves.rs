//! Making written images count, in three ordered steps: sync the data file, log the moves, and once
//! that record is durable free the slots that the pages had before.

use std::mem;
use std::sync::Arc;

use rightlink_aio::Result;
use rightlink_wal::Class;

use crate::Pool;
use crate::map::MapState;
use crate::record::{MOVES, Move};

/// The most that is written between two syncs of the data file.
const INTERVAL_BYTES: usize = 16 << 20;

impl Pool {
    /// The background task that keeps slots coming free.
    pub(crate) async fn log_moves_continually(self: Arc<Self>) {
        loop {
            let changed = self.slots_changed.listen();
            if !self.moves_are_due(&self.map.state.lock()) {
                changed.await;
            } else if self.log_moves(Self::moves_are_due).await.is_err() {
                return;
            }
        }
    }

    /// Due when half of the spare slots are used, so that writing goes on during the sync. With none
    /// free and no write in flight, all of them are retired, so a writer never waits in vain.
    fn moves_are_due(&self, state: &MapState) -> bool {
        let interval = self.pages_in(INTERVAL_BYTES) as usize;
        let half_of_spare = (self.spare_slots(state, 0) / 2).max(1) as usize;
        state.retired.len() >= half_of_spare.min(interval) || state.unsynced.len() >= interval
    }

    /// If they are still `wanted` when its turn comes, takes the three steps for every write that
    /// has completed, and makes the whole log durable. For background tasks.
    pub(crate) async fn log_moves(&self, wanted: fn(&Self, &MapState) -> bool) -> Result<()> {
        let _alone = self.moving.lock().await;
        let retired = {
            let mut state = self.map.state.lock();
            if !wanted(self, &state) {
                return Ok(());
            }
            // A sync does not cover writes that complete after it was submitted.
            state.syncing = mem::take(&mut state.unsynced);
            mem::take(&mut state.retired)
        };
        let steps = async {
            self.sync_data().await?;
            while let Some(len) = self.append_moves() {
                self.log.room(len, Class::Reserved).await?;
            }
            // The log's end, not our own record: some slots were retired by freeing their pages.
            self.log.flush(self.log.end()).await
        };
        steps.await.map_err(|error| self.fail(error))?;
        self.release_retired(retired).await;
        Ok(())
    }

    /// One at a time, and none after a failure: the kernel reports a lost write to only one sync,
    /// and any other would vouch for it. For background tasks.
    pub(crate) async fn sync_data(&self) -> Result<()> {
        let _alone = self.syncing.lock().await;
        self.log.check(Class::Reserved)?;
        self.disk.sync(&self.data).await.map_err(|error| self.fail(error))
    }

    /// Appends the synced moves. If the log fills first, returns the length that did not fit.
    fn append_moves(&self) -> Option<usize> {
        let per_record = self.page_size().bytes() / Move::SIZE;
        let mut record = Vec::new();
        loop {
            let mut state = self.map.state.lock();
            record.clear();
            state.syncing.values().take(per_record).for_each(|moved| moved.encode(&mut record));
            if record.is_empty() {
                return None;
            }
            if self.log.append(MOVES, &record, Class::Reserved).is_err() {
                return Some(record.len());
            }
            for _ in 0..per_record {
                state.syncing.pop_first();
            }
        }
    }
}
