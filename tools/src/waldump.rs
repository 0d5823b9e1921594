//! `rightlink waldump`: the log's records, decoded.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rightlink::inspect::{Effect, LogDump, LogRecord, PageId};
use serde_json::{Value, json};

use crate::fields::Shown;
use crate::output::{Output, note};
use crate::{Outcome, Result, database};

/// The arguments of `rightlink waldump`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink waldump shop | less
  rightlink waldump shop --page 7
  rightlink waldump shop --from 4096 --to 8192 --json
  rightlink waldump shop --stats

It shows what recovery would replay, and before that as much as has not been overwritten. The
database need not be able to open. The exit status is 1 if the log is damaged.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// Only the records that concern this page
    #[arg(long, value_name = "N", value_parser = parse_page)]
    page: Option<PageId>,
    /// Start at this LSN
    #[arg(long, value_name = "LSN", default_value_t = 0, hide_default_value = true)]
    from: u64,
    /// Stop before this LSN
    #[arg(long, value_name = "LSN")]
    to: Option<u64>,
    /// Print totals by kind, and not the records
    #[arg(long)]
    stats: bool,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

fn parse_page(typed: &str) -> Result<PageId, String> {
    let page = typed.parse().ok().and_then(PageId::new);
    page.ok_or_else(|| format!("pages are numbered from 1 to {}", PageId::MAX))
}

/// Prints the records that can be read, and then fails if the log is damaged.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let log = LogDump::open(&args.db).map_err(|error| database::explain(&args.db, error))?;
    let mut listing = Listing { out: Output::new(), redo: log.redo_point(), last: None };
    let (mut totals, mut previous) = (Totals::default(), None);
    let read = log.each(|record| -> Result<bool> {
        if args.to.is_some_and(|to| record.lsn() >= to) {
            return Ok(false);
        }
        if let Some(end) = previous.replace(record.lsn()).filter(|end| *end != record.after) {
            note(format_args!("the log cannot be read from LSN {end} to LSN {}", record.after));
        }
        let Some(effects) = args.select(record) else { return Ok(true) };
        totals.add(record, &effects);
        match (args.stats, args.json) {
            (true, _) => {}
            (_, true) => listing.print_json(record, &effects)?,
            (_, false) => listing.print(record, &effects)?,
        }
        Ok(true)
    });
    let Listing { mut out, last, redo } = listing;
    if args.stats {
        totals.print(args.json, &mut out)?;
    } else if !args.json && last.is_some() && last == redo {
        writeln!(out, "{REDO_POINT}")?;
    }
    out.finish()?;
    if totals.records == 0 && read.is_ok() {
        note(if previous.is_some() { "no record matches" } else { "there are no records to show" });
    }
    read.map(|()| Outcome::Success)
}

impl Args {
    /// What to show of `record`. Changes that were made together stay together, but moves only
    /// happen to share a record.
    fn select(&self, record: LogRecord<'_>) -> Option<Vec<Effect>> {
        let mut effects = (record.lsn() >= self.from).then(|| record.effects())?;
        let concerns = |effect: &Effect| {
            self.page.is_none_or(|page| effect.pages.is_some_and(|pages| pages.contains(page)))
        };
        effects.retain(|effect| effect.kind != "move" || concerns(effect));
        effects.iter().any(concerns).then_some(effects)
    }
}

const REDO_POINT: &str = "-- recovery starts here";

struct Listing {
    out: Output,
    redo: Option<u64>,
    /// The LSN of the record printed last.
    last: Option<u64>,
}

impl Listing {
    fn print(&mut self, record: LogRecord<'_>, effects: &[Effect]) -> Result<()> {
        let last = self.last.replace(record.lsn());
        if last.is_none() {
            writeln!(self.out, "{:>12} {:>6} {:>8}  change", "lsn", "bytes", "page")?;
        }
        if self.redo.is_some_and(|redo| last <= Some(redo) && redo < record.lsn()) {
            writeln!(self.out, "{REDO_POINT}")?;
        }
        let mut start = format!("{:>12} {:>6}", record.lsn(), record.lsn() - record.after);
        effects.iter().try_for_each(|Effect { kind, pages, fields, .. }| {
            let page = pages.map(|pages| pages.first().to_string()).unwrap_or_default();
            let start = std::mem::take(&mut start);
            writeln!(self.out, "{start:19} {page:>8}  {kind}{}", Shown::plain(fields))
        })
    }

    fn print_json(&mut self, record: LogRecord<'_>, effects: &[Effect]) -> Result<()> {
        let describe = |Effect { kind, pages, fields, .. }: &Effect| {
            let mut object = Shown::plain(fields).to_json();
            object.insert("kind".into(), (*kind).into());
            object.extend(pages.map(|pages| ("page".into(), pages.first().get().into())));
            Value::from(object)
        };
        self.out.json(&json!({
            "lsn": record.lsn(),
            "bytes": record.lsn() - record.after,
            "to_replay": self.redo.map(|redo| record.lsn() > redo),
            "changes": effects.iter().map(describe).collect::<Value>(),
        }))
    }
}

#[derive(Default)]
struct Totals {
    records: u64,
    bytes: u64,
    /// How many changes there were of each kind, and their bytes.
    kinds: BTreeMap<&'static str, (u64, u64)>,
}

impl Totals {
    fn add(&mut self, record: LogRecord<'_>, effects: &[Effect]) {
        self.records += 1;
        self.bytes = self.bytes.saturating_add(record.lsn() - record.after);
        for effect in effects {
            let (count, bytes) = self.kinds.entry(effect.kind).or_default();
            (*count, *bytes) = (*count + 1, *bytes + effect.bytes as u64);
        }
    }

    fn print(&self, as_json: bool, out: &mut Output) -> Result<()> {
        let mut kinds = Vec::from_iter(self.kinds.iter().map(|(kind, sums)| (*kind, *sums)));
        kinds.sort_by_key(|(_, (_, bytes))| std::cmp::Reverse(*bytes));
        if as_json {
            let kind =
                |(kind, (count, bytes))| json!({ "kind": kind, "count": count, "bytes": bytes });
            let kinds: Value = kinds.into_iter().map(kind).collect();
            return out
                .json(&json!({ "records": self.records, "bytes": self.bytes, "kinds": kinds }));
        }
        kinds.push(("records", (self.records, self.bytes)));
        let row = |(kind, (count, bytes)): (&str, (u64, u64))| {
            let share = format!("{:.1}%", 100.0 * bytes as f64 / self.bytes.max(1) as f64);
            [kind.into(), count.to_string(), bytes.to_string(), share]
        };
        let heads = ["kind", "count", "bytes", "share"].map(String::from);
        out.columns(&Vec::from_iter([heads].into_iter().chain(kinds.into_iter().map(row))), 1)
    }
}
