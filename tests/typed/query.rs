//! Random conditions, each with a plain predicate that says the same.

use std::cmp::Reverse;
use std::fmt::{self, Debug};

use fastrand::Rng;
use rightlink::typed::{Column, Key, Where};

/// A column type with few enough values that conditions often tie, and with those at its edges.
pub(crate) trait Sample: Key + Ord + Clone + Debug {
    fn sample(rng: &mut Rng) -> Self;
}

macro_rules! samples {
    ($($type:ty: $values:expr;)*) => {$(
        impl Sample for $type {
            fn sample(rng: &mut Rng) -> Self {
                rng.choice($values).unwrap().into()
            }
        }
    )*};
}

samples! {
    bool: [false, true];
    u8: [0, 1, 2, 254, u8::MAX];
    i16: [i16::MIN, -257, -256, -1, 0, 1, 255, 256, i16::MAX];
    String: ["", "\0", "\x01", "a", "a\0", "a\0b", "a\x01", "a\x02", "ab", "b"];
    Vec<u8>: [&b""[..], b"\0", b"\0\0", b"\x01", b"\xFE", b"\xFE\xFF", b"\xFF", b"\xFF\xFF"];
}

impl<T: Sample> Sample for Option<T> {
    fn sample(rng: &mut Rng) -> Self {
        (rng.u8(..5) > 0).then(|| T::sample(rng))
    }
}

impl<T: Sample> Sample for Reverse<T> {
    fn sample(rng: &mut Rng) -> Self {
        Self(T::sample(rng))
    }
}

impl<A: Sample, B: Sample> Sample for (A, B) {
    fn sample(rng: &mut Rng) -> Self {
        (A::sample(rng), B::sample(rng))
    }
}

type Comparison<T> = fn(&T, &T) -> bool;
type Predicate<K> = Box<dyn Fn(&K) -> bool>;

pub(crate) struct Query<K> {
    pub(crate) conditions: Where<K>,
    predicates: Vec<(String, Predicate<K>)>,
}

impl<K: Key> Query<K> {
    pub(crate) fn new() -> Self {
        Self { conditions: Where::new(), predicates: Vec::new() }
    }

    pub(crate) fn admits(&self, key: &K) -> bool {
        self.predicates.iter().all(|(_, predicate)| predicate(key))
    }

    /// Adds a random condition on column `N`, which `column` picks out.
    pub(crate) fn and<const N: usize>(mut self, rng: &mut Rng, column: fn(&K) -> &K::Type) -> Self
    where
        K: Column<N, Type: Sample>,
    {
        let value = K::Type::sample(rng);
        let (conditions, operand) = (self.conditions, value.borrowed());
        let (conditions, symbol, holds): (_, _, Comparison<K::Type>) = match rng.u8(..6) {
            0 => (conditions.lt::<N>(operand), "<", PartialOrd::lt),
            1 => (conditions.le::<N>(operand), "<=", PartialOrd::le),
            2 => (conditions.gt::<N>(operand), ">", PartialOrd::gt),
            3 => (conditions.ge::<N>(operand), ">=", PartialOrd::ge),
            _ => (conditions.eq::<N>(operand), "=", PartialEq::eq),
        };
        let text = format!("column {N} {symbol} {value:?}");
        self.predicates.push((text, Box::new(move |key| holds(column(key), &value))));
        Self { conditions, ..self }
    }
}

impl<A: Sample, B: Sample, C: Sample> Query<(A, B, C)> {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        (0..rng.usize(..6)).fold(Self::new(), |query, _| match rng.u8(..3) {
            0 => query.and::<0>(rng, |key| &key.0),
            1 => query.and::<1>(rng, |key| &key.1),
            _ => query.and::<2>(rng, |key| &key.2),
        })
    }
}

impl<K> Debug for Query<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.predicates.iter().map(|(text, _)| text)).finish()
    }
}
