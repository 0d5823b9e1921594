//! Keys of one part: numbers and strings. These encodings are a stored format, and never change.

use super::codec::Role;
use super::{CodecError, Decoder, Encoder, Key};

/// A key that is passed by value.
macro_rules! copied {
    ($type:ty, |$key:ident, $output:ident| $encode:expr, |$input:ident| $decode:expr) => {
        impl Key for $type {
            type Ref<'a> = Self;

            #[inline]
            fn borrowed(&self) -> Self {
                *self
            }

            #[inline]
            fn encode($key: Self, $output: &mut Encoder) {
                $encode
            }

            #[inline]
            fn decode($input: &mut Decoder<'_>) -> Result<Self, CodecError> {
                $decode
            }
        }
    };
}

/// Big-endian. `MIN` is the sign bit of a signed type, and flipping it puts negative numbers first.
macro_rules! integers {
    ($($type:ty),*) => {$(
        copied!(
            $type,
            |key, output| output.fixed(&(key ^ Self::MIN).to_be_bytes()),
            |input| Ok(Self::from_be_bytes(input.fixed()?) ^ Self::MIN)
        );
    )*};
}

integers!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);

/// Stored as another type, some of whose values it lacks.
macro_rules! narrowed {
    ($($type:ty as $stored:ty: $complaint:literal),*) => {$(
        copied!(
            $type,
            |key, output| <$stored>::encode(key as $stored, output),
            |input| <$stored>::decode(input)?.try_into().or(Err(CodecError::fixed($complaint)))
        );
    )*};
}

narrowed!(
    usize as u64: "a number is too large for this machine",
    isize as i64: "a number is too large for this machine",
    char as u32: "a character is not a Unicode scalar value"
);

copied!(bool, |key, output| u8::encode(key.into(), output), |input| match u8::decode(input)? {
    0 => Ok(false),
    1 => Ok(true),
    _ => Err(CodecError::fixed("a flag is neither 0 nor 1")),
});

copied!((), |_key, _output| (), |_input| Ok(()));

/// A float is a sign and a magnitude. Setting the sign bit of the positive ones and inverting the
/// negative ones makes them sort as unsigned integers.
macro_rules! floats {
    ($($type:ty as $bits:ty, NaN = $nan:literal);*) => {$(
        const _: () = {
            const SIGN: $bits = 1 << (<$bits>::BITS - 1);

            fn bits_for(role: Role, number: $type) -> $bits {
                match role {
                    Role::Key if number.is_nan() => $nan,
                    Role::Key if number == 0.0 => 0,
                    Role::Key | Role::Value => number.to_bits(),
                }
            }

            copied!(
                $type,
                |key, output| {
                    let bits = bits_for(output.role, key);
                    <$bits>::encode(if bits & SIGN == 0 { bits | SIGN } else { !bits }, output)
                },
                |input| {
                    let stored = <$bits>::decode(input)?;
                    let bits = if stored & SIGN == 0 { !stored } else { stored ^ SIGN };
                    let number = Self::from_bits(bits);
                    if bits_for(input.role, number) == bits {
                        Ok(number)
                    } else {
                        Err(CodecError::fixed("a float is a zero or a NaN that no key has"))
                    }
                }
            );
        };
    )*};
}

floats!(f32 as u32, NaN = 0x7FC0_0000; f64 as u64, NaN = 0x7FF8_0000_0000_0000);

impl<const N: usize> Key for [u8; N] {
    type Ref<'a> = &'a Self;

    fn borrowed(&self) -> &Self {
        self
    }

    fn encode(key: &Self, output: &mut Encoder) {
        output.fixed(key);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        input.fixed()
    }
}

impl Key for Vec<u8> {
    type Ref<'a> = &'a [u8];

    fn borrowed(&self) -> &[u8] {
        self
    }

    fn encode(key: &[u8], output: &mut Encoder) {
        output.string(key);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        input.string()
    }

    fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
        input.skip_string().map(drop)
    }
}

impl Key for String {
    type Ref<'a> = &'a str;

    fn borrowed(&self) -> &str {
        self
    }

    fn encode(key: &str, output: &mut Encoder) {
        output.string(key.as_bytes());
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        Self::from_utf8(input.string()?).or(Err(CodecError::NOT_UTF8))
    }

    fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
        input.skip_string().map(drop)
    }
}
