//! One synchronous stretch of an operation, over resident pages.

use std::cell::{Cell, RefCell};

use rightlink_aio::{Error, Point, Scope};

use crate::clock::FreeFrame;
use crate::frame::FrameId;
use crate::grace::InStep;
use crate::guard::Resident;
use crate::{
    Action, Cleanup, Epoch, Exclusive, Glance, Lsn, PageId, Pinned, Pool, Shared, prefetch,
};

/// Why a step stopped early. It has changed nothing since its last action, and holds no latch.
#[derive(Debug)]
pub enum Stall {
    /// This page is not in memory.
    Page(PageId),
    /// There are not this many free frames for new pages.
    Frames(usize),
    /// The data file has no room for this many new pages.
    Space(u32),
    /// The log has no room for a record of this many bytes.
    Log(usize),
    /// The operation is over.
    Failed(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// An answer, and the LSN of the newest change that it may depend on. It must not reach a user
/// before that change is as durable as the user was promised.
#[derive(Clone, Copy, Debug)]
pub struct Seen<T> {
    /// The answer.
    pub value: T,
    /// See above.
    pub lsn: Lsn,
}

impl<T> Seen<T> {
    /// Another answer that depends on the same changes.
    #[inline]
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Seen<U> {
        Seen { value: convert(self.value), lsn: self.lsn }
    }
}

/// Asked whether a change may be made, with its leaf latched exclusively. It may be asked again, and
/// a change that it has admitted may still fail.
pub type Admit<'a> = &'a (dyn Fn() -> bool + Sync);

/// The pool as a step sees it. Guards borrow it, so none outlives the step or meets an `await`.
///
/// No page that the step finds a link to is freed before the step ends.
#[derive(Debug)]
pub struct Step<'p> {
    pub(crate) pool: &'p Pool,
    pub(crate) period: &'p InStep<'p>,
    /// The operation's own pins, which do not stand in the way of its cleanup locks.
    own_pins: &'p [Pinned<'p>],
    /// Frames that the driver obtained for this step.
    pub(crate) spare_frames: RefCell<Vec<FrameId>>,
    pub(crate) keeps_links: Cell<bool>,
}

impl<'p> Step<'p> {
    #[inline]
    pub(crate) fn begin(
        pool: &'p Pool,
        period: &'p InStep<'p>,
        own_pins: &'p [Pinned<'p>],
    ) -> Result<Self, Error> {
        // The period has begun: closing sets the flag, and then waits for the steps that it sees.
        if pool.is_closed() {
            return Err(Error::Closed);
        }
        Ok(Self {
            pool,
            period,
            own_pins,
            spare_frames: RefCell::default(),
            keeps_links: Cell::new(false),
        })
    }

    /// The pool that the step runs on.
    #[inline]
    pub fn pool(&self) -> &'p Pool {
        self.pool
    }

    /// Latches `page`, shared.
    #[inline]
    pub fn shared(&self, page: PageId) -> Result<Shared<'_>, Stall> {
        let guard = self.shared_in_passing(page)?;
        guard.0.frame.touch();
        Ok(guard)
    }

    /// Latches `page`, shared, for a long scan: the visit does not help the page stay cached.
    #[inline]
    pub fn shared_in_passing(&self, page: PageId) -> Result<Shared<'_>, Stall> {
        self.reach_page(page, Resident::shared)
    }

    /// A hint that `page` is about to be latched or glimpsed.
    #[inline]
    pub fn expect(&self, page: PageId) {
        if let Some(resident) = self.pool.look_up(page) {
            prefetch(std::ptr::from_ref(resident.frame).cast(), 1);
            self.pool.warm(resident);
        }
    }

    /// Latches `page`, shared, if that needs no wait. It does not count as a visit.
    #[inline]
    pub fn peek(&self, page: PageId) -> Option<Shared<'_>> {
        self.pool.look_up(page)?.try_shared()
    }

    /// Latches `page` exclusively.
    #[inline]
    pub fn exclusive(&self, page: PageId) -> Result<Exclusive<'_>, Stall> {
        let guard = self.reach_page(page, Resident::exclusive)?;
        guard.0.frame.touch();
        Ok(guard)
    }

    /// Latches `page` exclusively if that needs no wait of any kind. Safe in any latch order.
    #[inline]
    pub fn try_exclusive(&self, page: PageId) -> Option<Exclusive<'_>> {
        self.pool.look_up(page)?.try_exclusive().inspect(|guard| guard.0.frame.touch())
    }

    /// Latches `page` exclusively, or gives `None` if somebody else has it pinned or bookmarked.
    pub fn cleanup(&self, page: PageId) -> Result<Option<Cleanup<'_>>, Stall> {
        let guard = self.exclusive(page)?;
        let own = self.own_pins.iter().filter(|pin| pin.0.id == guard.0.id).count();
        let alone = guard.0.frame.pins() == own && !guard.is_bookmarked();
        Ok(alone.then_some(Cleanup(guard)))
    }

    /// Reads optimistically. Take no latch inside `read`.
    #[inline]
    pub fn glance<T>(&self, read: impl FnOnce(&Glance<'_>) -> T) -> T {
        read(&Glance { pool: self.pool, _period: self.period.glance() })
    }

    /// Begins a logged change.
    #[inline]
    pub fn action(&self) -> Action<'_> {
        Action::new(self.pool)
    }

    /// Starts reading those of `pages` that are not resident, as far as frames can be spared.
    /// Returns how many of them it has dealt with. Call it with no latch held.
    pub fn read_ahead(&self, pages: impl IntoIterator<Item = PageId>, scope: Scope) -> usize {
        self.pool.read_ahead(pages, scope)
    }

    /// Gives the frame of a page that a long scan has passed straight back, if nobody else wants
    /// the page and frames are scarce. The scan thus cycles through a few frames of its own.
    pub fn leave_behind(&self, page: PageId) {
        self.pool.evict_if_scarce(page);
    }

    /// Keeps the links found in this step good until the operation ends, as a stall would.
    pub fn keep_links(&self) {
        self.keeps_links.set(true);
    }

    /// When the step began.
    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.period.epoch
    }

    /// Whether links found in a step that began at `epoch` are still good, with no ticket held.
    #[inline]
    pub fn links_survive_from(&self, epoch: Epoch) -> bool {
        // Not the step's own epoch: that was read before the step could be seen, and a page may
        // have been retired and freed in between.
        epoch == self.pool.grace.epoch()
    }

    /// Tells a test's probe that the caller is at `point`.
    #[inline]
    pub fn reach(&self, point: Point) {
        self.pool.disk.reach(point);
    }

    pub(crate) fn free_frame(&self) -> Option<FreeFrame<'p>> {
        let spare = self.spare_frames.borrow_mut().pop().map(|id| FreeFrame::adopt(self.pool, id));
        spare.or_else(|| self.pool.take_frame())
    }

    #[inline]
    fn reach_page<G>(
        &self,
        page: PageId,
        latch: impl FnOnce(Resident<'p>) -> Option<G>,
    ) -> Result<G, Stall> {
        let resident = self.pool.look_up(page).ok_or(Stall::Page(page))?;
        self.pool.warm(resident);
        let guard = latch(resident).ok_or(Stall::Page(page))?;
        self.period.count_hit();
        Ok(guard)
    }
}

impl Drop for Step<'_> {
    #[inline]
    fn drop(&mut self) {
        for id in self.spare_frames.get_mut().drain(..) {
            drop(FreeFrame::adopt(self.pool, id));
        }
    }
}
