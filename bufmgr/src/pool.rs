//! The pool itself: its parts and its settings.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_utils::CachePadded;
use event_listener::Event;
use futures_channel::oneshot;
use rightlink_aio::sync::{AsyncMutex, AtomicBool, AtomicU64, Mutex};
use rightlink_aio::{Access, Disk, Error, File, LatencyRecorder, Place, Result, SpareBuffers};
use rightlink_wal::{Class, Log, Lsn};

use crate::arena::{Arena, prefer_huge_pages};
use crate::bookmark::Bookmarks;
use crate::clock::Clock;
use crate::frame::{Frame, FrameId};
use crate::garbage::GarbageQueue;
use crate::grace::Grace;
use crate::lease::Leases;
use crate::load::PageTable;
use crate::map::PageMap;
use crate::map_store::SavedMap;
use crate::{LogConfig, Owner, PageFormat, PageId, PageSize, Slot};

/// The file that holds the pages and the page map.
pub const DATA_FILE: &str = "rightlink.data";

/// A smaller cache is raised to this.
const MIN_FRAMES: usize = 32;

/// What a frame costs beyond its page: its descriptor and its place in the free list.
const FRAME_OVERHEAD: usize = size_of::<Frame>() + 16;

/// How a pool is set up.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Memory for frames and their descriptors.
    pub cache_bytes: usize,
    /// Used only when the database is created.
    pub page_size: PageSize,
    /// See [`LogConfig::limit`].
    pub log_limit: u64,
}

impl Config {
    pub(crate) fn log(&self, page_size: PageSize) -> LogConfig {
        LogConfig {
            limit: self.log_limit,
            first_segment: (self.log_limit / 8).min(1 << 20),
            buffer: (self.log_limit / 4).min(2 << 20) as usize,
            // A split: a page's worth of entries, and the keys that go with them.
            largest_record: page_size.bytes() + (page_size.bytes() / 2).max(7 << 10),
        }
    }
}

/// The cache of an open database, with the log and the files behind it.
pub struct Pool {
    pub(crate) frames: Box<[Frame]>,
    pub(crate) arena: Arena,
    page_size: PageSize,
    pub(crate) format: PageFormat,
    pub(crate) access: Access,
    /// `SeqCst`: `close` sets it and then looks for steps, and a step shows itself and then looks here.
    pub(crate) closed: AtomicBool,
    pub(crate) disk: Disk,
    pub(crate) data: File,
    pub(crate) log: Arc<Log>,
    pub(crate) grace: Grace,
    me: Weak<Self>,
    /// When read-only, pages that recovery changed are evicted to this temporary file. It has the
    /// slots from [`Slot::SCRATCH`] on.
    scratch: OnceLock<File>,

    pub(crate) table: PageTable,
    pub(crate) map: CachePadded<PageMap>,
    pub(crate) clock: CachePadded<Clock>,
    pub(crate) leases: CachePadded<Leases>,
    pub(crate) garbage: CachePadded<GarbageQueue>,
    pub(crate) page_writes: CachePadded<AtomicU64>,
    pub(crate) checkpoints: AtomicU64,
    pub(crate) read_times: CachePadded<LatencyRecorder>,
    pub(crate) flush_waits: CachePadded<LatencyRecorder>,
    pub(crate) tended: CachePadded<AtomicU64>,
    pub(crate) bookmarks: Bookmarks,
    /// For the images that are being written, or read several at a time.
    pub(crate) staging: CachePadded<SpareBuffers>,
    pub(crate) entries_at_open: Mutex<BTreeMap<Owner, u64>>,
    /// Fires when slots are freed or retired, and when writing stops.
    pub(crate) slots_changed: Event,

    // Only background tasks take these, so none is ever held by a future that nobody polls.
    /// How closing ended, once it has.
    pub(crate) closing: AsyncMutex<Option<Result<()>>>,
    pub(crate) shrinking: AsyncMutex<()>,
    pub(crate) growth: AsyncMutex<()>,
    pub(crate) saved_map: AsyncMutex<SavedMap>,
    pub(crate) moving: AsyncMutex<()>,
    pub(crate) resizing: AsyncMutex<()>,
    pub(crate) syncing: AsyncMutex<()>,
}

/// What opening has found.
pub(crate) struct Parts {
    pub(crate) disk: Disk,
    pub(crate) data: File,
    pub(crate) log: Arc<Log>,
    pub(crate) map: PageMap,
    pub(crate) saved: SavedMap,
    pub(crate) page_size: PageSize,
    pub(crate) format: PageFormat,
}

impl Pool {
    pub(crate) fn assemble(parts: Parts, cache_bytes: usize) -> Result<Arc<Self>> {
        let Parts { disk, data, log, map, saved, page_size, format } = parts;
        let count = cache_bytes / (page_size.bytes() + FRAME_OVERHEAD);
        let count = count.clamp(MIN_FRAMES, PageId::MAX as usize);
        let arena =
            Arena::new(count * page_size.bytes()).map_err(|error| Error::io("the cache", error))?;
        let mut frames = Vec::<Frame>::with_capacity(count);
        prefer_huge_pages(frames.as_mut_ptr().cast(), count * size_of::<Frame>());
        frames.resize_with(count, Frame::default);
        let access = disk.access();
        Ok(Arc::new_cyclic(|me| Self {
            frames: frames.into(),
            arena,
            page_size,
            format,
            access,
            closed: AtomicBool::new(false),
            disk,
            data,
            log,
            grace: Grace::new(),
            me: me.clone(),
            scratch: OnceLock::new(),
            table: PageTable::new(),
            map: map.into(),
            clock: Clock::new(count).into(),
            leases: Leases::new(count).into(),
            garbage: CachePadded::default(),
            page_writes: CachePadded::default(),
            checkpoints: AtomicU64::new(0),
            read_times: CachePadded::default(),
            flush_waits: CachePadded::default(),
            tended: CachePadded::default(),
            bookmarks: Bookmarks::default(),
            staging: CachePadded::default(),
            entries_at_open: Mutex::default(),
            shrinking: AsyncMutex::new(()),
            slots_changed: Event::new(),
            closing: AsyncMutex::new(None),
            growth: AsyncMutex::new(()),
            saved_map: AsyncMutex::new(saved),
            moving: AsyncMutex::new(()),
            resizing: AsyncMutex::new(()),
            syncing: AsyncMutex::new(()),
        }))
    }

