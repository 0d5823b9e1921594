//! Page numbers, page sizes, and the header that every page starts with.

use std::fmt;
use std::num::NonZeroU32;

use rightlink_wal::Lsn;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A page's number. It says nothing of where the page lies in the file. Zero is stored for "none".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(NonZeroU32);

impl PageId {
    /// The first page that a new database allocates.
    pub const FIRST: Self = Self(NonZeroU32::MIN);
    /// The highest page number. The top bit is kept for a flag in the page map.
    pub const MAX: u32 = (1 << 31) - 1;

    /// The page with a stored number, if that names one.
    #[inline]
    pub fn new(number: u32) -> Option<Self> {
        NonZeroU32::new(number).filter(|_| number <= Self::MAX).map(Self)
    }

    /// The number as stored.
    #[inline]
    pub fn get(self) -> u32 {
        self.0.get()
    }

    /// The page with the next number.
    pub fn next(self) -> Option<Self> {
        Self::new(self.get() + 1)
    }

    /// The stored form of a link that may be absent.
    pub fn encode(page: Option<Self>) -> U32 {
        page.map_or(0, Self::get).into()
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.get() as usize
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One or more pages with consecutive numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Extent {
    first: PageId,
    len: u32,
}

impl Extent {
    /// `len` pages from `first`, if they all have numbers.
    pub fn new(first: PageId, len: u32) -> Option<Self> {
        PageId::new(first.get().checked_add(len.checked_sub(1)?)?).map(|_| Self { first, len })
    }

    /// The first page.
    pub fn first(self) -> PageId {
        self.first
    }

    /// How many pages there are.
    pub fn count(self) -> u32 {
        self.len
    }

    /// The page at `index`, counted from zero.
    pub fn page(self, index: u32) -> Option<PageId> {
        (index < self.len).then(|| PageId(self.first.0.saturating_add(index)))
    }

    /// The pages in order.
    pub fn pages(self) -> impl Iterator<Item = PageId> + Clone {
        (0..self.len).filter_map(move |index| self.page(index))
    }

    /// Whether `page` is one of them.
    pub fn contains(self, page: PageId) -> bool {
        page.get().wrapping_sub(self.first.get()) < self.len
    }

    /// The number after the last page's.
    pub(crate) fn end(self) -> u32 {
        self.first.get() + self.len
    }
}

impl From<PageId> for Extent {
    fn from(first: PageId) -> Self {
        Self { first, len: 1 }
    }
}

/// The tree that a page belongs to, named by that tree's meta page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(pub PageId);

/// The size of a database's pages, fixed when it is created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum PageSize {
    /// 4 KiB: the least I/O for a point read.
    #[default]
    KiB4,
    /// 8 KiB.
    KiB8,
    /// 16 KiB.
    KiB16,
    /// 32 KiB.
    KiB32,
    /// 64 KiB.
    KiB64,
}

impl PageSize {
    /// The size in bytes.
    #[inline]
    pub const fn bytes(self) -> usize {
        4096 << self as usize
    }

    /// The page size of that many bytes, if there is one.
    pub fn from_bytes(bytes: usize) -> Option<Self> {
        let all = [Self::KiB4, Self::KiB8, Self::KiB16, Self::KiB32, Self::KiB64];
        all.into_iter().find(|size| size.bytes() == bytes)
    }
}

/// The start of every page. The checksum is not here but in the page map.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PageHeader {
    lsn: U64,
    page: U32,
    /// What the rest of the page holds. The trees assign the numbers.
    pub kind: u8,
    /// [`OPTIMISTIC`](Self::OPTIMISTIC), or zero.
    pub flags: u8,
    /// How many of its tree's entries the page holds. The page map keeps a copy, so that a tree can
    /// be counted without being read.
    pub entries: U16,
}
const _: () = assert!(size_of::<PageHeader>() == 16);

impl PageHeader {
    /// The page may be read without a latch. Once set, it stays set until the page is freed.
    pub const OPTIMISTIC: u8 = 1;

    /// The header of `page`.
    #[inline]
    pub fn of(page: &[u8]) -> &Self {
        Self::ref_from_prefix(page).expect("a page is longer than its header").0
    }

    /// The header of `page`, to be changed.
    #[inline]
    pub fn of_mut(page: &mut [u8]) -> &mut Self {
        Self::mut_from_prefix(page).expect("a page is longer than its header").0
    }

    /// Empties `bytes` and marks them as page `page`.
    pub fn reset(bytes: &mut [u8], page: PageId) {
        bytes.fill(0);
        Self::of_mut(bytes).page = page.get().into();
    }

    /// The LSN of the last record that changed the page.
    #[inline]
    pub fn lsn(&self) -> Lsn {
        Lsn(self.lsn.get())
    }

    /// The number that the page was allocated under.
    pub fn page(&self) -> Option<PageId> {
        PageId::new(self.page.get())
    }

    pub(crate) fn stamp(&mut self, lsn: Lsn) {
        self.lsn = lsn.0.into();
    }

    pub(crate) fn is_optimistic(&self) -> bool {
        self.flags & Self::OPTIMISTIC != 0
    }
}

/// What is wrong with a page or with a change to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

/// What the buffer manager needs to know about the pages above it. No function panics on any
/// input, or calls user code.
#[derive(Clone, Copy, Debug)]
pub struct PageFormat {
    /// Applies an encoded change to a verified or freshly reset page, and leaves a page that would
    /// verify. Used alike for the first time and for redo. The page already bears the change's LSN.
    pub apply: fn(page: &mut [u8], change: &[u8]) -> Result<(), Malformed>,
    /// Checks a page that was read, so that later code may trust its offsets.
    pub verify: fn(page: &[u8]) -> Result<(), Malformed>,
    /// The page that is most often read right after a verified one. They are stored side by side
    /// where that is possible.
    pub successor: fn(page: &[u8]) -> Option<PageId>,
}
