//! The page map: for each page number, its owner and where its latest image lies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rightlink_aio::sync::{AtomicU16, AtomicU32, AtomicU64, Mutex};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::numbers::Numbers;
use crate::paged_array::PagedArray;
use crate::record::{Linkage, Move};
use crate::retention::Wanted;
use crate::slots::Slots;
use crate::{Extent, Owner, PageId, PageSize, Slot};

/// Where an image lies, and what it must add up to. Keeping the checksum apart from the image
/// catches writes that the device lost or put elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// Its place in the data file.
    pub slot: Slot,
    /// CRC-32C of the whole image.
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct StoredLocation {
    /// One more than the slot's number, or zero for none.
    slot: U32,
    checksum: U32,
}

impl StoredLocation {
    pub(crate) fn get(self) -> Option<Location> {
        Some(Location {
            slot: Slot(self.slot.get().checked_sub(1)?),
            checksum: self.checksum.get(),
        })
    }
}

impl From<Option<Location>> for StoredLocation {
    fn from(location: Option<Location>) -> Self {
        location.map_or_else(Self::default, |Location { slot, checksum }| Self {
            slot: (slot.0 + 1).into(),
            checksum: checksum.into(),
        })
    }
}

/// A page's entry, as a checkpoint saves it.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct StoredEntry {
    pub(crate) location: StoredLocation,
    /// The owner's number, with `LOOSE` added for a loose page. Zero for a free one.
    owner: U32,
    /// See [`PageHeader::entries`](crate::PageHeader::entries).
    entries: U16,
}

impl StoredEntry {
    pub(crate) fn adopt(&mut self, moved: Move) {
        (self.location, self.entries) = (Some(moved.location).into(), moved.entries.into());
    }
}

const LOOSE: u32 = PageId::MAX + 1;

/// Entries are read without a lock, and changed only with `&mut MapState` in hand. Owners and counts
/// are `Relaxed`: they publish nothing else, and that lock or the page's latch orders them.
pub(crate) struct PageMap {
    locations: PagedArray<AtomicU64>,
    owners: PagedArray<AtomicU32>,
    /// Of the stored images.
    entries: PagedArray<AtomicU16>,
    /// How many entries one page of the saved map holds.
    pub(crate) entries_per_chunk: u32,
    pub(crate) state: Mutex<MapState>,
}

/// A change to the map and the log record that describes it are made under one hold of this lock,
/// so a checkpoint's copy has every change that precedes its redo point.
#[derive(Debug)]
pub(crate) struct MapState {
    /// No page from this number on has an entry.
    pub(crate) end: u32,
    pub(crate) numbers: Numbers,
    pub(crate) slots: Slots,
    /// The pages of the saved map that no longer match.
    pub(crate) changed_chunks: BTreeSet<u32>,
    /// Images written since the last sync of the data file began.
    pub(crate) unsynced: BTreeMap<PageId, Move>,
    /// Images that the sync in progress covers, until they are logged.
    pub(crate) syncing: BTreeMap<PageId, Move>,
    /// Slots that the durable map or log may still name. Free once the next moves are durable.
    pub(crate) retired: Vec<Slot>,
    pub(crate) wanted: Wanted,
    /// A task is lengthening the data file ahead of need, or the last one could not.
    pub(crate) growing: bool,
}

impl PageMap {
    pub(crate) fn new(page_size: PageSize) -> Self {
        Self {
            locations: PagedArray::new(),
            owners: PagedArray::new(),
            entries: PagedArray::new(),
            entries_per_chunk: (page_size.bytes() / size_of::<StoredEntry>()) as u32,
            state: Mutex::new(MapState {
                end: 0,
                numbers: Numbers::new(std::iter::empty()),
                slots: Slots::default(),
                changed_chunks: BTreeSet::new(),
                unsynced: BTreeMap::new(),
                syncing: BTreeMap::new(),
                retired: Vec::new(),
                wanted: Wanted::default(),
                growing: false,
            }),
        }
    }

    pub(crate) fn location(&self, page: PageId) -> Option<Location> {
        // Pairs with the store in `set_image`.
        let stored: StoredLocation = zerocopy::transmute!(self.locations.get(page)?.load(Acquire));
        stored.get()
    }

