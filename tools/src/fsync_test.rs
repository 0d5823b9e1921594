//! `rightlink fsync-test`: what a sync costs on a device, and whether to believe it.

mod commits;
mod latency;
mod report;
mod syncs;

use std::io;
use std::path::{Path, PathBuf};

use self::report::Report;
use crate::output::Output;
use crate::{Outcome, Result};

/// The arguments of `rightlink fsync-test`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rightlink fsync-test /var/lib")]
pub(crate) struct Args {
    /// A directory on the device to be measured. It is left as it was.
    dir: PathBuf,
    /// Prints the report as one JSON object.
    #[arg(long)]
    json: bool,
}

/// Measures for about ten seconds and prints the report. A warning is not a failure.
pub(crate) fn run(args: &Args) -> Result<Outcome> {
    let report = measure(&args.dir).map_err(|error| format!("{}: {error}", args.dir.display()))?;
    let text = if args.json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
    let mut out = Output::new();
    writeln!(out, "{}", text.trim_end())?;
    out.finish().map(|()| Outcome::Success)
}

fn measure(directory: &Path) -> Result<Report> {
    let file_system = rustix::fs::statfs(directory).map_err(io::Error::from)?;
    let scratch = tempfile::Builder::new().prefix("rightlink-fsync-test-").tempdir_in(directory)?;
    eprintln!("measuring syncs");
    let syncs = syncs::measure_all(&scratch.path().join("file"))?;
    eprintln!("measuring commits");
    let (backend, commits) = commits::measure_all(&scratch.path().join("db"))?;
    scratch.close()?;
    let warnings = report::warnings(report::is_memory(&file_system), &syncs);
    Ok(Report { syncs, backend, commits, warnings })
}
