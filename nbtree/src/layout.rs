//! The bytes of the three kinds of page.
//!
//! A node is its header, the prefix that all its keys share, an array of slots in key order, a gap,
//! and a heap of cells that grows down from the end. A cell is:
//!
//! ```text
//! key after the prefix | Blob of the key's tail, if long | row id, if any | payload length | payload
//! ```
//!
//! In a table's leaf the payload is the value, or for a long one a `Blob` and then the value's first
//! bytes. In an index's leaf it is the [posting list](crate::posting) of the rows after the first. In
//! an inner page it is the child's number, and the first slot has no key: it stands for minus infinity.
//! The high key is a cell like the others, with its whole key, and its slot in the header.

use rightlink_bufmgr::{Extent, PageHeader, PageId};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The longest key.
pub const MAX_KEY_LEN: usize = (64 << 10) + KEY_SLACK;
/// What the layer above may add to a user's key, in a tree of its own.
pub const KEY_SLACK: usize = 16;
/// The longest value.
pub const MAX_VALUE_LEN: usize = 1 << 30;

/// More levels than 2^31 pages can fill.
pub(crate) const MAX_LEVELS: usize = 32;

/// Values of [`PageHeader::kind`].
pub(crate) mod kind {
    pub(crate) const META: u8 = 1;
    pub(crate) const NODE: u8 = 2;
    pub(crate) const OVERFLOW: u8 = 3;
}

/// A page's height above the leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Level(pub(crate) u8);

impl Level {
    pub(crate) const LEAF: Self = Self(0);

    pub(crate) fn above(self) -> Self {
        Self(self.0 + 1)
    }

    pub(crate) fn below(self) -> Self {
        Self(self.0 - 1)
    }
}

