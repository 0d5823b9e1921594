//! `rightlink import`: the rows of a CSV, TSV or JSON Lines file into a table, an index or a GiST.

mod args;
mod cells;
mod decode;
mod delimited;
mod json_lines;
mod layout;
mod number;
mod target;
mod width;

use std::io::{BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_8};

pub(crate) use self::args::Args;
use self::args::Format;
use self::cells::Dialect;
use self::delimited::Delimited;
use self::json_lines::JsonLines;
use self::target::Target;
use crate::ingest::{Ingest, Rejects};
use crate::input::{BadRow, Input, start_of};
use crate::output::{Output, done, note};
use crate::text::Count;
use crate::{Error, Outcome, Result};

const MAX_ROW_LEN: usize = 16 << 20;

/// How much of a file's start its format and delimiter are judged by.
const SAMPLE_LEN: usize = 256 << 10;

const EMPTY: &str = "it is empty";

/// A column that the flags name.
struct Column {
    name: String,
    /// In JSON Lines it may be an object, an array or null.
    takes_any_json: bool,
}

/// What is wanted of each row, and what is known of the file.
struct Request {
    columns: Vec<Column>,
    /// The whole row is wanted too, as a JSON object.
    is_whole: bool,
    has_header: bool,
    encoding: &'static Encoding,
}

/// What was wanted of one row.
struct Record {
    line: u64,
    cells: Vec<String>,
    whole: Vec<u8>,
}

impl Record {
    fn begin(&mut self, line: u64) {
        self.line = line;
        self.cells.iter_mut().for_each(String::clear);
        self.whole.clear();
    }
}

trait Source {
    /// Says whether there was another record. It can go on after a [`BadRow`].
    fn read(&mut self, record: &mut Record) -> Result<bool>;

    /// At the end: what it made of the file that the user may not expect.
    fn remarks(&mut self) -> Vec<String> {
        Vec::new()
    }
}

/// Imports all the rows, or with `--skip-bad` all the good ones, or else none.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let Input { name: file, bar, bytes } = Input::open(&args.file)?;
    let mut rejects = match args.skip_bad {
        true => Rejects::skipping(&file),
        false => Rejects::stopping(&file, "nothing was imported (--skip-bad leaves such rows out)"),
    };
    let in_file = |error: &dyn std::fmt::Display| format!("{file}: {error}");
    let mut ingest = Ingest::begin(&args.db)?;
    let (mut target, mut request) = Target::of(args, &mut ingest)?;
    let mut record =
        Record { line: 0, cells: vec![String::new(); request.columns.len()], whole: Vec::new() };
    let (mut source, delimiter) =
        open(args, bytes, &mut request).map_err(|error| in_file(&error))?;
    target.expect_delimiter(delimiter);

    let mut good = 0u64;
    loop {
        match source.read(&mut record) {
            Ok(true) => match target.push(&record, &mut ingest) {
                Ok(()) => good += 1,
                Err(error) if error.is::<BadRow>() => rejects.handle(error, &bar)?,
                Err(error) => return Err(error),
            },
            Ok(false) => break,
            Err(error) => rejects.handle(error, &bar)?,
        }
        target.coordinates.check_consistent().map_err(|problem| in_file(&problem))?;
    }
    bar.finish_and_clear();
    target.coordinates.check_unambiguous().map_err(|problem| in_file(&problem))?;
    if good == 0 && rejects.skipped > 0 {
        return Err(in_file(&"every row is bad, so nothing was imported").into());
    }
    let remarks = source.remarks().into_iter().chain(target.coordinates.remark());
    remarks.chain(target.remark).for_each(|remark| note(in_file(&remark)));
    drop((source, record));

    let (tree, tally) = ingest.finish(&mut rejects)?.pop().expect("there is one destination");
    let skipped = rejects.skipped;
    let mut text = format!("imported {} into `{}`", Count(tally.total(), "row"), tree.name);
    text += &tally.details();
    text.extend(args.skip_bad.then(|| format!(", skipped {skipped}")));
    let mut report = tally.to_json(&tree);
    report["skipped"] = skipped.into();
    Ok(done(Output::summary(args.json, &report, text)))
}

/// The source that suits the file, and its delimiter if it has one.
fn open<'r>(
    args: &Args,
    bytes: impl Read + 'static,
    request: &'r mut Request,
) -> Result<(Box<dyn Source + 'r>, Option<u8>)> {
    let mut text;
    (text, request.encoding) = decode::to_utf8(bytes, args.encoding)?;
    let sample = start_of(&mut text, SAMPLE_LEN)?;
    if sample.len() < SAMPLE_LEN && sample.trim_ascii().is_empty() {
        return Err(EMPTY.into());
    }
    let whole = |sample| BufReader::with_capacity(SAMPLE_LEN, Cursor::new(sample).chain(text));
    let usual = match args.format.unwrap_or_else(|| guess_format(args, &sample)) {
        Format::Csv => b',',
        Format::Tsv => b'\t',
        Format::Jsonl if args.no_header || args.no_quotes || args.delimiter.is_some() => {
            return Err("--no-header, --no-quotes and --delimiter are not for JSON Lines".into());
        }
        Format::Jsonl => return Ok((Box::new(JsonLines::new(whole(sample), request)), None)),
    };
    let mut dialect = Dialect { delimiter: usual, has_quotes: !args.no_quotes };
    dialect.delimiter = match args.delimiter.or_else(|| layout::announced_delimiter(&sample)) {
        Some(stated) => stated,
        None if args.format == Some(Format::Tsv) => usual,
        None if args.no_header => layout::delimiter_by_rows(whole_lines(&sample), dialect)?,
        None => layout::delimiter_by_header(&sample, dialect, &request.columns),
    };
    let source = Delimited::new(whole(sample.clone()), whole_lines(&sample), dialect, request)?;
    Ok((Box::new(source), Some(dialect.delimiter)))
}

/// `sample` without the line that it may have cut short, unless that is all there is.
fn whole_lines(sample: &[u8]) -> &[u8] {
    let end = memchr::memrchr2(b'\n', b'\r', sample).filter(|_| sample.len() == SAMPLE_LEN);
    &sample[..end.unwrap_or(sample.len())]
}

fn guess_format(args: &Args, sample: &[u8]) -> Format {
    let extension = args.file.extension().unwrap_or_default().to_ascii_lowercase();
    let mut marks = sample.iter().filter(|byte| !byte.is_ascii_whitespace());
    let is_json =
        matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{')));
    match extension.as_encoded_bytes() {
        b"tsv" | b"tab" => Format::Tsv,
        _ if args.no_header || args.delimiter.is_some() => Format::Csv,
        b"jsonl" | b"ndjson" | b"json" => Format::Jsonl,
        _ if is_json => Format::Jsonl,
        _ => Format::Csv,
    }
}

impl Request {
    fn new<'n>(args: &Args, names: impl IntoIterator<Item = &'n String>) -> Self {
        let column = |name: &String| Column { name: name.clone(), takes_any_json: false };
        let columns = names.into_iter().map(column).collect();
        Self { columns, is_whole: false, has_header: !args.no_header, encoding: UTF_8 }
    }
}

/// Case, and spaces at the ends, make no difference to a column's name.
fn same_name(one: &str, other: &str) -> bool {
    let folded = |name| str::trim(name).chars().flat_map(char::to_lowercase);
    folded(one).eq(folded(other))
}

fn too_long(line: u64) -> Error {
    format!("line {line}: it is longer than 16 MiB, the limit for a row").into()
}
