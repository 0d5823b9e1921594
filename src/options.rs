//! The settings that a database is opened with.

use std::path::Path;

use rightlink_aio::os::OsHost;
use rightlink_aio::{self as aio, Access, Disk};
use rightlink_bufmgr::{Config, Gauge};

use crate::engine::Engine;
use crate::progress::Reporter;
use crate::{Db, Error, IoPolicy, PageSize, Progress, Result, Task};

const MIN_LOG_LIMIT: u64 = 128 << 10;

/// The default is the cache size, within these bounds. A checkpoint may write the whole cache, so
/// it then costs at most two bytes for each one logged.
const DEFAULT_LOG_LIMITS: [u64; 2] = [256 << 20, 4 << 30];

/// When a write may return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once it would survive a power cut. Nobody reads it before then. Concurrent writers share
    /// their flushes.
    #[default]
    Sync,
    /// At once. It is flushed within about 10 ms, and a crash before then loses the latest writes,
    /// never one from the middle.
    Deferred,
}

/// Opens a database with settings other than the defaults.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let path = directory.path();
/// use rightlink::{Durability, Options};
///
/// let db = Options::new().cache_size(1 << 30).durability(Durability::Deferred).open(path)?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    cache_bytes: usize,
    page_size: PageSize,
    log_limit: Option<u64>,
    durability: Durability,
    io_policy: IoPolicy,
    access: Access,
    reporter: Reporter,
    snapshot_memory: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults, as each setting states them.
    pub fn new() -> Self {
        Self {
            cache_bytes: 256 << 20,
            page_size: PageSize::default(),
            log_limit: None,
            durability: Durability::default(),
            io_policy: IoPolicy::default(),
            access: Access::ReadWrite,
            reporter: Reporter::default(),
            snapshot_memory: 16 << 20,
        }
    }

    /// The most memory for cached pages, in bytes; 256 MiB by default. It is taken from the system
    /// as the cache fills. Anything less than 32 pages is raised to that.
    pub fn cache_size(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// The most memory for the old versions that [snapshots](crate::Snapshot) and transactions need,
    /// in bytes; 16 MiB by default. Beyond that they go to the data file, by way of the cache.
    pub fn snapshot_memory(mut self, bytes: usize) -> Self {
        self.snapshot_memory = bytes;
        self
    }

    /// When writes return; [`Durability::Sync`] by default.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// The page size of a database that is being created; 4 KiB by default. An existing database
    /// keeps its own.
    pub fn page_size(mut self, page_size: PageSize) -> Self {
        self.page_size = page_size;
        self
    }

    /// The size at which the log stops growing, in bytes; at least 128 KiB. By default it is the
    /// cache size, but no less than 256 MiB and no more than 4 GiB.
    ///
    /// A checkpoint starts when half of it is in use. A larger log makes checkpoints rarer, and
    /// recovery after a crash longer. The log goes beyond a limit that leaves no room for a
    /// checkpoint's own records, which take about 1% of the cache size.
    pub fn log_limit(mut self, bytes: u64) -> Self {
        self.log_limit = Some(bytes.max(MIN_LOG_LIMIT));
        self
    }

    /// Which way of doing I/O to ask for; [`IoPolicy::PreferIoUring`] by default.
    /// [`Db::backend`] tells what came of it.
    pub fn io_policy(mut self, policy: IoPolicy) -> Self {
        self.io_policy = policy;
        self
    }

    /// Whether to open for reading only; `false` by default.
    ///
    /// Read-only openers may share a database with each other, but not with a writer. They never
    /// create or change it: after a crash they recover in memory and in a temporary file.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
        self
    }

    /// Has `callback` told how far recovery, [`check`](Db::check), [`compact`](Db::compact) and
    /// [`backup`](Db::backup) have come, up to about a thousand times for each.
    ///
    /// It runs on the thread that made the call, or polls its future, and with no page latched. It
    /// may read and write the database, but must leave vacuuming, compacting and bulk operations
    /// until the call has returned. A panic in it ends the call as dropping its future would.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let path = directory.path();
    /// let db = rightlink::Options::new()
    ///     .on_progress(|at| eprintln!("{}: {}%", at.task, 100 * at.done / at.total))
    ///     .open(path)?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.reporter = Reporter::new(callback);
        self
    }

    /// Opens the database in the directory `path`, and recovers it if it was not closed.
    ///
    /// Unless opening for reading only, it is created if the directory is missing or empty.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref();
        let disk = self.lock(path)?;
        disk.block_on(self.open_on(disk.clone())).map_err(|error| locate(error, path))
    }

    /// The async twin of [`open`](Self::open). Taking the directory's lock and opening its files are
    /// ordinary system calls.
    pub async fn open_async(&self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref();
        self.open_on(self.lock(path)?).await.map_err(|error| locate(error, path))
    }

    /// For the project's own tests and tools, which run the engine on a simulated disk. The disk
    /// decides whether the database is read-only. Not part of the stable API.
    #[doc(hidden)]
    pub async fn open_on(&self, disk: Disk) -> Result<Db> {
        let (config, gauge) = (self.config(), Gauge::default());
        let opening = Engine::open(disk, &config, self.durability, self.snapshot_memory, &gauge);
        let mut engine = self.reporter.watch(Task::Recovery, &gauge, opening).await?;
        engine.reporter = self.reporter.clone();
        Ok(Db::new(engine))
    }

    fn config(&self) -> Config {
        let (Self { cache_bytes, page_size, log_limit, .. }, [least, most]) =
            (self, DEFAULT_LOG_LIMITS);
        let log_limit = log_limit.unwrap_or((*cache_bytes as u64).clamp(least, most));
        Config { cache_bytes: *cache_bytes, page_size: *page_size, log_limit }
    }

    fn lock(&self, path: &Path) -> Result<Disk> {
        OsHost::open(path, self.access, self.io_policy)
            .map_err(|error: aio::Error| locate(error.into(), path))
    }
}

/// Puts the directory in front of the file that an error names.
pub(crate) fn locate(error: Error, directory: &Path) -> Error {
    match error {
        Error::Io { file, cause } => {
            Error::Io { file: directory.join(file).components().collect(), cause }
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_limit_follows_the_cache_size_unless_it_is_given() {
        let limit = |options: Options, mib: usize| options.cache_size(mib << 20).config().log_limit;
        assert_eq!([0, 1000, 9000].map(|mib| limit(Options::new(), mib) >> 20), [256, 1000, 4096]);
        assert_eq!(limit(Options::new().log_limit(1 << 20), 1000), 1 << 20);
    }
}
