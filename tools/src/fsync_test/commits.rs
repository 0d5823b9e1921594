//! Durable commits through the real engine.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{panic, thread};

use rightlink::{Db, Result, Table};
use serde::Serialize;

use super::latency::{Latency, Samples};

const TIME_EACH: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize)]
pub(super) struct Commits {
    pub(super) writers: u64,
    pub(super) commits_per_flush: f64,
    pub(super) latency: Latency,
}

/// Also says how the engine reaches its files there.
pub(super) fn measure_all(path: &Path) -> Result<(String, Vec<Commits>)> {
    let db = Db::open(path)?;
    let table = db.table("commits")?;
    let all = [1, 8, 64].into_iter().map(|writers| measure(&db, &table, writers));
    let measured = (db.backend().to_string(), all.collect::<Result<_>>()?);
    db.close().map(|()| measured)
}

fn measure(db: &Db, table: &Table, writers: u64) -> Result<Commits> {
    let (flushes, start) = (db.stats().log_flushes, Instant::now());
    let write = |writer: u64| {
        let left = TIME_EACH.saturating_sub(start.elapsed());
        Samples::take(left, |n| {
            table.put(((writer << 32) | (n % 100)).to_be_bytes(), [n as u8; 100])
        })
    };
    let samples = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..writers).map(|writer| scope.spawn(move || write(writer))).collect();
        threads.into_iter().try_fold(Samples::new(), |all, thread| {
            thread
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause))
                .map(|own| all.merge(own))
        })
    })?;
    let latency = samples.summarize(start.elapsed());
    let commits_per_flush = latency.samples as f64 / (db.stats().log_flushes - flushes) as f64;
    Ok(Commits { writers, commits_per_flush, latency })
}
