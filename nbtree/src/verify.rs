//! What is checked of every page that is read, so that no later code can be led out of bounds.

use std::ops::Range;

use rightlink_bufmgr::{Malformed, PageHeader, PageId};

use crate::key::{Item, Key};
use crate::layout::{
    Blob, Level, MAX_KEY_LEN, MAX_LEVELS, MAX_VALUE_LEN, Meta, Root, Roots, Shape, Slot, head, kind,
};
use crate::node::Node;
use crate::posting;

fn require(holds: bool, problem: &'static str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(problem)) }
}

/// See [`PageFormat::verify`](rightlink_bufmgr::PageFormat::verify).
pub(crate) fn verify(page: &[u8]) -> Result<(), Malformed> {
    let header = PageHeader::of(page);
    let is_inner = header.kind == kind::NODE && Node::new(page).level() > Level::LEAF;
    let flags = if is_inner { PageHeader::OPTIMISTIC } else { 0 };
    require(header.flags == flags, "the page's flags do not suit its kind")?;
    require(header.kind == kind::NODE || header.entries == 0, "only a leaf has entries")?;
    match header.kind {
        kind::NODE => verify_node(Node::new(page)),
        kind::OVERFLOW => Ok(()),
        kind::META => {
            let Roots { top, fast } = Meta::of(page).roots;
            let is_page = |root: Root| {
                PageId::new(root.page.get()).is_some_and(|root| header.page() != Some(root))
            };
            let levels_fit = fast.level <= top.level && usize::from(top.level) < MAX_LEVELS;
            require(is_page(top) && is_page(fast) && levels_fit, "the root is impossible")
        }
        _ => Err(Malformed("the page is of an unknown kind")),
    }
}

