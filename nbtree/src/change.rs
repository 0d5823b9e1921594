//! The changes to a page that can be logged. Each replays from its own page alone.

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::edit::{self, Outline, header_mut};
use crate::key::{Item, Key, Payload};
use crate::layout::{Blob, Level, Meta, Shape, Slot, kind};
use crate::node::Node;
use crate::verify::verify;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change<'a> {
    /// Fills a new page: `front` follows the page header, and `back` ends the page.
    Format {
        kind: u8,
        flags: u8,
        front: &'a [u8],
        back: &'a [u8],
    },
    Insert {
        index: usize,
        item: Item<'a>,
    },
    Replace {
        index: usize,
        payload: Payload<'a>,
    },
    /// Overwrites some bytes of a value, so that a small update logs little.
    Patch {
        index: usize,
        offset: usize,
        bytes: &'a [u8],
    },
    Remove {
        index: usize,
    },
    /// Makes the page the left half of an incomplete split.
    Split {
        keep: usize,
        right: PageId,
        high_key: Key<'a>,
    },
    FinishSplit,
    SetLeft(PageId),
    /// On the meta page.
    SetRoot(PageId, Level),
}

/// Every change starts with this. `a` and `b` mean what the change needs them to.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Opening {
    code: u8,
    a: U16,
    b: U16,
}

const FORMAT: u8 = 1;
const INSERT: u8 = 2;
const REPLACE: u8 = 3;
const PATCH: u8 = 4;
const REMOVE: u8 = 5;
const SPLIT: u8 = 6;
const FINISH_SPLIT: u8 = 7;
const SET_LEFT: u8 = 8;
const SET_ROOT: u8 = 9;

impl<'a> Change<'a> {
    /// Describes a new page that is like `node`, leaving out its gap.
    pub(crate) fn format_node(node: Node<'a>) -> Self {
        let front = &node.bytes[size_of::<PageHeader>()..node.shape().slot_offset(node.count())];
        let back = &node.bytes[node.bytes.len() - usize::from(node.header.heap_len.get())..];
        Self::Format { kind: kind::NODE, flags: node.header.page.flags, front, back }
    }

    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let mut open = |code, a: usize, b: usize| {
            let opening = Opening { code, a: (a as u16).into(), b: (b as u16).into() };
            out.extend_from_slice(opening.as_bytes());
        };
        let key_word = |item: Item<'_>| item.key.inline_len() | usize::from(item.flags());
        match self {
            Self::Format { kind, flags, front, back } => {
                open(FORMAT, u16::from_le_bytes([kind, flags]).into(), front.len());
                out.extend_from_slice(front);
                out.extend_from_slice(back);
            }
            Self::Insert { index, item } => {
                open(INSERT, index, key_word(item));
                encode_item(item, out);
            }
            Self::Replace { index, payload } => {
                let item = Item { payload, ..Item::default() };
                open(REPLACE, index, key_word(item));
                encode_item(item, out);
            }
            Self::Patch { index, offset, bytes } => {
                open(PATCH, index, offset);
                out.extend_from_slice(bytes);
            }
            Self::Remove { index } => open(REMOVE, index, 0),
            Self::Split { keep, right, high_key } => {
                open(SPLIT, keep, key_word(high_key.into()));
                let right = U32::new(right.get());
                encode_item(Item { key: high_key, payload: Payload::new(right.as_bytes()) }, out);
            }
            Self::FinishSplit => open(FINISH_SPLIT, 0, 0),
            Self::SetLeft(page) => {
                open(SET_LEFT, 0, 0);
                out.extend_from_slice(U32::new(page.get()).as_bytes());
            }
            Self::SetRoot(page, level) => {
                open(SET_ROOT, level.0.into(), 0);
                out.extend_from_slice(U32::new(page.get()).as_bytes());
            }
        }
    }

    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (Opening { code, a, b }, rest) = Opening::read_from_prefix(bytes).ok()?;
        let index = a.get().into();
        let page = || Payload::new(rest).child();
        Some(match code {
            FORMAT => {
                let ([kind, flags], (front, back)) =
                    (a.to_bytes(), rest.split_at_checked(b.get().into())?);
                Self::Format { kind, flags, front, back }
            }
            INSERT => Self::Insert { index, item: decode_item(b, rest)? },
            REPLACE => Self::Replace { index, payload: decode_item(b, rest)?.payload },
            PATCH => Self::Patch { index, offset: b.get().into(), bytes: rest },
            REMOVE => Self::Remove { index },
            SPLIT => {
                let item = decode_item(b, rest)?;
                Self::Split { keep: index, right: item.payload.child()?, high_key: item.key }
            }
            FINISH_SPLIT => Self::FinishSplit,
            SET_LEFT => Self::SetLeft(page()?),
            SET_ROOT => Self::SetRoot(page()?, Level(a.get().try_into().ok()?)),
            _ => return None,
        })
    }

    /// The kind of page that the change is for. A page that has just been reset is of kind zero.
    fn page_kind(self) -> u8 {
        match self {
            Self::Format { .. } => 0,
            Self::SetRoot(..) => kind::META,
            _ => kind::NODE,
        }
    }
}

