//! The changes to a page that can be logged. Each replays from its own page alone.

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::key::{Item, Key, Payload};
use crate::layout::{Roots, Slot, kind};
use crate::node::Node;
use crate::patch::Patch;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change<'a> {
    /// Fills a new page.
    Format(Contents<'a>),
    /// Replaces all that a node holds. For changes to many entries at once.
    Rewrite(Contents<'a>),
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
        patch: Patch<'a>,
    },
    Remove {
        index: usize,
        count: usize,
    },
    /// Adds a row to a posting list, after its first.
    AddRow {
        index: usize,
        row: u64,
    },
    /// Takes a row from a posting list that has others.
    DropRow {
        index: usize,
        row: u64,
    },
    /// Moves the rows from that of `key` on into a new entry with that key.
    SplitPosting {
        index: usize,
        key: Key<'a>,
    },
    /// Marks the entries at these indices as dead. With none, it only advances the page's LSN.
    MarkDead(&'a [U16]),
    /// Drops all entries but the first few, which have gone to the right.
    Truncate {
        keep: usize,
        high_key: Key<'a>,
        edge: Edge,
    },
    FinishSplit,
    /// Gives a downlink another key.
    Rekey {
        index: usize,
        key: Key<'a>,
    },
    /// Removes the downlink at `index`. Its keys pass to the child of the next.
    DropDownlink {
        index: usize,
    },
    /// Empties the page, and marks it half-dead or deleted.
    Kill {
        flag: u8,
    },
    SetLeft(Option<PageId>),
    SetRight(PageId),
    /// On the meta page.
    SetRoots(Roots),
}

/// A page without its gap: `front` follows the page header, and `back` ends the page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contents<'a> {
    pub(crate) kind: u8,
    pub(crate) flags: u8,
    pub(crate) entries: U16,
    pub(crate) front: &'a [u8],
    pub(crate) back: &'a [u8],
}

impl<'a> Contents<'a> {
    /// For a page that is not a node.
    pub(crate) fn plain(kind: u8, front: &'a [u8]) -> Self {
        Self { kind, flags: 0, entries: U16::ZERO, front, back: &[] }
    }

    pub(crate) fn of_node(image: &'a [u8]) -> Self {
        let node = Node::new(image);
        Self {
            kind: kind::NODE,
            flags: node.header.page.flags,
            entries: node.header.page.entries,
            front: &image[size_of::<PageHeader>()..node.shape().slot_offset(node.count())],
            back: &image[image.len() - usize::from(node.header.heap_len.get())..],
        }
    }
}

