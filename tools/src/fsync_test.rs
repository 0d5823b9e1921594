//! `rightlink fsync-test`: what a sync costs on a device, and whether to believe it.

mod commits;
mod latency;
mod report;
mod syncs;

use std::io;
use std::path::{Path, PathBuf};

use self::report::Report;
use crate::output::{Output, note};
use crate::{Outcome, Result};

/// The arguments of `rightlink fsync-test`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink fsync-test /var/tmp

It takes about ten seconds. A warning about the device leaves the exit status 0.")]
pub(crate) struct Args {
    /// A directory on the device to be measured; it is left as it was
    dir: PathBuf,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
}

/// Measures for about ten seconds and prints the report. A warning is not a failure.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let report = measure(&args.dir).map_err(|error| format!("{}: {error}", args.dir.display()))?;
    let mut out = Output::new();
    if args.json { out.json(&report) } else { write!(out, "{report}") }?;
    out.finish().map(|()| Outcome::Success)
}

fn measure(directory: &Path) -> Result<Report> {
    let file_system = rustix::fs::statfs(directory).map_err(io::Error::from)?;
    let scratch = tempfile::Builder::new().prefix("rightlink-fsync-test-").tempdir_in(directory)?;
    note("measuring syncs");
    let syncs = syncs::measure_all(&scratch.path().join("file"))?;
    note("measuring commits");
    let (backend, commits) = commits::measure_all(&scratch.path().join("db"))?;
    scratch.close()?;
    let warnings = report::warnings(report::is_memory(&file_system), &syncs);
    Ok(Report { syncs, backend, commits, warnings })
}
