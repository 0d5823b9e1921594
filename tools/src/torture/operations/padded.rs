//! An operator class that makes tall trees and multi-way splits out of few entries.

use std::ops::RangeInclusive;

use rightlink::gist::{Class, Distance, Encode, Match, Sorted};

/// A span of places, stored with `padding` extra bytes. A bound has as many as any key below it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Padded {
    pub(super) first: u32,
    pub(super) last: u32,
    pub(super) padding: u16,
}

impl Encode for Padded {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.first, self.last].map(u32::to_le_bytes).as_flattened());
        out.resize(out.len() + usize::from(self.padding), 0x5a);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (first, rest) = bytes.split_first_chunk()?;
        let (last, padding) = rest.split_first_chunk()?;
        let (first, last) = (u32::from_le_bytes(*first), u32::from_le_bytes(*last));
        Some(Self { first, last, padding: padding.len().try_into().ok()? })
    }
}

impl Class for Padded {
    const NAME: &'static str = "torture.padded";
    type Bound = Self;
    type Query = RangeInclusive<u32>;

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

    /// Cuts in order of place, at a point that is as good as random. So it may leave a side empty, or
    /// too large for a page.
    fn pick_split(bounds: &[Self], moves: &mut [bool]) {
        let mut order: Vec<_> = (0..bounds.len()).collect();
        order.sort_by_key(|index| bounds[*index].first);
        let lot = bounds.iter().map(|bound| bound.first as usize).sum::<usize>();
        let cut = [0, 1, 2, 4, 8, 8, 12, 15][lot % 8] * bounds.len() / 16;
        order[cut..].iter().for_each(|index| moves[*index] = true);
    }
}

impl Distance for Padded {
    type Origin = u32;

    fn distance(&self, origin: &u32) -> f64 {
        origin.abs_diff((*origin).clamp(self.first, self.last)).into()
    }

    fn least_distance(bound: &Self, origin: &u32) -> f64 {
        bound.distance(origin)
    }
}

impl Sorted for Padded {
    fn sort_key(&self) -> u128 {
        self.first.into()
    }
}
