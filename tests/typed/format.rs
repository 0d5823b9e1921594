//! The stored format, byte for byte. A change here makes existing databases unreadable.

use std::cmp::Reverse;
use std::fmt::Debug;

use rightlink::Error;
use rightlink::typed::{Key, Value, decode_key, encode_key};

#[track_caller]
fn assert_stored<K: Key + PartialEq + Debug>(key: K, bytes: &[u8]) {
    assert_eq!(encode_key(&key), bytes);
    assert_eq!(decode_key::<K>(bytes).unwrap(), key);
}

#[track_caller]
fn assert_refused<K: Key + Debug>(bytes: &[u8], reason: &str) {
    match decode_key::<K>(bytes) {
        Err(Error::Decode { cause, .. }) => assert_eq!(cause.to_string(), reason),
        other => panic!("{other:?}"),
    }
}

#[test]
fn integers_are_big_endian_with_the_sign_bit_flipped() {
    assert_stored(0xABu8, b"\xAB");
    assert_stored(0x0102u16, b"\x01\x02");
    assert_stored(0x0102_0304u32, b"\x01\x02\x03\x04");
    assert_stored(0x0102u64, b"\0\0\0\0\0\0\x01\x02");
    assert_stored(0x0102u128, b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\x02");
    assert_stored(0x0102usize, b"\0\0\0\0\0\0\x01\x02");
    assert_stored(i8::MIN, b"\x00");
    assert_stored(-1i16, b"\x7F\xFF");
    assert_stored(0i32, b"\x80\0\0\0");
    assert_stored(i64::MAX, &[0xFF; 8]);
    assert_stored(1i128, b"\x80\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01");
    assert_stored(-2isize, b"\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFE");
}

#[test]
fn flags_characters_and_arrays_have_a_fixed_width() {
    assert_stored(false, b"\0");
    assert_stored(true, b"\x01");
    assert_stored('€', b"\0\0\x20\xAC");
    assert_stored([0u8, 1, 255], b"\0\x01\xFF");
    assert_stored((), b"");
}

#[test]
fn floats_have_the_sign_bit_set_or_all_bits_inverted() {
    assert_stored(1.0f32, b"\xBF\x80\0\0");
    assert_stored(-1.0f32, b"\x40\x7F\xFF\xFF");
    assert_stored(0.0f64, b"\x80\0\0\0\0\0\0\0");
    assert_stored(f64::INFINITY, b"\xFF\xF0\0\0\0\0\0\0");
    assert_stored(f64::NEG_INFINITY, b"\0\x0F\xFF\xFF\xFF\xFF\xFF\xFF");
}

#[test]
fn keys_have_one_zero_and_one_nan() {
    assert_eq!(encode_key(&-0.0f32), b"\x80\0\0\0");
    assert_eq!(encode_key(&-0.0f64), b"\x80\0\0\0\0\0\0\0");
    for nan in [f64::NAN, -f64::NAN, f64::from_bits(0x7FF0_0000_0000_0001)] {
        assert_eq!(encode_key(&nan), b"\xFF\xF8\0\0\0\0\0\0");
        assert_eq!(encode_key(&(nan as f32)), b"\xFF\xC0\0\0");
    }
    assert!(decode_key::<f32>(b"\xFF\xC0\0\0").unwrap().is_nan());
}

#[test]
fn strings_are_escaped_and_end_in_a_zero() {
    assert_stored(String::new(), b"\0");
    assert_stored("né".to_owned(), b"n\xC3\xA9\0");
    assert_stored(vec![0u8, 1, 2, 255], b"\x01\x01\x01\x02\x02\xFF\0");
}

#[test]
fn options_are_tagged_tuples_joined_and_descending_columns_inverted() {
    assert_stored(None::<u8>, b"\0");
    assert_stored(Some(Some(7u8)), b"\x01\x01\x07");
    assert_stored((7u8,), b"\x07");
    assert_stored(("a".to_owned(), 2u16, (true, -1i8)), b"a\0\0\x02\x01\x7F");
    assert_stored((1u8, 2u8, 3u8, 4u8, 5u8, 6u8, 7u8, 8u8), &[1, 2, 3, 4, 5, 6, 7, 8]);
    assert_stored((Reverse("a\0".to_owned()), 1u8), b"\x9E\xFE\xFE\xFF\x01");
    assert_stored(Reverse((Some(1u8), Reverse(1u8))), b"\xFE\xFE\x01");
}

#[test]
fn string_values_are_plain_and_other_values_are_stored_as_keys() {
    assert_eq!(String::to_bytes("a\0").unwrap(), b"a\0");
    assert_eq!(Vec::to_bytes(&[0, 1]).unwrap(), b"\0\x01");
    assert_eq!(<()>::to_bytes(()).unwrap(), b"");
    assert_eq!(i16::to_bytes(1).unwrap(), b"\x80\x01");
    assert_eq!(f32::to_bytes(-0.0).unwrap(), b"\x7F\xFF\xFF\xFF");
    assert_eq!(<(String, Option<u8>)>::to_bytes(("a", Some(2))).unwrap(), b"a\0\x01\x02");
}

#[test]
fn float_values_keep_every_bit() {
    for bits in [1 << 63, 0x7FF0_0000_0000_0001, u64::MAX, 1] {
        let bytes = <(f64, u8)>::to_bytes((f64::from_bits(bits), 0)).unwrap();
        assert_eq!(<(f64, u8)>::from_bytes(bytes).unwrap().0.to_bits(), bits);
    }
}

#[test]
fn bytes_that_are_no_key_are_refused_with_the_reason() {
    assert_refused::<u32>(b"\0\0\0", "the bytes end too soon");
    assert_refused::<String>(b"abc", "the bytes end too soon");
    assert_refused::<u8>(b"\0\0", "there are bytes left over");
    assert_refused::<bool>(b"\x02", "a flag is neither 0 nor 1");
    assert_refused::<Option<u8>>(b"\x02\0", "a flag is neither 0 nor 1");
    assert_refused::<char>(b"\0\0\xD8\0", "a character is not a Unicode scalar value");
    assert_refused::<String>(b"\xFF\0", "a string is not UTF-8");
    assert_refused::<Vec<u8>>(b"\x01\x03\0", "a string has a bad escape");
    assert_refused::<Vec<u8>>(b"a\x01\0", "a string has a bad escape");
    assert_refused::<f32>(b"\x7F\xFF\xFF\xFF", "a float is a zero or a NaN that no key has");
    assert_refused::<f32>(b"\xFF\xFF\xFF\xFF", "a float is a zero or a NaN that no key has");
    assert_eq!(
        decode_key::<(u8, i32)>(b"ab").unwrap_err().to_string(),
        "stored bytes are not a `(u8, i32)`: the bytes end too soon"
    );
}
