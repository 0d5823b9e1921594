//! Running a test in a process of its own, where it may lower limits, filter system calls or be killed.

use std::collections::BTreeMap;
use std::process::Command;
use std::{env, thread};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, SeccompRule};

const ROLE: &str = "RIGHTLINK_TEST_ROLE";

/// What the parent passed to [`again`], if this is the child.
pub(crate) fn role() -> Option<String> {
    env::var(ROLE).ok()
}

/// The arguments that run the calling test alone.
pub(crate) fn this_test() -> [String; 4] {
    let program = env::current_exe().unwrap().into_os_string().into_string().unwrap();
    [program, thread::current().name().unwrap().into(), "--exact".into(), "--nocapture".into()]
}

/// Runs the calling test again, as a child with `role`.
pub(crate) fn again(role: &str) -> Command {
    let [program, arguments @ ..] = this_test();
    with_role(Command::new(program).args(arguments), role)
}

pub(crate) fn with_role(command: &mut Command, role: &str) -> Command {
    command.env(ROLE, role);
    std::mem::replace(command, Command::new(""))
}

/// Fails unless the child ran at least one test, and all passed.
#[track_caller]
pub(crate) fn assert_passes(mut command: Command) {
    let output = command.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success() && !out.contains("running 0 tests"),
        "{}\n{out}{err}",
        output.status
    );
}

/// From now on, in this thread and whatever it starts, `calls` get `matched` and others `otherwise`.
pub(crate) fn filter(
    calls: BTreeMap<i64, Vec<SeccompRule>>,
    matched: SeccompAction,
    otherwise: SeccompAction,
) {
    let filter =
        SeccompFilter::new(calls, otherwise, matched, env::consts::ARCH.try_into().unwrap());
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
