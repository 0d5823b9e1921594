//! `rightlink fsync-test`, as a user runs it.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn fsync_test(directory: &Path, flags: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rightlink"));
    command.arg("fsync-test").arg(directory).args(flags).output().unwrap()
}

#[test]
fn every_way_is_measured_and_nothing_is_left_behind() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::write(directory.path().join("file"), "mine").unwrap();
    let output = fsync_test(directory.path(), &["--json"]);
    assert_eq!(output.status.code(), Some(0), "{output:?}");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    assert_eq!(fs::read(directory.path().join("file")).unwrap(), b"mine");

    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [syncs, commits] = ["syncs", "commits"].map(|name| report[name].as_array().unwrap());
    assert_eq!((syncs.len(), commits.len()), (12, 3));
    for row in syncs.iter().chain(commits) {
        let latency = &row["latency"];
        if latency.is_null() && row["caching"] == "direct" {
            continue;
        }
        let counts = latency["histogram"].as_array().unwrap().iter();
        assert_eq!(latency["samples"], counts.map(|count| count.as_u64().unwrap()).sum::<u64>());
        let times = ["p50_us", "p99_us", "max_us"].map(|name| latency[name].as_f64().unwrap());
        assert!(times[0] > 0.0 && times.is_sorted(), "{row}");
    }
    // A lone writer shares no flush, so each of its commits was really synced.
    assert!(commits[0]["commits_per_flush"].as_f64().unwrap() <= 1.0);
}

#[test]
fn a_file_system_in_memory_draws_a_warning() {
    let Ok(directory) = tempfile::tempdir_in("/dev/shm") else {
        return eprintln!("skipped: /dev/shm cannot be written");
    };
    let output = fsync_test(directory.path(), &[]);
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && text.contains("append, buffered, fdatasync"), "{text}");
    assert!(text.contains("warning: this file system is in memory"), "{text}");
}

#[test]
fn a_path_that_is_no_directory_is_an_error_and_is_not_created() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::write(directory.path().join("file"), "mine").unwrap();
    for name in ["absent", "file"] {
        let output = fsync_test(&directory.path().join(name), &[]);
        assert_eq!(output.status.code(), Some(2));
        assert!(output.stdout.is_empty() && String::from_utf8_lossy(&output.stderr).contains(name));
    }
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}
