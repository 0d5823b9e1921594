//! The built-in operator classes.

mod hilbert;
mod int_set;
mod interval;
mod plane;
mod r_star;

pub use int_set::{IntSet, IntSetQuery, Signature};
pub use interval::{Interval, IntervalQuery};
pub use plane::{Point, Rect, SpatialQuery};

/// The words of an encoding that is exactly `N` of them.
#[inline(always)]
fn words<const N: usize>(bytes: &[u8]) -> Option<[[u8; 8]; N]> {
    let (words, []) = bytes.as_chunks() else { return None };
    words.try_into().ok()
}
