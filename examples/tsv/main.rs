//! Keeps a tab-separated file in a table with single- and multi-column indexes, and answers queries.
//!
//! ```text
//! cargo run --example tsv
//! cargo run --example tsv -- rows.tsv --index c1 --index c5,c7 --query 'c5=3,c7>=50'
//! ```
//!
//! The file has no header, and its columns are called c1, c2 and so on. A field is `\N` (null), an
//! integer or text, and they sort in that order. Matching lines go to standard output, and how they
//! were found to standard error. The database is a temporary one.

mod field;
mod query;
mod store;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use rightlink::{Db, Durability, Options};

use store::Store;

pub(crate) type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str = "usage: tsv [FILE] [--index c5,c7]... [--query 'c5=3,c7>=50']...";

/// What to do when not told, each with the number of columns that it needs.
const DEFAULT_INDEXES: [(&str, usize); 4] = [("c1", 1), ("c2", 2), ("c5,c7", 7), ("c3,c4,c7", 7)];
const DEFAULT_QUERIES: [(&str, usize); 5] = [
    ("c1=42", 1),
    ("c2>4,c2>5,c2<=8", 2),
    ("c2>8,c2<5", 2),
    ("c5=3,c7>=90,c6=13,c1<500", 7),
    ("c3=1,c7=99,c1<500", 7),
];

#[derive(Default)]
struct Arguments {
    file: Option<PathBuf>,
    indexes: Vec<String>,
    queries: Vec<String>,
}

fn main() -> ExitCode {
    match run(std::env::args_os().skip(1), &mut io::stdout().lock(), &mut io::stderr()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tsv: {error}");
            ExitCode::from(2)
        }
    }
}

pub(crate) fn run(
    arguments: impl Iterator<Item = OsString>,
    results: &mut impl Write,
    notes: &mut impl Write,
) -> Result<()> {
    let arguments = Arguments::parse(arguments)?;
    let directory = tempfile::tempdir()?;
    let db = Options::new().durability(Durability::Deferred).open(directory.path())?;
    let (store, width) = match &arguments.file {
        Some(path) => File::open(path)
            .map_err(Into::into)
            .and_then(|file| load(&db, BufReader::new(file), &arguments.indexes))
            .map_err(|error| format!("{}: {error}", path.display()))?,
        None => load(&db, generated().as_bytes(), &arguments.indexes)?,
    };
    for query in given_or(&arguments.queries, &DEFAULT_QUERIES, width) {
        let answer = store.answer(query)?;
        let (found, fetched) = (answer.lines.len(), answer.fetched);
        let route = answer.index.map_or("a full scan".into(), |name| format!("the index {name}"));
        writeln!(notes, "{query}: {found} found, {fetched} fetched, by {route}")?;
        answer.lines.iter().try_for_each(|line| writeln!(results, "{line}"))?;
    }
    Ok(db.close()?)
}

impl Arguments {
    fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Self> {
        let mut arguments = Self::default();
        while let Some(word) = words.next() {
            let mut value = || words.next().and_then(|value| value.into_string().ok()).ok_or(USAGE);
            match &*word.to_string_lossy() {
                "--index" => arguments.indexes.push(value()?),
                "--query" => arguments.queries.push(value()?),
                other if other.starts_with('-') || arguments.file.is_some() => Err(USAGE)?,
                _ => arguments.file = Some(PathBuf::from(&word)),
            }
        }
        Ok(arguments)
    }
}

/// Returns the store, and the number of columns, which the first line decides.
fn load(db: &Db, input: impl BufRead, indexes: &[String]) -> Result<(Store, usize)> {
    let mut lines = input.lines();
    let first =
        lines.next().ok_or("the file is empty")?.map_err(|error| format!("line 1: {error}"))?;
    let width = first.split('\t').count();
    let store = Store::create(db, width, &given_or(indexes, &DEFAULT_INDEXES, width))?;
    for (number, line) in (1..).zip([Ok(first)].into_iter().chain(lines)) {
        line.map_err(Into::into)
            .and_then(|line| store.insert(number, &line))
            .map_err(|error| format!("line {number}: {error}"))?;
    }
    Ok((store, width))
}

fn given_or<'a>(given: &'a [String], defaults: &[(&'a str, usize)], width: usize) -> Vec<&'a str> {
    if given.is_empty() {
        defaults.iter().filter(|(_, needs)| *needs <= width).map(|(text, _)| *text).collect()
    } else {
        given.iter().map(String::as_str).collect()
    }
}

/// A shuffled number, a serial one, five remainders of the first, and a name that may be null.
pub(crate) fn generated() -> String {
    let line = |serial: usize| {
        let number = serial * 7919 % 2000;
        let remainders = [2, 4, 10, 20, 100].map(|divisor| (number % divisor).to_string());
        let name = ["ash", "birch", "cedar", "elm", "fir", "oak", r"\N"][number % 7];
        format!("{number}\t{serial}\t{}\t{name}\n", remainders.join("\t"))
    };
    (0..2000).map(line).collect()
}
