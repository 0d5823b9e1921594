//! The `rightlink` command.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rightlink_tools::{Outcome, Result};

/// Inspects, checks and tortures Rightlink databases.
#[derive(Debug, Parser)]
#[command(name = "rightlink", version)]
#[command(after_help = "Exit status: 0 success, 1 not found or damage found, 2 any other failure.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {}

fn run(cli: Cli) -> Result<Outcome> {
    match cli.command {}
}

fn main() -> ExitCode {
    match Cli::try_parse().map(run).unwrap_or_else(|usage| usage.exit()) {
        Ok(outcome) => outcome.into(),
        Err(error) => {
            eprintln!("rightlink: {error}");
            ExitCode::from(2)
        }
    }
}