    /// `None` for a free page.
    pub(crate) fn owner(&self, page: PageId) -> Option<(Owner, Linkage)> {
        let stored = self.owners.get(page)?.load(Relaxed);
        let linkage = if stored & LOOSE == 0 { Linkage::Linked } else { Linkage::Loose };
        Some((Owner(PageId::new(stored & !LOOSE)?), linkage))
    }

    /// The allocated pages below `end`, in order.
    pub(crate) fn allocated(&self, end: u32) -> impl Iterator<Item = (PageId, Owner, Linkage)> {
        (1..end).filter_map(|number| {
            let page = PageId::new(number)?;
            self.owner(page).map(|(owner, linkage)| (page, owner, linkage))
        })
    }

    /// The entries in the stored image of `page`.
    pub(crate) fn entries(&self, page: PageId) -> u16 {
        self.entries.get(page).map_or(0, |entries| entries.load(Relaxed))
    }

    /// Gives a page its new image. Returns the location that it had.
    pub(crate) fn adopt(&self, state: &mut MapState, moved: Move) -> Option<Location> {
        self.set_image(state, moved.page, Some(moved.location), moved.entries)
    }

    /// Leaves a page without an image. Returns the location that it had.
    pub(crate) fn forget_image(&self, state: &mut MapState, page: PageId) -> Option<Location> {
        self.set_image(state, page, None, 0)
    }

    /// Leaves a page without an image, and keeps the count of the entries that are lost with it.
    pub(crate) fn lose_image(&self, state: &mut MapState, page: PageId) {
        self.set_image(state, page, None, self.entries(page));
    }

    fn set_image(
        &self,
        state: &mut MapState,
        page: PageId,
        location: Option<Location>,
        entries: u16,
    ) -> Option<Location> {
        self.entries.entry(page).store(entries, Relaxed);
        let before = self.location(page);
        // Pairs with the load in `location`.
        self.locations
            .entry(page)
            .store(zerocopy::transmute!(StoredLocation::from(location)), Release);
        self.note_change(state, page);
        before
    }

    pub(crate) fn set_owner(
        &self,
        state: &mut MapState,
        page: PageId,
        owner: Option<(Owner, Linkage)>,
    ) {
        let stored = owner.map_or(0, |(owner, linkage)| {
            owner.0.get() | if linkage == Linkage::Loose { LOOSE } else { 0 }
        });
        self.owners.entry(page).store(stored, Relaxed);
        self.note_change(state, page);
    }

    pub(crate) fn relink(&self, state: &mut MapState, extent: Extent, linkage: Linkage) {
        for page in extent.pages() {
            if let Some((owner, _)) = self.owner(page) {
                self.set_owner(state, page, Some((owner, linkage)));
            }
        }
    }

    /// Fills `image` with one page of the saved map.
    pub(crate) fn save_chunk(&self, state: &mut MapState, chunk: u32, image: &mut [u8]) {
        state.changed_chunks.remove(&chunk);
        let places = image.chunks_exact_mut(size_of::<StoredEntry>());
        for (number, place) in (chunk * self.entries_per_chunk..).zip(places) {
            place.copy_from_slice(self.stored_entry(number).as_bytes());
        }
    }

    /// Its fields agree only if the caller holds the lock.
    pub(crate) fn stored_entry(&self, number: u32) -> StoredEntry {
        PageId::new(number).map_or_else(StoredEntry::default, |page| StoredEntry {
            location: self.location(page).into(),
            entries: self.entries(page).into(),
            owner: self.owners.get(page).map_or(0, |owner| owner.load(Relaxed)).into(),
        })
    }

    /// The reverse of `save_chunk`, for the pages below `end`.
    pub(crate) fn load_chunk(&self, chunk: u32, image: &[u8], end: u32) {
        let entries = <[StoredEntry]>::ref_from_prefix(image).expect("entries are unaligned").0;
        for (number, entry) in (chunk * self.entries_per_chunk..end).zip(entries) {
            if let Some(page) = PageId::new(number).filter(|_| entry.owner.get() & !LOOSE != 0) {
                self.locations.entry(page).store(zerocopy::transmute!(entry.location), Relaxed);
                self.owners.entry(page).store(entry.owner.get(), Relaxed);
                self.entries.entry(page).store(entry.entries.get(), Relaxed);
            }
        }
    }

    fn note_change(&self, state: &mut MapState, page: PageId) {
        state.end = state.end.max(page.get() + 1);
        state.changed_chunks.insert(page.get() / self.entries_per_chunk);
    }
}
