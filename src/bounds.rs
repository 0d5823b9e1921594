//! Ranges of keys, as callers write them.

use std::ops::{self, Bound, RangeBounds};

/// A range of keys: `..`, `"a".."m"`, `key..`, `..=key`, or a pair of [`Bound`]s, over anything that
/// is `AsRef<[u8]>`. A range whose start is above its end is empty.
///
/// Unlike [`RangeBounds`], it needs no type annotation for `..`. It cannot be implemented outside
/// this crate.
pub trait KeyRange: sealed::Bounds {}

mod sealed {
    use std::ops::Bound;

    pub trait Bounds {
        fn bounds(&self) -> [Bound<&[u8]>; 2];
    }
}

macro_rules! key_range {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $range {}

        impl<K: AsRef<[u8]>> sealed::Bounds for $range {
            fn bounds(&self) -> [Bound<&[u8]>; 2] {
                [self.start_bound(), self.end_bound()].map(|bound| bound.map(K::as_ref))
            }
        }
    )*};
}

key_range!(
    ops::Range<K>,
    ops::RangeInclusive<K>,
    ops::RangeFrom<K>,
    ops::RangeTo<K>,
    ops::RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl KeyRange for ops::RangeFull {}

impl sealed::Bounds for ops::RangeFull {
    fn bounds(&self) -> [Bound<&[u8]>; 2] {
        [Bound::Unbounded; 2]
    }
}

pub(crate) fn of(range: &impl KeyRange) -> [Bound<&[u8]>; 2] {
    range.bounds()
}

/// The first key, bytewise, after all that start with `prefix`. There is none if it is all 0xFF.
pub(crate) fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let mut after = prefix.to_vec();
    while after.pop_if(|byte| *byte == u8::MAX).is_some() {}
    *after.last_mut()? += 1;
    Some(after)
}
