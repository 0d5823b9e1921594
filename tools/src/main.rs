//! The `rightlink` command.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rightlink_tools::{Outcome, Result, torture};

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
}

fn run(cli: Cli) -> Result<Outcome> {
    match cli.command {
        Command::Torture(args) => torture::run(args),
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
