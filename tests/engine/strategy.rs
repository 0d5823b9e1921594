//! What the property tests of tables and of indexes share.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rightlink::{MAX_KEY_LEN, Options, PageSize};

use crate::fixture::tiny;

/// `stem` equal bytes, and then a few from a small alphabet, so that keys collide and share prefixes.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub(crate) stem: usize,
    pub(crate) end: Vec<u8>,
}

impl Key {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        [&vec![b'k'; self.stem][..], &self.end].concat()
    }
}

pub(crate) fn key() -> impl Strategy<Value = Key> {
    let stem = prop_oneof![
        12 => Just(0usize),
        4 => prop::sample::select(vec![3, 40, 300]),
        // Around what a page keeps of a key, and around the end of the first overflow page.
        4 => prop::sample::select(vec![509, 511, 512, 2046, 4590, 4592]),
        1 => prop::sample::select(vec![20_000, MAX_KEY_LEN - 4]),
    ];
    let byte = prop::sample::select(vec![0, 1, b'a', b'k', b'z', 0xfe, 0xff]);
    (stem, prop::collection::vec(byte, 0..=4)).prop_map(|(stem, end)| Key { stem, end })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    Blocking,
    Async,
}

/// Calls a method, or its twin on an executor that knows nothing of the engine.
macro_rules! call {
    ($style:expr, $on:expr, $blocking:ident | $twin:ident $arguments:tt) => {
        match $style {
            Style::Blocking => $on.$blocking $arguments,
            Style::Async => futures_executor::block_on($on.$twin $arguments),
        }
    };
}
pub(crate) use call;

pub(crate) fn options() -> impl Strategy<Value = Options> {
    let sizes = prop_oneof![4 => Just(PageSize::KiB4), 1 => Just(PageSize::KiB8), 1 => Just(PageSize::KiB64)];
    sizes.prop_map(|size| tiny().page_size(size))
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` ask for a longer or another run.
pub(crate) fn config() -> ProptestConfig {
    let default = ProptestConfig {
        failure_persistence: None,
        max_shrink_time: 30_000,
        ..ProptestConfig::default()
    };
    ProptestConfig {
        cases: if std::env::var_os("PROPTEST_CASES").is_some() { default.cases } else { 6 },
        rng_seed: if default.rng_seed == RngSeed::Random {
            RngSeed::Fixed(1)
        } else {
            default.rng_seed
        },
        ..default
    }
}

pub(crate) fn bound() -> impl Strategy<Value = Bound<Key>> {
    prop_oneof![3 => key().prop_map(Included), 3 => key().prop_map(Excluded), 1 => Just(Unbounded)]
}
