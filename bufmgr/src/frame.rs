//! A frame's descriptor: which page it holds, who is using it, and whether it needs writing.
//!
//! Descriptors are never freed, so a stale frame number is safe to latch or to try to pin. The
//! caller then checks that the frame still holds the page it wanted.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use rightlink_aio::sync::{AtomicU8, AtomicU64};
use rightlink_wal::Lsn;

use crate::{Latch, PageHeader, PageId};

/// An index into the pool's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FrameId(pub(crate) u32);

/// Who may touch a frame's bytes, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Mode {
    /// Only the thread that took it from the free list.
    Free,
    /// Only the read that fills it. A failed read leaves the frame so, without a page.
    Loading,
    /// Latch holders, with ordinary loads and stores.
    Plain,
    /// Also readers without a latch. They load, and writers store, whole atomic words.
    Atomic,
}

impl Mode {
    pub(crate) fn for_page(page: &[u8]) -> Self {
        if PageHeader::of(page).is_optimistic() { Self::Atomic } else { Self::Plain }
    }
}

/// The page has changes that no write has picked up.
const DIRTY: u8 = 1;
/// An image of the page is being written.
const WRITING: u8 = 2;
/// The frame is in the queue of cold dirty frames.
const QUEUED: u8 = 4;

/// How many passes of the clock a page survives unused, at most.
pub(crate) const MAX_USAGE: u8 = 3;

/// Each has a cache line, so that latching a leaf never disturbs readers of an inner page.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct Frame {
    pub(crate) latch: Latch,
    /// The page number above the pin count. One word, so that pinning and evicting cannot both
    /// succeed. Changes are `AcqRel` and loads `Acquire`, all pairing with one another.
    tag: AtomicU64,
    /// Every change that the stored image lacks has an LSN above this. `SeqCst`, with `flags`.
    clean_through: AtomicU64,
    /// Loads are `Acquire`, and pair with `set_mode`, which follows the stores that filled the page.
    mode: AtomicU8,
    /// `SeqCst`, like the log's end: a checkpoint that sees a record sees the mark made before it.
    flags: AtomicU8,
    /// A hint, so races on it do not matter.
    usage: AtomicU8,
}

const PINS: u64 = u32::MAX as u64;

fn tag_of(page: PageId) -> u64 {
    u64::from(page.get()) << 32
}

impl Frame {
    #[inline]
    pub(crate) fn page(&self) -> Option<PageId> {
        PageId::new((self.tag.load(Acquire) >> 32) as u32)
    }

    /// Whether the frame's bytes are `page`. It stays so while the caller holds the latch or a pin.
    #[inline]
    pub(crate) fn holds(&self, page: PageId) -> bool {
        self.tag.load(Acquire) & !PINS == tag_of(page) && self.is_readable()
    }

    #[inline]
    pub(crate) fn is_readable(&self) -> bool {
        self.mode.load(Acquire) >= Mode::Plain as u8
    }

    #[inline]
    pub(crate) fn is(&self, mode: Mode) -> bool {
        self.mode.load(Acquire) == mode as u8
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        self.mode.store(mode as u8, Release);
    }

    /// Gives a free frame its page, pinned once.
    pub(crate) fn assign(&self, page: PageId) {
        self.clean_through.store(0, Relaxed);
        self.usage.store(0, Relaxed);
        let before = self.tag.swap(tag_of(page) + 1, AcqRel);
        assert_eq!(before, 0, "a free frame has no page and no pins");
    }

    pub(crate) fn try_pin(&self, page: PageId) -> bool {
        let pin = |tag| (tag & !PINS == tag_of(page)).then_some(tag + 1);
        self.tag.fetch_update(AcqRel, Acquire, pin).is_ok()
    }

    pub(crate) fn unpin(&self) {
        let before = self.tag.fetch_sub(1, AcqRel);
        debug_assert!(before & PINS != 0);
    }

    pub(crate) fn pins(&self) -> usize {
        (self.tag.load(Acquire) & PINS) as usize
    }

    /// Takes `page` away from the frame, pinned or not. The clock collects the frame later.
    pub(crate) fn detach(&self, page: PageId) {
        let detach = |tag| (tag & !PINS == tag_of(page)).then_some(tag & PINS);
        if self.tag.fetch_update(AcqRel, Acquire, detach).is_ok() {
            self.usage.store(0, Relaxed);
        }
    }

    /// With the latch held exclusively: takes the page away, unless the frame is pinned or the page
    /// unwritten. On success, returns the page that it had, if any.
    pub(crate) fn try_vacate(&self) -> Option<Option<PageId>> {
        // A write clears its flag before it unpins, and cannot start without the latch.
        let page = self.page();
        if page.is_some() && self.flags.load(SeqCst) & (DIRTY | WRITING) != 0 {
            return None;
        }
        self.tag.compare_exchange(page.map_or(0, tag_of), 0, AcqRel, Acquire).ok()?;
        self.flags.fetch_and(!DIRTY, SeqCst);
        Some(page)
    }

    /// Counts a use. A hot page's line is only read.
    #[inline]
    pub(crate) fn touch(&self) {
        let usage = self.usage.load(Relaxed);
        if usage < MAX_USAGE {
            self.usage.store(usage + 1, Relaxed);
        }
    }

    pub(crate) fn is_cold(&self) -> bool {
        self.usage.load(Relaxed) == 0
    }

    /// The clock's hand passes a frame that is not cold.
    pub(crate) fn cool(&self) {
        self.usage.store(self.usage.load(Relaxed).saturating_sub(1), Relaxed);
    }

    /// With the latch held exclusively, before the change's LSN is taken. `log_end` is only called
    /// if the page was clean.
    #[inline]
    pub(crate) fn mark_dirty(&self, log_end: impl FnOnce() -> Lsn) {
        if !self.is_dirty() && self.flags.fetch_or(DIRTY, SeqCst) & WRITING == 0 {
            self.clean_through.fetch_max(log_end().0, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn is_dirty(&self) -> bool {
        self.flags.load(SeqCst) & DIRTY != 0
    }

    pub(crate) fn is_being_written(&self) -> bool {
        self.flags.load(SeqCst) & WRITING != 0
    }

    /// Whether the stored image may lack a change made at or before `lsn`.
    pub(crate) fn is_behind(&self, lsn: Lsn) -> bool {
        self.flags.load(SeqCst) & (DIRTY | WRITING) != 0
            && self.clean_through.load(SeqCst) < lsn.0
            && self.page().is_some()
    }

    /// With the latch held: claims the page's one write, if it is dirty and none is in flight.
    pub(crate) fn begin_write(&self) -> bool {
        let begin =
            |flags| (flags & (DIRTY | WRITING) == DIRTY).then_some(flags ^ (DIRTY | WRITING));
        self.flags.fetch_update(SeqCst, SeqCst, begin).is_ok()
    }

    /// The page map now names an image whose LSN is `image`.
    pub(crate) fn end_write(&self, image: Lsn) {
        self.clean_through.fetch_max(image.0, SeqCst);
        self.flags.fetch_and(!WRITING, SeqCst);
    }

    /// The write failed, so the frame holds the only copy.
    pub(crate) fn abandon_write(&self) {
        self.flags.fetch_or(DIRTY, SeqCst);
        self.flags.fetch_and(!WRITING, SeqCst);
    }

    /// Says whether the caller is the one to put the frame in the queue.
    pub(crate) fn enqueue(&self) -> bool {
        self.flags.fetch_or(QUEUED, SeqCst) & QUEUED == 0
    }

    pub(crate) fn dequeue(&self) {
        self.flags.fetch_and(!QUEUED, SeqCst);
    }
}
