//! Showing stored bytes, so that none of them can steer a terminal.

use std::fmt::{self, Display, Write};

use indicatif::HumanCount;

/// Whether a terminal would act on `char`. That includes those which reorder a line.
pub(crate) fn is_control(char: char) -> bool {
    char.is_control() || matches!(char, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Bytes as one field of a line, from which they can be recovered. UTF-8 stands for itself, but for
/// `\\`, `\t`, `\n` and `\r`. Other control characters, and all other bytes, are `\xNN`.
pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            escape(f, chunk.valid(), |char| char == '\\' || is_control(char))?;
            escape_bytes(f, chunk.invalid())
        })
    }
}

/// The start of some bytes, in backquotes, for a message.
pub(crate) struct Quoted<'a>(pub(crate) &'a [u8]);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 60;
        let continues_a_char = |at: &usize| self.0.get(*at).is_some_and(|byte| byte >> 6 == 2);
        let end = SHOWN + (SHOWN..SHOWN + 3).take_while(continues_a_char).count();
        match self.0.get(..end).filter(|start| start.len() < self.0.len()) {
            Some(start) => write!(f, "`{}...`", Escaped(start)),
            None => write!(f, "`{}`", Escaped(self.0)),
        }
    }
}

/// A message, with any control characters that found their way into it escaped.
pub(crate) struct Inert<T>(pub(crate) T);

impl<T: Display> Display for Inert<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape(f, &self.0.to_string(), is_control)
    }
}

/// A number and its noun, which is given in the singular.
pub(crate) struct Count(pub(crate) u64, pub(crate) &'static str);

impl Count {
    /// With commas between the thousands.
    pub(crate) fn grouped(&self) -> String {
        format!("{} {}", HumanCount(self.0), self.noun())
    }

    fn noun(&self) -> String {
        match *self {
            Self(1, noun) => noun.into(),
            Self(_, "entry") => "entries".into(),
            Self(_, noun) => format!("{noun}s"),
        }
    }
}

impl Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.noun())
    }
}

fn escape(out: &mut impl Write, mut text: &str, chosen: impl Fn(char) -> bool) -> fmt::Result {
    while let Some((at, char)) = text.char_indices().find(|(_, char)| chosen(*char)) {
        let end = at + char.len_utf8();
        out.write_str(&text[..at])?;
        match char {
            '\\' | '\t' | '\n' | '\r' => write!(out, "{}", char.escape_default())?,
            _ => escape_bytes(out, &text.as_bytes()[at..end])?,
        }
        text = &text[end..];
    }
    out.write_str(text)
}

fn escape_bytes(out: &mut impl Write, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
}
