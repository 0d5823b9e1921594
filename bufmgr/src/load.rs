//! The page table, which says where resident pages are, and giving a frame to one that is missing.
//!
//! Looking a page up takes no lock. Giving it a frame, and freeing it, take the lock of its stripe,
//! so a page has one frame and one read however many threads miss it at once.

use std::slice;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use futures_channel::oneshot;
use rightlink_aio::sync::{AtomicU32, AtomicU64, AtomicUsize, Mutex};
use rightlink_aio::{Error, Result, Scope};
use smallvec::SmallVec;

use crate::clock::FreeFrame;
use crate::frame::{FrameId, Mode};
use crate::guard::Resident;
use crate::paged_array::PagedArray;
use crate::{Exclusive, Location, PageHeader, PageId, Pinned, Pool, points, prefetch};

const STRIPES: usize = 64;

/// What is asked for as soon as a page's frame is known: the header and the first slots.
const WARMED_BYTES: usize = 320;

/// Those who wait for the read into a frame.
type Stripe = Vec<(FrameId, oneshot::Sender<Result<()>>)>;

pub(crate) struct PageTable {
    /// One more than the frame's number, or zero. Only a hint until the frame itself confirms it.
    frames: PagedArray<AtomicU32>,
    stripes: [Mutex<Stripe>; STRIPES],
    /// Pages being read ahead. `Relaxed`, since its limit need not be exact.
    pub(crate) reading_ahead: AtomicUsize,
    pub(crate) reads: AtomicU64,
}

impl PageTable {
    pub(crate) fn new() -> Self {
        Self {
            frames: PagedArray::new(),
            stripes: std::array::from_fn(|_| Mutex::default()),
            reading_ahead: AtomicUsize::new(0),
            reads: AtomicU64::new(0),
        }
    }

    fn stripe(&self, page: PageId) -> &Mutex<Stripe> {
        &self.stripes[page.index() % STRIPES]
    }
}

/// Why a page is being read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Demand,
    ReadAhead,
}

/// A frame that waits for its page. It owns one pin, which [`Pool::end_read`] releases.
#[must_use]
pub(crate) struct Loading {
    pub(crate) id: FrameId,
    pub(crate) page: PageId,
    pub(crate) location: Location,
    purpose: Purpose,
}

