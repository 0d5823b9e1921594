//! Keys made of other keys. These encodings are a stored format, and never change.
//!
//! No encoding of a type is a prefix of another of that type. So two keys differ inside the first
//! column in which they differ at all, and columns need no separator.

use std::cmp::Reverse;

use super::{CodecError, Decoder, Encoder, Key};

impl<K: Key> Key for Option<K> {
    type Ref<'a> = Option<K::Ref<'a>>;

    fn borrowed(&self) -> Self::Ref<'_> {
        self.as_ref().map(K::borrowed)
    }

    fn encode(key: Self::Ref<'_>, output: &mut Encoder) {
        bool::encode(key.is_some(), output);
        if let Some(key) = key {
            K::encode(key, output);
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        bool::decode(input)?.then(|| K::decode(input)).transpose()
    }

    fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
        if bool::decode(input)? { K::skip(input) } else { Ok(()) }
    }
}

impl<K: Key> Key for Reverse<K> {
    type Ref<'a> = Reverse<K::Ref<'a>>;

    fn borrowed(&self) -> Self::Ref<'_> {
        Reverse(self.0.borrowed())
    }

    fn encode(key: Self::Ref<'_>, output: &mut Encoder) {
        output.inverted(|output| K::encode(key.0, output));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        input.inverted(K::decode).map(Reverse)
    }

    fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
        input.inverted(K::skip)
    }
}

/// Calls a macro with the positions and type parameters of each size of tuple.
macro_rules! for_each_tuple {
    ($apply:ident) => {
        $apply!(0 A);
        $apply!(0 A, 1 B);
        $apply!(0 A, 1 B, 2 C);
        $apply!(0 A, 1 B, 2 C, 3 D);
        $apply!(0 A, 1 B, 2 C, 3 D, 4 E);
        $apply!(0 A, 1 B, 2 C, 3 D, 4 E, 5 F);
        $apply!(0 A, 1 B, 2 C, 3 D, 4 E, 5 F, 6 G);
        $apply!(0 A, 1 B, 2 C, 3 D, 4 E, 5 F, 6 G, 7 H);
    };
}

pub(super) use for_each_tuple;

macro_rules! tuple_key {
    ($($position:tt $column:ident),*) => {
        impl<$($column: Key),*> Key for ($($column,)*) {
            type Ref<'a> = ($($column::Ref<'a>,)*);

            fn borrowed(&self) -> Self::Ref<'_> {
                ($(self.$position.borrowed(),)*)
            }

            fn encode(key: Self::Ref<'_>, output: &mut Encoder) {
                $($column::encode(key.$position, output);)*
            }

            fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
                Ok(($($column::decode(input)?,)*))
            }

            fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
                $($column::skip(input)?;)*
                Ok(())
            }
        }
    };
}

for_each_tuple!(tuple_key);
