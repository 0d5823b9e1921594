//! The `rightlink` command.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rightlink_tools::{Outcome, Result, check, fsync_test, torture};

/// Inspects, checks and tortures Rightlink databases.
#[derive(Debug, Parser)]
#[command(name = "rightlink", version)]
#[command(after_help = "Exit status: 0 success, 1 not found or damage found, 2 any other failure.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Crash the engine over and over, and check what it recovers
    Torture(torture::Args),
    /// Read a whole database and list all the damage in it, changing nothing
    Check(check::Args),
    /// Measure each way of syncing on a device, and the commit rate to expect
    FsyncTest(fsync_test::Args),
}

fn run(cli: Cli) -> Result<Outcome> {
    match cli.command {
        Command::Torture(args) => torture::run(args),
        Command::Check(args) => check::run(&args),
        Command::FsyncTest(args) => fsync_test::run(&args),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(outcome) => outcome.into(),
        Err(error) => {
            eprintln!("rightlink: {error}");
            ExitCode::from(2)
        }
    }
}
