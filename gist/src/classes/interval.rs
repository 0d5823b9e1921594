//! Intervals of `i64`.

use super::words;
use crate::{Class, Distance, Encode, Match, Sorted};

/// The integers from one to another, both included, and the class that indexes such intervals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interval {
    first: i64,
    last: i64,
}

/// How a key of the class [`Interval`] must lie in relation to an interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IntervalQuery {
    /// They have an integer in common.
    Overlaps(Interval),
    /// No part of the key is outside the interval.
    Inside(Interval),
    /// No part of the interval is outside the key.
    Contains(Interval),
    /// They have the same ends.
    Same(Interval),
    /// The key ends before the interval starts.
    Before(Interval),
    /// The key starts after the interval ends.
    After(Interval),
}

impl Interval {
    /// The interval with ends at `a` and `b`, in either order.
    #[inline]
    pub const fn new(a: i64, b: i64) -> Self {
        if a <= b { Self { first: a, last: b } } else { Self { first: b, last: a } }
    }

    /// Its least integer.
    #[inline]
    pub const fn first(&self) -> i64 {
        self.first
    }

    /// Its greatest integer.
    #[inline]
    pub const fn last(&self) -> i64 {
        self.last
    }

    #[inline]
    fn overlaps(&self, other: &Self) -> bool {
        (self.first <= other.last) & (other.first <= self.last)
    }

    #[inline]
    fn contains(&self, other: &Self) -> bool {
        (self.first <= other.first) & (other.last <= self.last)
    }

    #[inline]
    fn span(&self) -> u64 {
        self.last.abs_diff(self.first)
    }
}

impl Encode for Interval {
    const LEN: Option<usize> = Some(16);

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.first, self.last].map(i64::to_le_bytes).as_flattened());
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let [first, last] = words(bytes)?.map(i64::from_le_bytes);
        (first <= last).then_some(Self { first, last })
    }
}

impl Class for Interval {
    const NAME: &'static str = "rightlink.interval";
    type Bound = Self;
    type Query = IntervalQuery;

    #[inline]
    fn bound(&self) -> Self {
        *self
    }

    #[inline]
    fn union(a: &Self, b: &Self) -> Self {
        Self { first: a.first.min(b.first), last: a.last.max(b.last) }
    }

    #[inline]
    fn matches(&self, query: &IntervalQuery) -> Match {
        Match::from(match query {
            IntervalQuery::Overlaps(other) => self.overlaps(other),
            IntervalQuery::Inside(other) => other.contains(self),
            IntervalQuery::Contains(other) => self.contains(other),
            IntervalQuery::Same(other) => self == other,
            IntervalQuery::Before(other) => self.last < other.first,
            IntervalQuery::After(other) => self.first > other.last,
        })
    }

    #[inline]
    fn may_match(bound: &Self, query: &IntervalQuery) -> bool {
        match query {
            IntervalQuery::Overlaps(other) | IntervalQuery::Inside(other) => bound.overlaps(other),
            IntervalQuery::Contains(other) | IntervalQuery::Same(other) => bound.contains(other),
            IntervalQuery::Before(other) => bound.first < other.first,
            IntervalQuery::After(other) => bound.last > other.last,
        }
    }

    /// The growth. Among bounds that need none, the shortest is best.
    #[inline]
    fn penalty(bound: &Self, new: &Self) -> f64 {
        match Self::union(bound, new).span() - bound.span() {
            0 => -1.0 / (bound.span() as f64 + 1.0),
            growth => growth as f64,
        }
    }

    /// Halves them in order of whichever end leaves the sides shorter.
    fn pick_split(bounds: &[Self], moves: &mut [bool]) {
        let half = bounds.len() / 2;
        let ends = [|it: &Self| (it.first, it.last), |it: &Self| (it.last, it.first)];
        let orders = ends.map(|end| {
            let mut order: Vec<_> = (0..bounds.len()).collect();
            order.sort_unstable_by_key(|index| end(&bounds[*index]));
            order
        });
        let span = |side: &[usize]| {
            let union = side.iter().map(|index| bounds[*index]).reduce(|a, b| Self::union(&a, &b));
            union.map_or(0, |union| u128::from(union.span()))
        };
        let best = orders.iter().min_by_key(|order| span(&order[..half]) + span(&order[half..]));
        best.into_iter().flat_map(|order| &order[half..]).for_each(|index| moves[*index] = true);
    }
}

/// The distance to the interval's nearest integer, rounded to an `f64`.
impl Distance for Interval {
    type Origin = i64;

    #[inline]
    fn distance(&self, origin: &i64) -> f64 {
        origin.abs_diff((*origin).clamp(self.first, self.last)) as f64
    }

    #[inline]
    fn least_distance(bound: &Self, origin: &i64) -> f64 {
        bound.distance(origin)
    }
}

/// By their midpoints.
impl Sorted for Interval {
    fn sort_key(&self) -> u128 {
        u128::from(self.first.midpoint(self.last).abs_diff(i64::MIN)) << 64
            | u128::from(self.span())
    }
}
