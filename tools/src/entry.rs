//! `rightlink put`, `get` and `delete`: one entry at a time.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rightlink::{Index, MAX_VALUE_LEN, Options};
use serde_json::json;

use crate::limits::{check_key, check_name};
use crate::notation::{Notation, Payload};
use crate::outcome::Absent;
use crate::output::{Output, done, note};
use crate::text::{Escaped, Quoted, is_control};
use crate::tree::{self, Ordered};
use crate::{Error, Outcome, Result, database};

/// The entry that a command is about.
#[derive(Debug, clap::Args)]
pub(crate) struct Target {
    /// The database's directory
    db: PathBuf,
    /// The table, or for `get` a table or an index
    table: String,
    /// The key, exactly as typed. Put `--` before one that starts with a hyphen
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    notation: Notation,
}

/// The arguments of `rightlink put`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink put people born ada 1815
  rightlink put people photos ada --file ada.jpg
  rightlink put people flags --hex 00ff 01")]
pub(crate) struct PutArgs {
    #[command(flatten)]
    target: Target,
    /// The value, exactly as typed
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Take the value's bytes from a file, or from stdin if that is `-`
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
}

/// The arguments of `rightlink get`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink get people born ada
  rightlink get people photos ada --raw > ada.jpg
  rightlink get people flags --hex 00ff

The exit status is 1 if the key is not there.")]
pub(crate) struct GetArgs {
    #[command(flatten)]
    target: Target,
    /// Write exactly the value's bytes, with no escapes and no newline
    #[arg(long, conflicts_with = "json")]
    raw: bool,
}

/// The arguments of `rightlink delete`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink delete people born ada

The exit status is 1 if the key was not there.")]
pub(crate) struct DeleteArgs {
    #[command(flatten)]
    target: Target,
}

impl Target {
    fn key(&self) -> Result<Vec<u8>> {
        let key = self.notation.parse(&self.key)?;
        check_key(&key)?;
        Ok(key)
    }

    fn absent(&self) -> Error {
        Absent(format!("`{}` has no key {}", self.table, Quoted(self.key.as_encoded_bytes())))
            .into()
    }

    /// A change prints nothing, unless a program asks.
    fn confirm(&self, change: &str) -> Outcome {
        match self.notation.json {
            true => done(Output::summary(true, &json!({ change: 1 }), "")),
            false => Outcome::Success,
        }
    }
}

/// Stores a value durably. Bad arguments are refused before anything is created.
pub(crate) fn put(PutArgs { target, value, file }: &PutArgs) -> Result<Outcome> {
    let key = target.key()?;
    check_name(&target.table)?;
    let value = match (value, file) {
        (_, Some(file)) => {
            read_value(file).map_err(|error| format!("{}: {error}", file.display()))?
        }
        (typed, None) => target.notation.parse(typed.as_deref().unwrap_or_default())?,
    };
    let db = database::open(&target.db, Options::new())?;
    db.table(&target.table)?.put(key, value)?;
    database::close_after_commit(db);
    Ok(target.confirm("stored"))
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let file: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut value = Vec::new();
    if file.take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value)? > MAX_VALUE_LEN {
        return Err("it is longer than 1 GiB, the limit for a value".into());
    }
    Ok(value)
}

/// Prints a table's value, or an index's rows.
pub(crate) fn get(args: &GetArgs) -> Result<Outcome> {
    let (target, key) = (&args.target, args.target.key()?);
    let db = database::open_to_read(&target.db)?;
    let (tree, mut out) = (tree::find(&db, &target.table)?, Output::new());
    match Ordered::open(&db, &tree)? {
        Ordered::Table(table) => {
            let value = table.get(&key)?.ok_or_else(|| target.absent())?;
            print_value(args, &mut out, &key, &value)?;
        }
        Ordered::Index(_) if args.raw => return Err(tree::unsuited(&tree, "--raw is for tables")),
        Ordered::Index(index) => print_rows(target, &mut out, &key, &index)?,
    }
    out.finish().map(|()| Outcome::Success)
}

fn print_value(args: &GetArgs, out: &mut Output, key: &[u8], value: &[u8]) -> Result<()> {
    let notation = args.target.notation;
    let is_harmless = |char| matches!(char, '\t' | '\n') || !is_control(char);
    let text = || str::from_utf8(value).ok().filter(|text| text.chars().all(is_harmless));
    if args.raw {
        if Output::is_terminal() && text().is_none() {
            return Err("the value is not plain text; send it to a file, or use --hex".into());
        }
        out.bytes(value)
    } else if notation.json {
        notation.print(out, key, Payload::Value(value))
    } else if notation.hex {
        writeln!(out, "{}", hex::encode(value))
    } else if let Some(text) = text() {
        writeln!(out, "{text}")
    } else {
        note("the value is not plain text, so it is shown with escapes; --raw gives its bytes");
        writeln!(out, "{}", Escaped(value))
    }
}

fn print_rows(target: &Target, out: &mut Output, key: &[u8], index: &Index) -> Result<()> {
    let mut rows = index.rows(key).peekable();
    rows.peek().ok_or_else(|| target.absent())?;
    rows.try_for_each(|row| match target.notation.json {
        true => target.notation.print(out, key, Payload::Row(row?)),
        false => writeln!(out, "{}", row?),
    })
}

/// Removes a key durably.
pub(crate) fn delete(DeleteArgs { target }: &DeleteArgs) -> Result<Outcome> {
    let key = target.key()?;
    let db = database::open_to_change(&target.db)?;
    let tree = tree::find(&db, &target.table)?;
    let Ordered::Table(table) = Ordered::open(&db, &tree)? else {
        return Err(tree::unsuited(&tree, "`delete` is for tables"));
    };
    let was_there = table.delete(key)?;
    database::close_after_commit(db);
    if was_there { Ok(target.confirm("deleted")) } else { Err(target.absent()) }
}
