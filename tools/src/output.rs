//! Results to stdout, and remarks to stderr.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use serde::Serialize;
use serde_json::json;
use serde_json::ser::Formatter;

use crate::text::{Inert, is_control};
use crate::{Error, Outcome, Result};

/// Whoever was reading stdout has stopped. That ends a command quietly.
#[derive(Debug, thiserror::Error)]
#[error("the pipe was closed")]
pub(crate) struct PipeClosed;

/// Buffered stdout. `write!` and `writeln!` work on it. It ends with [`finish`](Self::finish).
pub(crate) struct Output(BufWriter<StdoutLock<'static>>);

impl Output {
    pub(crate) fn new() -> Self {
        Self(BufWriter::with_capacity(64 << 10, io::stdout().lock()))
    }

    pub(crate) fn is_terminal() -> bool {
        io::stdout().is_terminal()
    }

    /// For a command whose whole result is one line.
    pub(crate) fn summary(as_json: bool, json: &impl Serialize, text: impl Display) -> Result<()> {
        let mut out = Self::new();
        if as_json { out.json(json) } else { writeln!(out, "{}", Inert(text)) }?;
        out.finish()
    }

    /// Whatever came from a database or a file must have been through [`text`](crate::text).
    pub(crate) fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<()> {
        self.0.write_fmt(text).map_err(failed)
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).map_err(failed)
    }

    /// Writes `value` on one line, with every control character escaped.
    pub(crate) fn json(&mut self, value: &impl Serialize) -> Result<()> {
        let mut serializer = serde_json::Serializer::with_formatter(&mut self.0, InertJson);
        value.serialize(&mut serializer).map_err(|error| failed(error.into()))?;
        self.bytes(b"\n")
    }

    /// Writes how many `entries` there are.
    pub(crate) fn count<T>(
        &mut self,
        mut entries: impl Iterator<Item = rightlink::Result<T>>,
        as_json: bool,
    ) -> Result<()> {
        let count = entries.try_fold(0u64, |count, entry| entry.map(|_| count + 1))?;
        if as_json { self.json(&json!({ "count": count })) } else { writeln!(self, "{count}") }
    }

    /// The first `words` columns are set to the left, and the numbers in the rest to the right.
    pub(crate) fn columns<const N: usize>(
        &mut self,
        rows: &[[String; N]],
        words: usize,
    ) -> Result<()> {
        let widths: [usize; N] = std::array::from_fn(|at| {
            rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0)
        });
        rows.iter().try_for_each(|row| {
            let cell = |(at, (cell, width)): (usize, (&String, usize))| match at < words {
                true => format!("{cell:width$}"),
                false => format!("{cell:>width$}"),
            };
            let cells: Vec<_> = row.iter().zip(widths).enumerate().map(cell).collect();
            writeln!(self, "{}", cells.join("  ").trim_end())
        })
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.0.flush().map_err(failed)
    }
}

fn failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => PipeClosed.into(),
        _ => format!("cannot write the output: {error}").into(),
    }
}

/// For a command whose verdict stands whether or not anybody read all of it.
pub(crate) fn unless_pipe_closed(printed: Result<()>) -> Result<()> {
    printed.or_else(|error| if error.is::<PipeClosed>() { Ok(()) } else { Err(error) })
}

/// For a command that has made its change. Failing now would say that it had not.
pub(crate) fn done(printed: Result<()>) -> Outcome {
    if let Err(error) = unless_pipe_closed(printed) {
        note(format_args!("the work is done, but its summary is lost: {error}"));
    }
    Outcome::Success
}

/// Writes one line to stderr, if it is still open.
pub(crate) fn note(remark: impl Display) {
    let line = format!("rightlink: {}\n", Inert(remark));
    let _ = io::stderr().write_all(line.as_bytes());
}

/// JSON requires escapes only below the space.
struct InertJson;

impl Formatter for InertJson {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        while let Some((at, control)) = text.char_indices().find(|(_, char)| is_control(*char)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(control))?;
            text = &text[at + control.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}
