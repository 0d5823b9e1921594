//! Addresses: the things in a tree that are read, written, locked and versioned one by one.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use futures_util::future::Either;
use rightlink_nbtree::{Direction, KeyOrder, common_len, first_word};
use smallvec::SmallVec;

/// A key of a table or a unique index, with the row zero; or an entry of an index or a GiST.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Address<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) row: u64,
}

/// How one tree's addresses sort.
#[derive(Clone, Debug)]
pub(crate) enum Order {
    Bytewise,
    Custom(Arc<dyn KeyOrder>),
    /// For a GiST, whose keys have no order, and may be equal without being identical.
    RowFirst,
}

impl Order {
    #[inline]
    pub(crate) fn compare(&self, a: Address<'_>, b: Address<'_>) -> Ordering {
        match self {
            Self::Bytewise => (a.key, a.row).cmp(&(b.key, b.row)),
            Self::Custom(order) => order.compare(a.key, b.key).then(a.row.cmp(&b.row)),
            Self::RowFirst => (a.row, a.key).cmp(&(b.row, b.key)),
        }
    }

    /// Gives each of `all` a number. Those whose numbers differ sort as the numbers do.
    pub(crate) fn abbreviation<'a>(
        &self,
        mut all: impl Iterator<Item = Address<'a>>,
    ) -> impl Fn(Address<'_>) -> u64 {
        let first = all.next().filter(|_| matches!(self, Self::Bytewise)).map(|first| first.key);
        let shorten =
            |prefix: &'a [u8], other: Address<'a>| &prefix[..common_len(prefix, other.key)];
        let common = first.map(|first| all.fold(first, shorten).len());
        move |address| common.map_or(0, |common| first_word(&address.key[common..]))
    }

    /// Less if `a` is met before `b`.
    pub(crate) fn compare_going(
        &self,
        direction: Direction,
        a: Address<'_>,
        b: Address<'_>,
    ) -> Ordering {
        if direction == Direction::Forward { self.compare(a, b) } else { self.compare(b, a) }
    }

    pub(crate) fn own(&self, Address { key, row }: Address<'_>) -> OwnedAddress {
        OwnedAddress { key: SmallVec::from_slice(key), row, order: self.clone() }
    }
}

/// An address that knows its order, and so can be the key of a map.
#[derive(Clone, Debug)]
pub(crate) struct OwnedAddress {
    key: SmallVec<[u8; 32]>,
    row: u64,
    order: Order,
}

impl OwnedAddress {
    #[inline]
    pub(crate) fn get(&self) -> Address<'_> {
        Address { key: &self.key, row: self.row }
    }
}

impl Ord for OwnedAddress {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.order.compare(self.get(), other.get())
    }
}

impl PartialOrd for OwnedAddress {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for OwnedAddress {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for OwnedAddress {}

/// The addresses between a low and a high bound. A [`Direction`] indexes the one that it starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span<'a>(pub(crate) [Bound<Address<'a>>; 2]);

impl<'a> Span<'a> {
    pub(crate) const ALL: Self = Self([Unbounded; 2]);

    pub(crate) fn only(address: Address<'a>) -> Self {
        Self([Included(address); 2])
    }

    /// Every row of the keys between two bounds.
    pub(crate) fn of_keys([low, high]: [Bound<&'a [u8]>; 2]) -> Self {
        let with_row = |bound: Bound<&'a [u8]>, after_rows: bool| {
            bound.map(|key| Address { key, row: if after_rows { u64::MAX } else { 0 } })
        };
        Self([
            with_row(low, matches!(low, Excluded(_))),
            with_row(high, matches!(high, Included(_))),
        ])
    }

    /// Every key of one row of a GiST.
    pub(crate) fn of_row(row: u64) -> Self {
        let first_of = |row| Address { key: &[], row };
        Self([
            Included(first_of(row)),
            row.checked_add(1).map(first_of).map_or(Unbounded, Excluded),
        ])
    }

    /// What is left for a walk forwards that has got to `last`, if it has begun.
    pub(crate) fn after(mut self, last: Option<&'a OwnedAddress>) -> Self {
        if let Some(last) = last {
            self.0[Direction::Forward as usize] = Excluded(last.get());
        }
        self
    }

    /// What is met up to and including `end`, if there is one.
    pub(crate) fn up_to(mut self, end: Option<&'a OwnedAddress>, direction: Direction) -> Self {
        if let Some(end) = end {
            self.0[direction.reversed() as usize] = Included(end.get());
        }
        self
    }

    /// Whether `address` is inside the bound that `direction` starts from.
    pub(crate) fn has_begun_at(
        self,
        order: &Order,
        address: Address<'_>,
        direction: Direction,
    ) -> bool {
        match self.0[direction as usize] {
            Included(start) => order.compare_going(direction, start, address).is_le(),
            Excluded(start) => order.compare_going(direction, start, address).is_lt(),
            Unbounded => true,
        }
    }

    /// The entries of `map` that are in the span, in the order that `direction` meets them.
    pub(crate) fn within<'m, V>(
        self,
        order: &Order,
        map: &'m BTreeMap<OwnedAddress, V>,
        direction: Direction,
    ) -> impl Iterator<Item = (&'m OwnedAddress, &'m V)> {
        // One bound at a time, since `range` panics if they cross.
        let start = self.0[direction as usize].map(|address| order.own(address));
        let mut entries = match direction {
            Direction::Forward => Either::Left(map.range((start, Unbounded))),
            Direction::Backward => Either::Right(map.range((Unbounded, start))),
        };
        std::iter::from_fn(move || {
            let (address, value) = match &mut entries {
                Either::Left(entries) => entries.next(),
                Either::Right(entries) => entries.next_back(),
            }?;
            self.has_begun_at(order, address.get(), direction.reversed())
                .then_some((address, value))
        })
    }

    pub(crate) fn to_owned(self, order: &Order) -> OwnedSpan {
        OwnedSpan(self.0.map(|bound| bound.map(|address| order.own(address))))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct OwnedSpan(pub(crate) [Bound<OwnedAddress>; 2]);

impl OwnedSpan {
    pub(crate) fn get(&self) -> Span<'_> {
        Span(self.0.each_ref().map(|bound| bound.as_ref().map(OwnedAddress::get)))
    }
}