/// What a node has at its right edge after a [`Change::Truncate`].
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Edge {
    pub(crate) right: U32,
    pub(crate) flags: u8,
    pub(crate) cycle: U16,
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
const REWRITE: u8 = 2;
const INSERT: u8 = 3;
const REPLACE: u8 = 4;
const PATCH: u8 = 5;
const REMOVE: u8 = 6;
const ADD_ROW: u8 = 7;
const DROP_ROW: u8 = 8;
const SPLIT_POSTING: u8 = 9;
const MARK_DEAD: u8 = 10;
const TRUNCATE: u8 = 11;
const FINISH_SPLIT: u8 = 12;
const REKEY: u8 = 13;
const DROP_DOWNLINK: u8 = 14;
const KILL: u8 = 15;
const SET_LEFT: u8 = 16;
const SET_RIGHT: u8 = 17;
const SET_ROOTS: u8 = 18;

impl<'a> Change<'a> {
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Format(contents) => put_contents(out, FORMAT, contents),
            Self::Rewrite(contents) => put_contents(out, REWRITE, contents),
            Self::Insert { index, item } => put_item(out, INSERT, index, item),
            Self::Replace { index, payload } => {
                put_item(out, REPLACE, index, Item::new(Key::default(), payload))
            }
            Self::Patch { index, patch } => put(out, PATCH, [index, 0], patch.0),
            Self::Remove { index, count } => put(out, REMOVE, [index, count], &[]),
            Self::AddRow { index, row } => put(out, ADD_ROW, [index, 0], &row.to_le_bytes()),
            Self::DropRow { index, row } => put(out, DROP_ROW, [index, 0], &row.to_le_bytes()),
            Self::SplitPosting { index, key } => put_item(out, SPLIT_POSTING, index, key.into()),
            Self::MarkDead(indices) => put(out, MARK_DEAD, [0, 0], indices.as_bytes()),
            Self::Truncate { keep, high_key, edge } => {
                put_item(out, TRUNCATE, keep, Item::new(high_key, Payload::new(edge.as_bytes())));
            }
            Self::FinishSplit => put(out, FINISH_SPLIT, [0, 0], &[]),
            Self::Rekey { index, key } => put_item(out, REKEY, index, key.into()),
            Self::DropDownlink { index } => put(out, DROP_DOWNLINK, [index, 0], &[]),
            Self::Kill { flag } => put(out, KILL, [flag.into(), 0], &[]),
            Self::SetLeft(page) => put(out, SET_LEFT, [0, 0], PageId::encode(page).as_bytes()),
            Self::SetRight(page) => {
                put(out, SET_RIGHT, [0, 0], PageId::encode(Some(page)).as_bytes())
            }
            Self::SetRoots(roots) => put(out, SET_ROOTS, [0, 0], roots.as_bytes()),
        }
    }

    /// Appends the shortest change that gives the entry at `index` of a table's leaf a new payload.
    #[inline]
    pub(crate) fn encode_update(leaf: Node<'_>, index: usize, new: Payload<'a>, out: &mut Vec<u8>) {
        let old = leaf.item(index).payload;
        if old.rest.is_some() || new.rest.is_some() || old.bytes.len() != new.bytes.len() {
            return Self::Replace { index, payload: new }.encode(out);
        }
        Self::Patch { index, patch: Patch(&[]) }.encode(out);
        Patch::encode(old.bytes, new.bytes, out);
    }

    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (Opening { code, a, b }, rest) = Opening::read_from_prefix(bytes).ok()?;
        let (index, second) = (a.get().into(), b.get().into());
        let row = || Some(u64::from_le_bytes(rest.try_into().ok()?));
        let link = || U32::read_from_bytes(rest).ok().map(|link| PageId::new(link.get()));
        let item = || {
            let slot = Slot { key_len_and_flags: b, ..Slot::default() };
            let (key, rest) = Item::parse_key(slot, &[], rest)?;
            Some(Item::new(key, Payload::parse(slot.flags(), rest)?))
        };
        let contents = || {
            let ([kind, flags], (entries, rest)) =
                (a.to_bytes(), U16::read_from_prefix(rest).ok()?);
            let (front, back) = rest.split_at_checked(second)?;
            Some(Contents { kind, flags, entries, front, back })
        };
        Some(match code {
            FORMAT => Self::Format(contents()?),
            REWRITE => Self::Rewrite(contents()?),
            INSERT => Self::Insert { index, item: item()? },
            REPLACE => Self::Replace { index, payload: item()?.payload },
            PATCH => Self::Patch { index, patch: Patch(rest) },
            REMOVE => Self::Remove { index, count: second },
            ADD_ROW => Self::AddRow { index, row: row()? },
            DROP_ROW => Self::DropRow { index, row: row()? },
            SPLIT_POSTING => Self::SplitPosting { index, key: item()?.key },
            MARK_DEAD => Self::MarkDead(<[U16]>::ref_from_bytes(rest).ok()?),
            TRUNCATE => {
                let Item { key: high_key, payload, .. } = item()?;
                Self::Truncate {
                    keep: index,
                    high_key,
                    edge: Edge::read_from_bytes(payload.bytes).ok()?,
                }
            }
            FINISH_SPLIT => Self::FinishSplit,
            REKEY => Self::Rekey { index, key: item()?.key },
            DROP_DOWNLINK => Self::DropDownlink { index },
            KILL => Self::Kill { flag: index.try_into().ok()? },
            SET_LEFT => Self::SetLeft(link()?),
            SET_RIGHT => Self::SetRight(link()??),
            SET_ROOTS => Self::SetRoots(Roots::read_from_bytes(rest).ok()?),
            _ => return None,
        })
    }

    /// Fails unless the change is for `page`'s kind. A page that has just been reset is of kind zero.
    #[inline]
    pub(crate) fn check_kind(self, page: &[u8]) -> Result<(), Malformed> {
        let wanted = match self {
            Self::Format(_) => 0,
            Self::SetRoots(_) => kind::META,
            _ => kind::NODE,
        };
        (PageHeader::of(page).kind == wanted)
            .then_some(())
            .ok_or(Malformed("the change is for another kind of page"))
    }
}

#[inline]
fn put(out: &mut Vec<u8>, code: u8, [a, b]: [usize; 2], rest: &[u8]) {
    out.extend_from_slice(Opening { code, a: (a as u16).into(), b: (b as u16).into() }.as_bytes());
    out.extend_from_slice(rest);
}

#[inline]
fn put_item(out: &mut Vec<u8>, code: u8, index: usize, item: Item<'_>) {
    let Item { key, payload, .. } = item;
    put(out, code, [index, key.inline_len() | usize::from(item.flags())], key.prefix);
    out.extend_from_slice(key.suffix);
    key.tail.iter().for_each(|blob| out.extend_from_slice(blob.as_bytes()));
    key.row.iter().for_each(|row| out.extend_from_slice(&row.to_le_bytes()));
    payload.rest.iter().for_each(|blob| out.extend_from_slice(blob.as_bytes()));
    out.extend_from_slice(payload.bytes);
}

fn put_contents(
    out: &mut Vec<u8>,
    code: u8,
    Contents { kind, flags, entries, front, back }: Contents<'_>,
) {
    put(out, code, [u16::from_le_bytes([kind, flags]).into(), front.len()], entries.as_bytes());
    out.extend_from_slice(front);
    out.extend_from_slice(back);
}
