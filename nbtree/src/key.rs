//! Keys and entries as they lie in a page, or are about to.

use std::cmp::Ordering;

use rightlink_bufmgr::PageId;
use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use crate::layout::{Blob, PAYLOAD_LEN_LEN, Slot};

/// The in-page part of a key, in two pieces, and the rest if it is long.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key<'a> {
    pub(crate) prefix: &'a [u8],
    pub(crate) suffix: &'a [u8],
    pub(crate) tail: Option<Blob>,
}

impl<'a> Key<'a> {
    pub(crate) fn new(inline: &'a [u8], tail: Option<Blob>) -> Self {
        Self { prefix: &[], suffix: inline, tail }
    }

    #[inline]
    pub(crate) fn inline_len(self) -> usize {
        self.prefix.len() + self.suffix.len()
    }

    /// The in-page bytes after the first `skip`, in two pieces.
    #[inline]
    pub(crate) fn after(self, skip: usize) -> [&'a [u8]; 2] {
        let in_prefix = skip.min(self.prefix.len());
        [&self.prefix[in_prefix..], &self.suffix[skip - in_prefix..]]
    }

    /// The first `len` in-page bytes, as a short key.
    pub(crate) fn truncated(self, len: usize) -> Self {
        let in_prefix = len.min(self.prefix.len());
        Self {
            prefix: &self.prefix[..in_prefix],
            suffix: &self.suffix[..len - in_prefix],
            tail: None,
        }
    }

    pub(crate) fn append_inline_to(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.prefix);
        out.extend_from_slice(self.suffix);
    }

    /// How many in-page bytes the two start with in common.
    pub(crate) fn common_len(self, other: Key<'_>) -> usize {
        let mut common =
            if std::ptr::eq(self.prefix, other.prefix) { self.prefix.len() } else { 0 };
        loop {
            let (ours, theirs) = (self.piece_at(common), other.piece_at(common));
            let same = ours.iter().zip(theirs).take_while(|(a, b)| a == b).count();
            common += same;
            if same == 0 || same < ours.len().min(theirs.len()) {
                return common;
            }
        }
    }

    /// The order of two keys, or `None` if only their tails can tell.
    pub(crate) fn order(self, other: Key<'_>) -> Option<Ordering> {
        let common = self.common_len(other);
        let next = |key: Key<'_>| (key.piece_at(common).first().copied(), key.tail.is_some());
        match (next(self), next(other)) {
            ((None, true), (None, true)) => None,
            (ours, theirs) => Some(ours.cmp(&theirs)),
        }
    }

    /// Whether `self` may sort before `other`, for all that the in-page parts show.
    pub(crate) fn may_precede(self, other: Key<'_>) -> bool {
        self.order(other).is_none_or(Ordering::is_lt)
    }

    /// The length of a cell with this key, no prefix taken off, and `payload_len` bytes of payload.
    #[inline]
    pub(crate) fn cell_len(self, payload_len: usize) -> usize {
        self.inline_len() + self.tail.map_or(0, |_| Blob::LEN) + PAYLOAD_LEN_LEN + payload_len
    }

    fn piece_at(self, offset: usize) -> &'a [u8] {
        let [first, second] = self.after(offset);
        if first.is_empty() { second } else { first }
    }
}

/// What follows a key in its cell: some bytes, after a [`Blob`] if the value is long.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Payload<'a> {
    /// Holds what comes after `bytes` in a long value.
    pub(crate) rest: Option<Blob>,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Payload<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: None, bytes }
    }

    /// Parses what is stored under a slot with `flags`.
    #[inline]
    pub(crate) fn parse(flags: u16, stored: &'a [u8]) -> Option<Self> {
        if flags & Slot::LONG_VALUE == 0 {
            return Some(Self::new(stored));
        }
        let (rest, bytes) = Blob::read_from_prefix(stored).ok()?;
        Some(Self { rest: Some(rest), bytes })
    }

    #[inline]
    pub(crate) fn stored_len(self) -> usize {
        self.rest.map_or(0, |_| Blob::LEN) + self.bytes.len()
    }

    /// The downlink in an inner page's entry.
    pub(crate) fn child(self) -> Option<PageId> {
        PageId::new(U32::read_from_bytes(self.bytes).ok()?.get())
    }
}

/// A key and its payload.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Item<'a> {
    pub(crate) key: Key<'a>,
    pub(crate) payload: Payload<'a>,
}

impl Item<'_> {
    /// With no prefix taken off.
    #[inline]
    pub(crate) fn cell_len(self) -> usize {
        self.key.cell_len(self.payload.stored_len())
    }

    pub(crate) fn flags(self) -> u16 {
        self.key.tail.map_or(0, |_| Slot::LONG_KEY)
            | self.payload.rest.map_or(0, |_| Slot::LONG_VALUE)
    }

    pub(crate) fn blobs(self) -> impl Iterator<Item = Blob> + use<> {
        self.key.tail.into_iter().chain(self.payload.rest)
    }
}

impl<'a> From<Key<'a>> for Item<'a> {
    fn from(key: Key<'a>) -> Self {
        Self { key, payload: Payload::default() }
    }
}