    /// The size of this database's pages.
    #[inline]
    pub fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// How many pages the cache can hold.
    pub fn capacity(&self) -> usize {
        self.frames.len()
    }

    /// The disk under the pool.
    #[inline]
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The sum of [`PageHeader::entries`](crate::PageHeader::entries) over the pages that `owner` had
    /// when the pool was opened. Given out once, since the number may pass to another tree.
    pub fn take_entry_count(&self, owner: Owner) -> u64 {
        self.entries_at_open.lock().remove(&owner).unwrap_or(0)
    }

    /// The LSN of the last record logged.
    pub fn log_end(&self) -> Lsn {
        self.log.end()
    }

    /// Whether everything up to `lsn` survives a crash.
    #[inline]
    pub fn is_durable(&self, lsn: Lsn) -> bool {
        lsn <= self.log.durable()
    }

    /// Waits until everything up to `lsn` survives a crash.
    pub async fn flush(&self, lsn: Lsn) -> Result<()> {
        if self.is_durable(lsn) {
            return Ok(());
        }
        let begun = self.disk.now();
        self.log.flush(lsn).await?;
        self.flush_waits.record(self.disk.now().saturating_sub(begun));
        Ok(())
    }

    /// Waits until everything logged so far survives a crash.
    pub async fn flush_all(&self) -> Result<()> {
        self.check_open()?;
        self.flush(self.log.end()).await
    }

    /// Fails if no change can be made, now or later.
    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.log.check(Class::Ordinary)
    }

    /// Fails if the pool has been closed.
    pub fn check_open(&self) -> Result<()> {
        if self.is_closed() { Err(Error::Closed) } else { Ok(()) }
    }

    /// Reports damage in `page`.
    #[cold]
    pub fn corrupt(&self, page: PageId, problem: impl Into<String>) -> Error {
        Error::corrupt(DATA_FILE, Place::Page(page.get().into()), problem)
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    #[inline]
    pub(crate) fn frame(&self, id: FrameId) -> &Frame {
        &self.frames[id.0 as usize]
    }

    /// Where the bytes of a frame start. `id` has passed through [`frame`](Self::frame).
    #[inline]
    pub(crate) fn address(&self, id: FrameId) -> *mut u8 {
        self.arena.at(id.0 as usize * self.page_size.bytes())
    }

    pub(crate) fn shared(&self) -> Arc<Self> {
        self.me.upgrade().expect("a pool that is in use has a strong reference")
    }

    pub(crate) fn pages_in(&self, bytes: usize) -> u32 {
        (bytes / self.page_size.bytes()) as u32
    }

    /// The file and offset of `slot`.
    pub(crate) fn place(&self, slot: Slot) -> (&File, u64) {
        let (file, index) = match (self.scratch.get(), slot.0.checked_sub(Slot::SCRATCH.0)) {
            (Some(scratch), Some(index)) => (scratch, index),
            _ => (&self.data, slot.0),
        };
        (file, u64::from(index) * self.page_size.bytes() as u64)
    }

    /// Whether `slot` is in the temporary file.
    pub(crate) fn is_scratch(&self, slot: Slot) -> bool {
        slot >= Slot::SCRATCH && self.scratch.get().is_some()
    }

    /// Where `page` goes when a read-only pool evicts it. The temporary file is sparse, and each page
    /// has its own place there: nothing needs to survive a crash.
    pub(crate) fn scratch_slot(&self, page: PageId) -> Result<Slot> {
        if self.scratch.get().is_none() {
            let _ = self.scratch.set(self.disk.scratch()?);
        }
        Ok(Slot(Slot::SCRATCH.0 + page.get() - 1))
    }

    /// Stops all writing because of `cause`, and returns the error to report.
    pub(crate) fn fail(&self, cause: Error) -> Error {
        let error = self.log.fail(cause);
        self.announce_stop();
        error
    }

    /// The log has stopped, so nobody may wait any longer for a write.
    pub(crate) fn announce_stop(&self) {
        self.slots_changed.notify(usize::MAX);
        self.clock.waiters.wake_all();
    }

    /// Why no page can be written any more, if none can.
    pub(crate) fn write_failure(&self) -> Option<Error> {
        self.log.check(Class::Reserved).err().filter(|error| !matches!(error, Error::ReadOnly))
    }

    /// Runs `work` to its end even if the caller stops waiting.
    pub async fn in_background<T: Send + 'static, F>(
        &self,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let work = work(self.shared());
        self.disk.spawn(Box::pin(async move { drop(sender.send(work.await)) }));
        receiver.await.unwrap_or(Err(Error::Closed))
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("frames", &self.frames.len()).finish_non_exhaustive()
    }
}
