//! The frames that hold no page.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_queue::ArrayQueue;

use crate::PageSize;
use crate::arena::Arena;
use crate::frame::FrameId;

/// Memory is taken from the system in stretches of this size, shortly before it is needed.
const STRETCH_BYTES: usize = 4 << 20;

/// Those that have been used go out first, so the cache takes no more memory than it needs.
#[derive(Debug)]
pub(crate) struct FreeFrames {
    used: ArrayQueue<FrameId>,
    /// How many, at the end of the arena, have never been used. `SeqCst`, like the queue.
    untouched: AtomicU32,
}

impl FreeFrames {
    pub(crate) fn new(frames: usize) -> Self {
        Self { used: ArrayQueue::new(frames), untouched: AtomicU32::new(frames as u32) }
    }

    pub(crate) fn len(&self) -> usize {
        self.used.len() + self.untouched.load(SeqCst) as usize
    }

    pub(crate) fn push(&self, id: FrameId) {
        self.used.push(id).expect("there is room for every frame");
    }

    pub(crate) fn pop(&self, arena: &Arena, page_size: PageSize) -> Option<FrameId> {
        self.used.pop().or_else(|| {
            let left = self.untouched.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
            let id = self.used.capacity() as u32 - left.ok()?;
            let offset = id as usize * page_size.bytes();
            if offset % STRETCH_BYTES == STRETCH_BYTES / 2 {
                arena.prefault(offset + STRETCH_BYTES / 2, STRETCH_BYTES);
            }
            Some(FrameId(id))
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_frame_goes_out_once_and_one_that_comes_back_goes_before_the_untouched() {
        let count = 3 * STRETCH_BYTES / PageSize::KiB64.bytes() - 7;
        let arena = Arena::new(count * PageSize::KiB64.bytes()).expect("there is memory");
        let free = FreeFrames::new(count);
        let pop = || free.pop(&arena, PageSize::KiB64);
        free.push(pop().expect("there are frames"));
        assert_eq!(free.len(), count);
        assert!(std::iter::from_fn(pop).eq((0..count as u32).map(FrameId)));
        assert_eq!(free.len(), 0);
    }
}
