//! The interface between the engine and the outside world.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use std::{fmt, io};

use crate::{Request, Scope};

/// A piece of background work.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// One locked database directory, with a clock and somewhere to run background tasks.
///
/// Creating, renaming and removing take effect at once, but survive a power cut only after a
/// [`Sync`](crate::Op::Sync) on [`directory`](Self::directory).
pub trait Host: Send + Sync + fmt::Debug + 'static {
    /// How requests are carried out.
    fn backend(&self) -> Backend;

    /// Whether the directory may be changed.
    fn access(&self) -> Access;

    /// The names in the directory, sorted.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Opens a file. Reads through it see only what the device holds, never data that the kernel
    /// still caches after failing to write it.
    fn open(&self, name: &str, mode: OpenMode) -> io::Result<File>;

    /// An empty file outside the directory that vanishes when dropped. Allowed when read-only.
    fn scratch(&self) -> io::Result<File>;

    /// The directory itself, to be synced.
    fn directory(&self) -> File;

    /// A file's length in bytes.
    fn len(&self, file: &File) -> io::Result<u64>;

    /// Whether some of a file's length has no disk space, as when the file system cannot allocate.
    fn is_sparse(&self, _file: &File) -> bool {
        false
    }

    /// Shortens a file. No request on the part that goes is in flight.
    fn truncate(&self, file: &File, len: u64) -> io::Result<()>;

    /// Renames a file, replacing any other of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file's name.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Starts a request. Requests in flight together complete in any order.
    fn submit(&self, request: Request, scope: Scope);

    /// Runs `task` in the background until it ends or the host shuts down.
    fn spawn(&self, task: Task);

    /// Time since some fixed moment.
    fn now(&self) -> Duration;

    /// Wakes `waker` once [`now`](Self::now) has reached `deadline`.
    fn wake_at(&self, deadline: Duration, waker: Waker);

    /// Runs `future` to its end on the calling thread.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>);

    /// Whether this is the thread that runs background tasks, which must never block on them.
    fn is_engine_thread(&self) -> bool {
        false
    }

    /// Drops the background tasks, waits out requests in flight and releases the directory.
    /// Later requests fail. Calling it again does nothing.
    fn shut_down(&self);
}

/// Whether a directory may be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// One opener at a time, who may write.
    ReadWrite,
    /// Any number of openers, none of whom writes.
    ReadOnly,
}

/// What [`Host::open`] expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// The file must exist.
    Existing,
    /// The file is created, or emptied if it exists.
    Fresh,
}

/// An open file. Clones share it, and the last one closes it.
#[derive(Clone)]
pub struct File(Arc<Opened<dyn Any + Send + Sync>>);

struct Opened<H: ?Sized> {
    name: Box<str>,
    handle: H,
}

impl File {
    /// Wraps a host's own idea of an open file.
    pub fn new(name: &str, handle: impl Any + Send + Sync) -> Self {
        Self(Arc::new(Opened { name: name.into(), handle }))
    }

    /// The name that it was opened under.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The handle given to [`new`](Self::new).
    ///
    /// # Panics
    /// If the file belongs to another kind of host.
    pub fn handle<H: Any>(&self) -> &H {
        self.0.handle.downcast_ref().expect("a file is used with the host that opened it")
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "File({})", self.name())
    }
}

/// How a database reaches its files. Settled at open; every choice is equally durable.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backend {
    /// What carries reads and writes.
    pub method: IoMethod,
    /// Whether they pass through the kernel's page cache.
    pub caching: Caching,
    /// Why io_uring or `O_DIRECT` is not in use, one sentence for each that was refused.
    pub fallbacks: Vec<String>,
}

/// What carries reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoMethod {
    /// io_uring, with batched submission.
    IoUring,
    /// `pread` and `pwrite` on worker threads.
    Threads,
    /// A disk simulated in memory, for tests.
    #[doc(hidden)]
    Simulated,
}

/// Whether reads and writes pass through the kernel's page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caching {
    /// They bypass it (`O_DIRECT`).
    Direct,
    /// They pass through it.
    Buffered,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.method {
            IoMethod::IoUring => "io_uring",
            IoMethod::Threads => "worker threads",
            IoMethod::Simulated => "simulated disk",
        })?;
        f.write_str(match self.caching {
            Caching::Direct => ", O_DIRECT",
            Caching::Buffered => ", buffered",
        })?;
        self.fallbacks.iter().try_for_each(|reason| write!(f, " ({reason})"))
    }
}
