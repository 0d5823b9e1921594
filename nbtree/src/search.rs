//! Finding a key within one node, which may be latched or only glimpsed.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::mem::offset_of;
use std::ops::Range;

use rightlink_bufmgr::{Glimpse, PageId, prefetch};
use zerocopy::{FromBytes, transmute};

use crate::key::first_word;
use crate::layout::{
    Blob, HEADER_LEN, Level, Limits, Links, NodeHeader, PAYLOAD_LEN_LEN, Shape, Slot, head,
};

/// The most of a cell that is asked for at once.
const MOST_EXPECTED_BYTES: usize = 2048;

/// A way to read a node. A glimpse may give any bytes at all, so no search trusts what it reads to
/// end its loops.
pub(crate) trait Source {
    /// The eight bytes at an offset that is a multiple of eight.
    fn word(&self, offset: usize) -> [u8; 8];

    /// The four bytes at any offset.
    fn number(&self, offset: usize) -> u32;

    /// How `key` compares with the `len` bytes at `offset`.
    fn compare(&self, key: &[u8], offset: usize, len: usize) -> Ordering;

    /// A hint that these bytes are about to be read. They need not be in the page.
    fn expect(&self, offset: usize, len: usize);

    #[inline]
    fn shape(&self) -> Shape {
        transmute!(self.word(offset_of!(NodeHeader, shape)))
    }

    #[inline]
    fn right(&self) -> Option<PageId> {
        let links: Links = transmute!(self.word(offset_of!(NodeHeader, links)));
        PageId::new(links.right.get())
    }

    /// How much of one of a leaf's `count` cells to ask for. Its own length is a whole miss later.
    #[inline]
    fn usual_cell_len(&self, count: usize) -> usize {
        let [low, high, ..] = self.word(offset_of!(NodeHeader, heap_len));
        let mean = u32::from(u16::from_le_bytes([low, high])) / count as u32;
        (mean as usize + 64).min(MOST_EXPECTED_BYTES)
    }

    #[inline]
    fn slot(&self, offset: usize) -> Slot {
        transmute!(self.word(offset))
    }

    #[inline]
    fn child(&self, shape: Shape, index: usize) -> Option<PageId> {
        let slot = self.slot(shape.slot_offset(index));
        PageId::new(self.number(slot.payload_len_offset() + PAYLOAD_LEN_LEN))
    }
}

impl Source for [u8] {
    #[inline]
    fn expect(&self, offset: usize, len: usize) {
        prefetch(self.as_ptr().wrapping_add(offset), len);
    }

    #[inline]
    fn word(&self, offset: usize) -> [u8; 8] {
        self.as_chunks().0[offset / 8]
    }

    #[inline]
    fn number(&self, offset: usize) -> u32 {
        u32::from_le(u32::read_from_prefix(&self[offset..]).expect("the page has been verified").0)
    }

    #[inline]
    fn compare(&self, key: &[u8], offset: usize, len: usize) -> Ordering {
        key.cmp(&self[offset..][..len])
    }
}

impl Source for Glimpse<'_> {
    #[inline]
    fn expect(&self, offset: usize, len: usize) {
        Glimpse::expect(self, offset, len);
    }

    #[inline]
    fn word(&self, offset: usize) -> [u8; 8] {
        Glimpse::word(self, offset / 8)
    }

    #[inline]
    fn number(&self, offset: usize) -> u32 {
        u64::from_le_bytes(self.bytes_at(offset)) as u32
    }

    #[inline]
    fn compare(&self, key: &[u8], offset: usize, len: usize) -> Ordering {
        let common = key.len().min(len);
        for start in (0..common).step_by(8) {
            let unused_bits = 8 * (start + 8).saturating_sub(common);
            let theirs = u64::from_be_bytes(self.bytes_at(offset + start)) >> unused_bits;
            let ours = first_word(&key[start..]) >> unused_bits;
            if ours != theirs {
                return ours.cmp(&theirs);
            }
        }
        key.len().cmp(&len)
    }
}

/// What a search looks for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Target<'k> {
    /// The place before every key.
    Start,
    Key(Sought<'k>),
    /// The place after every key.
    End,
}

