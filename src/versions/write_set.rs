//! What one commit writes, sorted, in the very bytes that are stored as its intent.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use rightlink_nbtree::Direction;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Address, Space, SpaceId, Span};

/// Sets the content of one address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Change<'a> {
    pub(crate) address: Address<'a>,
    pub(crate) content: Option<&'a [u8]>,
}

/// The tree's changes follow, in the order of their addresses.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PartHeader {
    tree: U64,
    changes: U32,
}

/// The key follows, and then the content.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ChangeHeader {
    row: U64,
    key_len: U32,
    /// [`NO_CONTENT`] for a removal.
    content_len: U32,
}

const NO_CONTENT: u32 = u32::MAX;

impl<'a> Change<'a> {
    /// What it counts for against [`MAX_TRANSACTION_LEN`](crate::MAX_TRANSACTION_LEN).
    pub(crate) fn cost(self) -> usize {
        32 + self.address.key.len() + self.content.map_or(0, <[u8]>::len)
    }

    /// Appends it, and gives the offset at which it starts.
    fn encode(self, out: &mut Vec<u8>) -> u32 {
        let (Address { key, row }, offset) = (self.address, out.len() as u32);
        let content_len = self.content.map_or(NO_CONTENT, |content| content.len() as u32).into();
        let header =
            ChangeHeader { row: row.into(), key_len: (key.len() as u32).into(), content_len };
        for bytes in [header.as_bytes(), key, self.content.unwrap_or_default()] {
            out.extend_from_slice(bytes);
        }
        offset
    }

    #[inline]
    fn split_first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (header, rest) = ChangeHeader::ref_from_prefix(bytes).ok()?;
        let (key, rest) = rest.split_at_checked(header.key_len.get() as usize)?;
        let address = Address { key, row: header.row.get() };
        if header.content_len == NO_CONTENT {
            return Some((Self { address, content: None }, rest));
        }
        let (content, rest) = rest.split_at_checked(header.content_len.get() as usize)?;
        Some((Self { address, content: Some(content) }, rest))
    }

    #[inline]
    fn at(bytes: &'a [u8], offset: u32) -> Self {
        Self::split_first(&bytes[offset as usize..]).expect("a change starts there").0
    }
}

/// Changes to one tree, in the order that they were asked for.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl Changes {
    #[inline]
    pub(crate) fn push(&mut self, change: Change<'_>) {
        self.offsets.push(change.encode(&mut self.bytes));
    }

    pub(crate) fn len(&self) -> usize {
        self.offsets.len()
    }

    pub(crate) fn get(&self, index: usize) -> Change<'_> {
        Change::at(&self.bytes, self.offsets[index])
    }

    /// The last change to each address, in the order of `space`.
    pub(crate) fn sorted(&self, space: &Space) -> Vec<Change<'_>> {
        let order = space.order();
        let abbreviate = order.abbreviation((0..self.len()).map(|index| self.get(index).address));
        let with_rank = |index| (abbreviate(self.get(index).address), Reverse(index));
        let mut ranks: Vec<_> = (0..self.len()).map(with_rank).collect();
        ranks.sort_unstable_by_key(|(abbreviation, _)| *abbreviation);
        for ties in ranks.chunk_by_mut(|a, b| a.0 == b.0).filter(|ties| ties.len() > 1) {
            ties.sort_by(|(_, a), (_, b)| {
                order.compare(self.get(a.0).address, self.get(b.0).address).then(a.cmp(b))
            });
        }
        let mut changes: Vec<_> = ranks.iter().map(|(_, index)| self.get(index.0)).collect();
        changes.dedup_by(|earlier, last| {
            let is_same = order.compare(earlier.address, last.address).is_eq();
            // Of equal keys, the bytes of the first to be given a content stay.
            if is_same && earlier.content.is_some() {
                last.address = earlier.address;
            }
            is_same
        });
        changes
    }
}

#[derive(Debug, Default)]
pub(crate) struct WriteSet {
    bytes: Vec<u8>,
    /// Each tree once, with the offsets of its changes. None is without any.
    parts: Vec<(Arc<Space>, Vec<u32>)>,
}

impl WriteSet {
    pub(crate) fn of_one(space: &Arc<Space>, change: Change<'_>) -> Self {
        let mut writes = Self::default();
        writes.add(space, [change].into_iter());
        writes
    }

