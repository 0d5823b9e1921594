//! The built command, run on real databases.

#![allow(clippy::unwrap_used)]

#[path = "../../tools/tests/commands/listing.rs"]
mod listing;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rightlink::Db;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// 3,000 records are 3.3 MiB, so they do not fit in this cache.
const SMALL: &str = "-p recordcount=3000 -p operationcount=1000 -p rightlink.cache=2MiB";

/// A working directory for the command.
struct Sandbox(TempDir);

impl Sandbox {
    fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rightlink-bench"));
        command.current_dir(&self.0).arg("ycsb").args(words.split_whitespace());
        command
    }

    /// Returns stdout and stderr.
    #[track_caller]
    fn run(&self, words: &str, status: i32) -> (String, String) {
        texts(self.command(words).output().unwrap(), status)
    }

    #[track_caller]
    fn phases(&self, words: &str) -> Vec<Value> {
        let (stdout, _) = self.run(&format!("{words} --json"), 0);
        serde_json::from_str::<Value>(&stdout).unwrap()["phases"].as_array().unwrap().clone()
    }

    fn entries(&self) -> Vec<String> {
        let entries = self.0.path().read_dir().unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }
}

#[track_caller]
fn texts(output: Output, status: i32) -> (String, String) {
    let [stdout, stderr] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
    assert_eq!(output.status.code(), Some(status), "{stdout}{stderr}");
    (stdout, stderr)
}

#[test]
fn the_suite_verifies_all_six_workloads_on_data_larger_than_the_cache() {
    for clients in ["", "-threads 8 -p rightlink.tasks=0"] {
        let sandbox = Sandbox::new();
        let phases = sandbox.phases(&format!("{SMALL} -p dataintegrity=true {clients}"));
        let names: String = phases.iter().filter_map(|phase| phase["workload"].as_str()).collect();
        assert_eq!((names.as_str(), &phases[0]["operations"]), ("abcdef", &3000.into()));
        for phase in &phases[1..] {
            assert_eq!((&phase["operations"], &phase["failures"]), (&1000.into(), &0.into()));
            assert_eq!(phase["executor"].is_string(), clients.is_empty());
        }
        assert_eq!(phases[3]["series"]["VERIFY"]["returns"]["OK"], 1000);
        assert!(phases[3]["counters"]["page_reads"].as_u64().unwrap() > 0);
        assert_eq!(sandbox.entries(), [""; 0]);
    }
}

#[test]
fn the_suite_shows_progress_and_ends_in_a_table() {
    let (stdout, stderr) = Sandbox::new().run(SMALL, 0);
    for expected in ["Ops/s", "p99.99 µs", "\nF read-modify-write ", "\nBackend ", "cache 2.0 MiB"]
    {
        assert!(stdout.contains(expected), "{expected}: {stdout}");
    }
    assert_eq!(stderr.matches(" 1,000 operations in ").count(), 6, "{stderr}");
}

#[test]
fn the_workload_files_of_ycsb_pass_with_verification() {
    let Some(data) = std::env::var_os("RIGHTLINK_TEST_DATA") else {
        return eprintln!("skipped: RIGHTLINK_TEST_DATA is not set");
    };
    let series = ["UPDATE", "UPDATE", "READ", "INSERT", "SCAN", "READ-MODIFY-WRITE"];
    for (letter, series) in ('a'..='f').zip(series) {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command(&format!("{SMALL} -p dataintegrity=true -threads 8 -P"));
        let file = Path::new(&data).join(format!("ycsb/workload{letter}")).canonicalize().unwrap();
        let (stdout, stderr) = texts(command.arg(file).output().unwrap(), 0);
        let (load, run) = stdout.split_once("[OVERALL], Phase, run\n").unwrap();
        assert!(load.contains("[INSERT], Return=OK, 3000\n"), "{load}");
        assert!(run.contains(&format!("[{series}], 99.99PercentileLatency(us), ")), "{run}");
        assert_eq!(stderr, "");
    }
}