impl<'k> Target<'k> {
    #[inline]
    pub(crate) fn key(key: &'k [u8], row: Row, limits: Limits) -> Self {
        Self::Key(Sought::new(key, row, limits))
    }
}

/// A whole key, parted as a page would hold it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sought<'k> {
    pub(crate) whole: &'k [u8],
    inline_len: usize,
    pub(crate) row: Row,
}

impl<'k> Sought<'k> {
    #[inline]
    pub(crate) fn new(whole: &'k [u8], row: Row, limits: Limits) -> Self {
        Self { whole, inline_len: whole.len().min(limits.inline_key()), row }
    }

    #[inline]
    pub(crate) fn inline(self) -> &'k [u8] {
        &self.whole[..self.inline_len]
    }

    #[inline]
    pub(crate) fn tail(self) -> &'k [u8] {
        &self.whole[self.inline_len..]
    }
}

/// How a search breaks ties between equal keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Row {
    /// It does not: keys are unique.
    Any,
    /// It looks for this row id. `None` comes before all of the key's entries.
    At(Option<u64>),
    /// It looks for the place just before that.
    Below(Option<u64>),
    /// It looks for the place after all of the key's entries.
    Last,
}

impl Row {
    /// How the target compares with an equal key that has the row id `stored`.
    #[inline]
    pub(crate) fn compare(self, stored: impl FnOnce() -> Option<u64>) -> Ordering {
        match self {
            Self::Any => Ordering::Equal,
            Self::At(row) => row.cmp(&stored()),
            Self::Below(row) => row.cmp(&stored()).then(Ordering::Less),
            Self::Last => Ordering::Greater,
        }
    }
}

/// Where a target belongs among a node's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// The first entry that is not below the target.
    pub(crate) index: usize,
    /// That entry is the target.
    pub(crate) found: bool,
}

impl Position {
    /// The first entry that is above the target.
    #[inline]
    pub(crate) fn after(self) -> usize {
        self.index + usize::from(self.found)
    }
}

/// Searches a node whose keys sort bytewise. `tails` is asked only when a long key ties with a long
/// target in all that the page holds of it, and says how the target's tail compares with that key's.
#[inline]
pub(crate) fn search<S: Source + ?Sized, E>(
    node: &S,
    shape: Shape,
    target: Target<'_>,
    tails: &mut impl FnMut(Blob) -> Result<Ordering, E>,
) -> Result<Position, E> {
    let before = |index| Ok(Position { index, found: false });
    let (first, count, prefix_len) = (shape.first_keyed(), shape.count(), shape.prefix_len());
    let sought = match target {
        Target::Start => return before(first),
        Target::Key(sought) => sought,
        Target::End => return before(count),
    };
    let (start, suffix) = sought.inline().split_at(prefix_len.min(sought.inline().len()));
    if count <= first {
        return before(count);
    }
    if prefix_len > 0 {
        match node.compare(start, HEADER_LEN, prefix_len) {
            Ordering::Less => return before(first),
            Ordering::Greater => return before(count),
            Ordering::Equal => {}
        }
    }

    let (wanted, slot) = (head(suffix), |index: usize| node.slot(shape.slot_offset(index)));
    let low = HeadSearch::new(shape, wanted).finish(node);

    // Usually no entry has the same head, or one has. Gallop over those that do.
    let mut span = 0;
    while low + span < count && slot(low + span).head.get() == wanted {
        span = 2 * span + 1;
    }
    bisect(low..count.min(low + span), |index| {
        compare_cell(node, slot(index), suffix, sought, tails)
    })
}

/// A search among the heads of a node that has keyed entries. It never branches on what it reads, so
/// the steps of several overlap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HeadSearch {
    shape: Shape,
    wanted: u32,
    low: usize,
    len: usize,
}

impl HeadSearch {
    #[inline]
    fn new(shape: Shape, wanted: u32) -> Self {
        Self { shape, wanted, low: shape.first_keyed(), len: shape.count() - shape.first_keyed() }
    }

    /// One that is good for a hint: it takes the target to have the node's prefix.
    #[inline]
    pub(crate) fn guess(shape: Shape, target: Target<'_>) -> Option<Self> {
        let Target::Key(sought) = target else { return None };
        let suffix = sought.inline().get(shape.prefix_len()..)?;
        (shape.count() > shape.first_keyed()).then(|| Self::new(shape, head(suffix)))
    }

