//! One field of a line: a key type of our own.

use rightlink::typed::{CodecError, Decoder, Encoder, Key};

/// `\N`, an integer, or any other text. `S` is `String` when owned and `&str` when borrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field<S = String> {
    Null,
    Integer(i64),
    Text(S),
}

impl<'a> Field<&'a str> {
    pub(crate) fn parse(text: &'a str) -> Self {
        match text {
            r"\N" => Self::Null,
            _ => text.parse().map_or(Self::Text(text), Self::Integer),
        }
    }
}

/// A tag and then the contents, so that keys sort as the derived `Ord` does.
impl Key for Field {
    type Ref<'a> = Field<&'a str>;

    fn borrowed(&self) -> Field<&str> {
        match self {
            Self::Null => Field::Null,
            Self::Integer(number) => Field::Integer(*number),
            Self::Text(text) => Field::Text(text),
        }
    }

    fn encode(key: Field<&str>, output: &mut Encoder) {
        match key {
            Field::Null => u8::encode(0, output),
            Field::Integer(number) => <(u8, i64)>::encode((1, number), output),
            Field::Text(text) => <(u8, String)>::encode((2, text), output),
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, CodecError> {
        match u8::decode(input)? {
            0 => Ok(Self::Null),
            1 => i64::decode(input).map(Self::Integer),
            2 => String::decode(input).map(Self::Text),
            tag => Err(CodecError::new(format!("no field has the tag {tag}"))),
        }
    }
}
