//! Allocating pages: a number, room in the data file and a frame for each.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

use rightlink_aio::sync::AtomicBool;
use smallvec::SmallVec;

use crate::clock::FreeFrame;
use crate::garbage::Garbage;
use crate::record::Linkage;
use crate::{Extent, Owner, PageId, Pool, Stall, Step};

/// A page number and a frame, ready for [`Action::create`](crate::Action::create).
#[derive(Debug)]
pub struct Fresh<'s> {
    pub(crate) page: PageId,
    pub(crate) frame: FreeFrame<'s>,
    pub(crate) linkage: Linkage,
    /// Absent if the number belongs to a [`Loose`] extent.
    pub(crate) number: Option<Reserved<'s>>,
}

impl Fresh<'_> {
    /// The number that the page will have.
    pub fn page(&self) -> PageId {
        self.page
    }
}

/// A number that goes back unless its page is created.
#[derive(Debug)]
pub(crate) struct Reserved<'p>(&'p Pool, PageId);

impl Reserved<'_> {
    pub(crate) fn keep(self) {
        let _ = ManuallyDrop::new(self);
    }
}

impl Drop for Reserved<'_> {
    fn drop(&mut self) {
        self.0.map.state.lock().numbers.release(self.1.into());
    }
}

/// Consecutive pages that are filled over many steps and then linked into a tree by one action.
/// If that never happens they are freed, when this is dropped or else by recovery.
#[derive(Debug)]
pub struct Loose<'p> {
    pool: &'p Pool,
    extent: Extent,
    /// Only its owner touches it; it is atomic so that futures which borrow it are `Send`.
    pub(crate) linked: AtomicBool,
}

impl Loose<'_> {
    /// The pages' numbers.
    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// Gives back the numbers from index `count` on, whose pages have not been created.
    pub fn truncate(&mut self, count: NonZeroU32) {
        let (extent, count) = (self.extent, count.get());
        let rest = extent.page(count).and_then(|first| Extent::new(first, extent.count() - count));
        if let Some((kept, rest)) = Extent::new(extent.first(), count).zip(rest) {
            self.extent = kept;
            self.pool.map.state.lock().numbers.release(rest);
        }
    }

    /// Whether an action has linked them.
    pub fn is_linked(&self) -> bool {
        self.linked.load(Relaxed)
    }
}

impl Drop for Loose<'_> {
    fn drop(&mut self) {
        if !self.is_linked() {
            self.pool.retire(Garbage::Pages(self.extent));
        }
    }
}

impl Step<'_> {
    /// Prepares `N` new pages, with consecutive numbers. `N` is small.
    pub fn allocate<const N: usize>(&self) -> Result<[Fresh<'_>; N], Stall> {
        let mut fresh = self.allocate_several(N)?.into_iter();
        Ok(std::array::from_fn(|_| fresh.next().expect("there are N")))
    }

    /// Like [`allocate`](Self::allocate), for a small `count` that is not known in advance.
    pub fn allocate_several(&self, count: usize) -> Result<SmallVec<[Fresh<'_>; 2]>, Stall> {
        let numbers =
            self.pool.take_numbers(count as u32)?.pages().map(|page| Reserved(self.pool, page));
        let mut fresh = SmallVec::new();
        for number in numbers.collect::<SmallVec<[_; 2]>>() {
            let frame = self.free_frame().ok_or(Stall::Frames(count))?;
            fresh.push(Fresh {
                page: number.1,
                frame,
                linkage: Linkage::Linked,
                number: Some(number),
            });
        }
        Ok(fresh)
    }

    /// Prepares the page at `index` in `loose`.
    pub fn allocate_in(&self, loose: &Loose<'_>, index: u32) -> Result<Fresh<'_>, Stall> {
        let page = loose.extent.page(index).expect("the index is inside the extent");
        let frame = self.free_frame().ok_or(Stall::Frames(1))?;
        Ok(Fresh { page, frame, linkage: Linkage::Loose, number: None })
    }
}

impl Pool {
    /// Sets aside numbers and disk space for `count` pages.
    pub fn reserve(&self, count: u32) -> Result<Loose<'_>, Stall> {
        Ok(Loose { pool: self, extent: self.take_numbers(count)?, linked: AtomicBool::new(false) })
    }

    /// The owner of `page`, or `None` if it is free.
    pub fn owner(&self, page: PageId) -> Option<Owner> {
        self.map.owner(page).map(|(owner, _)| owner)
    }

    /// Whether the map has all of `extent` as linked pages of `owner`.
    pub fn is_linked(&self, extent: Extent, owner: Owner) -> bool {
        extent.pages().all(|page| self.map.owner(page) == Some((owner, Linkage::Linked)))
    }

    /// No page has a number as high as this.
    pub fn page_bound(&self) -> u32 {
        self.map.state.lock().end
    }

    /// How many pages each tree has.
    pub fn pages_by_owner(&self) -> BTreeMap<Owner, u64> {
        let mut counts = BTreeMap::new();
        for (_, owner, _) in self.map.allocated(self.page_bound()) {
            *counts.entry(owner).or_default() += 1;
        }
        counts
    }

    /// Every tree that has pages.
    pub fn owners(&self) -> Vec<Owner> {
        let is_meta = |(page, owner, _): (_, Owner, _)| (owner.0 == page).then_some(owner);
        self.map.allocated(self.page_bound()).filter_map(is_meta).collect()
    }
}