/// The page that a tree is known by. It never moves.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Meta {
    pub(crate) page: PageHeader,
    pub(crate) roots: Roots,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Roots {
    /// The one page of the top level. A tree never gets lower.
    pub(crate) top: Root,
    /// Where descents start: the pages above it have one child each.
    pub(crate) fast: Root,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Root {
    pub(crate) page: U32,
    pub(crate) level: u8,
}

impl Roots {
    pub(crate) fn both(page: PageId, level: Level) -> Self {
        Self { top: Root::new(page, level), fast: Root::new(page, level) }
    }
}

impl Root {
    pub(crate) fn new(page: PageId, level: Level) -> Self {
        Self { page: page.get().into(), level: level.0 }
    }

    pub(crate) fn get(self) -> (PageId, Level) {
        (PageId::new(self.page.get()).expect("the meta page has been verified"), Level(self.level))
    }
}

impl Meta {
    pub(crate) fn of(page: &[u8]) -> &Self {
        Self::ref_from_prefix(page).expect("a page holds a meta page's fields").0
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct NodeHeader {
    pub(crate) page: PageHeader,
    pub(crate) links: Links,
    pub(crate) shape: Shape,
    /// Bytes from the lowest cell to the page's end.
    pub(crate) heap_len: U16,
    /// Bytes in the heap that no slot points to.
    pub(crate) dead_len: U16,
    /// Zero. It puts the slots on whole words.
    pub(crate) reserved: U32,
    /// Every key here is below it. Present exactly when there is a right sibling.
    pub(crate) high_key: Slot,
}

/// One word, so that an optimistic reader gets it in one load. Likewise `Shape` and `Slot`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Links {
    pub(crate) right: U32,
    pub(crate) left: U32,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Shape {
    pub(crate) count: U16,
    pub(crate) prefix_len: U16,
    pub(crate) level: u8,
    pub(crate) flags: u8,
    /// The sweep that was running when the page last split, or zero.
    pub(crate) cycle: U16,
}

impl Shape {
    /// The right sibling has no downlink yet.
    pub(crate) const INCOMPLETE_SPLIT: u8 = 1;
    /// The page has lost its downlink and its keys, and is still linked to its siblings.
    pub(crate) const HALF_DEAD: u8 = 2;
    /// Nothing links to the page. It waits for those who saw a link, and shows them the way right.
    pub(crate) const DELETED: u8 = 4;
    /// The pages to the right did not come from this one during [`cycle`](Self::cycle).
    pub(crate) const SPLIT_END: u8 = 8;
    /// Keys sort by the user's comparator, so there is no prefix, and heads mean nothing.
    pub(crate) const CUSTOM_ORDER: u8 = 16;
    /// The page is an index's: every leaf entry has a row id.
    pub(crate) const ROWS: u8 = 32;
    /// The flags that all pages of a tree share.
    pub(crate) const OF_TREE: u8 = Self::CUSTOM_ORDER | Self::ROWS;

    #[inline]
    pub(crate) fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// Whether the page's keys have passed to its right sibling.
    #[inline]
    pub(crate) fn is_dead(self) -> bool {
        self.has(Self::HALF_DEAD | Self::DELETED)
    }

    #[inline]
    pub(crate) fn count(self) -> usize {
        self.count.get().into()
    }

    #[inline]
    pub(crate) fn prefix_len(self) -> usize {
        self.prefix_len.get().into()
    }

    #[inline]
    pub(crate) fn level(self) -> Level {
        Level(self.level)
    }

    #[inline]
    pub(crate) fn has_incomplete_split(self) -> bool {
        self.has(Self::INCOMPLETE_SPLIT)
    }

    /// The index of the first slot that has a key.
    #[inline]
    pub(crate) fn first_keyed(self) -> usize {
        usize::from(self.level > 0)
    }

    /// Where slot `index` starts.
    #[inline]
    pub(crate) fn slot_offset(self, index: usize) -> usize {
        slots_offset(self.prefix_len()) + index * SLOT_LEN
    }
}

pub(crate) const HEADER_LEN: usize = size_of::<NodeHeader>();
pub(crate) const SLOT_LEN: usize = size_of::<Slot>();
pub(crate) const PAYLOAD_LEN_LEN: usize = size_of::<U16>();
pub(crate) const ROW_LEN: usize = size_of::<U64>();
const _: () = assert!(HEADER_LEN == 48 && SLOT_LEN == 8);
const _: () = assert!(size_of::<Links>() == 8 && size_of::<Shape>() == 8);
const _: () = assert!(size_of::<Meta>() == 26 && Blob::LEN == 8);

#[inline]
pub(crate) fn slots_offset(prefix_len: usize) -> usize {
    HEADER_LEN + prefix_len.next_multiple_of(SLOT_LEN)
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Slot {
    /// See [`head`]. Most comparisons are settled here, without a visit to the cell.
    pub(crate) head: U32,
    pub(crate) offset: U16,
    /// The length of the key in the cell, in the low twelve bits, and flags.
    pub(crate) key_len_and_flags: U16,
}

impl Slot {
    const KEY_LEN: u16 = 0x0fff;
    /// The key goes on in overflow pages.
    pub(crate) const LONG_KEY: u16 = 0x1000;
    /// The value goes on in overflow pages.
    pub(crate) const LONG_VALUE: u16 = 0x2000;
    /// A row id follows the key, and breaks ties.
    pub(crate) const ROW: u16 = 0x4000;
    /// A scan has learnt that all of the entry's rows are dead.
    pub(crate) const DEAD: u16 = 0x8000;

    #[inline]
    pub(crate) fn offset(self) -> usize {
        self.offset.get().into()
    }

    #[inline]
    pub(crate) fn key_len(self) -> usize {
        (self.key_len_and_flags.get() & Self::KEY_LEN).into()
    }

    #[inline]
    pub(crate) fn flags(self) -> u16 {
        self.key_len_and_flags.get() & !Self::KEY_LEN
    }

    #[inline]
    pub(crate) fn has(self, flags: u16) -> bool {
        self.flags() & flags != 0
    }

    /// Where the cell's row id is, or would be.
    #[inline]
    pub(crate) fn row_offset(self) -> usize {
        self.offset() + self.key_len() + if self.has(Self::LONG_KEY) { Blob::LEN } else { 0 }
    }

    /// Where the cell's payload length is.
    #[inline]
    pub(crate) fn payload_len_offset(self) -> usize {
        self.row_offset() + if self.has(Self::ROW) { ROW_LEN } else { 0 }
    }
}

/// A key's first four bytes, padded with zeros, as a number that sorts as they do.
#[inline]
pub(crate) fn head(key: &[u8]) -> u32 {
    match key.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => key
            .iter()
            .zip([24, 16, 8])
            .fold(0, |head, (byte, shift)| head | u32::from(*byte) << shift),
    }
}

/// Bytes in overflow pages with consecutive numbers. They never change.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct Blob {
    pub(crate) first: U32,
    pub(crate) len: U32,
}

impl Blob {
    pub(crate) const LEN: usize = size_of::<Self>();

    pub(crate) fn len(self) -> usize {
        self.len.get() as usize
    }

    /// `None` only for bytes that have not been verified.
    pub(crate) fn try_extent(self, limits: Limits) -> Option<Extent> {
        Extent::new(PageId::new(self.first.get())?, limits.overflow_pages(self.len()))
    }

    pub(crate) fn extent(self, limits: Limits) -> Extent {
        self.try_extent(limits).expect("the page that holds a blob has been verified")
    }
}

/// The sizes that follow from the page size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) page: usize,
}

impl Limits {
    /// How much of a key is kept in the page. Exactly this much of a longer key is.
    #[inline]
    pub(crate) fn inline_key(self) -> usize {
        (self.page / 8).min(2048)
    }

    /// The longest cell. Any two fit in a page beside any high key, so a split always helps.
    #[inline]
    pub(crate) fn cell(self) -> usize {
        let high_key = self.inline_key() + Blob::LEN + ROW_LEN + PAYLOAD_LEN_LEN;
        (self.page - HEADER_LEN - SLOT_LEN - high_key) / 2 - SLOT_LEN
    }

    /// The longest posting list. Every change to one costs time in proportion.
    pub(crate) fn posting(self) -> usize {
        self.inline_key()
    }

    /// A way of making room that gains less is not worth a record: it would soon be needed again.
    pub(crate) fn worthwhile_gain(self) -> usize {
        self.page / 32
    }

    /// The bytes in one overflow page.
    pub(crate) fn overflow(self) -> usize {
        self.page - size_of::<PageHeader>()
    }

    pub(crate) fn overflow_pages(self, len: usize) -> u32 {
        len.div_ceil(self.overflow()) as u32
    }
}