    /// How many more times it needs to [`halve`](Self::halve). More do no harm.
    #[inline]
    pub(crate) fn steps(self) -> u32 {
        self.len.next_power_of_two().ilog2()
    }

    #[inline]
    pub(crate) fn halve<S: Source + ?Sized>(&mut self, node: &S) {
        let half = self.len / 2;
        let is_below = self.is_below(node, self.low + half);
        self.low = select_unpredictable(is_below, self.low + half, self.low);
        self.len -= half;
    }

    /// The first entry whose head is not below the one wanted. Asks for the cell that is read next.
    #[inline]
    pub(crate) fn finish<S: Source + ?Sized>(mut self, node: &S) -> usize {
        while self.len > 1 {
            self.halve(node);
        }
        let (shape, index) = (self.shape, self.low + usize::from(self.is_below(node, self.low)));
        if shape.level() == Level::LEAF {
            let slot = node.slot(shape.slot_offset(index.min(shape.count() - 1)));
            node.expect(slot.offset(), node.usual_cell_len(shape.count()));
        } else {
            node.expect(node.slot(shape.slot_offset(index - 1)).payload_len_offset(), 1);
        }
        index
    }

    #[inline]
    fn is_below<S: Source + ?Sized>(self, node: &S, index: usize) -> bool {
        node.slot(self.shape.slot_offset(index)).head.get() < self.wanted
    }
}

/// Asks for the cell that a search of this leaf is likely to end at.
#[inline]
pub(crate) fn expect_cell(leaf: &[u8], shape: Shape, target: Target<'_>) {
    if let Some(search) = HeadSearch::guess(shape, target) {
        search.finish(leaf);
    }
}

/// Binary search. `compare` says how the target compares with the entry at an index.
#[inline]
pub(crate) fn bisect<E>(
    Range { start: mut low, end: mut high }: Range<usize>,
    mut compare: impl FnMut(usize) -> Result<Ordering, E>,
) -> Result<Position, E> {
    while low < high {
        let middle = (low + high) / 2;
        match compare(middle)? {
            Ordering::Less => high = middle,
            Ordering::Greater => low = middle + 1,
            Ordering::Equal => return Ok(Position { index: middle, found: true }),
        }
    }
    Ok(Position { index: low, found: false })
}

/// The right sibling of a live node whose keys sort bytewise, if the target is not below its high key.
#[inline]
pub(crate) fn sibling_for<S: Source + ?Sized, E>(
    node: &S,
    target: Target<'_>,
    tails: &mut impl FnMut(Blob) -> Result<Ordering, E>,
) -> Result<Option<PageId>, E> {
    let right = node.right();
    let is_beyond = match target {
        Target::Key(sought) if right.is_some() => {
            let high_key = node.slot(offset_of!(NodeHeader, high_key));
            compare_cell(node, high_key, sought.inline(), sought, tails)?.is_ge()
        }
        _ => matches!(target, Target::End),
    };
    Ok(right.filter(|_| is_beyond))
}

/// `inline` is what is left of the target's in-page part after the prefix that the cell lacks.
#[inline]
fn compare_cell<S: Source + ?Sized, E>(
    node: &S,
    slot: Slot,
    inline: &[u8],
    sought: Sought<'_>,
    tails: &mut impl FnMut(Blob) -> Result<Ordering, E>,
) -> Result<Ordering, E> {
    let by_head = head(inline).cmp(&slot.head.get());
    let order = by_head.then_with(|| node.compare(inline, slot.offset(), slot.key_len()));
    let order = match (order, !sought.tail().is_empty(), slot.has(Slot::LONG_KEY)) {
        (Ordering::Equal, true, true) => {
            let at = slot.offset() + slot.key_len();
            let [first, len] = [offset_of!(Blob, first), offset_of!(Blob, len)]
                .map(|field| node.number(at + field).into());
            tails(Blob { first, len })?
        }
        (order, ours, theirs) => order.then(ours.cmp(&theirs)),
    };
    let half = |offset| u64::from(node.number(slot.row_offset() + offset));
    Ok(order
        .then_with(|| sought.row.compare(|| slot.has(Slot::ROW).then(|| half(0) | half(4) << 32))))
}
