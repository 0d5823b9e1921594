//! Choosing frames to reuse.
//!
//! Whoever takes a frame moves the clock's hand when the supply runs low. Cold clean frames go to
//! the free list. Cold dirty ones go to the writers, which free them once they are clean, so the
//! hand runs far enough ahead that taking a frame seldom waits for a write.

use std::mem;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_queue::SegQueue;
use event_listener::Event;
use rightlink_aio::Result;
use rightlink_aio::sync::{AtomicU64, AtomicUsize};

use crate::frame::{Frame, FrameId, MAX_USAGE, Mode};
use crate::free_frames::FreeFrames;
use crate::lease::Waiters;
use crate::{PageId, Pool, points};

#[derive(Debug)]
pub(crate) struct Clock {
    /// `Relaxed`: any frame is safe to visit.
    hand: AtomicUsize,
    free: FreeFrames,
    /// Cold dirty frames, for the writers.
    pub(crate) victims: SegQueue<FrameId>,
    pub(crate) victims_queued: Event,
    /// Victims that are queued or being written. `SeqCst`, with the count of `waiters`: a writer
    /// lowers this and then looks for waiters, and a waiter counts itself and then looks here.
    pub(crate) cleaning: AtomicUsize,
    /// How many frames should be free or being cleaned.
    target: usize,
    pub(crate) waiters: Waiters,
    pub(crate) evictions: AtomicU64,
}

impl Clock {
    pub(crate) fn new(frames: usize) -> Self {
        Self {
            hand: AtomicUsize::new(0),
            free: FreeFrames::new(frames),
            victims: SegQueue::new(),
            victims_queued: Event::new(),
            cleaning: AtomicUsize::new(0),
            target: (frames / 16).clamp(4, 1024),
            waiters: Waiters::default(),
            evictions: AtomicU64::new(0),
        }
    }

    /// How many frames one sweep gathers, and one writer takes.
    pub(crate) fn batch(&self) -> usize {
        (self.target / 4).clamp(2, 64)
    }

    fn supply(&self) -> usize {
        self.free.len() + self.cleaning.load(SeqCst)
    }
}

/// A frame taken from the free list. It goes back unless it is given a page.
#[derive(Debug)]
pub(crate) struct FreeFrame<'p> {
    pool: &'p Pool,
    id: FrameId,
}

impl<'p> FreeFrame<'p> {
    /// Takes back what [`into_id`](Self::into_id) gave out.
    pub(crate) fn adopt(pool: &'p Pool, id: FrameId) -> Self {
        Self { pool, id }
    }

    pub(crate) fn into_id(self) -> FrameId {
        mem::ManuallyDrop::new(self).id
    }
}

impl Drop for FreeFrame<'_> {
    fn drop(&mut self) {
        self.pool.release_frame(self.id);
    }
}

impl Pool {
    /// A free frame, if one can be had without I/O. May be called under latches.
    pub(crate) fn take_frame(&self) -> Option<FreeFrame<'_>> {
        self.replenish();
        self.pop_frame()
    }

    fn replenish(&self) {
        let clock = &self.clock;
        if clock.supply() + clock.batch() <= clock.target {
            self.sweep(|| clock.supply() >= clock.target);
        }
    }

    fn pop_frame(&self) -> Option<FreeFrame<'_>> {
        self.clock.free.pop(&self.arena, self.page_size()).map(|id| FreeFrame { pool: self, id })
    }

    /// Takes all `count` frames at once, so that no waiter sits on some of them.
    pub(crate) async fn wait_for_frames(&self, count: usize) -> Result<Vec<FreeFrame<'_>>> {
        let take = || {
            self.replenish();
            // The supply may be too high to set off a sweep, and yet short of `count`.
            if self.clock.supply() < count {
                self.sweep(|| self.clock.supply() >= count);
            }
            // Giving some back would wake the next waiter, who would do the same.
            (self.clock.free.len() >= count)
                .then(|| (0..count).map(|_| self.pop_frame()).collect())?
        };
        self.wait_among(&self.clock.waiters, || {
            if let Some(frames) = take() {
                return Some(Ok(frames));
            }
            self.disk.reach(points::OUT_OF_FRAMES);
            // After a failure no victim is ever cleaned, but reads go on in the clean frames.
            let failure = self.write_failure()?;
            self.sweep(|| self.clock.free.len() >= count);
            // Pins count against us, since they may be those of the waiters' own leases.
            let may_come_free = |frame: &&Frame| {
                (frame.is(Mode::Loading) && frame.page().is_some())
                    || (frame.pins() == 0 && !frame.is_dirty())
            };
            let hopeless = || self.frames.iter().filter(may_come_free).count() < count;
            take().map(Ok).or_else(|| hopeless().then_some(Err(failure)))
        })
        .await
    }

    pub(crate) fn evict_if_scarce(&self, page: PageId) {
        if self.clock.free.len() < 2 * self.clock.target
            && let Some(resident) = self.look_up(page)
        {
            self.evict_if_cold(resident.id);
        }
    }

    /// Frees the frame if it is cold, clean and unused.
    pub(crate) fn evict_if_cold(&self, id: FrameId) {
        let frame = self.frame(id);
        if frame.is(Mode::Free)
            || !frame.is_cold()
            || frame.pins() > 0
            || !frame.latch.try_lock_exclusive()
        {
            return;
        }
        let vacated = if frame.is(Mode::Free) { None } else { frame.try_vacate() };
        let read_without_latch = frame.is(Mode::Atomic);
        if vacated.is_some() {
            frame.set_mode(Mode::Free);
        }
        frame.latch.unlock_exclusive();
        let Some(page) = vacated else { return };
        if let Some(page) = page {
            self.unmap(page, id);
            self.clock.evictions.fetch_add(1, Relaxed);
        }
        if read_without_latch {
            self.disk.reach(points::GRACE_PERIOD);
            self.grace.outwait_glances();
        }
        self.release_frame(id);
    }

    fn release_frame(&self, id: FrameId) {
        self.clock.free.push(id);
        self.clock.waiters.wake(1);
    }

    /// Moves the hand until `enough`, or until it is clear that nothing more can be had.
    fn sweep(&self, enough: impl Fn() -> bool) {
        let (clock, frames) = (&self.clock, self.frames.len());
        let stride = clock.batch().min(16);
        for _ in 0..(frames * (usize::from(MAX_USAGE) + 1)).div_ceil(stride) {
            let first = clock.hand.fetch_add(stride, Relaxed);
            (0..stride)
                .for_each(|step| self.visit(FrameId((first.wrapping_add(step) % frames) as u32)));
            if enough() {
                break;
            }
        }
        if !clock.victims.is_empty() {
            clock.victims_queued.notify(1);
        }
    }

    fn visit(&self, id: FrameId) {
        let frame = self.frame(id);
        if !frame.is_cold() {
            frame.cool();
        } else if !frame.is_dirty() || frame.page().is_none() {
            self.evict_if_cold(id);
        } else if frame.enqueue() {
            self.clock.cleaning.fetch_add(1, SeqCst);
            self.clock.victims.push(id);
        }
    }
}
