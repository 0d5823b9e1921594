//! Writing and reading the bytes of keys.

use std::any::type_name;
use std::borrow::Cow;
use std::fmt;

use smallvec::SmallVec;

use super::Key;
use crate::Error;

/// Ends a string, and appears nowhere inside one.
const TERMINATOR: u8 = 0x00;
/// In a string, this and the terminator are each written as this byte and then themselves plus one.
const ESCAPE: u8 = 0x01;

/// An encoded key. Most are short enough to need no allocation.
pub(super) type Encoded = SmallVec<[u8; 64]>;

/// Why a key or a value could not be turned into bytes, or back.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct CodecError {
    reason: Cow<'static, str>,
}

impl CodecError {
    pub(super) const TOO_SHORT: Self = Self::fixed("the bytes end too soon");
    pub(super) const TOO_LONG: Self = Self::fixed("there are bytes left over");
    pub(super) const NOT_UTF8: Self = Self::fixed("a string is not UTF-8");

    /// An error that shows as `reason`.
    pub fn new(reason: impl fmt::Display) -> Self {
        Self { reason: reason.to_string().into() }
    }

    pub(super) const fn fixed(reason: &'static str) -> Self {
        Self { reason: Cow::Borrowed(reason) }
    }

    #[cold]
    pub(super) fn decoding<T>(self) -> Error {
        Error::Decode { type_name: type_name::<T>(), cause: self }
    }

    #[cold]
    pub(super) fn encoding<T>(self) -> Error {
        Error::Encode { type_name: type_name::<T>(), cause: self }
    }
}

/// What the bytes are for. Keys that are equal must be the same bytes, while a value must come back
/// exactly as it went in. Only floats can tell the difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Key,
    Value,
}

/// Where [`Key::encode`] writes. Pass it on to the `encode` of each of your type's parts.
#[derive(Debug)]
pub struct Encoder {
    bytes: Encoded,
    pub(super) role: Role,
}

impl Encoder {
    #[inline]
    pub(super) fn run<K: Key>(key: K::Ref<'_>, role: Role) -> Encoded {
        let mut encoder = Self { bytes: Encoded::new(), role };
        K::encode(key, &mut encoder);
        encoder.bytes
    }

    #[inline]
    pub(super) fn fixed(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub(super) fn string(&mut self, mut bytes: &[u8]) {
        self.bytes.reserve(bytes.len() + 1);
        while let Some(at) = bytes.iter().position(|byte| *byte <= ESCAPE) {
            self.fixed(&bytes[..at]);
            self.fixed(&[ESCAPE, bytes[at] + 1]);
            bytes = &bytes[at + 1..];
        }
        self.fixed(bytes);
        self.bytes.push(TERMINATOR);
    }

    /// Inverts what `write` writes. That reverses its order, since no encoding is a prefix of another.
    pub(super) fn inverted(&mut self, write: impl FnOnce(&mut Self)) {
        let start = self.bytes.len();
        write(self);
        self.bytes[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

/// Where [`Key::decode`] reads. Pass it on to the `decode` of each of your type's parts.
#[derive(Debug)]
pub struct Decoder<'a> {
    rest: &'a [u8],
    /// All ones inside a descending column, and otherwise zero.
    mask: u8,
    pub(super) role: Role,
}

/// Passes over one column: some type's [`Key::skip`].
pub(super) type Skip = fn(&mut Decoder<'_>) -> Result<(), CodecError>;

impl Decoder<'_> {
    #[inline]
    pub(super) fn run<K: Key>(bytes: &[u8], role: Role) -> Result<K, CodecError> {
        let mut decoder = Decoder { rest: bytes, mask: 0, role };
        let key = K::decode(&mut decoder)?;
        if decoder.rest.is_empty() { Ok(key) } else { Err(CodecError::TOO_LONG) }
    }

    /// The length of the column that `key` starts with.
    #[inline]
    pub(super) fn measure(key: &[u8], skip: Skip) -> Result<usize, CodecError> {
        let mut decoder = Decoder { rest: key, mask: 0, role: Role::Key };
        skip(&mut decoder)?;
        Ok(key.len() - decoder.rest.len())
    }

    #[inline]
    pub(super) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], CodecError> {
        let (bytes, rest) = self.rest.split_first_chunk::<N>().ok_or(CodecError::TOO_SHORT)?;
        self.rest = rest;
        Ok(bytes.map(|byte| byte ^ self.mask))
    }

    pub(super) fn string(&mut self) -> Result<Vec<u8>, CodecError> {
        let (stored, mask) = (self.rest, self.mask);
        let len = self.skip_string()?;
        let mut string = Vec::with_capacity(len);
        let mut bytes = stored[..len].iter().map(|byte| byte ^ mask);
        while let Some(byte) = bytes.next() {
            string.push(match (byte == ESCAPE).then(|| bytes.next()) {
                None => byte,
                Some(Some(escaped @ (1 | 2))) => escaped - 1,
                Some(_) => return Err(CodecError::fixed("a string has a bad escape")),
            });
        }
        Ok(string)
    }

    /// Returns the stored length, without the terminator.
    pub(super) fn skip_string(&mut self) -> Result<usize, CodecError> {
        let terminator = TERMINATOR ^ self.mask;
        let len = self.rest.iter().position(|byte| *byte == terminator);
        let len = len.ok_or(CodecError::TOO_SHORT)?;
        self.rest = &self.rest[len + 1..];
        Ok(len)
    }

    pub(super) fn inverted<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        self.mask = !self.mask;
        let result = read(self);
        self.mask = !self.mask;
        result
    }
}
