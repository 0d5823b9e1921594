//! What a database says about itself.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Latencies;
use crate::engine::Engine;

/// Counters since the database was opened, and its present sizes. See [`Db::stats`](crate::Db::stats).
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// db.table("born")?.put("ada", "1815")?;
/// let stats = db.stats();
/// assert!(stats.log_flushes > 0);
/// println!("{} pages, p99 commit {:?}", stats.pages, stats.commit_latency.quantile(0.99));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The size of a page, in bytes.
    pub page_size: u64,
    /// Pages in use.
    pub pages: u64,
    /// Pages that the cache can hold.
    pub cache_pages: u64,
    /// Cached pages that are held in memory for I/O in flight or for an operation that is waiting.
    pub pinned_pages: u64,
    /// Times that a page was latched in the cache. Inner pages are usually read without a latch.
    pub cache_hits: u64,
    /// Pages read from the disk.
    pub page_reads: u64,
    /// Pages written to the disk.
    pub page_writes: u64,
    /// Pages dropped from the cache.
    pub evictions: u64,
    /// Flushes of the log. Each may carry many commits.
    pub log_flushes: u64,
    /// Bytes written by those flushes.
    pub log_bytes: u64,
    /// The size of the changes made, as the log describes them: a put counts its key, its value and
    /// about 25 bytes more, and a page split about half a page.
    pub bytes_changed: u64,
    /// Bytes written to any file: the log, pages, the page map, and zeros for new log files.
    pub bytes_written: u64,
    /// Checkpoints completed.
    pub checkpoints: u64,
    /// The size of the data file, in bytes.
    pub data_file_size: u64,
    /// How much of it holds old pages that a backup in progress has yet to copy.
    pub held_for_backups: u64,
    /// The size of the log's files, in bytes.
    pub log_file_size: u64,
    /// How many bytes of log recovery would read if there were a crash now.
    pub log_to_replay: u64,
    /// Commits that failed validation, including those that were then run again.
    pub conflicts: u64,
    /// Snapshots that are open, counting those of transactions.
    pub snapshots: u64,
    /// How long the oldest of them has been open.
    pub oldest_snapshot_age: Option<Duration>,
    /// The bytes of old versions that are kept for the oldest snapshot, wherever they are.
    pub oldest_snapshot_size: u64,
    /// The memory that old versions take, in bytes. See [`Options::snapshot_memory`](crate::Options::snapshot_memory).
    pub snapshot_memory_used: u64,
    /// The bytes of old versions that have gone to the data file.
    pub snapshot_bytes_spilled: u64,
    /// How long each page took to be read and verified.
    pub read_latency: Latencies,
    /// How long each flush of the log took.
    pub flush_latency: Latencies,
    /// How long calls waited for a commit to become durable: their own, or one that they had read.
    pub commit_latency: Latencies,
    /// The flushes that somebody waited for, and how many did in all.
    groups: (u64, u64),
}

impl Stats {
    /// The share of the visits to pages that needed no read, from 0 to 1. `None` before the first.
    pub fn hit_rate(&self) -> Option<f64> {
        // A page that is read is then latched like any other.
        ratio(self.cache_hits.saturating_sub(self.page_reads), self.cache_hits)
    }

    /// How many waiting commits share a flush of the log, on average. `None` until one has waited.
    pub fn group_size(&self) -> Option<f64> {
        let (groups, members) = self.groups;
        ratio(members, groups)
    }

    /// [`bytes_written`](Self::bytes_written) for each of [`bytes_changed`](Self::bytes_changed).
    /// `None` before the first change.
    pub fn write_amplification(&self) -> Option<f64> {
        ratio(self.bytes_written, self.bytes_changed)
    }

    pub(crate) fn of(Engine { pool, commits, .. }: &Engine) -> Self {
        let held = commits.history.holdings();
        let (stats, page_size) = (pool.stats(), pool.page_size().bytes() as u64);
        Self {
            page_size,
            pages: stats.pages,
            cache_pages: stats.frames,
            pinned_pages: stats.pinned,
            cache_hits: stats.hits,
            page_reads: stats.reads,
            page_writes: stats.writes,
            evictions: stats.evictions,
            log_flushes: stats.log.flushes,
            log_bytes: stats.log.bytes_written,
            checkpoints: stats.checkpoints,
            data_file_size: stats.slots * page_size,
            held_for_backups: stats.withheld * page_size,
            log_file_size: stats.log.file_bytes,
            log_to_replay: stats.log.live_bytes,
            bytes_changed: stats.log.record_bytes,
            bytes_written: stats.bytes_written,
            read_latency: stats.read_times,
            flush_latency: stats.flush_times,
            commit_latency: stats.flush_waits,
            groups: (stats.log.groups, stats.log.waiters_served),
            conflicts: commits.conflicts.load(Relaxed),
            snapshots: held.snapshots,
            oldest_snapshot_age: held.oldest.map(|(age, _)| age),
            oldest_snapshot_size: held.oldest.map_or(0, |(_, size)| size),
            snapshot_memory_used: held.in_memory,
            snapshot_bytes_spilled: held.spilled,
        }
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}
