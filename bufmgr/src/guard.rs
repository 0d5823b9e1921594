//! The guards through which a page is reached. Dropping one releases it.
//!
//! A latch keeps its page in the frame, since eviction needs the latch exclusively. So the usual
//! access is one compare-and-swap, and a pin is only for holding a page without its latch.

use std::cell::Cell;
use std::ops::Deref;
use std::{fmt, slice};

use rightlink_aio::sync::AtomicU64;
use rightlink_wal::Lsn;

use crate::frame::{Frame, FrameId, Mode};
use crate::optimistic::store_words;
use crate::{Latch, Malformed, PageHeader, PageId, Pool};

/// A page and the frame that held it when it was looked up.
#[derive(Clone, Copy)]
pub(crate) struct Resident<'p> {
    pub(crate) pool: &'p Pool,
    pub(crate) id: FrameId,
    pub(crate) frame: &'p Frame,
    pub(crate) page: PageId,
}

impl<'p> Resident<'p> {
    #[inline]
    pub(crate) fn new(pool: &'p Pool, id: FrameId, page: PageId) -> Self {
        Self { pool, id, frame: pool.frame(id), page }
    }

    #[inline]
    pub(crate) fn address(self) -> *mut u8 {
        self.pool.address(self.id)
    }

    /// The frame's bytes as words. Loom's atomics cannot lie over memory, so models bring their own.
    ///
    /// # Safety
    /// The caller has found the mode `Atomic`, under the exclusive latch or in a glance, and drops the
    /// words before that ends. Only the latch's holder stores to them, and holds no slice meanwhile.
    #[inline]
    pub(crate) unsafe fn words(self) -> &'p [AtomicU64] {
        let len = self.pool.page_size().bytes() / size_of::<AtomicU64>();
        // SAFETY: the frame is aligned, inside the arena, and lives as long as the pool. No plain
        // store is made to it until the mode has ended and the glances in progress have too. Plain
        // loads may meet atomic loads, and the latch keeps them from the atomic stores.
        unsafe { slice::from_raw_parts(self.address().cast(), len) }
    }

    pub(crate) fn pin(self) -> Option<Pinned<'p>> {
        self.frame.try_pin(self.page).then(|| Pinned(self))
    }

    /// Takes the latch with `lock`, if the frame holds the page.
    ///
    /// The frame is pinned before any wait. Otherwise it might pass to another page meanwhile, and
    /// we would wait for a latch outside the latch order.
    #[inline]
    fn latch(self, try_lock: fn(&Latch) -> bool, lock: fn(&Latch)) -> Option<()> {
        if !try_lock(&self.frame.latch) {
            let _pinned = self.pin()?;
            lock(&self.frame.latch);
        }
        Some(())
    }

    #[inline]
    pub(crate) fn shared(self) -> Option<Shared<'p>> {
        self.latch(Latch::try_lock_shared, Latch::lock_shared)?;
        Some(Shared(self)).filter(|_| self.frame.holds(self.page))
    }

    #[inline]
    pub(crate) fn exclusive(self) -> Option<Exclusive<'p>> {
        self.latch(Latch::try_lock_exclusive, Latch::lock_exclusive)?;
        Some(Exclusive(self)).filter(|_| self.frame.holds(self.page))
    }

    #[inline]
    pub(crate) fn try_shared(self) -> Option<Shared<'p>> {
        let latched = self.frame.latch.try_lock_shared().then(|| Shared(self));
        latched.filter(|_| self.frame.holds(self.page))
    }

    pub(crate) fn try_exclusive(self) -> Option<Exclusive<'p>> {
        let latched = self.frame.latch.try_lock_exclusive().then(|| Exclusive(self));
        latched.filter(|_| self.frame.holds(self.page))
    }

    /// # Safety
    /// The caller holds the latch, found the frame readable under it, and keeps the latch for `'a`.
    #[inline]
    unsafe fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: only the exclusive holder stores to a readable frame, through `&mut` its guard.
        // Optimistic readers only load.
        unsafe { slice::from_raw_parts(self.address(), self.pool.page_size().bytes()) }
    }
}

impl fmt::Debug for Resident<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {} in frame {}", self.page, self.id.0)
    }
}

/// Keeps a page in memory, and keeps cleanup locks off it. It gives no access to the bytes.
#[derive(Debug)]
pub struct Pinned<'p>(pub(crate) Resident<'p>);

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.0.frame.unpin();
    }
}

/// A page under the shared latch.
#[derive(Debug)]
pub struct Shared<'s>(pub(crate) Resident<'s>);

/// A page under the exclusive latch. It is changed by handing it to an [`Action`](crate::Action).
#[derive(Debug)]
pub struct Exclusive<'s>(pub(crate) Resident<'s>);

/// The exclusive latch on a page that nobody else had pinned when it was taken.
#[derive(Debug)]
pub struct Cleanup<'s>(pub Exclusive<'s>);

macro_rules! latched_page {
    ($guard:ident, $unlock:ident) => {
        impl $guard<'_> {
            /// The page's number.
            #[inline]
            pub fn page(&self) -> PageId {
                self.0.page
            }

            /// The LSN of the last change to the page.
            #[inline]
            pub fn lsn(&self) -> Lsn {
                PageHeader::of(self).lsn()
            }
        }

        impl Deref for $guard<'_> {
            type Target = [u8];

            #[inline]
            fn deref(&self) -> &[u8] {
                // SAFETY: the guard holds the latch, and is given out only if the frame was
                // readable under it. The slice borrows the guard.
                unsafe { self.0.bytes() }
            }
        }

        impl Drop for $guard<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.frame.latch.$unlock();
            }
        }
    };
}

latched_page!(Shared, unlock_shared);
latched_page!(Exclusive, unlock_exclusive);

thread_local! {
    /// Where an optimistically read page is changed before its words are stored.
    static DRAFT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl Exclusive<'_> {
    /// Applies a logged change, and stamps the page with its LSN.
    pub(crate) fn apply(&mut self, change: &[u8], lsn: Lsn) -> Result<(), Malformed> {
        let Resident { pool, frame, .. } = self.0;
        let apply = |page: &mut [u8]| {
            // Before, so that the change can refer to its own LSN; after, since it may reset the page.
            PageHeader::of_mut(page).stamp(lsn);
            (pool.format.apply)(page, change)?;
            PageHeader::of_mut(page).stamp(lsn);
            Ok(())
        };
        if frame.is(Mode::Atomic) {
            return self.apply_by_words(apply);
        }
        // SAFETY: we hold the latch exclusively and `&mut` the guard. No glance is at a `Plain` frame:
        // those at an earlier page were waited out, and `set_mode` follows the slice's last use.
        let page = unsafe { slice::from_raw_parts_mut(self.0.address(), pool.page_size().bytes()) };
        apply(page)?;
        frame.set_mode(Mode::for_page(page));
        Ok(())
    }

    fn apply_by_words(
        &mut self,
        apply: impl FnOnce(&mut [u8]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut draft = DRAFT.try_with(Cell::take).unwrap_or_default();
        draft.clear();
        draft.extend_from_slice(self);
        apply(&mut draft)?;
        // SAFETY: the mode is `Atomic`, we hold the latch exclusively, and `&mut self` rules out a
        // slice from `deref`.
        store_words(unsafe { self.0.words() }, &draft);
        let _ = DRAFT.try_with(|cell| cell.set(draft));
        Ok(())
    }
}