fn verify_node(node: Node<'_>) -> Result<(), Malformed> {
    verify_header(node)?;
    let (shape, prefix) = (node.shape(), node.prefix());
    let mut heap = Heap::new(node);
    let (is_leaf, is_bytewise) = (node.level() == Level::LEAF, !shape.has(Shape::CUSTOM_ORDER));
    let mut previous: Option<(u32, Key<'_>)> = None;
    let mut entries = 0;
    for (index, &slot) in node.slots().iter().enumerate() {
        let keyed = index >= shape.first_keyed();
        let item = heap.claim(slot, if keyed { prefix } else { &[] })?;
        check_item(node, item)?;
        entries += if is_leaf { item.entries() } else { 0 };
        if !keyed {
            require(
                item.key.cell_len(0) == Key::default().cell_len(0),
                "the first downlink has a key",
            )?;
        } else if is_bytewise {
            let head = slot.head.get();
            let ordered =
                previous.is_none_or(|before| before.0 < head || before.1.may_precede(item.key));
            require(ordered, "the keys are out of order")?;
            previous = Some((head, if is_leaf { item.last_key() } else { item.key }));
        }
    }
    require(entries == usize::from(node.entries()), "the count of entries is wrong")?;
    if node.right().is_some() {
        let Item { key, payload, dead } = heap.claim(node.header.high_key, &[])?;
        check_key(node, key)?;
        require(payload.stored_len() == 0 && !dead, "the high key has a payload")?;
        require(
            previous.is_none_or(|last| last.1.may_precede(key)),
            "a key is beyond the high key",
        )?;
    }
    let accounted = heap.claimed + usize::from(node.header.dead_len.get());
    require(accounted == usize::from(node.header.heap_len.get()), "the heap's size is wrong")
}

fn verify_header(node: Node<'_>) -> Result<(), Malformed> {
    let (shape, header) = (node.shape(), node.header);
    let used = shape.slot_offset(shape.count()) + usize::from(header.heap_len.get());
    require(used <= node.bytes.len(), "the slots and the heap overlap")?;
    let longest_prefix =
        if shape.has(Shape::CUSTOM_ORDER) { 0 } else { node.limits().inline_key() };
    require(shape.prefix_len() <= longest_prefix, "the prefix is too long")?;
    require(usize::from(shape.level) < MAX_LEVELS, "the level is impossible")?;
    require(shape.count() >= shape.first_keyed(), "an inner page has no downlink")?;
    let state = shape.flags & !(Shape::OF_TREE | Shape::SPLIT_END);
    let is_possible = match state {
        0 => true,
        Shape::INCOMPLETE_SPLIT => node.right().is_some(),
        Shape::HALF_DEAD | Shape::DELETED => {
            node.right().is_some() && shape.count() == shape.first_keyed()
        }
        _ => false,
    };
    require(is_possible, "the node's flags are impossible")?;
    let is_link =
        |link: u32| link == 0 || PageId::new(link).is_some_and(|to| Some(to) != header.page.page());
    require(
        is_link(header.links.left.get()) && is_link(header.links.right.get()),
        "a sibling is impossible",
    )
}

/// Whether `item` is one that `node` may hold.
#[inline]
pub(crate) fn check_item(node: Node<'_>, item: Item<'_>) -> Result<(), Malformed> {
    check_key(node, item.key)?;
    require(item.cell_len() <= node.limits().cell(), "an entry is too long")?;
    if node.level() > Level::LEAF {
        let child = item.payload.child().filter(|child| node.header.page.page() != Some(*child));
        return require(
            child.is_some() && item.payload.rest.is_none() && !item.dead,
            "a downlink is impossible",
        );
    }
    match (node.shape().has(Shape::ROWS), item.key.row, item.payload.rest) {
        (false, None, None) if !item.dead => Ok(()),
        (false, None, Some(rest)) if !item.dead => check_blob(node, rest, MAX_VALUE_LEN),
        (true, Some(first), None) => {
            let list = item.payload.bytes;
            require(
                list.len() <= node.limits().posting() && posting::is_valid(first, list),
                "a posting list is malformed",
            )
        }
        _ => Err(Malformed("an entry does not suit its kind of tree")),
    }
}

#[inline]
fn check_key(node: Node<'_>, key: Key<'_>) -> Result<(), Malformed> {
    require(key.row.is_none() || node.shape().has(Shape::ROWS), "a table's key has a row id")?;
    let inline = node.limits().inline_key();
    let Some(tail) = key.tail else {
        return require(key.inline_len() <= inline, "a key is too long");
    };
    require(key.inline_len() == inline, "a long key's first part has the wrong length")?;
    check_blob(node, tail, MAX_KEY_LEN - inline)
}

fn check_blob(node: Node<'_>, blob: Blob, max_len: usize) -> Result<(), Malformed> {
    let extent = blob.try_extent(node.limits()).filter(|_| blob.len() <= max_len);
    let apart = extent
        .is_some_and(|extent| node.header.page.page().is_none_or(|page| !extent.contains(page)));
    require(apart, "a reference to overflow pages is impossible")
}

/// Which bytes of a node's heap have been seen in a cell.
struct Heap<'a> {
    node: Node<'a>,
    /// A bit for each byte.
    seen: Vec<u64>,
    claimed: usize,
}

impl<'a> Heap<'a> {
    #[inline]
    fn new(node: Node<'a>) -> Self {
        Self { node, seen: vec![0; node.bytes.len() / 64], claimed: 0 }
    }

    #[inline]
    fn claim(&mut self, slot: Slot, prefix: &'a [u8]) -> Result<Item<'a>, Malformed> {
        let node = self.node;
        let in_heap = slot.offset() >= node.bytes.len() - usize::from(node.header.heap_len.get());
        let item = node.cell(slot, prefix).filter(|_| in_heap);
        let item = item.ok_or(Malformed("a cell lies outside the heap"))?;
        let fits = slot.flags() == item.flags() && slot.head == head(item.key.suffix);
        require(fits, "a slot does not match its cell")?;
        let len = item.cell_len() - prefix.len();
        self.claimed += len;
        require(self.mark(slot.offset()..slot.offset() + len), "two cells overlap")?;
        Ok(item)
    }

    /// Says whether none of `bytes` had been seen.
    #[inline]
    fn mark(&mut self, bytes: Range<usize>) -> bool {
        let (first, last) = (bytes.start / 64, (bytes.end - 1) / 64);
        let mut clash = 0;
        for index in first..=last {
            let from = if index == first { u64::MAX << (bytes.start % 64) } else { u64::MAX };
            let to = if index == last { u64::MAX >> (63 - (bytes.end - 1) % 64) } else { u64::MAX };
            clash |= self.seen[index] & from & to;
            self.seen[index] |= from & to;
        }
        clash == 0
    }
}
