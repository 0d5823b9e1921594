//! Keys and entries as they lie in a page, or are about to.

use std::cmp::Ordering;

use rightlink_bufmgr::PageId;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use crate::layout::{Blob, PAYLOAD_LEN_LEN, ROW_LEN, Slot, head};
use crate::posting;

/// The in-page part of a key, in two pieces; the rest, if it is long; and a row id, if that is needed
/// to break a tie. No row id sorts before any.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key<'a> {
    pub(crate) prefix: &'a [u8],
    pub(crate) suffix: &'a [u8],
    pub(crate) tail: Option<Blob>,
    pub(crate) row: Option<u64>,
}

impl<'a> Key<'a> {
    pub(crate) fn new(inline: &'a [u8], tail: Option<Blob>) -> Self {
        Self { prefix: &[], suffix: inline, tail, row: None }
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

    /// The first `len` in-page bytes, as a short key without a row id.
    pub(crate) fn truncated(self, len: usize) -> Self {
        let in_prefix = len.min(self.prefix.len());
        Self {
            prefix: &self.prefix[..in_prefix],
            suffix: &self.suffix[..len - in_prefix],
            ..Self::default()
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
            let same = common_len(ours, theirs);
            common += same;
            if same == 0 || same < ours.len().min(theirs.len()) {
                return common;
            }
        }
    }

    /// The bytewise order of two keys, or `None` if only their tails can tell.
    pub(crate) fn order(self, other: Key<'_>) -> Option<Ordering> {
        self.order_without_rows(other).map(|order| order.then(self.row.cmp(&other.row)))
    }

    pub(crate) fn order_without_rows(self, other: Key<'_>) -> Option<Ordering> {
        let common = self.common_len(other);
        let next = |key: Key<'_>| (key.piece_at(common).first().copied(), key.tail.is_some());
        match (next(self), next(other)) {
            ((None, true), (None, true)) => (self.tail == other.tail).then_some(Ordering::Equal),
            (ours, theirs) => Some(ours.cmp(&theirs)),
        }
    }

    /// Whether the two are known to be the same bytes, whatever their row ids.
    pub(crate) fn is_identical(self, other: Key<'_>) -> bool {
        self.order_without_rows(other) == Some(Ordering::Equal)
    }

    /// Whether `self` may sort before `other`, for all that the in-page parts show.
    pub(crate) fn may_precede(self, other: Key<'_>) -> bool {
        self.order(other).is_none_or(Ordering::is_lt)
    }

    /// The length of a cell with this key, no prefix taken off, and `payload_len` bytes of payload.
    #[inline]
    pub(crate) fn cell_len(self, payload_len: usize) -> usize {
        let extras = self.tail.map_or(0, |_| Blob::LEN) + self.row.map_or(0, |_| ROW_LEN);
        self.inline_len() + extras + PAYLOAD_LEN_LEN + payload_len
    }

    fn piece_at(self, offset: usize) -> &'a [u8] {
        let [first, second] = self.after(offset);
        if first.is_empty() { second } else { first }
    }
}

/// How many bytes the two start with in common.
#[inline]
pub fn common_len(a: &[u8], b: &[u8]) -> usize {
    let mut common = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return common + difference.trailing_zeros() as usize / 8;
        }
        common += 8;
    }
    common + a[common..].iter().zip(&b[common..]).take_while(|(a, b)| a == b).count()
}

/// The first eight bytes, padded with zeros, as a number that sorts as they do.
#[inline]
pub fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(chunk) => u64::from_be_bytes(*chunk),
        None => u64::from(head(bytes)) << 32 | u64::from(head(bytes.get(4..).unwrap_or(&[]))),
    }
}

/// A [`Key`] that outlives the latch on its page.
#[derive(Clone, Debug, Default)]
pub(crate) struct OwnedKey {
    pub(crate) inline: Vec<u8>,
    pub(crate) tail: Option<Blob>,
    pub(crate) row: Option<u64>,
}

impl OwnedKey {
    pub(crate) fn borrow(&self) -> Key<'_> {
        Key { row: self.row, ..Key::new(&self.inline, self.tail) }
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key<'_>) -> Self {
        Self { inline: key.after(0).concat(), tail: key.tail, row: key.row }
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
    /// See [`Slot::DEAD`].
    pub(crate) dead: bool,
}

impl<'a> Item<'a> {
    #[inline]
    pub(crate) fn new(key: Key<'a>, payload: Payload<'a>) -> Self {
        Self { key, payload, dead: false }
    }

    /// For an inner page. `child` is the page's number as it is stored.
    pub(crate) fn downlink(key: Key<'a>, child: &'a U32) -> Self {
        Self::new(key, Payload::new(child.as_bytes()))
    }

    /// The rows of an index's leaf entry, ascending.
    pub(crate) fn rows(self) -> impl Iterator<Item = u64> + use<'a> {
        self.key.row.into_iter().flat_map(move |first| posting::rows(first, self.payload.bytes))
    }

    /// How many entries a leaf's item counts for.
    #[inline]
    pub(crate) fn entries(self) -> usize {
        match self.key.row {
            _ if self.dead => 0,
            Some(_) => posting::count(self.payload.bytes),
            None => 1,
        }
    }

    /// A leaf entry's key with its last row, where `key` has its first.
    pub(crate) fn last_key(self) -> Key<'a> {
        Key { row: self.rows().last(), ..self.key }
    }

    /// With no prefix taken off.
    #[inline]
    pub(crate) fn cell_len(self) -> usize {
        self.key.cell_len(self.payload.stored_len())
    }

    #[inline]
    pub(crate) fn flags(self) -> u16 {
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        flag(self.key.tail.is_some(), Slot::LONG_KEY)
            | flag(self.payload.rest.is_some(), Slot::LONG_VALUE)
            | flag(self.key.row.is_some(), Slot::ROW)
            | flag(self.dead, Slot::DEAD)
    }

    /// Parses what follows a key's in-page bytes, as far as the payload. Returns the rest.
    #[inline]
    pub(crate) fn parse_key(
        slot: Slot,
        prefix: &'a [u8],
        bytes: &'a [u8],
    ) -> Option<(Key<'a>, &'a [u8])> {
        let (suffix, mut rest) = bytes.split_at_checked(slot.key_len())?;
        let mut key = Key { prefix, suffix, tail: None, row: None };
        if slot.has(Slot::LONG_KEY) {
            let (tail, after) = Blob::read_from_prefix(rest).ok()?;
            (key.tail, rest) = (Some(tail), after);
        }
        if slot.has(Slot::ROW) {
            let (row, after) = rest.split_first_chunk()?;
            (key.row, rest) = (Some(u64::from_le_bytes(*row)), after);
        }
        Some((key, rest))
    }

    pub(crate) fn blobs(self) -> impl Iterator<Item = Blob> + use<> {
        self.key.tail.into_iter().chain(self.payload.rest)
    }
}

impl<'a> From<Key<'a>> for Item<'a> {
    fn from(key: Key<'a>) -> Self {
        Self::new(key, Payload::default())
    }
}
