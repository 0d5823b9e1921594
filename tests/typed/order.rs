//! Properties of the key encoding, on seeded random keys.

use std::cmp::{Ordering, Reverse};
use std::fmt::Debug;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use proptest::{num, option};
use rightlink::Error;
use rightlink::typed::{Key, decode_key, encode_key};

fn check<S: Strategy>(strategy: S, test: impl Fn(S::Value)) {
    let config = ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let passes = |value| {
        test(value);
        Ok(())
    };
    TestRunner::new(config).run(&strategy, passes).unwrap();
}

/// Every pair sorts as `order` says, neither is a prefix of the other, and each comes back.
fn assert_order_by<K: Key + Debug>(keys: impl Strategy<Value = K>, order: fn(&K, &K) -> Ordering) {
    check(vec(keys, 24), |keys| {
        let stored: Vec<_> = keys.iter().map(|key| (key, encode_key(key))).collect();
        for (a, a_bytes) in &stored {
            assert!(order(&decode_key(a_bytes).unwrap(), a).is_eq(), "{a:?}");
            for (b, b_bytes) in &stored {
                assert_eq!(a_bytes.cmp(b_bytes), order(a, b), "{a:?} and {b:?}");
                assert_eq!(a_bytes.starts_with(b_bytes), a_bytes == b_bytes, "{a:?} and {b:?}");
            }
        }
    });
}

fn assert_order<K: Key + Ord + Debug>(keys: impl Strategy<Value = K>) {
    assert_order_by(keys, K::cmp);
}

/// Short, and of the bytes that the encoding treats specially, so that ties and prefixes are common.
fn bytes(max_len: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(select(&[0, 1, 2, 3, 0x7F, 0x80, 0xFD, 0xFE, 0xFF]), 0..=max_len)
}

fn string() -> impl Strategy<Value = String> {
    vec(select(&['\0', '\x01', '\x02', 'a', 'é', char::MAX]), 0..4).prop_map(String::from_iter)
}

#[test]
fn integers_of_every_width_sort_as_numbers() {
    macro_rules! widths {
        ($($type:ty),*) => {$(
            let edges = vec![<$type>::MIN, <$type>::MAX, 0, 1, !0, <$type>::MAX / 2 + 1];
            assert_order(prop_oneof![any::<$type>(), select(edges)]);
        )*};
    }
    widths!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
}

#[test]
fn floats_sort_as_numbers_with_nan_last() {
    macro_rules! widths {
        ($($type:ident),*) => {$(
            assert_order_by(num::$type::ANY | num::$type::SIGNALING_NAN, |a, b| {
                a.partial_cmp(b).unwrap_or(a.is_nan().cmp(&b.is_nan()))
            });
        )*};
    }
    widths!(f32, f64);
}

#[test]
fn strings_bytes_characters_and_flags_sort_as_themselves() {
    assert_order(string());
    assert_order(any::<String>());
    assert_order(bytes(4));
    assert_order(any::<[u8; 2]>());
    assert_order(any::<char>());
    assert_order(any::<bool>());
}

#[test]
fn options_tuples_and_descending_columns_sort_as_themselves() {
    assert_order(option::of(option::of(bytes(2))));
    assert_order(bytes(3).prop_map(Reverse));
    assert_order((bytes(1), bytes(2), any::<i8>()));
    assert_order((bytes(1).prop_map(Reverse), option::of(string()), -2..2i64));
    assert_order((
        any::<bool>(),
        option::of((bytes(1), string().prop_map(Reverse))).prop_map(Reverse),
    ));
}

#[test]
fn any_bytes_are_either_an_error_or_the_one_encoding_of_a_key() {
    fn assert_canonical<K: Key>() {
        let outcomes = std::cell::Cell::new([0; 2]);
        check(vec(bytes(6), 200), |inputs| {
            for input in inputs {
                let (decoded, mut counts) = (decode_key::<K>(&input), outcomes.get());
                counts[usize::from(decoded.is_ok())] += 1;
                outcomes.set(counts);
                match decoded {
                    Ok(key) => assert_eq!(encode_key(&key), input),
                    Err(error) => assert!(matches!(error, Error::Decode { .. }), "{error}"),
                }
            }
        });
        assert!(!outcomes.get().contains(&0), "the inputs should be of both kinds");
    }
    assert_canonical::<String>();
    assert_canonical::<f32>();
    assert_canonical::<char>();
    assert_canonical::<(Reverse<Vec<u8>>, Option<i8>)>();
    assert_canonical::<Reverse<Option<(bool, String)>>>();
}
