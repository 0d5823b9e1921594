//! Running one phase: starting the client threads, watching them, and adding up their results.

#[cfg(test)]
mod tests;

use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use super::client::{Client, Shared};
use super::inserts::Inserts;
use super::measure::Measurements;
use super::pace::{Pace, Stop};
use super::{Config, Executor, Phase, Progress, Report, Series, runtime};
use crate::{Error, Interrupt, Store};

/// Threads beyond this many share histograms, which bounds the driver's memory.
const MAX_RECORDERS: u64 = 64;
/// How often the monitor looks for an interrupt.
const TICK: Duration = Duration::from_millis(100);
/// How long samples may stay with their thread.
const COLLECTION_INTERVAL: Duration = Duration::from_secs(1);

/// Runs one phase against `store`, calling `observe` at each progress interval and at the end.
///
/// Failed operations are not errors here; [`Report::check`] finds them. An interrupt ends the
/// phase early, with a report of what was done. On return no clone of `store` is left.
pub fn drive<S: Store>(
    store: &Arc<S>,
    config: &Config,
    phase: Phase,
    interrupt: &Interrupt,
    mut observe: impl FnMut(&Progress),
) -> Result<Report, Error> {
    let shared = Arc::new(Shared {
        store: Arc::clone(store),
        config: config.clone(),
        phase,
        inserts: Inserts::starting_at(match phase {
            Phase::Load => config.workload.loaded.start,
            Phase::Run => config.workload.records,
        }),
        sequence: Default::default(),
        recorders: (0..config.threads.min(MAX_RECORDERS)).map(|_| Default::default()).collect(),
        first_failure: OnceLock::new(),
    });
    let counters_before = store.counters();
    let stop = Stop::default();
    let mut monitor = Monitor::new(&shared);

    let executors = thread::scope(|scope| {
        let (alive, all_ended) = mpsc::channel();
        let spawn = |index| {
            let (shared, stop, alive) = (&shared, &stop, alive.clone());
            thread::Builder::new().name(format!("client-{index}")).spawn_scoped(scope, move || {
                let _alive = alive;
                run_thread(shared, index, stop).inspect_err(|_| stop.raise())
            })
        };
        let threads: io::Result<Vec<_>> = (0..config.threads).map(spawn).collect();
        let threads = threads.inspect_err(|_| stop.raise())?;
        drop(alive);
        monitor.watch(&all_ended, &stop, interrupt, &mut observe);
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.map(|ended| ended.unwrap_or_else(|p| panic::resume_unwind(p))).collect()
    });
    let executors: io::Result<Vec<_>> = executors;
    let executor = executors.map_err(Error::io("run the clients"))?.into_iter().flatten().max();
    let runtime = monitor.started.elapsed();
    observe(&Progress { is_final: true, ..monitor.progress() });

    let counters = store.counters().into_iter().zip(counters_before);
    Ok(Report {
        phase,
        runtime,
        operations: monitor.total.operations,
        series: Series::arrange(&monitor.total, &config.measuring),
        percentiles: config.measuring.percentiles.clone(),
        first_failure: shared.first_failure.get().cloned(),
        backend: store.backend(),
        counters: counters.map(|((name, after), (_, before))| (name, after - before)).collect(),
        threads: config.threads,
        tasks: config.tasks.zip(executor),
    })
}

fn run_thread<S: Store>(
    shared: &Arc<Shared<S>>,
    index: u64,
    stop: &Stop,
) -> io::Result<Option<Executor>> {
    let config = &shared.config;
    // An even split, with the first threads taking the remainder.
    let share = |total: u64| total / config.threads + u64::from(index < total % config.threads);
    let pace = || Pace::new(config, config.operations(shared.phase).map(share), stop.clone());
    let Some(tasks) = config.tasks.map(share) else {
        runtime::run_blocking(Client::new(shared, &pace()?, index as usize).run())?;
        return Ok(None);
    };
    let (outcome, executor) = runtime::run_async(async {
        let pace = Rc::new(pace()?);
        let spawn = |_| {
            let (shared, pace) = (Arc::clone(shared), Rc::clone(&pace));
            tokio::task::spawn_local(async move {
                Client::new(&shared, &pace, index as usize).run().await
            })
        };
        for task in (0..tasks).map(spawn).collect::<Vec<_>>() {
            task.await??;
        }
        io::Result::Ok(())
    })?;
    outcome.map(|()| Some(executor))
}

/// The calling thread's part: it gathers samples, reports progress and enforces the time limit.
struct Monitor<'a, S> {
    shared: &'a Shared<S>,
    started: Instant,
    /// When progress was last reported.
    reported: Instant,
    /// Samples gathered since then.
    recent: Measurements,
    /// Samples gathered before then.
    total: Measurements,
}

impl<'a, S> Monitor<'a, S> {
    fn new(shared: &'a Shared<S>) -> Self {
        let now = Instant::now();
        let (recent, total) = Default::default();
        Self { shared, started: now, reported: now, recent, total }
    }

    /// Returns when every sender of `all_ended` has been dropped.
    fn watch(
        &mut self,
        all_ended: &Receiver<()>,
        stop: &Stop,
        interrupt: &Interrupt,
        observe: &mut impl FnMut(&Progress),
    ) {
        let config = &self.shared.config;
        let mut deadline = config.time_limit.map(|limit| self.started + limit);
        let mut next_report = self.started + config.progress_interval;
        let mut collected = self.started;
        loop {
            let wake = deadline.map_or(next_report, |deadline| deadline.min(next_report));
            let wait = wake.saturating_duration_since(Instant::now()).min(TICK);
            if all_ended.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            let now = Instant::now();
            if deadline.take_if(|deadline| now >= *deadline).is_some() || interrupt.check().is_err()
            {
                stop.raise();
                // The final report is about to cover this interval.
                next_report = now + config.progress_interval;
            } else if now >= next_report {
                observe(&self.progress());
                next_report += config.progress_interval;
                collected = now;
            } else if now >= collected + COLLECTION_INTERVAL {
                self.collect();
                collected = now;
            }
        }
    }

    fn collect(&mut self) {
        for recorder in &self.shared.recorders {
            recorder.lock().drain_into(&mut self.recent);
        }
    }

    /// Closes the present interval.
    fn progress(&mut self) -> Progress {
        let config = &self.shared.config;
        self.collect();
        let now = Instant::now();
        let interval = now - std::mem::replace(&mut self.reported, now);
        let throughput = self.recent.operations as f64 / interval.as_secs_f64();
        let series = Series::arrange(&self.recent, &config.measuring);
        self.recent.drain_into(&mut self.total);

        let (elapsed, operations) = (now - self.started, self.total.operations);
        let by_count = config.operations(self.shared.phase).and_then(|planned| {
            let share_left = (planned - operations) as f64 / operations as f64;
            Duration::try_from_secs_f64(elapsed.as_secs_f64() * share_left).ok()
        });
        let by_time = config.time_limit.map(|limit| limit.saturating_sub(elapsed));
        let remaining = by_count.into_iter().chain(by_time).min();
        Progress { elapsed, operations, throughput, remaining, is_final: false, series }
    }
}
