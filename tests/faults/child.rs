//! Running part of a test in a process of its own, to limit, measure or kill it.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, thread};

use rustix::process::{Signal, getpid, kill_process};

const DIRECTORY: &str = "RIGHTLINK_CHILD_DIRECTORY";
const ORDER: &str = "RIGHTLINK_CHILD_ORDER";
const ANSWER: &str = "the child answers ";

/// In a child, the arguments of [`run`].
pub(crate) fn orders() -> Option<(PathBuf, u64)> {
    Some((env::var_os(DIRECTORY)?.into(), env::var(ORDER).ok()?.parse().ok()?))
}

/// Ends a child as a crash would, with nothing closed.
pub(crate) fn answer_and_die(answer: u64) -> ! {
    println!("\n{ANSWER}{answer}");
    kill_process(getpid(), Signal::KILL).unwrap();
    unreachable!("the signal cannot be caught")
}

/// Runs the calling test again in a child that ignores `SIGXFSZ`, and returns its answer.
#[track_caller]
pub(crate) fn run(directory: &Path, order: u64) -> u64 {
    let output = Command::new("sh")
        .args(["-c", r#"trap '' XFSZ; exec "$@""#, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", thread::current().name().unwrap()])
        .env(DIRECTORY, directory)
        .env(ORDER, order.to_string())
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(Signal::KILL.as_raw()), "order {order}: {stderr}");
    let stdout = String::from_utf8_lossy(&output.stdout);
    stdout.lines().find_map(|line| line.strip_prefix(ANSWER)?.parse().ok()).unwrap()
}
