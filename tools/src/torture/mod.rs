//! `rightlink torture`: crash the engine over and over, and judge what it recovers.
//!
//! docs/torture.md says what each mode proves, and how a new operation or kind of tree joins in.

mod backwards;
mod campaign;
mod claims;
mod client;
mod history;
mod model;
mod monitor;
mod operations;
mod process;
mod referee;
mod report;
mod sim;
mod workload;

use std::path::PathBuf;
use std::{env, fmt};

use clap::ValueEnum;
use serde::Serialize;

pub use self::backwards::Backwards;
use crate::output::{Output, unless_pipe_closed};
use crate::{Outcome, Result};

/// The arguments of `rightlink torture`.
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink torture
  rightlink torture --seed 7 --runs 1
  rightlink torture --mode kill --crashes 100 --dir /var/tmp

It makes databases of its own, and touches no other. The exit status is 1 if the engine failed.")]
pub(crate) struct Args {
    /// What to crash, and how
    #[arg(long, value_enum, default_value_t = Mode::Sim)]
    mode: Mode,
    /// The seed of the first run; each further run takes the next [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many runs to make, each on a new database [default: a few seconds' worth]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// Make runs until this many crashes have been survived
    #[arg(long, value_name = "N", conflicts_with = "runs")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    crashes: Option<u64>,
    /// Where the kill and power modes make their own directory [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    /// Be the process that gets killed.
    #[arg(long, hide = true, requires_all = ["dir", "seed"], value_name = "LIFE")]
    victim: Option<u64>,
    /// This process already has a mount namespace of its own.
    #[arg(long, hide = true)]
    confined: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    /// Power cuts, kills and faults on a simulated disk; a seed replays exactly
    Sim,
    /// Fail every I/O of one workload in turn, on the simulated disk
    Sweep,
    /// SIGKILL real processes that write real files
    Kill,
    /// Cut off ext4 and XFS in a loop-mounted image; needs root
    Power,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no mode is hidden").get_name())
    }
}

/// Runs the command. The outcome is negative if the engine failed.
pub(crate) fn run(args: Args) -> Result<Outcome> {
    let dir = args.dir.clone().unwrap_or_else(env::temp_dir);
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    if let Some(life) = args.victim {
        return Ok(process::be_victim(&dir, seed, life));
    }
    if args.mode == Mode::Power && !args.confined {
        return Err(process::restart_confined());
    }
    let report = campaign::run(&args, seed, dir)?;
    let mut out = Output::new();
    let printed = if args.json { out.json(&report) } else { write!(out, "{report}") };
    unless_pipe_closed(printed.and_then(|()| out.finish()))?;
    Ok(if report.failure.is_none() { Outcome::Success } else { Outcome::Negative })
}
