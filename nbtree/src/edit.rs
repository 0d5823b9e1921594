//! Building nodes and changing their entries. Only [`change`](crate::change) does so to a cached page.

use std::ops::Range;

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::key::{Item, Key, Payload};
use crate::layout::{
    HEADER_LEN, Level, Limits, NodeHeader, PAYLOAD_LEN_LEN, SLOT_LEN, Shape, Slot, head, kind,
};
use crate::node::{Node, node_len, shared_prefix_len};
use crate::patch::Patch;
use crate::verify::check_item;

/// A node apart from its entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outline<'a> {
    pub(crate) level: Level,
    pub(crate) flags: u8,
    pub(crate) cycle: u16,
    pub(crate) left: Option<PageId>,
    /// The right sibling, and the high key.
    pub(crate) right: Option<(PageId, Key<'a>)>,
}

impl<'a> Outline<'a> {
    /// For a node that is alone on its level.
    pub(crate) fn root(level: Level, flags: u8) -> Self {
        Self { level, flags, cycle: 0, left: None, right: None }
    }

    pub(crate) fn of(node: Node<'a>) -> Self {
        let right = node.right().zip(node.high_key());
        let Shape { flags, cycle, .. } = node.shape();
        Self { level: node.level(), flags, cycle: cycle.get(), left: node.left(), right }
    }
}

pub(crate) fn header_mut(page: &mut [u8]) -> &mut NodeHeader {
    NodeHeader::mut_from_prefix(page).expect("a page holds a header").0
}

/// A new page's worth of bytes, as [`build`] lays them out. `None` if they do not fit.
pub(crate) fn image<'a>(
    limits: Limits,
    outline: Outline<'_>,
    items: impl Iterator<Item = Item<'a>>,
) -> Option<Vec<u8>> {
    let mut image = vec![0; limits.page];
    build(&mut image, outline, items).ok().map(|()| image)
}

/// Lays `items` out in `page`, with no dead space and the best prefix. On an inner page the first
/// one's key is dropped.
pub(crate) fn build<'a>(
    page: &mut [u8],
    outline: Outline<'_>,
    items: impl Iterator<Item = Item<'a>>,
) -> Result<(), Malformed> {
    let keyless = usize::from(outline.level > Level::LEAF);
    let items = items.enumerate().map(move |(index, item)| {
        if index < keyless { Item { key: Key::default(), ..item } } else { item }
    });
    // They are gone through several times, and parsing them is most of that.
    let items: Vec<_> = items.collect();
    let items = items.iter().copied();
    let keys = items.clone().skip(keyless).map(|item| item.key);
    let longest = shared_prefix_len(outline.flags, keys.clone());
    let (count, cells) =
        items.clone().fold((0, 0), |(count, len), item| (count + 1, len + item.cell_len()));
    let high_key = outline.right.map(|(_, key)| Item::from(key));
    let cells = cells + high_key.map_or(0, Item::cell_len);
    // A prefix's padding can cost more than a few keys gain by it. With the second choice, whatever
    // fits under any prefix fits.
    let prefix_len = [longest, longest - longest % SLOT_LEN]
        .into_iter()
        .find(|len| count >= keyless && node_len(count, count - keyless, *len, cells) <= page.len())
        .ok_or(Malformed("the entries do not fit in the page"))?;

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
        cycle: outline.cycle.into(),
    };
    header.shape = shape;
    let entries: usize = items.clone().filter(|_| keyless == 0).map(Item::entries).sum();
    header.page.entries = (entries as u16).into();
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
        return splice(page, index..index, &[item]);
    }
    let (shape, count) = (node.shape(), node.count());
    let slot = add_cell(page, item, shape.prefix_len());
    page.copy_within(
        shape.slot_offset(index)..shape.slot_offset(count),
        shape.slot_offset(index + 1),
    );
    set_slot(page, shape, index, slot);
    let header = header_mut(page);
    header.shape.count += 1;
    if shape.level() == Level::LEAF {
        header.page.entries += item.entries() as u16;
    }
    Ok(())
}

/// The first downlink of an inner page cannot be removed.
pub(crate) fn remove(page: &mut [u8], range: Range<usize>) -> Result<(), Malformed> {
    let node = Node::new(page);
    let shape = node.shape();
    if range.start < shape.first_keyed() || range.end > node.count() {
        return Err(Malformed("the page has no such entry"));
    }
    let (mut len, mut entries) = (0, 0);
    for item in node.items(range.clone()) {
        len += item.cell_len() - shape.prefix_len();
        entries += if shape.level() == Level::LEAF { item.entries() } else { 0 };
    }
    page.copy_within(
        shape.slot_offset(range.end)..shape.slot_offset(shape.count()),
        shape.slot_offset(range.start),
    );
    let header = header_mut(page);
    header.shape.count -= range.len() as u16;
    header.dead_len += len as u16;
    header.page.entries -= entries as u16;
    Ok(())
}

