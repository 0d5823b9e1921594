//! `rightlink load`: a dump into a database. Unlike `mdb_load`, it takes all of it or none.

use std::collections::HashSet;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use indicatif::ProgressBar;
use rightlink::inventory::TreeKind;
use rightlink::{MAX_KEY_LEN, MAX_VALUE_LEN};

use super::format::{DATA_END, HEADER_END, Spelling};
use super::header::{Header, NOT_A_DUMP};
use crate::ingest::{Destination, Ingest, Rejects, Tally, TreeNumber};
use crate::input::{BadRow, Input, Line, Lines};
use crate::output::{Output, done, note};
use crate::text::{Count, Inert, Quoted};
use crate::{Outcome, Result};

const MAX_HEADER_LINE_LEN: usize = 4096;

/// The arguments of `rightlink load`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink load copy world.dump
  mdb_dump -a old.lmdb | rightlink load new
  mdb_dump old.lmdb | rightlink load new --name settings

If it fails or is interrupted, the database is left as it was.")]
pub(crate) struct Args {
    /// The database's directory, created if need be
    db: PathBuf,
    /// What `rightlink dump` or `mdb_dump` wrote, or `-` for stdin
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The table for a section without a name, such as LMDB's main database
    #[arg(long, default_value = "main")]
    name: String,
    /// Print the counts as JSON, one object for each tree
    #[arg(long)]
    json: bool,
}

/// Loads every section of the dump.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let Input { name: file, bar, bytes } = Input::open(&args.file)?;
    let lines = Lines::new(BufReader::with_capacity(256 << 10, bytes));
    let mut reader = Reader { lines, file: &file, bar: &bar };
    let (mut ingest, mut names) = (Ingest::begin(&args.db)?, HashSet::new());
    let mut advice = "nothing was loaded";
    while let Some(Header { spelling, name, shape, has_duplicates, .. }) = reader.header()? {
        let name = name.unwrap_or_else(|| args.name.clone());
        if !names.insert(name.clone()) {
            return Err(
                reader.bad(format!("this is a second section for `{name}`; load each by itself"))
            );
        }
        if has_duplicates && shape.kind == TreeKind::Table {
            advice = "nothing was loaded (a `dupsort` section whose values are 8-byte row ids loads \
                as an index, given the line `rightlink_kind=index`)";
        }
        let keeps_repeats = shape.kind == TreeKind::Gist;
        let tree = ingest.add_destination(Destination { name, shape, keeps_repeats })?;
        reader.records(spelling, tree, &mut ingest)?;
    }
    bar.finish_and_clear();
    if names.is_empty() {
        return Err(format!("{file}: it is empty").into());
    }
    let loaded = ingest.finish(&mut Rejects::stopping(&file, advice))?;
    Ok(done(summarize(args, loaded)))
}

fn summarize(args: &Args, loaded: Vec<(Destination, Tally)>) -> Result<()> {
    let mut out = Output::new();
    for (tree, tally) in loaded {
        let (entries, name) = (Count(tally.total(), "entry"), Inert(&tree.name));
        match args.json {
            true => out.json(&tally.to_json(&tree))?,
            false => writeln!(out, "loaded {entries} into `{name}`{}", tally.details())?,
        }
    }
    out.finish()
}

struct Reader<'a, R> {
    lines: Lines<R>,
    file: &'a str,
    bar: &'a ProgressBar,
}

impl<R: BufRead> Reader<'_, R> {
    /// For the line that was read last.
    fn bad(&self, problem: impl Into<String>) -> crate::Error {
        format!("{}: {}", self.file, BadRow::new(self.lines.number, problem)).into()
    }

    /// Puts the next line's text in `line`, and says whether there was one.
    fn line(&mut self, line: &mut Vec<u8>, limit: usize, what: &str) -> Result<bool> {
        line.clear();
        match self.lines.append(line, limit).map_err(|error| format!("{}: {error}", self.file))? {
            Line::Until(end) => line.truncate(end),
            Line::TooLong => return Err(self.bad(format!("it is too long for {what}"))),
            Line::End => return Ok(false),
        }
        Ok(true)
    }

    fn cut_short(&self, missing: &str) -> crate::Error {
        self.bad(format!("the dump is cut short here, with no `{missing}`; nothing was loaded"))
    }

    /// `None` at the end of the dump.
    fn header(&mut self) -> Result<Option<Header>> {
        let (mut header, mut line) = (None, Vec::new());
        let what = format!("a dump's header; {NOT_A_DUMP}");
        while self.line(&mut line, MAX_HEADER_LINE_LEN, &what)? {
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
            if text == HEADER_END.as_bytes() {
                let header = header.unwrap_or_else(Header::new);
                return header.check().map(|()| Some(header)).map_err(|problem| self.bad(problem));
            }
            if !text.is_empty() {
                let read = header.get_or_insert_with(Header::new).read(text);
                let remark = read.map_err(|problem| self.bad(problem))?;
                remark.into_iter().for_each(|remark| self.bar.suspend(|| note(self.bad(remark))));
            }
        }
        header.map_or(Ok(None), |_| Err(self.cut_short(HEADER_END)))
    }

    fn records(
        &mut self,
        spelling: Spelling,
        tree: TreeNumber,
        ingest: &mut Ingest<'_>,
    ) -> Result<()> {
        let (mut key, mut value) = (Vec::new(), Vec::new());
        while self.field(&mut key, spelling, MAX_KEY_LEN, "a key")? {
            let line = self.lines.number;
            if !self.field(&mut value, spelling, MAX_VALUE_LEN, "a value")? {
                return Err(self.bad("the last key has no value"));
            }
            ingest.push(tree, line, &key, &value).map_err(|error| match error.is::<BadRow>() {
                true => format!("{}: {error}", self.file).into(),
                false => error,
            })?;
        }
        Ok(())
    }

    /// Reads a key or a value of up to `limit` bytes, unless the section has ended.
    fn field(
        &mut self,
        bytes: &mut Vec<u8>,
        spelling: Spelling,
        limit: usize,
        what: &str,
    ) -> Result<bool> {
        if !self.line(bytes, 1 + 3 * limit, what)? {
            return Err(self.cut_short(DATA_END));
        }
        if bytes == DATA_END.as_bytes() {
            return Ok(false);
        }
        if !bytes.starts_with(b" ") {
            return Err(
                self.bad(format!("{} is not {what}, which starts with a space", Quoted(bytes)))
            );
        }
        spelling.decode(bytes, 1).map(|()| true).map_err(|at| {
            let expected = match spelling {
                Spelling::ByteValue => "two hex digits",
                Spelling::Print => "a backslash with another, or with two hex digits",
            };
            let found = Quoted(&bytes[at..bytes.len().min(at + 3)]);
            self.bad(format!("at column {}, {found} should be {expected}", at + 1))
        })
    }
}