    /// Adds a tree that is not in the set. The addresses strictly ascend.
    pub(crate) fn add<'c>(
        &mut self,
        space: &Arc<Space>,
        changes: impl Iterator<Item = Change<'c>> + Clone,
    ) {
        let (count, len) =
            changes.clone().fold((0, 0), |(count, len), change| (count + 1, len + change.cost()));
        if count > 0 {
            self.bytes.reserve(len);
            let header = PartHeader { tree: space.id.0.into(), changes: U32::new(count) };
            self.bytes.extend_from_slice(header.as_bytes());
            let offsets = changes.map(|change| change.encode(&mut self.bytes)).collect();
            self.parts.push((Arc::clone(space), offsets));
        }
    }

    /// A stored intent, less the trees that `find` does not know. `None` if it is malformed.
    pub(crate) fn decode(
        bytes: Vec<u8>,
        find: impl Fn(SpaceId) -> Option<Arc<Space>>,
    ) -> Option<Self> {
        let (mut rest, mut parts) = (&bytes[..], Vec::<(Arc<Space>, _)>::new());
        while !rest.is_empty() {
            let header;
            (header, rest) = PartHeader::ref_from_prefix(rest).ok()?;
            let (space, mut offsets) = (find(SpaceId(header.tree.get())), Vec::new());
            for _ in 0..header.changes.get() {
                offsets.push((bytes.len() - rest.len()) as u32);
                let change;
                (change, rest) = Change::split_first(rest)?;
                space.as_ref().is_none_or(|space| space.accepts(change)).then_some(())?;
            }
            if let Some(space) = space {
                let is_new = parts.iter().all(|(other, _)| other.id != space.id);
                (is_new && !offsets.is_empty()).then(|| parts.push((space, offsets)))?;
            }
        }
        Some(Self { bytes, parts })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub(crate) fn parts(&self) -> impl ExactSizeIterator<Item = Part<'_>> {
        self.parts.iter().map(|(space, offsets)| Part { space, bytes: &self.bytes, offsets })
    }

    pub(crate) fn part(&self, space: SpaceId) -> Option<Part<'_>> {
        self.parts().find(|part| part.space.id == space)
    }

    /// The change, if there is exactly one.
    pub(crate) fn lone(&self) -> Option<(&Arc<Space>, Change<'_>)> {
        let [(space, offsets)] = &self.parts[..] else { return None };
        let [offset] = offsets[..] else { return None };
        Some((space, Change::at(&self.bytes, offset)))
    }
}

/// A commit's changes to one tree.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part<'a> {
    pub(crate) space: &'a Arc<Space>,
    bytes: &'a [u8],
    offsets: &'a [u32],
}

impl<'a> Part<'a> {
    pub(crate) fn len(self) -> usize {
        self.offsets.len()
    }

    pub(crate) fn changes(self) -> impl Iterator<Item = Change<'a>> + Clone {
        self.changes_from(0)
    }

    pub(crate) fn changes_from(self, first: usize) -> impl Iterator<Item = Change<'a>> + Clone {
        self.offsets[first..].iter().map(move |offset| Change::at(self.bytes, *offset))
    }

    /// The first change in `span` that `direction` meets.
    pub(crate) fn first_in(self, span: Span<'_>, direction: Direction) -> Option<Change<'a>> {
        let (order, at) = (self.space.order(), |offset: &u32| Change::at(self.bytes, *offset));
        let has_begun = |offset: &u32| span.has_begun_at(&order, at(offset).address, direction);
        let index = match direction {
            Direction::Forward => self.offsets.partition_point(|offset| !has_begun(offset)),
            Direction::Backward => self.offsets.partition_point(has_begun).checked_sub(1)?,
        };
        let first = self.offsets.get(index).map(at);
        first.filter(|change| span.has_begun_at(&order, change.address, direction.reversed()))
    }

    pub(crate) fn find(self, address: Address<'_>) -> Option<Change<'a>> {
        self.first_in(Span::only(address), Direction::Forward)
    }

    /// Whether both write to some address. They are for the same tree.
    pub(crate) fn meets(self, other: Self) -> bool {
        let (few, many) = if self.len() <= other.len() { (self, other) } else { (other, self) };
        if few.len() * 8 < many.len() {
            return few.changes().any(|change| many.find(change.address).is_some());
        }
        let (order, mut a, mut b) =
            (self.space.order(), few.changes().peekable(), many.changes().peekable());
        while let Some((x, y)) = a.peek().zip(b.peek()) {
            match order.compare(x.address, y.address) {
                Ordering::Less => a.next(),
                Ordering::Greater => b.next(),
                Ordering::Equal => return true,
            };
        }
        false
    }
}
