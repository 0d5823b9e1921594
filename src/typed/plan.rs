//! Turning conditions into a range of bytes to scan, and a filter for what that range cannot express.
//!
//! It all happens on encoded columns. No encoding is a prefix of another, so the keys that have a given
//! value in their first column are just those that start with its encoding. The conditions on a column
//! therefore come down to one half-open interval of byte strings, whatever its type or direction.

use std::mem;
use std::ops::Bound;

use super::codec::{Encoded, Skip};
use super::{CodecError, Decoder};

/// Enough zeros to complete any number.
const PADDING: [u8; 32] = [0; 32];

/// A place between byte strings.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cut {
    /// Just before this string. None of its proper prefixes is a whole column, so a key falls on the
    /// same side as its column does, whatever columns follow.
    Before(Encoded),
    /// After every string.
    End,
}

impl Cut {
    /// Before every string.
    pub(super) fn start() -> Self {
        Self::Before(Encoded::new())
    }

    /// Just after all the strings that start with `prefix`.
    pub(super) fn after(mut prefix: Encoded) -> Self {
        let Some(last) = prefix.iter().rposition(|byte| *byte != u8::MAX) else { return Self::End };
        prefix.truncate(last + 1);
        prefix[last] += 1;
        Self::Before(prefix)
    }

    /// Moves up to the next value of the column, if only zeros are missing from it. That passes no
    /// value, and lets `> 255` be seen to be the same as `>= 256`.
    fn rounded_up(mut self, skip: Skip) -> Self {
        if let Self::Before(bytes) = &mut self {
            let len = bytes.len();
            bytes.extend_from_slice(&PADDING);
            bytes.truncate(Decoder::measure(bytes, skip).map_or(len, |whole| whole.max(len)));
        }
        self
    }

    fn is_above(&self, column: &[u8]) -> bool {
        match self {
            Self::Before(bytes) => column < &bytes[..],
            Self::End => true,
        }
    }

    /// The same place, among the keys that start with `prefix`.
    fn within(&self, prefix: &[u8]) -> Self {
        match self {
            Self::Before(bytes) => Self::Before(prefix.iter().chain(bytes).copied().collect()),
            Self::End => Self::after(prefix.into()),
        }
    }
}

/// The values that one column may have.
#[derive(Clone, Debug)]
pub(super) struct Interval {
    low: Cut,
    high: Cut,
    skip: Skip,
}

impl Interval {
    pub(super) fn everything(skip: Skip) -> Self {
        Self { low: Cut::start().rounded_up(skip), high: Cut::End, skip }
    }

    pub(super) fn narrow(&mut self, low: Cut, high: Cut) {
        self.low = mem::replace(&mut self.low, Cut::End).max(low.rounded_up(self.skip));
        self.high = mem::replace(&mut self.high, Cut::End).min(high.rounded_up(self.skip));
    }

    fn is_empty(&self) -> bool {
        self.low >= self.high
    }

    fn contains(&self, column: &[u8]) -> bool {
        !self.low.is_above(column) && self.high.is_above(column)
    }

    /// The value that is left, if only one is.
    fn only_value(&self) -> Option<&[u8]> {
        let Cut::Before(low) = &self.low else { return None };
        let is_whole = Decoder::measure(low, self.skip) == Ok(low.len());
        (is_whole && Cut::after(low.clone()).rounded_up(self.skip) >= self.high).then_some(low)
    }
}

/// How to find the keys that meet some conditions.
pub(super) struct Plan {
    pub(super) range: (Bound<Encoded>, Bound<Encoded>),
    pub(super) filter: Filter,
}

impl Plan {
    /// `None` if no key can have its columns in `intervals`.
    pub(super) fn new(mut intervals: Vec<Interval>) -> Option<Self> {
        if intervals.iter().any(Interval::is_empty) {
            return None;
        }
        let (mut prefix, mut fixed) = (Encoded::new(), 0);
        for value in intervals.iter().map_while(Interval::only_value) {
            prefix.extend_from_slice(value);
            fixed += 1;
        }
        intervals.drain(..fixed);

        let (low, high) = match intervals.first() {
            Some(next) => (next.low.within(&prefix), next.high.within(&prefix)),
            None => (Cut::Before(prefix.clone()), Cut::after(prefix.clone())),
        };
        let Cut::Before(start) = low else { return None };
        let end = match high {
            Cut::Before(end) => Bound::Excluded(end),
            Cut::End => Bound::Unbounded,
        };
        if intervals.len() == 1 {
            // The range says all that there is to say.
            intervals.clear();
        }
        let filter = Filter { offset: prefix.len(), intervals };
        Some(Self { range: (Bound::Included(start), end), filter })
    }
}

/// The conditions that remain to be checked for each key in a plan's range.
#[derive(Default)]
pub(super) struct Filter {
    /// The length of the columns that all those keys share.
    offset: usize,
    /// For the columns after that.
    intervals: Vec<Interval>,
}

impl Filter {
    #[inline]
    pub(super) fn admits(&self, key: &[u8]) -> Result<bool, CodecError> {
        let mut rest = key.get(self.offset..).ok_or(CodecError::TOO_SHORT)?;
        for interval in &self.intervals {
            let (column, later) = rest.split_at(Decoder::measure(rest, interval.skip)?);
            if !interval.contains(column) {
                return Ok(false);
            }
            rest = later;
        }
        Ok(true)
    }
}
