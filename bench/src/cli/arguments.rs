//! The arguments, and the properties that they stand for.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser};

use crate::Error;
use crate::ycsb::{Phase, Properties, Stock};

const YCSB_HELP: &str = "\
Examples:
  rightlink-bench ycsb
  rightlink-bench ycsb --workload a -p recordcount=100000 -threads 32
  rightlink-bench ycsb load -P my.properties -p rightlink.dir=db

YCSB's spellings -threads, -target, -load and -db work too.

Properties, besides those of YCSB's core workload:
  rightlink.dir         the database's directory [default: a temporary one, under the current directory]
  rightlink.cache       the cache's size, such as 64MiB [default: 256MiB]
  rightlink.durability  sync or deferred [default: sync]
  rightlink.tasks       async clients, spread over the threads [default: 0, blocking clients]

With no workload named, the defaults are a cache of 64MiB and 256 tasks, on a thread for each core.

Exit status: 0 success, 1 an operation failed or returned wrong data, 2 any other failure.";

/// Benchmarks for the Rightlink storage engine
#[derive(Debug, Parser)]
#[command(name = "rightlink-bench", version)]
pub(super) enum Command {
    /// Run a YCSB workload; with none named, run A to F in about a minute
    #[command(after_help = YCSB_HELP, args_override_self = true)]
    Ycsb(Ycsb),
}

#[derive(Debug, Args)]
pub(super) struct Ycsb {
    /// The one phase to run [default: both]
    #[arg(group = "phases")]
    phase: Option<Phase>,
    /// Start from a built-in workload
    #[arg(long, ignore_case = true, value_name = "LETTER")]
    workload: Option<Stock>,
    /// Read properties from a file; later files win
    #[arg(short = 'P', value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Set a property, whatever the files say
    #[arg(short = 'p', value_name = "NAME=VALUE", value_parser = assignment)]
    assignments: Vec<(String, String)>,
    /// The number of client threads [default: 1]
    #[arg(long, value_name = "N")]
    threads: Option<u64>,
    /// Operations a second to aim for, over all threads [default: no limit]
    #[arg(long, value_name = "N")]
    target: Option<u64>,
    /// Print status lines to stderr
    #[arg(short)]
    status: bool,
    /// Begin each status line with this
    #[arg(short)]
    label: Option<String>,
    /// Print the results as one JSON object
    #[arg(long)]
    pub(super) json: bool,
    /// The same as `run`
    #[arg(short = 't', group = "phases")]
    transactions: bool,
    /// The same as `load`
    #[arg(long, group = "phases")]
    load: bool,
    /// Accepted and ignored: the store is always Rightlink
    #[arg(long, value_name = "CLASS")]
    db: Option<String>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

/// Parses the arguments, the program's name first.
pub(super) fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<Command, clap::Error> {
    // YCSB's long flags have one dash, which clap would take for clusters of short ones.
    Command::try_parse_from(arguments.into_iter().map(|argument| match argument.to_str() {
        Some(flag) if is_single_dashed(flag) => format!("-{flag}").into(),
        _ => argument,
    }))
}

fn is_single_dashed(argument: &str) -> bool {
    let flag = argument.split_once('=').map_or(argument, |(flag, _)| flag);
    ["-threads", "-target", "-load", "-db"].contains(&flag)
}

impl Ycsb {
    /// Flags beat `-p`, which beats the files, which beat the built-in workload.
    pub(super) fn properties(&self) -> Result<Properties, Error> {
        let mut properties = Properties::default();
        for file in &self.files {
            properties.read_file(file)?;
        }
        for (name, value) in &self.assignments {
            properties.set(name, value);
        }
        let phase = self.phase.or(self.load.then_some(Phase::Load));
        let phase = phase.or(self.transactions.then_some(Phase::Run));
        for (name, value) in [
            ("dotransactions", phase.map(|phase| (phase == Phase::Run).to_string())),
            ("threadcount", self.threads.map(|threads| threads.to_string())),
            ("target", self.target.map(|target| target.to_string())),
            ("status", self.status.then(|| true.to_string())),
            ("label", self.label.clone()),
            ("db", self.db.clone()),
        ] {
            if let Some(value) = value {
                properties.set(name, value);
            }
        }
        if let Some(stock) = self.workload {
            stock.fill_in(&mut properties);
        }
        Ok(properties)
    }

    /// Whether one workload is asked for, rather than all six.
    pub(super) fn names_a_workload(&self, properties: &Properties) -> bool {
        self.workload.is_some() || !self.files.is_empty() || properties.contains("workload")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn properties(line: &str) -> Result<Properties, clap::Error> {
        let words = ["rightlink-bench", "ycsb"].into_iter().chain(line.split_whitespace());
        let Command::Ycsb(arguments) = parse(words.map(OsString::from))?;
        Ok(arguments.properties().unwrap())
    }

    #[test]
    fn the_flags_of_ycsb_set_their_properties() {
        let run = properties("-t -threads 4 -target=90 -s -l x -db y -p a=b=c").unwrap();
        let names = ["dotransactions", "threadcount", "target", "status", "label", "db", "a"];
        let expected = ["true", "4", "90", "true", "x", "y", "b=c"];
        assert_eq!(names.map(|name| run.text(name).unwrap()), expected);
        for load in ["load", "-load"] {
            assert_eq!(properties(load).unwrap().text("dotransactions"), Some("false"));
        }
    }

    #[test]
    fn assignments_beat_files_and_later_files_beat_earlier_ones() {
        let directory = tempfile::tempdir().unwrap();
        let [one, two] = ["one", "two"].map(|name| directory.path().join(name));
        std::fs::write(&one, "a=1\nb=1\nc=1\nrecordcount=1").unwrap();
        std::fs::write(&two, "b=2\nc=2").unwrap();
        let line = format!("-p c=3 -P {} -P {} --workload A", one.display(), two.display());
        let properties = properties(&line).unwrap();
        let values = ["a", "b", "c", "recordcount", "operationcount"].map(|n| properties.text(n));
        assert_eq!(values, ["1", "2", "3", "1", "1000"].map(Some));
    }

    #[test]
    fn contradictions_and_half_assignments_are_usage_errors() {
        for line in ["load -t", "-load -t", "-p recordcount", "--workload g", "-threads many"] {
            assert_eq!(properties(line).unwrap_err().exit_code(), 2, "{line}");
        }
    }
}
