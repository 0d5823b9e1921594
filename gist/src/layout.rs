//! The bytes of a page.
//!
//! A header is followed by the entries, packed and in no order. Every search reads all of a page's
//! entries, so there is no slot array.
//!
//! | Part of an entry | Bytes |
//! |---|---|
//! | the key's length, unless the header gives one for all | 2 |
//! | a key on a leaf, a bound on an inner page | up to [`MAX_KEY_LEN`] |
//! | a row on a leaf, a child on an inner page | 8 or 4 |

use std::mem::offset_of;

use rightlink_bufmgr::{Glimpse, Lsn, Malformed, PageHeader, PageId, PageSize};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Encode, PAGE_KIND};

/// The longest encoding of a key or of a bound, in bytes.
pub const MAX_KEY_LEN: usize = 1000;

/// The most pages that one split makes out of one.
pub(crate) const MAX_PIECES: usize = 4;

pub(crate) const HEADER_LEN: usize = size_of::<Header>();
const _: () = assert!(HEADER_LEN == 40);

const MAX_ENTRY_LEN: usize = size_of::<u16>() + MAX_KEY_LEN + size_of::<u64>();

// A new root has room for a downlink to every piece.
const _: () = assert!(HEADER_LEN + MAX_PIECES * MAX_ENTRY_LEN <= PageSize::KiB4.bytes());

/// A page's height above the leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Level(pub(crate) u8);

impl Level {
    pub(crate) const LEAF: Self = Self(0);
    /// Every split leaves two entries on each side, so no tree gets this far.
    pub(crate) const MAX: Self = Self(100);

    pub(crate) fn above(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    pub(crate) fn below(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// Where a page is in its life. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Whole = 0,
    /// It has split, and its right sibling has no downlink yet.
    FollowRight = 1,
    /// The tree no longer links to it. It never changes again, and older searches may still read it.
    Deleted = 2,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) page: PageHeader,
    pub(crate) fields: Fields,
}

/// The GiST's own part of the header.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Fields {
    /// The node sequence number: the LSN at which the right sibling got its downlink.
    pub(crate) nsn: U64,
    /// It means something only while the page is flagged, or to those who saw the parent before `nsn`.
    pub(crate) right: U32,
    /// Counts the changes that took entries away. While it stands, entries keep their positions.
    pub(crate) shuffles: U32,
    pub(crate) count: U16,
    /// The bytes that the entries take.
    pub(crate) used: U16,
    pub(crate) width: Width,
    pub(crate) level: u8,
    pub(crate) state: u8,
}

impl Fields {
    /// What the page adds to the count of its tree's entries.
    pub(crate) fn live_entries(&self) -> U16 {
        let counts = Level(self.level) == Level::LEAF && self.state != State::Deleted as u8;
        if counts { self.count } else { U16::ZERO }
    }
}

/// The length that all the keys of a page have, if they have one.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub(crate) struct Width(U16);

impl Width {
    pub(crate) const VARYING: Self = Self(U16::MAX_VALUE);

    /// A length beyond the limit counts as varying, and every such key is then refused.
    #[inline]
    pub(crate) fn of<E: Encode>() -> Self {
        let fixed = E::LEN.filter(|len| *len <= MAX_KEY_LEN);
        fixed.map_or(Self::VARYING, |len| Self((len as u16).into()))
    }

    #[inline]
    pub(crate) fn fixed(self) -> Option<usize> {
        (self != Self::VARYING).then_some(self.0.get().into())
    }
}

/// One entry, where it lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'a> {
    /// All of it.
    pub(crate) bytes: &'a [u8],
    pub(crate) key: &'a [u8],
}

impl Entry<'_> {
    /// For an entry of a leaf.
    #[inline]
    pub(crate) fn row(self) -> u64 {
        u64::from_le_bytes(*self.bytes.last_chunk().expect("it ends in a row"))
    }

    /// For an entry of a verified inner page.
    #[inline]
    pub(crate) fn child(self) -> PageId {
        self.stored_child().expect("the page was verified")
    }

    #[inline]
    fn stored_child(self) -> Option<PageId> {
        PageId::new(u32::from_le_bytes(*self.bytes.last_chunk()?))
    }
}

/// Packed entries. The iterator ends early at one that is cut short.
#[derive(Clone, Debug)]
pub(crate) struct Entries<'a> {
    rest: &'a [u8],
    width: Width,
    value_len: usize,
}