#[inline]
fn encode_item(item: Item<'_>, out: &mut Vec<u8>) {
    item.key.append_inline_to(out);
    item.blobs().for_each(|blob| out.extend_from_slice(blob.as_bytes()));
    out.extend_from_slice(item.payload.bytes);
}

#[inline]
fn decode_item(key_len_and_flags: U16, bytes: &[u8]) -> Option<Item<'_>> {
    let slot = Slot { key_len_and_flags, ..Slot::default() };
    let (inline, mut rest) = bytes.split_at_checked(slot.key_len())?;
    let mut key = Key::new(inline, None);
    if slot.has(Slot::LONG_KEY) {
        let tail;
        (tail, rest) = Blob::read_from_prefix(rest).ok()?;
        key.tail = Some(tail);
    }
    Some(Item { key, payload: Payload::parse(slot.flags(), rest)? })
}

/// See [`PageFormat::apply`](rightlink_bufmgr::PageFormat::apply).
pub(crate) fn apply(page: &mut [u8], change: &[u8]) -> Result<(), Malformed> {
    let change = Change::decode(change).ok_or(Malformed("the change is malformed"))?;
    if PageHeader::of(page).kind != change.page_kind() {
        return Err(Malformed("the change is for another kind of page"));
    }
    match change {
        // These are frequent, and check what they need themselves.
        Change::Insert { index, item } => return edit::insert(page, index, item),
        Change::Replace { index, payload } => return edit::replace(page, index, payload),
        Change::Patch { index, offset, bytes } => return edit::patch(page, index, offset, bytes),
        Change::Remove { index } => return edit::remove(page, index),
        Change::FinishSplit => {
            header_mut(page).shape.flags &= !Shape::INCOMPLETE_SPLIT;
            return Ok(());
        }
        Change::SetLeft(left) if PageHeader::of(page).page() != Some(left) => {
            header_mut(page).links.left = left.get().into();
            return Ok(());
        }
        Change::SetLeft(_) => return Err(Malformed("the page would be its own sibling")),
        Change::Format { kind, flags, front, back } => format(page, [kind, flags], front, back)?,
        Change::Split { keep, right, high_key } => keep_left_half(page, keep, right, high_key)?,
        Change::SetRoot(root, level) => {
            let (meta, _) = Meta::mut_from_prefix(page).expect("a page holds a meta page's fields");
            (meta.root, meta.level) = (root.get().into(), level.0);
        }
    }
    verify(page)
}

fn format(
    page: &mut [u8],
    [kind, flags]: [u8; 2],
    front: &[u8],
    back: &[u8],
) -> Result<(), Malformed> {
    let (header, body) = PageHeader::mut_from_prefix(page).expect("a page holds a header");
    let gap = body.len().checked_sub(front.len() + back.len());
    let gap = gap.ok_or(Malformed("the contents do not fit in a page"))?;
    (header.kind, header.flags) = (kind, flags);
    body[..front.len()].copy_from_slice(front);
    body[front.len() + gap..].copy_from_slice(back);
    Ok(())
}

fn keep_left_half(
    page: &mut [u8],
    keep: usize,
    right: PageId,
    high_key: Key<'_>,
) -> Result<(), Malformed> {
    let before = page.to_vec();
    let node = Node::new(&before);
    if keep > node.count() {
        return Err(Malformed("the split keeps more entries than there are"));
    }
    let mut outline = Outline::of(node);
    outline.flags |= Shape::INCOMPLETE_SPLIT;
    outline.right = Some((right, high_key));
    edit::build(page, outline, node.items(0..keep))
}
