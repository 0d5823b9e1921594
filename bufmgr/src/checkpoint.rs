//! Checkpoints, which run beside the workload.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{BoxFuture, join};
use rightlink_aio::{Result, yield_now};
use rightlink_wal::{Class, Lsn};

use crate::frame::FrameId;
use crate::map_store::SavedMap;
use crate::tour::Tour;
use crate::{Pool, points};

/// The wait before another look at pages that were latched or being written, or at running steps.
pub(crate) const RETRY: Duration = Duration::from_micros(200);

/// While writers are at work and the log has room, a checkpoint writes this many pages at a time. It
/// then keeps a processor or the device from them for only a tenth of a millisecond or so.
const GENTLE_BATCH: usize = 32;
const GENTLE_PAUSE: Duration = Duration::from_micros(100);

/// Otherwise it writes two lots of this many.
const HASTY_BATCH: usize = 512;

impl Pool {
    /// Makes everything logged so far unnecessary for recovery.
    pub fn checkpoint(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.log.check(Class::Ordinary)?;
            self.in_background(|pool| async move {
                // Before the lock: freeing may wait for room in the log, and so for a checkpoint.
                pool.collect_garbage().await?;
                let mut saved = pool.saved_map.lock().await;
                pool.log.check(Class::Ordinary)?;
                pool.run_checkpoint(&mut saved).await
            })
            .await
        })
    }

    pub(crate) async fn checkpoint_continually(self: Arc<Self>) {
        while self.log.checkpoint_wanted().await.is_ok() {
            let mut saved = self.saved_map.lock().await;
            if self.log.is_checkpoint_wanted() && self.run_checkpoint(&mut saved).await.is_err() {
                break;
            }
        }
        self.announce_stop();
    }

    pub(crate) async fn run_checkpoint(&self, saved: &mut SavedMap) -> Result<()> {
        let steps = async {
            self.log.flush(self.log.end()).await?;
            let redo = self.log.durable_mark();
            let (begun, writes) = (self.disk.now(), self.page_writes.load(Relaxed));
            tracing::debug!(redo = redo.lsn.0, "checkpoint begun");
            self.disk.reach(points::CHECKPOINT_BEGUN);
            self.write_pages_behind(redo.lsn).await?;
            self.disk.reach(points::CHECKPOINT_WROTE_PAGES);
            let (root, superseded) = saved.save(self).await?;
            // The map was copied while it changed. This syncs the copy, and makes durable the record
            // of every change that the copy may have caught.
            self.log_moves(|_, _| true).await?;
            self.disk.reach(points::CHECKPOINT_WROTE_MAP);
            self.log.checkpoint(redo, root.encode()).await?;
            self.release_slots(&superseded);
            self.checkpoints.fetch_add(1, Relaxed);
            self.disk.reach(points::CHECKPOINT_ENDED);
            let (pages, elapsed) =
                (self.page_writes.load(Relaxed) - writes, self.disk.now() - begun);
            tracing::debug!(redo = redo.lsn.0, pages, ?elapsed, "checkpoint complete");
            Ok(())
        };
        steps.await.map_err(|error| self.fail(error))
    }

    /// Returns when the map names, for every page, an image with all its changes up to `lsn`.
    pub(crate) async fn write_pages_behind(&self, lsn: Lsn) -> Result<()> {
        let all = (0..self.frames.len() as u32).map(FrameId);
        let mut behind = self.write_tour(Tour::new(self, lsn, all)).await?;
        while !behind.is_empty() {
            self.disk.sleep(RETRY).await;
            behind = self.write_tour(Tour::new(self, lsn, behind.into_iter())).await?;
        }
        Ok(())
    }

    /// Returns the frames that were latched or being written.
    async fn write_tour(
        &self,
        mut tour: Tour<'_, impl ExactSizeIterator<Item = FrameId>>,
    ) -> Result<Vec<FrameId>> {
        // Small enough that the pins of writes leave most frames to others.
        let most = (self.frames.len() / 16).min(HASTY_BATCH);
        let mut activity = Lsn::ZERO;
        while !tour.is_over() {
            self.write_failure().map_or(Ok(()), Err)?;
            // A writer that waits for its flush is at work too.
            let end = self.log.end();
            let is_in_use = mem::replace(&mut activity, end) != end || self.log.durable() < end;
            if is_in_use && !self.log.is_running_short() {
                self.write_back(&tour.take(most.min(GENTLE_BATCH))).await?;
                // A fast device may have been done at once, and this thread would never have slept.
                self.disk.sleep(GENTLE_PAUSE).await;
            } else {
                let batches = [(); 2].map(|()| tour.take(most));
                // Both run to their end: one that was dropped would leave its writes claimed.
                let (first, second) =
                    join(self.write_back(&batches[0]), self.write_back(&batches[1])).await;
                first.and(second)?;
                // There may have been nothing to write, and so no wait.
                yield_now().await;
            }
        }
        Ok(tour.stragglers())
    }
}
