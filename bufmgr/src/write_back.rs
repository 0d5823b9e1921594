//! Writing dirty pages, each to a free slot.
//!
//! Nothing here waits for the log. An image counts only once its move has been logged, and that
//! record follows every record that went into the image.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use rightlink_aio::{Access, Buffer, Op, Result};

use crate::frame::FrameId;
use crate::guard::Resident;
use crate::record::Move;
use crate::{Pinned, Pool, Slot, points};

/// Background tasks that clean cold frames. Each has one batch in flight.
pub(crate) const WRITERS: usize = 4;

/// The most bytes that one batch stages.
const BATCH_BYTES: usize = 1 << 20;

/// A page whose write we have claimed.
struct Staged<'p> {
    pin: Pinned<'p>,
    moved: Move,
}

impl Pool {
    pub(crate) async fn clean_victims(self: Arc<Self>) {
        let clock = &self.clock;
        loop {
            let queued = clock.victims_queued.listen();
            let mut batch: Vec<_> = (0..clock.batch()).map_while(|_| clock.victims.pop()).collect();
            if batch.is_empty() {
                queued.await;
                continue;
            }
            drop(queued);
            if !clock.victims.is_empty() {
                clock.victims_queued.notify(1);
            }
            // Pages allocated together then lie together, which suits scans and long values.
            batch.sort_by_cached_key(|id| self.frame(*id).page());
            let written = match self.access {
                Access::ReadWrite => self.write_back(&batch).await,
                Access::ReadOnly => self.spill(&batch).await.map_err(|error| self.fail(error)),
            };
            if written.is_err() {
                return;
            }
            for &id in &batch {
                self.frame(id).dequeue();
                self.evict_if_cold(id);
            }
            clock.cleaning.fetch_sub(batch.len(), SeqCst);
            // Those that were used again did not come free, so a waiter must sweep for others.
            clock.waiters.wake(1);
        }
    }

    /// Writes those of `frames` that are dirty, unless they are latched exclusively or being written
    /// already. They go to the next free slots, in this order. For background tasks.
    pub(crate) async fn write_back(&self, frames: &[FrameId]) -> Result<()> {
        let mut frames = frames.iter().copied();
        while frames.len() > 0 {
            let wanted = frames.len().min(self.pages_in(BATCH_BYTES) as usize);
            let slots = self.wait_for_slots(wanted).await?;
            let (mut staged, mut writes) = (Vec::with_capacity(slots.len()), Vec::new());
            for run in slots.chunk_by(|slot, next| slot.0 + 1 == next.0) {
                let mut buffer = self.staging.take(run.len() * self.page_size().bytes());
                let count = self.stage(&mut frames, run, &mut buffer, &mut staged);
                if count > 0 {
                    let (file, offset) = self.place(run[0]);
                    writes.push(self.disk.transfer(file, Op::Write { offset }, buffer));
                }
            }
            self.release_slots(&slots[staged.len()..]);
            let mut outcome = Ok(());
            for write in writes {
                outcome = outcome.and(write.await.map(|buffer| self.staging.give(buffer)));
            }
            if let Err(error) = outcome {
                staged.iter().for_each(|staged| staged.pin.0.frame.abandon_write());
                return Err(self.fail(error));
            }
            self.adopt_images(staged);
        }
        Ok(())
    }

    /// The read-only counterpart of `write_back`, for pages that recovery changed in memory.
    async fn spill(&self, frames: &[FrameId]) -> Result<()> {
        let mut image = Buffer::zeroed(self.page_size().bytes());
        for &id in frames {
            let Some(pin) = self.copy_out(id, &mut image) else { continue };
            let Resident { frame, page, .. } = pin.0;
            let write = async {
                let slot = self.scratch_slot(page)?;
                let (file, offset) = self.place(slot);
                Ok((slot, self.disk.transfer(file, Op::Write { offset }, image).await?))
            };
            let slot;
            (slot, image) = write.await.inspect_err(|_| frame.abandon_write())?;
            let moved = Move::of(page, slot, &image);
            self.map.adopt(&mut self.map.state.lock(), moved);
            frame.end_write(moved.image);
        }
        Ok(())
    }

    /// Copies pages into `buffer`, one for each slot of `run` until `frames` runs out.
    fn stage<'p>(
        &'p self,
        frames: &mut impl Iterator<Item = FrameId>,
        run: &[Slot],
        buffer: &mut Buffer,
        staged: &mut Vec<Staged<'p>>,
    ) -> usize {
        let bytes = self.page_size().bytes();
        let mut count = 0;
        for (&slot, image) in run.iter().zip(buffer.chunks_mut(bytes)) {
            let Some(pin) = frames.find_map(|id| self.copy_out(id, image)) else { break };
            let moved = Move::of(pin.0.page, slot, image);
            staged.push(Staged { pin, moved });
            count += 1;
        }
        buffer.resize(count * bytes);
        count
    }

    /// Never waits for a latch: this runs on the engine thread.
    fn copy_out(&self, id: FrameId, image: &mut [u8]) -> Option<Pinned<'_>> {
        let resident = Resident::new(self, id, self.frame(id).page()?);
        let pin = resident.pin()?;
        let page = resident.try_shared()?;
        resident.frame.begin_write().then(|| {
            image.copy_from_slice(&page);
            pin
        })
    }

    /// Points the map at images whose writes have completed. Only then do their frames look clean.
    fn adopt_images(&self, staged: Vec<Staged<'_>>) {
        let mut state = self.map.state.lock();
        let mut freed = false;
        for Staged { pin, moved } in &staged {
            if pin.0.frame.page() != Some(moved.page) {
                state.slots.release(moved.location.slot);
                freed = true;
                continue;
            }
            let old = self.map.adopt(&mut state, *moved);
            state.retired.extend(old.map(|old| old.slot));
            state.unsynced.insert(moved.page, *moved);
        }
        drop(state);
        if freed {
            self.disk.reach(points::FREED_WHILE_WRITING);
        }
        self.page_writes.fetch_add(staged.len() as u64, Relaxed);
        for Staged { pin, moved } in staged {
            if pin.0.frame.is_dirty() {
                self.disk.reach(points::CHANGED_WHILE_WRITING);
            }
            pin.0.frame.end_write(moved.image);
        }
        self.slots_changed.notify(usize::MAX);
    }

    /// Between one and `wanted` free slots.
    pub(crate) async fn wait_for_slots(&self, wanted: usize) -> Result<Vec<Slot>> {
        loop {
            let changed = self.slots_changed.listen();
            self.write_failure().map_or(Ok(()), Err)?;
            let slots: Vec<_> = {
                let mut state = self.map.state.lock();
                (0..wanted).map_while(|_| state.slots.take()).collect()
            };
            if !slots.is_empty() {
                return Ok(slots);
            }
            self.disk.reach(points::OUT_OF_SLOTS);
            changed.await;
        }
    }

    pub(crate) fn release_slots(&self, slots: &[Slot]) {
        if !slots.is_empty() {
            let mut state = self.map.state.lock();
            slots.iter().for_each(|slot| state.slots.release(*slot));
            drop(state);
            self.slots_changed.notify(usize::MAX);
        }
    }
}
