//! What the pool counts. Nothing relies on the counters, so they are `Relaxed`.

use std::sync::atomic::Ordering::Relaxed;

use rightlink_aio::Latencies;
use rightlink_wal::LogStats;

use crate::Pool;

/// Counters since the pool was opened, and present sizes.
#[derive(Clone, Debug, Default)]
pub struct PoolStats {
    /// Latches granted on resident pages.
    pub hits: u64,
    /// Pages read.
    pub reads: u64,
    /// Pages written, not counting those of the map.
    pub writes: u64,
    /// Pages dropped to make room.
    pub evictions: u64,
    /// Checkpoints completed.
    pub checkpoints: u64,
    /// Pages that the cache can hold.
    pub frames: u64,
    /// Frames that are pinned.
    pub pinned: u64,
    /// Pages allocated.
    pub pages: u64,
    /// Slots in the data file.
    pub slots: u64,
    /// Those of them that would be free but for a backup.
    pub withheld: u64,
    /// The log's.
    pub log: LogStats,
    /// Bytes written to any file.
    pub bytes_written: u64,
    /// From the start of each page's read until it could be used.
    pub read_times: Latencies,
    /// See [`Log::flush_times`](rightlink_wal::Log::flush_times).
    pub flush_times: Latencies,
    /// Of the calls to [`Pool::flush`] that had to wait.
    pub flush_waits: Latencies,
}

impl Pool {
    /// See [`PoolStats`]. It looks at every frame.
    pub fn stats(&self) -> PoolStats {
        let (pages, slots, withheld) = {
            let state = self.map.state.lock();
            (state.numbers.taken().into(), state.slots.len(), state.slots.withheld().len())
        };
        let log = self.log.stats();
        PoolStats {
            hits: self.grace.hits(),
            reads: self.table.reads.load(Relaxed),
            writes: self.page_writes.load(Relaxed),
            evictions: self.clock.evictions.load(Relaxed),
            checkpoints: self.checkpoints.load(Relaxed),
            frames: self.frames.len() as u64,
            pinned: self.frames.iter().filter(|frame| frame.pins() > 0).count() as u64,
            pages,
            slots: slots.into(),
            withheld: withheld.into(),
            bytes_written: self.disk.bytes_written() + log.bytes_written,
            log,
            read_times: self.read_times.snapshot(),
            flush_times: self.log.flush_times(),
            flush_waits: self.flush_waits.snapshot(),
        }
    }

    /// Counts a page that a vacuum or a compaction has dealt with, as a measure of progress.
    pub fn note_tended(&self) {
        self.tended.fetch_add(1, Relaxed);
    }

    /// How many times [`note_tended`](Self::note_tended) has been called.
    pub fn tended(&self) -> u64 {
        self.tended.load(Relaxed)
    }
}