impl<'a> Entries<'a> {
    /// With constant arguments, a loop over the result has a constant stride.
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], width: Width, level: Level) -> Self {
        let value_len = if level == Level::LEAF { size_of::<u64>() } else { size_of::<u32>() };
        Self { rest: bytes, width, value_len }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The entry that starts `offset` bytes further on.
    #[inline(always)]
    pub(crate) fn at(&self, offset: usize) -> Entry<'a> {
        Self { rest: &self.rest[offset..], ..*self }.next().expect("an entry starts there")
    }

    /// Counts the entries, if they are all well formed.
    pub(crate) fn verify(mut self) -> Result<usize, Malformed> {
        let (mut count, inner) = (0, self.value_len == size_of::<u32>());
        for entry in &mut self {
            if entry.key.len() > MAX_KEY_LEN {
                return Err(Malformed("a key is too long"));
            }
            if inner && entry.stored_child().is_none() {
                return Err(Malformed("a downlink names no page"));
            }
            count += 1;
        }
        if self.rest.is_empty() { Ok(count) } else { Err(Malformed("an entry is cut short")) }
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (start, len) = match self.width.fixed() {
            Some(len) => (0, len),
            None => (size_of::<u16>(), u16::from_le_bytes(*self.rest.first_chunk()?).into()),
        };
        let (bytes, rest) = self.rest.split_at_checked(start + len + self.value_len)?;
        self.rest = rest;
        Some(Entry { bytes, key: &bytes[start..][..len] })
    }
}

/// A verified page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node<'a> {
    header: &'a Header,
    /// All that follows the header.
    space: &'a [u8],
}

impl<'a> Node<'a> {
    #[inline]
    pub(crate) fn new(page: &'a [u8]) -> Self {
        let (header, space) = Header::ref_from_prefix(page).expect("a page holds a header");
        Self { header, space }
    }

    #[inline]
    pub(crate) fn fields(self) -> &'a Fields {
        &self.header.fields
    }

    #[inline]
    pub(crate) fn page(self) -> PageId {
        self.header.page.page().expect("a page bears its number")
    }

    #[inline]
    pub(crate) fn lsn(self) -> Lsn {
        self.header.page.lsn()
    }

    #[inline]
    pub(crate) fn nsn(self) -> Lsn {
        Lsn(self.fields().nsn.get())
    }

    #[inline]
    pub(crate) fn level(self) -> Level {
        Level(self.fields().level)
    }

    #[inline]
    pub(crate) fn is_leaf(self) -> bool {
        self.level() == Level::LEAF
    }

    #[inline]
    pub(crate) fn is(self, state: State) -> bool {
        self.fields().state == state as u8
    }

    #[inline]
    pub(crate) fn count(self) -> usize {
        self.fields().count.get().into()
    }

    pub(crate) fn right(self) -> Option<PageId> {
        PageId::new(self.fields().right.get())
    }

    /// The sibling that holds entries which were here when the parent was read at `parent_lsn`.
    #[inline]
    pub(crate) fn split_since(self, parent_lsn: Lsn) -> Option<PageId> {
        (self.is(State::FollowRight) || parent_lsn < self.nsn()).then(|| self.right())?
    }

    /// The bytes that entries may take.
    #[inline]
    pub(crate) fn capacity(self) -> usize {
        self.space.len()
    }

    /// The packed entries.
    #[inline]
    pub(crate) fn body(self) -> &'a [u8] {
        &self.space[..self.fields().used.get().into()]
    }

    #[inline]
    pub(crate) fn entries(self) -> Entries<'a> {
        Entries::new(self.body(), self.fields().width, self.level())
    }

    /// The downlink to `child`, and its position.
    pub(crate) fn downlink(self, child: PageId) -> Option<(usize, Entry<'a>)> {
        self.entries().enumerate().find(|(_, entry)| entry.child() == child)
    }
}

/// How many bytes of a page are in use. Any number, if the page is being changed.
#[inline]
pub(crate) fn used_len(page: &Glimpse<'_>) -> usize {
    let [low, high, ..] = page.bytes_at(offset_of!(Header, fields) + offset_of!(Fields, used));
    HEADER_LEN + usize::from(u16::from_le_bytes([low, high]))
}

pub(crate) fn verify(page: &[u8]) -> Result<(), Malformed> {
    let require = |holds: bool, problem| holds.then_some(()).ok_or(Malformed(problem));
    require(page.len() >= HEADER_LEN, "it is shorter than its header")?;
    let node = Node::new(page);
    let (common, fields) = (node.header.page, node.fields());
    require(
        common.kind == PAGE_KIND && common.flags & !PageHeader::OPTIMISTIC == 0,
        "it is not a page of a GiST",
    )?;
    require(node.level() <= Level::MAX, "its level is impossible")?;
    require(fields.state <= State::Deleted as u8, "its state is unknown")?;
    require(node.nsn() <= node.lsn(), "its NSN is later than its last change")?;
    let needs_sibling = node.is(State::FollowRight) || node.nsn() > Lsn::ZERO;
    require(!needs_sibling || node.right().is_some(), "it has split, but has no right-link")?;
    require(usize::from(fields.used.get()) <= node.capacity(), "its entries overrun it")?;
    require(node.entries().verify()? == node.count(), "it miscounts its entries")?;
    require(common.entries == fields.live_entries(), "its two counts of entries disagree")?;
    require(node.is_leaf() || node.count() > 0, "it is an inner page without children")
}