#[test]
fn a_named_directory_is_kept_and_damage_to_it_gives_status_1() {
    let sandbox = Sandbox::new();
    let words = "--workload c -p rightlink.dir=db -p dataintegrity=true \
        -p rightlink.durability=deferred -p requestdistribution=sequential";
    sandbox.run(&format!("load {words}"), 0);
    let (stdout, stderr) = sandbox.run(&format!("-t {words} -s -l label: -db any"), 0);
    assert!(stdout.starts_with("[OVERALL], RunTime(ms), "), "{stdout}");
    assert!(stdout.contains("[VERIFY], Return=OK, 1000\n"), "{stdout}");
    assert!(stderr.starts_with("label:") && stderr.contains(" sec: 1000 operations; "), "{stderr}");

    let db = Db::open(sandbox.0.path().join("db")).unwrap();
    let (table, key) = (db.table("usertable").unwrap(), "user6284781860667377211");
    let mut record = table.get(key).unwrap().unwrap();
    record[1139] ^= 1;
    table.put(key, record).unwrap();
    table.delete("user8517097267634966620").unwrap();
    drop(table);
    db.close().unwrap();

    let (stdout, stderr) = sandbox.run(&format!("run {words}"), 1);
    assert!(stdout.contains("[READ], Return=NOT_FOUND, 1\n"), "{stdout}");
    assert!(stdout.contains("[VERIFY], Return=UNEXPECTED_STATE, 1\n"), "{stdout}");
    assert!(stderr.contains(key), "{stderr}");
}

#[test]
fn with_both_phases_only_the_run_is_throttled_and_timed() {
    let words = "--workload b -target 20 -p maxexecutiontime=1 -p rightlink.durability=deferred";
    let phases = Sandbox::new().phases(words);
    assert_eq!(phases[0]["operations"], 1000);
    assert!((1..1000).contains(&phases[1]["operations"].as_u64().unwrap()));
}

#[test]
fn results_go_to_the_export_file_if_there_is_one() {
    let sandbox = Sandbox::new();
    let (stdout, _) = sandbox.run("load --workload a -p recordcount=7 -p exportfile=out", 0);
    let exported = std::fs::read_to_string(sandbox.0.path().join("out")).unwrap();
    assert!(stdout.is_empty() && exported.contains("[INSERT], Return=OK, 7\n"), "{exported}");
}

#[test]
fn mistakes_give_status_2_and_leave_nothing_behind() {
    let sandbox = Sandbox::new();
    for (words, expected) in [
        ("-P missing", "cannot read missing"),
        ("load", "needs a workload"),
        ("-p workload=CoreWorkload", "recordcount: not set"),
        ("run --workload a", "`run` needs the directory"),
        ("run --workload a -p rightlink.dir=typo", "`load` it first"),
        ("-p rightlink.cach=1GiB", "rightlink.cach=1GiB: unknown property"),
        ("-p rightlink.cache=big", "a size such as 64MiB"),
        ("-p rightlink.durability=none", "one of sync, deferred"),
        ("-p exporter=site.ycsb.measurements.exporter.JSONMeasurementsExporter", "--json"),
        ("-p exportfile=no/such/place", "cannot create exportfile"),
        ("-threads 0", "threadcount=0"),
        ("--frobnicate", "unexpected argument"),
    ] {
        let (stdout, stderr) = sandbox.run(words, 2);
        assert!(stdout.is_empty() && stderr.contains(expected), "{words}: {stderr}");
        assert_eq!(sandbox.entries(), [""; 0], "{words}");
    }
}

#[test]
fn a_directory_of_other_files_is_refused_and_left_alone() {
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.0.path().join("notes.txt"), "mine").unwrap();
    for phase in ["", "load", "run"] {
        sandbox.run(&format!("{phase} --workload a -p rightlink.dir=."), 2);
        assert_eq!(sandbox.entries(), ["notes.txt"]);
    }
}

#[test]
fn an_interrupt_reports_what_was_done_and_removes_the_temporary_directory() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("--workload c -p recordcount=10 -p operationcount=0 -s");
    command.args(["-p", "status.interval=1", "-p", "maxexecutiontime=120", "-target", "100"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("[READ: Count=")));
    assert_eq!(sandbox.entries().len(), 1);

    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(lines.last().unwrap(), "error: interrupted");
    let (stdout, _) = texts(child.wait_with_output().unwrap(), 2);
    assert!(stdout.contains("[READ], Return=OK, "), "{stdout}");
    assert_eq!(sandbox.entries(), [""; 0]);
}

#[test]
fn the_commands_and_flags_are_those_that_are_listed() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/listing.txt");
    listing::assert_listed(rightlink_bench::cli::definition(), path);
}