impl Pool {
    #[inline]
    pub(crate) fn look_up(&self, page: PageId) -> Option<Resident<'_>> {
        // Pairs with the store in `map_frame`.
        let entry = self.table.frames.get(page)?.load(Acquire);
        Some(Resident::new(self, FrameId(entry.checked_sub(1)?), page))
    }

    /// Overlaps the cache misses on a page's first lines with the one on its descriptor.
    #[inline]
    pub(crate) fn warm(&self, resident: Resident<'_>) {
        prefetch(resident.address(), WARMED_BYTES);
    }

    /// Pins `page` if it is resident.
    pub fn pin(&self, page: PageId) -> Option<Pinned<'_>> {
        self.look_up(page)?.pin().filter(|pin| pin.0.frame.is_readable())
    }

    /// Pins the frame of `page`, reading the page into one if need be. The future says when the
    /// page has arrived.
    pub(crate) async fn demand(
        &self,
        page: PageId,
    ) -> Result<(Pinned<'_>, impl Future<Output = Result<()>> + use<>)> {
        let (sender, receiver) = oneshot::channel();
        let mut frame = None;
        let (pin, read) = loop {
            {
                let mut stripe = self.table.stripe(page).lock();
                let found = match self.look_up(page).and_then(Resident::pin) {
                    Some(pin) => Some((pin, None)),
                    None => frame
                        .take()
                        .map(|frame| self.begin_read(page, frame, Purpose::Demand))
                        .transpose()?
                        .map(|read| {
                            let pin = Resident::new(self, read.id, page).pin();
                            (
                                pin.expect("the stripe's lock keeps the page in its frame"),
                                Some(read),
                            )
                        }),
                };
                if let Some(found) = found {
                    if found.0.0.frame.is_readable() {
                        let _ = sender.send(Ok(()));
                    } else {
                        stripe.push((found.0.0.id, sender));
                    }
                    break found;
                }
            }
            frame = self.wait_for_frames(1).await?.pop();
        };
        match read {
            Some(loading) => self.read_one(loading, Scope::Caller),
            None => self.disk.reach(points::SHARED_READ),
        }
        Ok((pin, async { receiver.await.unwrap_or(Err(Error::Closed)) }))
    }

    /// Makes `frame` hold `page`, empty and latched. Nobody else can know of the page yet.
    pub(crate) fn install(&self, page: PageId, frame: FreeFrame<'_>) -> Exclusive<'_> {
        let resident = Resident::new(self, frame.into_id(), page);
        // Somebody with a stale frame number may hold the latch for a moment.
        resident.frame.latch.lock_exclusive();
        // SAFETY: the frame came from the free list, after any grace period, and its mode is `Free`
        // until `map_frame`. So no guard, glimpse or read reaches its bytes.
        let bytes =
            unsafe { slice::from_raw_parts_mut(resident.address(), self.page_size().bytes()) };
        PageHeader::reset(bytes, page);
        let stripe = self.table.stripe(page).lock();
        self.map_frame(resident, Mode::Plain);
        drop(stripe);
        resident.frame.touch();
        resident.frame.unpin();
        Exclusive(resident)
    }

    /// Parts `page` from its frame, if it has one. `also` runs before the page can be read again.
    pub(crate) fn discard<T>(&self, page: PageId, also: impl FnOnce() -> T) -> T {
        let _stripe = self.table.stripe(page).lock();
        if let Some(resident) = self.look_up(page) {
            resident.frame.detach(page);
            self.unmap(page, resident.id);
        }
        also()
    }

    /// Clears the page table's entry, unless the page has found another frame already.
    pub(crate) fn unmap(&self, page: PageId, id: FrameId) {
        // Pairs with the store in `map_frame` and the load in `look_up`.
        let _ = self.table.frames.entry(page).compare_exchange(id.0 + 1, 0, AcqRel, Relaxed);
    }

    /// With the stripe's lock held. Leaves the frame pinned once.
    fn map_frame(&self, resident: Resident<'_>, mode: Mode) {
        // The pin comes first, or the clock could take the frame for an abandoned one.
        resident.frame.assign(resident.page);
        resident.frame.set_mode(mode);
        // Pairs with the load in `look_up`.
        self.table.frames.entry(resident.page).store(resident.id.0 + 1, Release);
    }

    /// With the stripe's lock held.
    fn begin_read(&self, page: PageId, frame: FreeFrame<'_>, purpose: Purpose) -> Result<Loading> {
        let missing = || self.corrupt(page, "something links to it, but it has no stored image");
        let location = self.map.location(page).ok_or_else(missing)?;
        let id = frame.into_id();
        self.map_frame(Resident::new(self, id, page), Mode::Loading);
        self.table.reads.fetch_add(1, Relaxed);
        if purpose == Purpose::ReadAhead {
            self.table.reading_ahead.fetch_add(1, Relaxed);
        }
        Ok(Loading { id, page, location, purpose })
    }

    /// Gives `frame` to `page` unless that has one, or cannot be read. The latter is reported to
    /// whoever really needs the page.
    pub(crate) fn begin_read_ahead(&self, page: PageId, frame: FreeFrame<'_>) -> Option<Loading> {
        let _stripe = self.table.stripe(page).lock();
        let is_absent = self.look_up(page).is_none();
        is_absent.then(|| self.begin_read(page, frame, Purpose::ReadAhead).ok())?
    }

    /// Makes the page readable in the mode given, or parts it from its frame, and tells who waits.
    pub(crate) fn end_read(&self, loading: Loading, outcome: Result<Mode>) {
        let Loading { id, page, purpose, .. } = loading;
        let frame = self.frame(id);
        let mut stripe = self.table.stripe(page).lock();
        let mut outcome = if frame.page() == Some(page) {
            outcome.map(|mode| frame.set_mode(mode)).inspect_err(|_| {
                frame.detach(page);
                self.unmap(page, id);
            })
        } else {
            // The page was freed meanwhile, and its slot may hold anything. Waiters look again.
            Ok(())
        };
        let waiters: SmallVec<[_; 2]> =
            stripe.extract_if(.., |(waited, _)| *waited == id).collect();
        drop(stripe);
        frame.unpin();
        if purpose == Purpose::ReadAhead {
            self.table.reading_ahead.fetch_sub(1, Relaxed);
            self.clock.waiters.wake(1);
        }
        if outcome.is_err() && self.is_closed() {
            outcome = Err(Error::Closed);
        }
        for (_, waiter) in waiters {
            let _ = waiter.send(outcome.clone());
        }
    }
}
