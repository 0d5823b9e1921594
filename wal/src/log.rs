//! The open log: appending, and the state that flushing and space management share.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::{fmt, mem};

use crossbeam_utils::CachePadded;
use event_listener::Event;
use rightlink_aio::sync::{AsyncMutex, AtomicBool, AtomicU64, Mutex, MutexGuard};
use rightlink_aio::{Access, Buffer, Disk, Error, Latencies, LatencyRecorder, Result};

use crate::block::CAPACITY;
use crate::buffer::AppendBuffer;
use crate::control::ControlFile;
use crate::excerpt::Claim;
use crate::flush::{Flush, max_overlap};
use crate::segments::Segments;
use crate::{BLOCK_SIZE, Config, Control, Lsn, Mark, RecordKind, Stored, points, record};

/// Who is appending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A change to the data. It leaves the reserve alone.
    Ordinary,
    /// A record that a checkpoint needs, and so may draw on the reserve.
    Reserved,
}

/// The record was not appended. [`Log::room`] waits until it can be, or says why it never can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// Counters since the log was opened, and present sizes.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogStats {
    /// Flushes started.
    pub flushes: u64,
    /// Bytes written by them, headers and padding included.
    pub bytes_written: u64,
    /// The bytes of the records appended.
    pub record_bytes: u64,
    /// Flushes that somebody was waiting for when they ended.
    pub groups: u64,
    /// How many were waiting for those, in all.
    pub waiters_served: u64,
    /// The size of all segments.
    pub file_bytes: u64,
    /// The bytes that recovery would have to read now.
    pub live_bytes: u64,
}

/// The log of an open database.
pub struct Log {
    pub(crate) disk: Disk,
    pub(crate) config: Config,
    pub(crate) incarnation: u64,
    pub(crate) max_overlap: usize,
    pub(crate) buffer: AppendBuffer,
    /// For each [`Class`], the LSN that its appends must not pass. Loads are `Acquire`, and pair with
    /// the store in `publish_limits`.
    limits: CachePadded<[AtomicU64; 2]>,
    /// A copy of `State::durable`, for readers.
    pub(crate) durable: CachePadded<AtomicU64>,
    /// Whether the deferred flusher waits for an append instead of its timer. `SeqCst`, with the
    /// buffer's end.
    pub(crate) flusher_idle: CachePadded<AtomicBool>,
    pub(crate) appended: Event,
    pub(crate) state: Mutex<State>,
    /// Fires when there is more room, when more is needed, and when the log stops.
    pub(crate) space_changed: Event,
    /// Held while the segment list changes. Only background tasks take it.
    pub(crate) control: AsyncMutex<ControlFile>,
    pub(crate) flush_times: LatencyRecorder,
    resumed_at: Lsn,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) segments: Segments,
    /// Where redo would start.
    pub(crate) start: Mark,
    pub(crate) durable: Mark,
    /// The end of the last flush started.
    pub(crate) sealed: Mark,
    /// The highest LSN that anybody has asked to have flushed.
    pub(crate) wanted: Lsn,
    /// The flushes not yet acknowledged, oldest first.
    pub(crate) flushes: VecDeque<Flush>,
    pub(crate) waiters: BTreeMap<(Lsn, u64), Waker>,
    pub(crate) next_waiter: u64,
    /// One for each flush that may be in flight, as long as the longest so far. `SpareBuffers` would
    /// round a flush of the whole ring up to all that it may keep, and allocate it afresh each time.
    pub(crate) spare_buffers: Vec<Buffer>,
    /// A moving average.
    pub(crate) usual_flush_bytes: u64,
    pub(crate) reserve_blocks: u64,
    /// The disk had no room for another segment. Tried again after the next checkpoint.
    pub(crate) growth_refused: bool,
    /// Appends waiting in `room`.
    pub(crate) stalled: usize,
    /// How many [`Pause`](crate::Pause)s hold ordinary appends back.
    pub(crate) pauses: usize,
    /// Of the [`Excerpt`](crate::Excerpt)s. Changed only with the control file's lock held too.
    pub(crate) claims: Vec<Weak<Mutex<Claim>>>,
    /// Ordinary appends are over.
    pub(crate) closing: bool,
    /// Why nothing more is appended or acknowledged.
    pub(crate) failure: Option<Error>,
    pub(crate) stats: LogStats,
}

