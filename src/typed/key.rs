//! What it takes to be a key.

use std::ops::{Bound, RangeBounds};

use super::codec::{Encoded, Role};
use super::{CodecError, Decoder, Encoder};
use crate::Result;

/// A type that is stored as bytes that sort as it does.
///
/// | Type | Passed as | Order |
/// |---|---|---|
/// | integers, `bool`, `char`, `()` | itself | its own |
/// | `f32`, `f64` | itself | numeric; `-0.0` becomes `0.0`, and all NaNs become one, above infinity |
/// | `String`, `Vec<u8>`, `[u8; N]` | `&str`, `&[u8]`, `&[u8; N]` | by bytes |
/// | `Option<K>` | an `Option` | `None` first |
/// | [`Reverse<K>`](std::cmp::Reverse) | a `Reverse` | descending |
/// | tuples of up to 8 | a tuple | by column, from the left |
///
/// Make a key of your own out of these. `decode` must read exactly the parts that `encode` wrote, and
/// the key sorts as those parts do.
///
/// ```
/// use rightlink::typed::{CodecError, Decoder, Encoder, Key, encode_key};
///
/// #[derive(Clone, Copy)]
/// struct UserId(u64);
///
/// impl Key for UserId {
///     type Ref<'a> = Self;
///
///     fn borrowed(&self) -> Self {
///         *self
///     }
///
///     fn encode(key: Self, output: &mut Encoder) {
///         u64::encode(key.0, output);
///     }
///
///     fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
///         u64::decode(input).map(Self)
///     }
/// }
///
/// assert!(encode_key(&UserId(255)) < encode_key(&UserId(256)));
/// ```
pub trait Key: Sized + 'static {
    /// The form in which calls take the key.
    type Ref<'a>: Copy;

    /// This key in the form that calls take.
    fn borrowed(&self) -> Self::Ref<'_>;

    /// Writes the key's parts, the most significant first.
    fn encode(key: Self::Ref<'_>, output: &mut Encoder);

    /// Reads what [`encode`](Self::encode) wrote. Any other bytes should give an error, not a panic.
    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError>;

    /// Reads as far as `decode` would. It may check less, and so avoid allocating.
    #[doc(hidden)]
    fn skip(input: &mut Decoder<'_>) -> Result<(), CodecError> {
        Self::decode(input).map(drop)
    }
}

/// The bytes that `key` is stored as, for calls that take bytes.
pub fn encode_key<K: Key>(key: &K) -> Vec<u8> {
    encoded::<K>(key.borrowed()).into_vec()
}

/// The key that is stored as `bytes`, or [`Error::Decode`](crate::Error::Decode) if there is none.
#[inline]
pub fn decode_key<K: Key>(bytes: &[u8]) -> Result<K> {
    Decoder::run(bytes, Role::Key).map_err(CodecError::decoding::<K>)
}

#[inline]
pub(super) fn encoded<K: Key>(key: K::Ref<'_>) -> Encoded {
    Encoder::run::<K>(key, Role::Key)
}

pub(super) fn encoded_range<'k, K: Key>(
    range: &impl RangeBounds<K::Ref<'k>>,
) -> (Bound<Encoded>, Bound<Encoded>) {
    let encode = |key: &K::Ref<'k>| encoded::<K>(*key);
    (range.start_bound().map(encode), range.end_bound().map(encode))
}
