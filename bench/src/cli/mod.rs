//! The command line.

mod arguments;
mod ycsb;

use std::process::ExitCode;

use arguments::Command;
use clap::CommandFactory;

use crate::{Interrupt, console};

/// Every command, argument and flag.
pub fn definition() -> clap::Command {
    Command::command()
}

/// Runs the command that the process's arguments describe.
pub fn main() -> ExitCode {
    let command = arguments::parse(std::env::args_os()).unwrap_or_else(|error| error.exit());
    let outcome = Interrupt::on_signals().and_then(|interrupt| match command {
        Command::Ycsb(arguments) => ycsb::main(&arguments, &interrupt),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            console::say(format_args!("error: {error}"));
            ExitCode::from(error.exit_status())
        }
    }
}
