//! Reading a node that is latched, or copied, and has been verified.

use rightlink_bufmgr::{PageHeader, PageId};
use zerocopy::FromBytes;
use zerocopy::little_endian::U16;

use crate::key::{Item, Key, Payload};
use crate::layout::{
    Blob, HEADER_LEN, Level, Limits, NodeHeader, SLOT_LEN, Shape, Slot, head, kind, slots_offset,
};
use crate::search::Source;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Node<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) header: &'a NodeHeader,
}

impl<'a> Node<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        let (header, _) = NodeHeader::ref_from_prefix(bytes).expect("a page holds a header");
        Self { bytes, header }
    }

    #[inline]
    pub(crate) fn limits(self) -> Limits {
        Limits { page: self.bytes.len() }
    }

    #[inline]
    pub(crate) fn shape(self) -> Shape {
        self.header.shape
    }

    #[inline]
    pub(crate) fn count(self) -> usize {
        self.shape().count()
    }

    #[inline]
    pub(crate) fn level(self) -> Level {
        self.shape().level()
    }

    #[inline]
    pub(crate) fn right(self) -> Option<PageId> {
        PageId::new(self.header.links.right.get())
    }

    pub(crate) fn left(self) -> Option<PageId> {
        PageId::new(self.header.links.left.get())
    }

    #[inline]
    pub(crate) fn prefix(self) -> &'a [u8] {
        &self.bytes[HEADER_LEN..][..self.shape().prefix_len()]
    }

    #[inline]
    pub(crate) fn slots(self) -> &'a [Slot] {
        let array = &self.bytes[self.shape().slot_offset(0)..];
        <[Slot]>::ref_from_prefix_with_elems(array, self.count()).expect("the slots fit").0
    }

    #[inline]
    pub(crate) fn item(self, index: usize) -> Item<'a> {
        let prefix = if index < self.shape().first_keyed() { &[] } else { self.prefix() };
        self.cell(self.slots()[index], prefix).expect("the page has been verified")
    }

    /// The key after the prefix, and the value, of a table's entry that has no overflow pages.
    #[inline]
    pub(crate) fn short_entry(self, index: usize) -> (&'a [u8], &'a [u8]) {
        let slot = self.bytes.slot(self.shape().slot_offset(index));
        let (suffix, rest) = self.bytes[slot.offset()..].split_at(slot.key_len());
        let (len, rest) = U16::read_from_prefix(rest).expect("the page has been verified");
        (suffix, &rest[..len.get().into()])
    }

    /// The overflow pages of the value at `index`. For a short value, its slot alone tells.
    #[inline]
    pub(crate) fn long_value(self, index: usize) -> Option<Blob> {
        self.slots()[index].has(Slot::LONG_VALUE).then(|| self.item(index).payload.rest)?
    }

    pub(crate) fn items(
        self,
        range: std::ops::Range<usize>,
    ) -> impl Iterator<Item = Item<'a>> + Clone {
        range.map(move |index| self.item(index))
    }

    #[inline]
    pub(crate) fn child(self, index: usize) -> PageId {
        assert!(index < self.count());
        self.bytes.child(self.shape(), index).expect("the page has been verified")
    }

    pub(crate) fn high_key(self) -> Option<Key<'a>> {
        self.right()?;
        Some(self.cell(self.header.high_key, &[]).expect("the page has been verified").key)
    }

    /// The cell that `slot` points to, if it lies inside the page.
    #[inline]
    pub(crate) fn cell(self, slot: Slot, prefix: &'a [u8]) -> Option<Item<'a>> {
        let (key, rest) = Item::parse_key(slot, prefix, self.bytes.get(slot.offset()..)?)?;
        let (len, rest) = U16::read_from_prefix(rest).ok()?;
        let payload = Payload::parse(slot.flags(), rest.get(..len.get().into())?)?;
        Some(Item { key, payload, dead: slot.has(Slot::DEAD) })
    }

    /// The highest key, with its row, in the entry at `index`.
    pub(crate) fn last_key(self, index: usize) -> Key<'a> {
        let item = self.item(index);
        if self.level() == Level::LEAF { item.last_key() } else { item.key }
    }

    /// The entries of a leaf that are not marked dead, counting each row.
    pub(crate) fn entries(self) -> u16 {
        self.header.page.entries.get()
    }

    /// Whether any of an index's entries is marked dead.
    pub(crate) fn has_dead_entries(self) -> bool {
        self.slots().iter().any(|slot| slot.has(Slot::DEAD))
    }

    /// The free bytes between the slots and the heap.
    #[inline]
    pub(crate) fn gap(self) -> usize {
        self.bytes.len()
            - usize::from(self.header.heap_len.get())
            - self.shape().slot_offset(self.count())
    }

    /// Makes `copy` the same node. Its gap may hold anything.
    #[inline]
    pub(crate) fn copy_to(self, copy: &mut Vec<u8>) {
        let front = self.shape().slot_offset(self.count());
        copy.resize(self.bytes.len(), 0);
        for used in [front + self.gap()..self.bytes.len(), 0..front] {
            copy[used.clone()].copy_from_slice(&self.bytes[used]);
        }
    }

    /// Whether `item` can be added without moving any cell.
    #[inline]
    pub(crate) fn takes_at_once(self, item: Item<'_>) -> bool {
        let prefix = self.prefix();
        item.key.prefix.is_empty()
            && item.key.suffix.starts_with(prefix)
            && item.cell_len() - prefix.len() + SLOT_LEN <= self.gap()
    }

    /// Whether `item` can be added, if need be by rebuilding the page with another prefix.
    #[inline]
    pub(crate) fn has_room_for(self, item: Item<'_>) -> bool {
        self.takes_at_once(item) || self.rebuilt_len(Some(item), 0) <= self.bytes.len()
    }

    /// Whether the payload at `index` can become `len` bytes long.
    pub(crate) fn has_room_to_replace(self, index: usize, len: usize) -> bool {
        let growth = len.saturating_sub(self.item(index).payload.stored_len());
        growth == 0 || self.rebuilt_len(None, growth) <= self.bytes.len()
    }

    /// Whether `key` at `index` keeps the page in order, for all that the in-page parts show.
    pub(crate) fn is_place_for(self, index: usize, key: Key<'_>) -> bool {
        let first = self.shape().first_keyed();
        let next =
            || if index < self.count() { Some(self.item(index).key) } else { self.high_key() };
        (first..=self.count()).contains(&index)
            && (self.shape().has(Shape::CUSTOM_ORDER)
                || self.heads_surround(index, key)
                || ((index == first || self.last_key(index - 1).may_precede(key))
                    && next().is_none_or(|next| key.may_precede(next))))
    }

    /// Whether the slots alone show `key` to lie between the entries around `index`.
    #[inline]
    fn heads_surround(self, index: usize, key: Key<'_>) -> bool {
        let suffix = key.suffix.strip_prefix(self.prefix()).filter(|_| key.prefix.is_empty());
        match (suffix.map(head), &self.slots()[index.saturating_sub(1)..]) {
            (Some(head), [before, after, ..]) if index > self.shape().first_keyed() => {
                before.head.get() < head && head < after.head.get()
            }
            _ => false,
        }
    }

    /// The bytes in use after a rebuild that adds `item`, or `growth` bytes of payload.
    pub(crate) fn rebuilt_len(self, item: Option<Item<'_>>, growth: usize) -> usize {
        let (first, count) = (self.shape().first_keyed(), self.count());
        let ends = (first < count).then(|| [first, count - 1].map(|index| self.item(index).key));
        let prefix_len = shared_prefix_len(
            self.shape().flags,
            ends.into_iter().flatten().chain(item.map(|item| item.key)),
        );
        let live = usize::from(self.header.heap_len.get() - self.header.dead_len.get());
        let cells = live + (count - first) * self.prefix().len() + item.map_or(0, Item::cell_len);
        let added = usize::from(item.is_some());
        node_len(count + added, count + added - first, prefix_len, cells + growth)
    }
}

/// See [`PageFormat::successor`](rightlink_bufmgr::PageFormat::successor).
pub(crate) fn successor(page: &[u8]) -> Option<PageId> {
    let header = PageHeader::of(page);
    if header.kind == kind::NODE { Node::new(page).right() } else { header.page()?.next() }
}

/// The longest prefix that all of `keys` share, in a node with `flags`.
pub(crate) fn shared_prefix_len<'a>(flags: u8, mut keys: impl Iterator<Item = Key<'a>>) -> usize {
    let Some(first) = keys.next().filter(|_| flags & Shape::CUSTOM_ORDER == 0) else { return 0 };
    keys.fold(first.inline_len(), |len, key| len.min(first.common_len(key)))
}

/// The bytes that a node needs for `count` slots, `keyed` of which share a prefix, when its cells,
/// the high key's included, would take `cells` bytes without one.
pub(crate) fn node_len(count: usize, keyed: usize, prefix_len: usize, cells: usize) -> usize {
    slots_offset(prefix_len) + count * SLOT_LEN + cells - keyed * prefix_len
}