/// Gives the entry at `index` another payload, and with `row` another first row.
pub(crate) fn replace(
    page: &mut [u8],
    index: usize,
    row: Option<u64>,
    payload: Payload<'_>,
) -> Result<(), Malformed> {
    let node = Node::new(page);
    let old = (index < node.count())
        .then(|| node.item(index))
        .ok_or(Malformed("the page has no such entry"))?;
    let new = Item {
        key: Key { row: old.key.row.map(|old| row.unwrap_or(old)), ..old.key },
        payload,
        ..old
    };
    check_item(node, new)?;
    let (row, is_leaf) = (new.key.row, node.level() == Level::LEAF);
    let entries =
        if is_leaf { usize::from(node.entries()) + new.entries() - old.entries() } else { 0 };
    let (shape, mut slot) = (node.shape(), node.slots()[index]);
    let [old_len, new_len] = [old, new].map(|item| item.cell_len() - old.key.prefix.len());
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
        let old = Node::new(&before).item(index);
        return splice(
            page,
            index..index + 1,
            &[Item { key: Key { row, ..old.key }, payload, ..old }],
        );
    };
    put_payload(&mut page[slot.row_offset()..], row, payload);
    set_slot(page, shape, index, slot);
    let header = header_mut(page);
    header.dead_len += dead as u16;
    header.page.entries = (entries as u16).into();
    Ok(())
}

/// Overwrites parts of a value that is all in the page.
pub(crate) fn patch(page: &mut [u8], index: usize, patch: Patch<'_>) -> Result<(), Malformed> {
    let node = Node::new(page);
    let Item { key, payload: old, .. } = leaf_item(node, index)?;
    if key.row.is_some() || old.rest.is_some() {
        return Err(Malformed("the entry has no value to patch"));
    }
    let (start, len) =
        (node.slots()[index].payload_len_offset() + PAYLOAD_LEN_LEN, old.bytes.len());
    patch.apply(&mut page[start..][..len])
}

/// Marks an index's entry as dead.
pub(crate) fn mark_dead(page: &mut [u8], index: usize) -> Result<(), Malformed> {
    let node = Node::new(page);
    let item = leaf_item(node, index)?;
    check_item(node, Item { dead: true, ..item })?;
    let (shape, mut slot, entries) = (node.shape(), node.slots()[index], item.entries());
    slot.key_len_and_flags |= Slot::DEAD;
    set_slot(page, shape, index, slot);
    header_mut(page).page.entries -= entries as u16;
    Ok(())
}

pub(crate) fn leaf_item(node: Node<'_>, index: usize) -> Result<Item<'_>, Malformed> {
    let exists = node.level() == Level::LEAF && index < node.count();
    exists.then(|| node.item(index)).ok_or(Malformed("the leaf has no such entry"))
}

/// Rebuilds the page with `new` in place of the entries in `range`.
pub(crate) fn splice(
    page: &mut [u8],
    range: Range<usize>,
    new: &[Item<'_>],
) -> Result<(), Malformed> {
    let before = page.to_vec();
    let node = Node::new(&before);
    let items = node
        .items(0..range.start)
        .chain(new.iter().copied())
        .chain(node.items(range.end..node.count()));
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
    put_payload(put_pieces(rest, [tail]), item.key.row, item.payload);
    Slot {
        head: head(&page[offset..][..key_len]).into(),
        offset: (offset as u16).into(),
        key_len_and_flags: (key_len as u16 | item.flags()).into(),
    }
}

fn put_payload(out: &mut [u8], row: Option<u64>, payload: Payload<'_>) {
    let row = row.map(u64::to_le_bytes);
    let out = put_pieces(out, [row.as_ref().map_or(&[][..], |row| row)]);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_that_fill_a_page_without_a_prefix_can_be_laid_out_again() {
        let (limits, keys) = (Limits { page: 4096 }, [b"ka", b"kb", b"kc", b"kd"]);
        let value = vec![0; (limits.page - HEADER_LEN) / 4 - SLOT_LEN - 2 - PAYLOAD_LEN_LEN];
        let items = keys.iter().map(|key| Item::new(Key::new(*key, None), Payload::new(&value)));
        let page = image(limits, Outline::root(Level::LEAF, 0), items).unwrap();
        assert_eq!((Node::new(&page).count(), Node::new(&page).gap()), (4, 0));
    }
}