impl Log {
    /// Takes up a log at `end`, as found by [`Reader::finish`](crate::Reader::finish).
    ///
    /// What was read becomes durable first, since it is about to be shown to users, and then a new
    /// incarnation does. On a read-only disk the log refuses every append.
    pub async fn resume(stored: Stored, end: Mark, config: Config) -> Result<Arc<Self>> {
        let Stored { disk, mut control, segments } = stored;
        let writable = disk.access() == Access::ReadWrite;
        let start = control.current.start;
        for file in segments.files_holding(start.block..end.block) {
            match disk.sync(file).await {
                // A reader may well be on a medium that cannot sync, and has nothing to.
                Err(error) if !writable && cannot_sync(&error) => {}
                synced => synced?,
            }
        }
        if writable {
            disk.sync_directory().await?;
            control.sync(&disk).await?;
            let next = Control {
                incarnation: control.current.incarnation + 1,
                resumed_block: end.block,
                durable: end.lsn,
                closed: false,
                ..control.current.clone()
            };
            control.store(&disk, next).await?;
            segments.remove_others(&disk)?;
        }
        let failure = (!writable).then_some(Error::ReadOnly);
        let log = Arc::new(Self {
            incarnation: control.current.incarnation,
            max_overlap: max_overlap(disk.backend().caching),
            buffer: AppendBuffer::new(if writable { config.buffer_bytes() } else { 8 }, end.lsn),
            limits: CachePadded::new([AtomicU64::new(0), AtomicU64::new(0)]),
            durable: CachePadded::new(AtomicU64::new(end.lsn.0)),
            flusher_idle: CachePadded::new(AtomicBool::new(false)),
            appended: Event::new(),
            state: Mutex::new(State {
                segments,
                start,
                durable: end,
                sealed: end,
                failure,
                ..State::default()
            }),
            space_changed: Event::new(),
            control: AsyncMutex::new(control),
            flush_times: LatencyRecorder::default(),
            resumed_at: end.lsn,
            disk,
            config,
        });
        log.publish_limits(&log.state.lock());
        if writable {
            log.disk.spawn(Box::pin(Arc::clone(&log).flush_deferred()));
            log.disk.spawn(Box::pin(Arc::clone(&log).grow_ahead()));
        }
        Ok(log)
    }

    /// Appends a record and returns its LSN. It never waits, so it may be called under latches.
    #[inline]
    pub fn append(&self, kind: RecordKind, body: &[u8], class: Class) -> Result<Lsn, Full> {
        assert!(body.len() <= self.config.largest_record);
        let lsn = self.buffer.append(kind, body, &self.limits[class as usize]).ok_or(Full)?;
        let quarter = self.buffer.capacity() / 4;
        let start = lsn.0 - record::framed_len(body.len());
        // SeqCst pairs with the flusher, which sets the flag and then looks at the buffer's end.
        let rouse = self.flusher_idle.load(SeqCst) && self.flusher_idle.swap(false, SeqCst);
        if rouse || start ^ lsn.0 >= quarter {
            self.appended.notify(1);
        }
        Ok(lsn)
    }

    /// Whether a record of `len` bytes would fit at this moment.
    #[inline]
    pub fn has_room(&self, len: usize, class: Class) -> bool {
        self.end().0 + record::framed_len(len) <= self.limits[class as usize].load(Acquire)
    }

    /// Waits until a record of `len` bytes would fit. Another appender may still get there first.
    pub async fn room(self: &Arc<Self>, len: usize, class: Class) -> Result<()> {
        let mut stall = None;
        loop {
            let changed = self.space_changed.listen();
            self.check(class)?;
            if self.has_room(len, class) {
                return Ok(());
            }
            if stall.is_none() {
                self.disk.reach(points::FULL);
                stall = Some(Stall::begin(self));
            }
            if class == Class::Reserved {
                self.check_reserve(len)?;
            }
            self.request_flush(self.end());
            changed.await;
        }
    }

