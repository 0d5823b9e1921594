//! `rightlink backup`: a verified copy of a database.

use std::fs;
use std::path::{Path, PathBuf};

use futures_util::TryFutureExt;
use indicatif::HumanBytes;
use serde_json::json;

use crate::interrupt::Interrupt;
use crate::output::{Output, done};
use crate::vacancy::Vacancy;
use crate::{Outcome, Result, database};

/// The arguments of `rightlink backup`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink backup world /mnt/backups/world-monday

The copy is a database like any other. To back up one that a program is writing to, have that
program call `Db::backup`.")]
pub(crate) struct Args {
    /// The database's directory
    db: PathBuf,
    /// A new or empty directory for the copy
    destination: PathBuf,
    /// Print the copy's size as one JSON object
    #[arg(long)]
    json: bool,
}

/// Makes a durable copy, or leaves nothing.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let (db, shown) = (database::open_to_read(&args.db)?, args.destination.display());
    let vacancy = Vacancy::at(&args.destination).ok_or_else(|| {
        format!("{shown}: there is something there already; name a new or empty directory")
    })?;
    let copying = db.backup_async(&args.destination).err_into();
    Interrupt::catch()?.block_on(copying).inspect_err(|error| match error.downcast_ref() {
        Some(error) => vacancy.restore_after(error),
        None => vacancy.restore(),
    })?;
    Ok(done(summarize(args)))
}

fn summarize(args: &Args) -> Result<()> {
    let bytes = size_of_files(&args.destination)?;
    let text = format!("copied {} to {}", HumanBytes(bytes), args.destination.display());
    Output::summary(args.json, &json!({ "bytes": bytes }), text)
}

fn size_of_files(directory: &Path) -> std::io::Result<u64> {
    fs::read_dir(directory)?.map(|file| Ok(file?.metadata()?.len())).sum()
}
