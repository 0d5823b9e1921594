//! `rightlink check`: lists all the damage in a database.

use std::path::PathBuf;

use rightlink::{CheckReport, Damage, Error, Options, Place};
use serde_json::{Value, json};

use crate::output::{Output, unless_pipe_closed};
use crate::text::Inert;
use crate::{Outcome, Result, database};

/// The arguments of `rightlink check`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink check shop
  rightlink check shop --json | jq .damage

The exit status is 1 if there is damage.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
}

/// Checks the database. Damage, even such as keeps it from opening, is a negative outcome.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let opened = database::with_progress(Options::new().read_only(true)).open(&args.db);
    let (report, damage) = match opened {
        Ok(db) => {
            let mut report = db.check()?;
            let damage = std::mem::take(&mut report.damage);
            (Some(report), damage)
        }
        Err(Error::Corrupt(damage)) => (None, vec![*damage]),
        Err(error) => return Err(database::explain(&args.db, error)),
    };
    let mut out = Output::new();
    let printed = match args.json {
        true => out.json(&to_json(report.as_ref(), &damage)),
        false => print(&mut out, report.as_ref(), &damage),
    };
    unless_pipe_closed(printed.and_then(|()| out.finish()))?;
    Ok(if damage.is_empty() { Outcome::Success } else { Outcome::Negative })
}

fn print(out: &mut Output, report: Option<&CheckReport>, damage: &[Damage]) -> Result<()> {
    damage.iter().try_for_each(|damage| writeln!(out, "{}", Inert(damage)))?;
    let Some(CheckReport { trees, entries, pages, damage_omitted, .. }) = report else {
        return writeln!(out, "damaged: it cannot be opened, so nothing more was checked");
    };
    let counts = format!("trees {trees}, entries {entries}, pages {pages}");
    match damage.len() as u64 + damage_omitted {
        0 => writeln!(out, "ok: {counts}"),
        problems => writeln!(out, "damaged: problems {problems}, {counts}"),
    }
}

fn to_json(report: Option<&CheckReport>, damage: &[Damage]) -> Value {
    let describe = |Damage { file, place, problem, .. }: &Damage| {
        let mut described = json!({ "file": file, "problem": problem });
        match *place {
            Place::Page(page) => described["page"] = page.into(),
            Place::Lsn(lsn) => described["lsn"] = lsn.into(),
            Place::Offset(offset) => described["offset"] = offset.into(),
            _ => {}
        }
        described
    };
    json!({
        "ok": damage.is_empty(),
        "opened": report.is_some(),
        "damage": damage.iter().map(describe).collect::<Value>(),
        "damage_omitted": report.map_or(0, |report| report.damage_omitted),
        "trees": report.map(|report| report.trees),
        "entries": report.map(|report| report.entries),
        "pages": report.map(|report| report.pages),
        "unlinked_pages": report.map(|report| report.unlinked_pages),
        "incomplete_splits": report.map(|report| report.incomplete_splits),
    })
}
