//! Building nodes and changing their entries. Only [`change`](crate::change) does so to a cached page.

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::key::{Item, Key, Payload};
use crate::layout::{
    HEADER_LEN, Level, NodeHeader, PAYLOAD_LEN_LEN, SLOT_LEN, Shape, Slot, head, kind,
};
use crate::node::{Node, node_len, shared_prefix_len};
use crate::verify::check_item;

/// A node apart from its entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outline<'a> {
    pub(crate) level: Level,
    pub(crate) flags: u8,
    pub(crate) left: Option<PageId>,
    /// The right sibling, and the high key.
    pub(crate) right: Option<(PageId, Key<'a>)>,
}

impl<'a> Outline<'a> {
    /// For a node that is alone on its level.
    pub(crate) fn root(level: Level) -> Self {
        Self { level, flags: 0, left: None, right: None }
    }

    pub(crate) fn of(node: Node<'a>) -> Self {
        let right = node.right().zip(node.high_key());
        Self { level: node.level(), flags: node.shape().flags, left: node.left(), right }
    }
}

pub(crate) fn header_mut(page: &mut [u8]) -> &mut NodeHeader {
    NodeHeader::mut_from_prefix(page).expect("a page holds a header").0
}

/// Lays `items` out in `page`, with no dead space and the longest prefix. On an inner page the first
/// one's key is dropped.
pub(crate) fn build<'a>(
    page: &mut [u8],
    outline: Outline<'_>,
    items: impl Iterator<Item = Item<'a>> + Clone,
) -> Result<(), Malformed> {
    let keyless = usize::from(outline.level > Level::LEAF);
    let items = items.enumerate().map(move |(index, item)| {
        if index < keyless { Item { key: Key::default(), ..item } } else { item }
    });
    let keys = items.clone().skip(keyless).map(|item| item.key);
    let prefix_len = shared_prefix_len(keys.clone());
    let (count, cells) =
        items.clone().fold((0, 0), |(count, len), item| (count + 1, len + item.cell_len()));
    let high_key = outline.right.map(|(_, key)| Item::from(key));
    let cells = cells + high_key.map_or(0, Item::cell_len);
    if count < keyless || node_len(count, count - keyless, prefix_len, cells) > page.len() {
        return Err(Malformed("the entries do not fit in the page"));
    }

    page[size_of::<PageHeader>()..].fill(0);
    let header = header_mut(page);
    header.page.kind = kind::NODE;
    header.page.flags = if keyless > 0 { PageHeader::OPTIMISTIC } else { 0 };
    header.links.left = PageId::encode(outline.left);
    header.links.right = PageId::encode(outline.right.map(|(right, _)| right));
    let shape = Shape {
        count: (count as u16).into(),
        prefix_len: (prefix_len as u16).into(),
        level: outline.level.0,
        flags: outline.flags,
        reserved: U16::ZERO,
    };
    header.shape = shape;
    if let Some(first) = keys.clone().next() {
        put_pieces(&mut page[HEADER_LEN..], first.truncated(prefix_len).after(0));
    }
    if let Some(high_key) = high_key {
        header_mut(page).high_key = add_cell(page, high_key, 0);
    }
    for (index, item) in items.enumerate() {
        let slot = add_cell(page, item, if index < keyless { 0 } else { prefix_len });
        set_slot(page, shape, index, slot);
    }
    Ok(())
}

pub(crate) fn insert(page: &mut [u8], index: usize, item: Item<'_>) -> Result<(), Malformed> {
    let node = Node::new(page);
    check_item(node, item)?;
    if !node.is_place_for(index, item.key) {
        return Err(Malformed("the new entry is out of order"));
    }
    if !node.takes_at_once(item) {
        return splice(page, index..index, item);
    }
    let (shape, count) = (node.shape(), node.count());
    let slot = add_cell(page, item, shape.prefix_len());
    page.copy_within(
        shape.slot_offset(index)..shape.slot_offset(count),
        shape.slot_offset(index + 1),
    );
    set_slot(page, shape, index, slot);
    header_mut(page).shape.count += 1;
    Ok(())
}

pub(crate) fn remove(page: &mut [u8], index: usize) -> Result<(), Malformed> {
    let item = leaf_item(Node::new(page), index)?;
    let (shape, len) = (Node::new(page).shape(), item.cell_len() - item.key.prefix.len());
    page.copy_within(
        shape.slot_offset(index + 1)..shape.slot_offset(shape.count()),
        shape.slot_offset(index),
    );
    let header = header_mut(page);
    header.shape.count -= 1;
    header.dead_len += len as u16;
    Ok(())
}

