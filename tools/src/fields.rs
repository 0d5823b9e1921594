//! The fields of pages and log records, as text and as JSON.

use std::fmt::{self, Display};

use rightlink::gist::{Class, Encode, Interval, Point, Rect};
use rightlink::inspect::{Datum, Fields};
use serde_json::{Map, Value};

use crate::classes::{BuiltIn, with_class};
use crate::text::Escaped;

/// Text shows this many bytes, or numbers, of a long field. JSON has them all.
const SHOWN_BYTES: usize = 40;
const SHOWN_NUMBERS: usize = 12;

/// Fields, with the name of the GiST class that their keys are of, if that is known.
#[derive(Clone, Copy)]
pub(crate) struct Shown<'a> {
    pub(crate) fields: &'a Fields,
    pub(crate) class: &'a str,
}

impl<'a> Shown<'a> {
    pub(crate) fn plain(fields: &'a Fields) -> Self {
        Self { fields, class: "" }
    }

    /// Bytes that are not text go in hex under a name of their own, as in the other commands.
    pub(crate) fn to_json(self) -> Map<String, Value> {
        let member = |(name, datum): &(&str, Datum)| {
            let value = match datum {
                Datum::Number(number) => Ok((*number).into()),
                Datum::Numbers(numbers) => Ok(numbers.clone().into()),
                Datum::Word(word) => Ok((*word).into()),
                Datum::Bytes(bytes) => str::from_utf8(bytes).map(Value::from).map_err(|_| bytes),
                Datum::Opaque(bytes) => self.numbers(name, bytes).map(Value::from).ok_or(bytes),
            };
            match value {
                Ok(value) => ((*name).into(), value),
                Err(bytes) => (format!("{name}_hex"), hex::encode(bytes).into()),
            }
        };
        self.fields.0.iter().map(member).collect()
    }

    /// The value of the field called `name`, as text.
    pub(crate) fn value(self, name: &str) -> Option<String> {
        let rest = |len: usize, shown, unit| {
            if len > shown { format!("...({len} {unit})") } else { String::new() }
        };
        Some(match self.fields.get(name)? {
            Datum::Number(number) => number.to_string(),
            Datum::Numbers(all) => {
                list(all.iter().take(SHOWN_NUMBERS)) + &rest(all.len(), SHOWN_NUMBERS, "in all")
            }
            Datum::Word(word) if word.contains(' ') => format!("\"{word}\""),
            Datum::Word(word) => (*word).into(),
            Datum::Bytes(bytes) => {
                let start = Escaped(&bytes[..bytes.len().min(SHOWN_BYTES)]).to_string();
                let rest = rest(bytes.len(), SHOWN_BYTES, "bytes");
                format!("\"{}\"{rest}", start.replace('"', "\\\""))
            }
            Datum::Opaque(bytes) => self.numbers(name, bytes).map_or_else(
                || {
                    let start = hex::encode(&bytes[..bytes.len().min(SHOWN_BYTES)]);
                    format!("0x{start}{}", rest(bytes.len(), SHOWN_BYTES, "bytes"))
                },
                |numbers| list(numbers.iter()).replace('"', ""),
            ),
        })
    }

    /// Decodes a key or a bound of one of the built-in classes.
    fn numbers(self, name: &str, bytes: &[u8]) -> Option<Vec<Value>> {
        match (name, self.class) {
            ("key", class) => with_class!(class, K => K::decode(bytes)?.numbers(), else None),
            ("bound", Point::NAME | Rect::NAME) => Rect::decode(bytes)?.numbers(),
            ("bound", Interval::NAME) => Interval::decode(bytes)?.numbers(),
            _ => None,
        }
    }
}

fn list(numbers: impl Iterator<Item = impl ToString>) -> String {
    numbers.map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

/// Each field as `name=value`, after a space.
impl Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = self.fields.0.iter().map(|(name, _)| name);
        names.try_for_each(|name| write!(f, " {name}={}", self.value(name).unwrap_or_default()))
    }
}
