//! Making one run after another, on a thread that can be given up on if the engine hangs.

use std::any::Any;
use std::io::{self, IsTerminal};
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::report::{Failure, Report, Tally};
use super::{Args, Mode, process, sim};
use crate::{Error, Result};

/// A run that shows no sign of life for this long is stuck inside one poll or system call.
const PATIENCE: Duration = Duration::from_secs(180);

/// Why a run did not pass.
#[derive(Debug)]
pub(super) enum Setback {
    /// The engine did wrong.
    Failure(String),
    /// The harness could not do its work.
    Harness(Error),
}

impl From<String> for Setback {
    fn from(problem: String) -> Self {
        Self::Failure(problem)
    }
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Harness(error.into())
    }
}

enum News {
    Alive,
    Ended(Result<Tally, Setback>),
}

pub(super) fn run(args: &Args, seed: u64, dir: PathBuf) -> Result<Report> {
    let (mode, started) = (args.mode, Instant::now());
    let runs = args.runs.unwrap_or(match mode {
        Mode::Sim => 100,
        Mode::Sweep => 1,
        Mode::Kill | Mode::Power => 4,
    });
    let (order, orders) = mpsc::channel();
    let (sender, news) = mpsc::channel();
    thread::Builder::new().name("torture".into()).spawn(move || {
        for seed in orders {
            let alive = || drop(sender.send(News::Alive));
            let run = AssertUnwindSafe(|| match mode {
                Mode::Sim => Ok(sim::run(seed)?),
                Mode::Sweep => Ok(sim::sweep(seed, alive)?),
                Mode::Kill => process::kill(seed, &dir, alive),
                Mode::Power => process::cut_power(seed, &dir, alive),
            });
            let ended =
                panic::catch_unwind(run).unwrap_or_else(|panic| Err(describe(&*panic).into()));
            drop(sender.send(News::Ended(ended)));
        }
    })?;

    let mut report =
        Report { mode, seed, runs: 0, seconds: 0.0, tally: Tally::default(), failure: None };
    let mut progress = Progress { shown: started };
    while args.crashes.map_or(report.runs < runs, |crashes| report.tally.crashes < crashes) {
        let seed = seed.wrapping_add(report.runs);
        order.send(seed)?;
        let ended = loop {
            match news.recv_timeout(PATIENCE) {
                Ok(News::Alive) => {}
                Ok(News::Ended(ended)) => break ended,
                Err(RecvTimeoutError::Timeout) => break Err("the run hangs".to_owned().into()),
                Err(error) => return Err(error.into()),
            }
        };
        match ended {
            Ok(tally) => report.tally.add(tally),
            Err(Setback::Harness(error)) => return Err(error),
            Err(Setback::Failure(problem)) => {
                let replay = format!("rightlink torture --mode {mode} --seed {seed} --runs 1");
                report.failure = Some(Failure { seed, problem, replay });
                break;
            }
        }
        report.runs += 1;
        progress.show(&report);
    }
    report.seconds = started.elapsed().as_secs_f64();
    Ok(report)
}

fn describe(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    format!("panic: {}", text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message"))
}

struct Progress {
    shown: Instant,
}

impl Progress {
    fn show(&mut self, report: &Report) {
        let interval = Duration::from_secs(if io::stderr().is_terminal() { 5 } else { 60 });
        if self.shown.elapsed() >= interval {
            self.shown = Instant::now();
            eprintln!("{} runs, {} crashes survived", report.runs, report.tally.crashes);
        }
    }
}