pub(crate) fn replace(
    page: &mut [u8],
    index: usize,
    payload: Payload<'_>,
) -> Result<(), Malformed> {
    let node = Node::new(page);
    let old = leaf_item(node, index)?;
    let new = Item { payload, ..old };
    check_item(node, new)?;
    let (shape, mut slot) = (node.shape(), node.slots()[index]);
    let [old_len, new_len] = [old, new].map(|item| item.cell_len() - shape.prefix_len());
    slot.key_len_and_flags = (slot.key_len() as u16 | new.flags()).into();
    let dead = if new_len <= old_len {
        old_len - new_len
    } else if new_len <= node.gap() {
        let key = slot.offset()..slot.payload_len_offset();
        let offset = grow_heap(page, new_len);
        page.copy_within(key, offset);
        slot.offset = (offset as u16).into();
        old_len
    } else {
        let before = page.to_vec();
        let key = Node::new(&before).item(index).key;
        return splice(page, index..index + 1, Item { key, payload });
    };
    put_payload(&mut page[slot.payload_len_offset()..], payload);
    set_slot(page, shape, index, slot);
    header_mut(page).dead_len += dead as u16;
    Ok(())
}

/// Overwrites part of a value that is all in the page.
pub(crate) fn patch(
    page: &mut [u8],
    index: usize,
    offset: usize,
    bytes: &[u8],
) -> Result<(), Malformed> {
    let node = Node::new(page);
    let old = leaf_item(node, index)?.payload;
    if old.rest.is_some() || offset + bytes.len() > old.bytes.len() {
        return Err(Malformed("the patch lies outside the value"));
    }
    let start = node.slots()[index].payload_len_offset() + PAYLOAD_LEN_LEN + offset;
    page[start..][..bytes.len()].copy_from_slice(bytes);
    Ok(())
}

fn leaf_item(node: Node<'_>, index: usize) -> Result<Item<'_>, Malformed> {
    let exists = node.level() == Level::LEAF && index < node.count();
    exists.then(|| node.item(index)).ok_or(Malformed("the leaf has no such entry"))
}

/// Rebuilds the page with `item` in place of the entries in `range`.
fn splice(page: &mut [u8], range: std::ops::Range<usize>, item: Item<'_>) -> Result<(), Malformed> {
    let before = page.to_vec();
    let node = Node::new(&before);
    let items = node.items(0..range.start).chain([item]).chain(node.items(range.end..node.count()));
    build(page, Outline::of(node), items)
}

/// Returns where the new bytes start. The caller has checked the gap.
fn grow_heap(page: &mut [u8], len: usize) -> usize {
    let page_len = page.len();
    let header = header_mut(page);
    header.heap_len += len as u16;
    page_len - usize::from(header.heap_len.get())
}

fn add_cell(page: &mut [u8], item: Item<'_>, prefix_len: usize) -> Slot {
    let offset = grow_heap(page, item.cell_len() - prefix_len);
    let key_len = item.key.inline_len() - prefix_len;
    let rest = put_pieces(&mut page[offset..], item.key.after(prefix_len));
    let tail = item.key.tail.as_ref().map_or(&[][..], IntoBytes::as_bytes);
    put_payload(put_pieces(rest, [tail]), item.payload);
    Slot {
        head: head(&page[offset..][..key_len]).into(),
        offset: (offset as u16).into(),
        key_len_and_flags: (key_len as u16 | item.flags()).into(),
    }
}

fn put_payload(out: &mut [u8], payload: Payload<'_>) {
    let len = U16::new(payload.stored_len() as u16);
    let rest = payload.rest.as_ref().map_or(&[][..], IntoBytes::as_bytes);
    put_pieces(out, [len.as_bytes(), rest, payload.bytes]);
}

/// Returns what is left of `out`.
#[inline]
fn put_pieces<'o, const N: usize>(mut out: &'o mut [u8], pieces: [&[u8]; N]) -> &'o mut [u8] {
    for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
        let place;
        (place, out) = out.split_at_mut(piece.len());
        place.copy_from_slice(piece);
    }
    out
}

fn set_slot(page: &mut [u8], shape: Shape, index: usize, slot: Slot) {
    page[shape.slot_offset(index)..][..SLOT_LEN].copy_from_slice(slot.as_bytes());
}
