//! `rightlink vacuum` and `rightlink compact`: giving space back.

use std::path::PathBuf;

use indicatif::HumanBytes;
use serde_json::json;

use crate::output::{Output, done};
use crate::text::Count;
use crate::{Outcome, Result, database};

/// The arguments of `rightlink vacuum`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink vacuum world

The files stay as long as they are; `rightlink compact` shortens them.")]
pub(crate) struct VacuumArgs {
    /// The database's directory
    db: PathBuf,
    /// Print the counts as one JSON object
    #[arg(long)]
    json: bool,
}

/// The arguments of `rightlink compact`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink compact world

It works in place, needs no free space, and may be interrupted at any time.")]
pub(crate) struct CompactArgs {
    /// The database's directory
    db: PathBuf,
    /// Print the sizes as one JSON object
    #[arg(long)]
    json: bool,
}

/// Frees the pages that hold nothing, and prints how many that was.
pub(crate) fn vacuum(args: &VacuumArgs) -> Result<Outcome> {
    let db = database::open_to_change(&args.db)?;
    let before = db.stats().pages;
    db.vacuum()?;
    let after = db.stats().pages;
    db.close()?;
    let text = format!("freed {}; {after} in use", Count(before.saturating_sub(after), "page"));
    Ok(done(Output::summary(
        args.json,
        &json!({ "pages_before": before, "pages_after": after }),
        text,
    )))
}

/// Shortens the data file, and prints its sizes.
pub(crate) fn compact(args: &CompactArgs) -> Result<Outcome> {
    let db = database::open_to_change(&args.db)?;
    let before = db.stats().data_file_size;
    db.compact()?;
    let after = db.stats().data_file_size;
    db.close()?;
    let text = format!("the data file went from {} to {}", HumanBytes(before), HumanBytes(after));
    Ok(done(Output::summary(
        args.json,
        &json!({ "bytes_before": before, "bytes_after": after }),
        text,
    )))
}
