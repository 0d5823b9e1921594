//! A class with keys and bounds of any length, which makes tall trees and multi-way splits out of
//! few entries.

use std::ops::RangeInclusive;

use rightlink::Gist;
use rightlink::gist::{Class, Distance, Encode, Match, Sorted};

use crate::fixture::rows;

/// The longest padding. Four entries with it fill a page.
pub(crate) const HEAVY: usize = 984;

pub(crate) const ALL: RangeInclusive<u64> = 0..=u64::MAX;

/// A span of numbers, stored with `padding` extra bytes. A bound has as many as any key below it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bulky {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) padding: usize,
}

pub(crate) fn key(at: u64, padding: usize) -> Bulky {
    Bulky { first: at, last: at, padding }
}

/// Inserts a key at each of `rows`.
pub(crate) fn fill(gist: &Gist<Bulky>, rows: impl IntoIterator<Item = u64>, padding: usize) {
    rows.into_iter().for_each(|row| gist.insert(&key(row, padding), row).unwrap());
}

pub(crate) fn empty(gist: &Gist<Bulky>, rows: impl IntoIterator<Item = u64>, padding: usize) {
    rows.into_iter().for_each(|row| assert!(gist.remove(&key(row, padding), row).unwrap()));
}

/// The GiST has exactly `expected`, and a narrow search finds each of them too.
#[track_caller]
pub(crate) fn assert_holds(gist: &Gist<Bulky>, expected: impl IntoIterator<Item = u64>) {
    let found = rows(gist.search(ALL));
    crate::fixture::assert_rows(&found, expected);
    found.into_iter().for_each(|row| assert_eq!(rows(gist.search(row..=row)), [row]));
}

impl Encode for Bulky {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.first, self.last].map(u64::to_le_bytes).as_flattened());
        out.resize(out.len() + self.padding, 0xaa);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (first, rest) = bytes.split_first_chunk()?;
        let (last, padding) = rest.split_first_chunk()?;
        let (first, last) = (u64::from_le_bytes(*first), u64::from_le_bytes(*last));
        Some(Self { first, last, padding: padding.len() })
    }
}

impl Class for Bulky {
    const NAME: &'static str = "bulky";
    type Bound = Self;
    type Query = RangeInclusive<u64>;

    fn bound(&self) -> Self {
        *self
    }

    fn union(a: &Self, b: &Self) -> Self {
        let (first, last) = (a.first.min(b.first), a.last.max(b.last));
        Self { first, last, padding: a.padding.max(b.padding) }
    }

    fn matches(&self, query: &Self::Query) -> Match {
        Self::may_match(self, query).into()
    }

    fn may_match(bound: &Self, query: &Self::Query) -> bool {
        bound.first <= *query.end() && *query.start() <= bound.last
    }

    fn penalty(bound: &Self, new: &Self) -> f64 {
        bound.distance(&new.first)
    }

    /// In the middle if all are of one size. Otherwise it cuts a little off the end that is further
    /// from the largest, which may well not make enough room.
    fn pick_split(bounds: &[Self], moves: &mut [bool]) {
        let mut order: Vec<_> = (0..bounds.len()).collect();
        order.sort_by_key(|index| bounds[*index].first);
        let (count, size) = (order.len(), |at: &usize| bounds[order[*at]].padding);
        let cut = match (0..count).max_by_key(size).unwrap() {
            largest if (0..count).all(|at| size(&at) == size(&largest)) => count / 2,
            largest if largest < count / 2 => count - (count / 8).max(2),
            _ => (count / 8).max(2),
        };
        order[cut..].iter().for_each(|index| moves[*index] = true);
    }
}

impl Distance for Bulky {
    type Origin = u64;

    fn distance(&self, origin: &u64) -> f64 {
        origin.abs_diff((*origin).clamp(self.first, self.last)) as f64
    }

    fn least_distance(bound: &Self, origin: &u64) -> f64 {
        bound.distance(origin)
    }
}

impl Sorted for Bulky {
    fn sort_key(&self) -> u128 {
        self.first.into()
    }
}
