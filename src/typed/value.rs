//! What it takes to be a table's value.

use std::cmp::Reverse;

use super::codec::Role;
use super::composite::for_each_tuple;
use super::{CodecError, Decoder, Encoder, Key};
use crate::Result;

/// A way to store a table's values.
///
/// `String` and `Vec<u8>` are stored as they are. Every other built-in [`Key`] is stored as it would
/// be in a key, except that floats keep all their bits. With the `serde` feature, `Postcard<T>` stores
/// any serde type. Implement this trait for any other format.
pub trait Value: 'static {
    /// What reads give: `Self`, unless `Self` only names a format.
    type Owned;

    /// What writes take.
    type Ref<'a>;

    /// A value in the form that writes take.
    fn lend(value: &Self::Owned) -> Self::Ref<'_>;

    /// The bytes to store.
    fn to_bytes(value: Self::Ref<'_>) -> Result<Vec<u8>, CodecError>;

    /// Reads what [`to_bytes`](Self::to_bytes) gave. Any other bytes should give an error, not a panic.
    fn from_bytes(bytes: Vec<u8>) -> Result<Self::Owned, CodecError>;
}

pub(super) fn encode_value<V: Value>(value: V::Ref<'_>) -> Result<Vec<u8>> {
    V::to_bytes(value).map_err(CodecError::encoding::<V::Owned>)
}

pub(super) fn decode_value<V: Value>(bytes: Vec<u8>) -> Result<V::Owned> {
    V::from_bytes(bytes).map_err(CodecError::decoding::<V::Owned>)
}

impl Value for Vec<u8> {
    type Owned = Self;
    type Ref<'a> = &'a [u8];

    fn lend(value: &Self) -> &[u8] {
        value
    }

    fn to_bytes(value: &[u8]) -> Result<Vec<u8>, CodecError> {
        Ok(value.to_vec())
    }

    fn from_bytes(bytes: Vec<u8>) -> Result<Self, CodecError> {
        Ok(bytes)
    }
}

impl Value for String {
    type Owned = Self;
    type Ref<'a> = &'a str;

    fn lend(value: &Self) -> &str {
        value
    }

    fn to_bytes(value: &str) -> Result<Vec<u8>, CodecError> {
        Ok(value.into())
    }

    fn from_bytes(bytes: Vec<u8>) -> Result<Self, CodecError> {
        Self::from_utf8(bytes).or(Err(CodecError::NOT_UTF8))
    }
}

macro_rules! stored_as_key {
    ($([$($generics:tt)*] $type:ty),*) => {$(
        impl<$($generics)*> Value for $type {
            type Owned = Self;
            type Ref<'a> = <Self as Key>::Ref<'a>;

            fn lend(value: &Self) -> <Self as Key>::Ref<'_> {
                value.borrowed()
            }

            fn to_bytes(value: <Self as Key>::Ref<'_>) -> Result<Vec<u8>, CodecError> {
                Ok(Encoder::run::<Self>(value, Role::Value).into_vec())
            }

            fn from_bytes(bytes: Vec<u8>) -> Result<Self, CodecError> {
                Decoder::run(&bytes, Role::Value)
            }
        }
    )*};
    ($($type:ty),*) => {
        stored_as_key!($([] $type),*);
    };
}

stored_as_key!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
stored_as_key!(f32, f64, bool, char, ());
stored_as_key!([const N: usize] [u8; N], [K: Key] Option<K>, [K: Key] Reverse<K>);

macro_rules! tuple_value {
    ($($position:tt $column:ident),*) => {
        stored_as_key!([$($column: Key),*] ($($column,)*));
    };
}

for_each_tuple!(tuple_value);
