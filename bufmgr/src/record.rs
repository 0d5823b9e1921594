//! The kinds of log record that the buffer manager writes.
//!
//! An [`ACTION`] is a list of [`Part`]s that take effect together. A [`MOVES`] record is a list of
//! [`Move`]s.

use rightlink_wal::{Lsn, RecordKind};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::map::StoredLocation;
use crate::{Extent, Location, Malformed, Owner, PageHeader, PageId, Slot};

/// Changes to pages and to their allocation.
pub const ACTION: RecordKind = RecordKind(1);
/// Page images that have reached the disk.
pub const MOVES: RecordKind = RecordKind(2);
/// In a backup: what were moves in the original's data file. Only the LSNs that they take up matter.
pub const STRUCK_MOVES: RecordKind = RecordKind(0x102);

/// Whether a tree links to a page. Recovery frees the pages that are loose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Linkage {
    /// The page is part of its tree.
    Linked,
    /// It is not yet, or no longer.
    Loose,
}

/// One part of an action. A page has at most one change in a record, and it replays from that page
/// alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// Applies a change to a page.
    Change(PageId, &'a [u8]),
    /// Allocates a page, and applies a change to it when it is empty.
    Create(PageId, Owner, Linkage, &'a [u8]),
    /// Marks pages as linked or loose.
    Relink(Extent, Linkage),
    /// Frees pages.
    Free(Extent),
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PartHeader {
    page: U32,
    /// The kind in the low byte, and the change's length above it. Every kind but `CHANGE` is
    /// followed by a `U32`, an owner or a count of pages, and then the change.
    kind_and_length: U32,
}
const _: () = assert!(size_of::<PartHeader>() == 8);

const CHANGE: u8 = 1;
const CREATE_LINKED: u8 = 2;
const CREATE_LOOSE: u8 = 3;
const LINK: u8 = 4;
const UNLINK: u8 = 5;
const FREE: u8 = 6;

impl<'a> Part<'a> {
    /// Appends the part, with whatever `more` adds to the end of its change.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        let (kind, page, argument, change) = match self {
            Self::Change(page, change) => (CHANGE, page, None, change),
            Self::Create(page, owner, linkage, change) => {
                let kind = if linkage == Linkage::Linked { CREATE_LINKED } else { CREATE_LOOSE };
                (kind, page, Some(owner.0.get()), change)
            }
            Self::Relink(extent, linkage) => {
                let kind = if linkage == Linkage::Linked { LINK } else { UNLINK };
                (kind, extent.first(), Some(extent.count()), &[][..])
            }
            Self::Free(extent) => (FREE, extent.first(), Some(extent.count()), &[][..]),
        };
        let header_at = out.len();
        out.extend_from_slice(&[0; size_of::<PartHeader>()]);
        out.extend(argument.into_iter().flat_map(u32::to_le_bytes));
        let change_at = out.len();
        out.extend_from_slice(change);
        more(out);
        let kind_and_length = (((out.len() - change_at) as u32) << 8 | u32::from(kind)).into();
        let header = PartHeader { page: page.get().into(), kind_and_length };
        out[header_at..][..size_of::<PartHeader>()].copy_from_slice(header.as_bytes());
    }

    /// The parts of an action, ending at the first that is malformed.
    #[inline]
    pub fn all_in(mut body: &'a [u8]) -> impl Iterator<Item = Result<Self, Malformed>> {
        std::iter::from_fn(move || {
            if body.is_empty() {
                return None;
            }
            let first = Self::split_first(body);
            body = first.map_or(&[], |(_, rest)| rest);
            Some(first.map(|(part, _)| part).ok_or(Malformed("a part of the record is malformed")))
        })
    }

    #[inline]
    fn split_first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (header, rest) = PartHeader::ref_from_prefix(bytes).ok()?;
        let page = PageId::new(header.page.get())?;
        let (kind, length) =
            (header.kind_and_length.get() as u8, header.kind_and_length.get() >> 8);
        let (argument, rest) = match kind {
            CHANGE => (U32::ZERO, rest),
            _ => U32::read_from_prefix(rest).ok()?,
        };
        let (change, rest) = rest.split_at_checked(length as usize)?;
        let owner = || PageId::new(argument.get()).map(Owner);
        let extent = || Extent::new(page, argument.get()).filter(|_| change.is_empty());
        let part = match kind {
            CHANGE => Self::Change(page, change),
            CREATE_LINKED => Self::Create(page, owner()?, Linkage::Linked, change),
            CREATE_LOOSE => Self::Create(page, owner()?, Linkage::Loose, change),
            LINK => Self::Relink(extent()?, Linkage::Linked),
            UNLINK => Self::Relink(extent()?, Linkage::Loose),
            FREE => Self::Free(extent()?),
            _ => return None,
        };
        Some((part, rest))
    }
}

/// A page has a new image, which was durable before this was logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// The page.
    pub page: PageId,
    /// Where the image is.
    pub location: Location,
    /// The image's LSN. It lets recovery skip the page without reading it.
    pub image: Lsn,
    /// See [`PageHeader::entries`](crate::PageHeader::entries).
    pub entries: u16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredMove {
    page: U32,
    location: StoredLocation,
    image: U64,
    entries: U16,
}
const _: () = assert!(size_of::<StoredMove>() == 22);

impl Move {
    /// The bytes that one takes in a record.
    pub const SIZE: usize = size_of::<StoredMove>();

    /// For an image of `page` that goes to `slot`.
    pub(crate) fn of(page: PageId, slot: Slot, image: &[u8]) -> Self {
        let (header, location) =
            (PageHeader::of(image), Location { slot, checksum: crc32c::crc32c(image) });
        Self { page, location, image: header.lsn(), entries: header.entries.get() }
    }

    /// Appends the move.
    pub fn encode(self, out: &mut Vec<u8>) {
        let (page, image) = (self.page.get().into(), self.image.0.into());
        out.extend_from_slice(
            StoredMove {
                page,
                location: Some(self.location).into(),
                image,
                entries: self.entries.into(),
            }
            .as_bytes(),
        );
    }

    /// The moves in a record.
    pub fn all_in(body: &[u8]) -> impl Iterator<Item = Result<Self, Malformed>> {
        let decode = |bytes| {
            let stored = StoredMove::ref_from_bytes(bytes).ok()?;
            let (page, location) = (PageId::new(stored.page.get())?, stored.location.get()?);
            Some(Self {
                page,
                location,
                image: Lsn(stored.image.get()),
                entries: stored.entries.get(),
            })
        };
        body.chunks(Self::SIZE)
            .map(move |bytes| decode(bytes).ok_or(Malformed("a move is malformed")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_that_changes_no_page_is_malformed_if_it_carries_a_change() {
        let extent = Extent::from(PageId::FIRST);
        let relinks = [Linkage::Linked, Linkage::Loose].map(|to| Part::Relink(extent, to));
        for part in relinks.into_iter().chain([Part::Free(extent)]) {
            let (mut bare, mut laden) = (Vec::new(), Vec::new());
            part.encode(&mut bare, |_| {});
            part.encode(&mut laden, |out| out.push(1));
            assert_eq!(Vec::from_iter(Part::all_in(&bare)), [Ok(part)]);
            assert!(matches!(Vec::from_iter(Part::all_in(&laden))[..], [Err(_)]));
        }
    }
}
