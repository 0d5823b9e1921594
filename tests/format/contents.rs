//! What the fixtures hold: in each tree, one entry for each of [`NUMBERS`].
//!
//! The fixtures are never written again, so no formula here may change.

use std::cmp::{Ordering, Reverse};
use std::ops::Range;

use rightlink::KeyOrder;
use rightlink::gist::{Class, Encode, IntSet, Interval, Match, Point, Rect};

pub(crate) const NUMBERS: Range<u64> = 0..500;

/// Different for each `n`, and in no order.
fn scrambled(n: u64) -> u64 {
    n.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// It compresses well, and its period divides no page's length.
fn pattern(start: u64, len: u64) -> Vec<u8> {
    (0..len).map(|at| (start + at % 251) as u8).collect()
}

fn key(n: u64) -> Vec<u8> {
    // These differ only in their overflow pages, so their separators need some too.
    let long = |stem| [&pattern(1, stem)[..], &n.to_be_bytes()].concat();
    match n {
        0 => vec![],
        1 => vec![0],
        2 => vec![0xff; 8],
        3 => pattern(200, 64 << 10),
        _ if n % 50 == 9 => long(2100),
        _ if n % 5 == 4 => long(600),
        _ => format!("key {:02x} {n}", scrambled(n) >> 56).into_bytes(),
    }
}

pub(crate) fn record(n: u64) -> (Vec<u8>, Vec<u8>) {
    let len = match n {
        5 => 100_000,
        _ if n % 50 == 7 => 5000,
        _ => n * 37 % 900,
    };
    (key(n), pattern(n, len))
}

pub(crate) fn small_record(n: u64) -> (Vec<u8>, Vec<u8>) {
    (key(n), n.to_string().into_bytes())
}

/// Few keys, with rows so far apart that their posting lists fill up.
pub(crate) fn repeated_key(n: u64) -> (Vec<u8>, u64) {
    (key([0, 1, 4, 10][n as usize % 4]), scrambled(n))
}

pub(crate) fn distinct_key(n: u64) -> (Vec<u8>, u64) {
    (format!("unique {}", n * 7919 % 10_007).into_bytes(), u64::MAX - n)
}

pub(crate) type Columns = (Option<i16>, Reverse<String>, f64, bool, u128, [u8; 2], Vec<u8>, char);

pub(crate) fn typed_record(n: u64) -> (Columns, String) {
    let first = (!n.is_multiple_of(9)).then_some((n % 5) as i16 - 2);
    let text = Reverse(["", "a", "a\0", "\u{e9}"][n as usize % 4].to_owned());
    let (float, letter) = (n as f64 / 4.0 - 50.0, ['z', '\u{1f980}'][n as usize % 2]);
    let bytes = pattern(0, n % 4);
    ((first, text, float, n < 100, n.into(), [0, 0xff], bytes, letter), format!("row {n}"))
}

pub(crate) fn point(n: u64) -> Point {
    Point::new(n as f64 / 8.0, (n % 23) as f64 - 11.5)
}

pub(crate) fn rect(n: u64) -> Rect {
    let Point { x, y } = point(n);
    Rect::new(x, y, x + 1.0, if n.is_multiple_of(100) { f64::INFINITY } else { y + 0.25 })
}

pub(crate) fn interval(n: u64) -> Interval {
    Interval::new(n as i64 * 10 - 2000, (n * 10 + n % 30) as i64 - 2000)
}

/// Some are empty, and some so large that only their signatures are stored.
pub(crate) fn set(n: u64) -> IntSet {
    let len = if n.is_multiple_of(25) { n / 5 } else { n % 4 };
    (0..len).map(|member| (n % 40 + member * 3) as i64 - 20).collect()
}

pub(crate) fn text(n: u64) -> Text {
    Text(format!("{}/{n}", "abcdefg".split_at(n as usize % 8).0).into_bytes())
}

/// A user's key order.
pub(crate) struct Descending;

impl KeyOrder for Descending {
    fn name(&self) -> &str {
        "fixture.descending"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        b.cmp(a)
    }

    fn equal_keys_are_identical(&self) -> bool {
        true
    }
}

/// A user's class, whose keys and bounds both vary in length. A bound or a query is a prefix.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Text(pub(crate) Vec<u8>);

impl Encode for Text {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(&self.0);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(bytes.to_vec()))
    }
}

impl Class for Text {
    const NAME: &'static str = "fixture.text";
    type Bound = Self;
    type Query = Self;

    fn bound(&self) -> Self {
        self.clone()
    }

    fn union(a: &Self, b: &Self) -> Self {
        Self(a.0.iter().zip(&b.0).map_while(|(a, b)| (a == b).then_some(*a)).collect())
    }

    fn matches(&self, prefix: &Self) -> Match {
        self.0.starts_with(&prefix.0).into()
    }

    fn may_match(bound: &Self, prefix: &Self) -> bool {
        bound.0.starts_with(&prefix.0) || prefix.0.starts_with(&bound.0)
    }

    fn penalty(bound: &Self, new: &Self) -> f64 {
        (bound.0.len() - Self::union(bound, new).0.len()) as f64
    }
}