    /// Fails if appends of `class` are refused for good.
    pub fn check(&self, class: Class) -> Result<()> {
        let state = self.state.lock();
        if state.closing && class == Class::Ordinary {
            return Err(Error::Closed);
        }
        state.failure.clone().map_or(Ok(()), Err)
    }

    /// The LSN of the last record appended.
    #[inline]
    pub fn end(&self) -> Lsn {
        self.buffer.end()
    }

    /// The LSN up to which the log survives a crash.
    #[inline]
    pub fn durable(&self) -> Lsn {
        // Pairs with the store that acknowledges a flush.
        Lsn(self.durable.load(Acquire))
    }

    /// The end of the last acknowledged flush: a place that a checkpoint may start redo from.
    pub fn durable_mark(&self) -> Mark {
        self.state.lock().durable
    }

    /// The sizes that the log was opened with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// See [`LogStats`].
    pub fn stats(&self) -> LogStats {
        let state = self.state.lock();
        LogStats {
            file_bytes: state.segments.total_blocks() * BLOCK_SIZE as u64,
            live_bytes: (state.sealed.block - state.start.block) * BLOCK_SIZE as u64,
            record_bytes: self.end().0 - self.resumed_at.0,
            ..state.stats
        }
    }

    /// How long each flush took, from its start until its last write had ended.
    pub fn flush_times(&self) -> Latencies {
        self.flush_times.snapshot()
    }

    /// Refuses ordinary appends from now on.
    pub fn begin_closing(&self) {
        let mut state = self.state.lock();
        state.closing = true;
        self.announce_space(state);
    }

    /// Stops the log because a write or sync of any of the database's files failed, and returns
    /// the error that every waiter gets. It is never retried: the kernel may have dropped the data,
    /// and would then report success.
    pub fn fail(&self, cause: Error) -> Error {
        match cause {
            Error::Stopped(_) | Error::Closed => self.stop(cause),
            _ => {
                let cause = Arc::new(cause);
                let error = self.stop(Error::Stopped(Arc::clone(&cause)));
                // Several writes in flight may fail together.
                if matches!(&error, Error::Stopped(first) if Arc::ptr_eq(first, &cause)) {
                    tracing::error!(%cause, "writes have stopped until the database is reopened");
                }
                error
            }
        }
    }

    pub(crate) fn stop(&self, error: Error) -> Error {
        let mut state = self.state.lock();
        state.failure.take_if(|failure| matches!(failure, Error::ReadOnly));
        let error = state.failure.get_or_insert(error).clone();
        let waiters = mem::take(&mut state.waiters);
        self.announce_space(state);
        waiters.into_values().for_each(Waker::wake);
        error
    }

    pub(crate) fn announce_space(&self, state: MutexGuard<'_, State>) {
        self.publish_limits(&state);
        drop(state);
        self.space_changed.notify(usize::MAX);
    }

    /// Admits only what fits both in the buffer and, flushed at once, in the segments.
    pub(crate) fn publish_limits(&self, state: &State) {
        for class in [Class::Ordinary, Class::Reserved] {
            let held = class == Class::Ordinary && (state.closing || state.pauses > 0);
            let refused = state.failure.is_some() || held;
            let room = (state.free_blocks(class) * CAPACITY as u64).min(self.buffer.capacity());
            let limit = if refused { 0 } else { state.sealed.lsn.0 + room };
            let published = &self.limits[class as usize];
            if published.load(Relaxed) != limit {
                // Pairs with the load in `AppendBuffer::append`.
                published.store(limit, Release);
            }
        }
    }
}

/// Whether a sync was refused as such, rather than tried and failed.
fn cannot_sync(error: &Error) -> bool {
    use std::io::ErrorKind::{InvalidInput, ReadOnlyFilesystem, Unsupported};
    matches!(error, Error::Io { source, .. }
        if matches!(source.kind(), InvalidInput | ReadOnlyFilesystem | Unsupported))
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").field("end", &self.end()).field("durable", &self.durable()).finish()
    }
}

/// Counts one append in `State::stalled` while it lives.
struct Stall<'a>(&'a Log);

impl<'a> Stall<'a> {
    fn begin(log: &'a Log) -> Self {
        log.state.lock().stalled += 1;
        Self(log)
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.state.lock().stalled -= 1;
    }
}
