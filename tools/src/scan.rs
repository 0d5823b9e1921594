//! `rightlink scan`: a table's or an index's entries, in order.

use std::ffi::OsString;
use std::ops::Bound;
use std::path::PathBuf;

use rightlink::KeyRange;

use crate::notation::{Notation, Payload};
use crate::output::Output;
use crate::tree::{self, Ordered};
use crate::{Outcome, Result, database};

/// The arguments of `rightlink scan`.
#[derive(Debug, clap::Args)]
#[command(after_help = r#"Examples:
  rightlink scan people born
  rightlink scan people born --from a --to m --reverse --limit 10
  rightlink scan people born --prefix gr --count
  rightlink scan people born --json | jq -r .value

Each line is a key, a tab, and a value or a row id. Keys sort as bytes, so 10 comes before 9.
Backslashes, control characters and bytes that are not UTF-8 are shown as \\, \t, \n, \r or \xNN."#)]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// The table or index
    name: String,
    /// Leave out the keys before this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    from: Option<OsString>,
    /// Leave out this key and those after it
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    to: Option<OsString>,
    /// Leave out the keys that do not start with this
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    prefix: Option<OsString>,
    /// Go from the last key to the first
    #[arg(long)]
    reverse: bool,
    /// Stop after this many entries
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print only how many entries there are
    #[arg(long)]
    count: bool,
    #[command(flatten)]
    notation: Notation,
}

/// Prints the entries. That there are none is no failure.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let range = args.range()?;
    let db = database::open_to_read(&args.db)?;
    let mut out = Output::new();
    match Ordered::open(&db, &tree::find(&db, &args.name)?)? {
        Ordered::Table(table) => {
            args.print(&mut out, table.range(range), |value| Payload::Value(value))?;
        }
        Ordered::Index(index) => {
            args.print(&mut out, index.range(range), |row| Payload::Row(*row))?;
        }
    }
    out.finish().map(|()| Outcome::Success)
}

impl Args {
    /// The keys that all the flags allow.
    fn range(&self) -> Result<impl KeyRange> {
        let [from, to, prefix] = [&self.from, &self.to, &self.prefix]
            .map(|key| key.as_ref().map(|key| self.notation.parse(key)).transpose());
        let (from, to, prefix) = (from?, to?, prefix?);
        let after_prefix = prefix.clone().and_then(|mut key| {
            key.truncate(key.iter().rposition(|byte| *byte < u8::MAX)? + 1);
            *key.last_mut()? += 1;
            Some(key)
        });
        let end = to.into_iter().chain(after_prefix).min();
        Ok((
            from.max(prefix).map_or(Bound::Unbounded, Bound::Included),
            end.map_or(Bound::Unbounded, Bound::Excluded),
        ))
    }

    fn print<P>(
        &self,
        out: &mut Output,
        mut range: rightlink::Range<(Vec<u8>, P)>,
        payload: impl Fn(&P) -> Payload<'_>,
    ) -> Result<()> {
        let next = || if self.reverse { range.next_back() } else { range.next() };
        let mut entries = std::iter::from_fn(next).take(self.limit.unwrap_or(usize::MAX));
        if self.count {
            return out.count(entries, self.notation.json);
        }
        entries.try_for_each(|entry| {
            let (key, found) = entry?;
            self.notation.print(out, &key, payload(&found))
        })
    }
}
