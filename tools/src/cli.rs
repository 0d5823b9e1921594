//! The command line.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::outcome::exit_status;
use crate::{
    Outcome, Result, backup, check, completions, dump, entry, fsync_test, import, inspect,
    interrupt, list, maintain, scan, search, stat, torture, waldump,
};

/// Fills, queries, inspects and checks Rightlink databases.
#[derive(Debug, Parser)]
#[command(name = "rightlink", version)]
#[command(after_help = "Examples:
  rightlink put people born ada 1815
  rightlink import world cities cities.csv --key id
  rightlink scan world cities --limit 5
  rightlink help import

Exit status: 0 success, 1 not found or damage found, 2 any other failure.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Store a value under a key, creating the database and the table if need be
    Put(entry::PutArgs),
    /// Print a key's value, or its row ids in an index
    Get(entry::GetArgs),
    /// Remove a key from a table
    Delete(entry::DeleteArgs),
    /// Print the entries of a table or an index, in order of key
    Scan(scan::Args),
    /// Find the entries of a GiST that lie in a box, or nearest to a point
    Search(search::Args),
    /// Name the tables, indexes and GiSTs
    List(list::Args),
    /// Show the sizes of the files and of each tree
    Stat(stat::Args),
    /// Fill a table, an index or a GiST from CSV, TSV or JSON Lines
    Import(import::Args),
    /// Write a database as text in LMDB's dump format, or salvage a damaged one
    Dump(dump::Args),
    /// Read what `rightlink dump` or `mdb_dump` wrote into a database
    Load(dump::load::Args),
    /// Copy a database into a new directory, checking every page on the way
    Backup(backup::Args),
    /// Free the pages that hold nothing, for reuse
    Vacuum(maintain::VacuumArgs),
    /// Bring the data file down to the size of what it holds
    Compact(maintain::CompactArgs),
    /// Read a whole database and list all the damage in it, changing nothing
    Check(check::Args),
    /// Decode a page, or show a tree's height, fill and shape
    Inspect(inspect::Args),
    /// Decode the log's records
    Waldump(waldump::Args),
    /// Crash the engine over and over, and check what it recovers
    Torture(torture::Args),
    /// Measure each way of syncing on a device, and the commit rate to expect
    FsyncTest(fsync_test::Args),
    /// Print the script that completes these commands in a shell
    Completions(completions::Args),
}

fn run(command: Command) -> Result<Outcome> {
    interrupt::survive_file_size_limit()?;
    match command {
        Command::Put(args) => entry::put(&args),
        Command::Get(args) => entry::get(&args),
        Command::Delete(args) => entry::delete(&args),
        Command::Scan(args) => scan::run(&args),
        Command::Search(args) => search::run(&args),
        Command::List(args) => list::run(&args),
        Command::Stat(args) => stat::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Dump(args) => dump::run(&args),
        Command::Load(args) => dump::load::run(&args),
        Command::Backup(args) => backup::run(&args),
        Command::Vacuum(args) => maintain::vacuum(&args),
        Command::Compact(args) => maintain::compact(&args),
        Command::Check(args) => check::run(&args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Waldump(args) => waldump::run(&args),
        Command::Torture(args) => torture::run(args),
        Command::FsyncTest(args) => fsync_test::run(&args),
        Command::Completions(args) => completions::run(&args, definition()),
    }
}

/// Every command, argument and flag.
pub fn definition() -> clap::Command {
    Cli::command()
}

/// Runs the command that the process's arguments describe.
pub fn main() -> ExitCode {
    exit_status(run(Cli::parse().command))
}
