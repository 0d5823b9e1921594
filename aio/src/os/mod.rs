//! The real machine: a locked directory, io_uring or worker threads, and the engine thread.

mod blocking;
mod directory;
mod engine;
mod ring;
mod transfer;
mod workers;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{io, process};

pub use self::blocking::without_carrying;
use self::directory::Directory;
use self::engine::{Engine, Message};
use crate::{
    Access, Backend, Caching, Disk, Error, File, Host, IoMethod, OpenMode, Request, Result, Scope,
    Task,
};

/// Which way of doing I/O to ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoPolicy {
    /// io_uring, or worker threads where the kernel refuses it.
    #[default]
    PreferIoUring,
    /// io_uring, or an error that names the likely cause.
    RequireIoUring,
    /// Worker threads, without trying io_uring.
    Threads,
}

/// A [`Host`] on a real directory.
#[derive(Debug)]
pub struct OsHost {
    directory: Directory,
    engine: Engine,
    started: Instant,
    /// The id of the process that opened it, kept so that no call has to ask the kernel.
    process: u32,
}

impl OsHost {
    /// Locks `path`, creating it first if it is missing and may be written, and starts the engine
    /// thread.
    pub fn open(path: &Path, access: Access, policy: IoPolicy) -> Result<Disk> {
        let started = Instant::now();
        let engine = Engine::start(policy, started)?;
        if let Some(reason) = engine.refusal() {
            if policy == IoPolicy::RequireIoUring {
                return Err(Error::RingRefused(reason.into()));
            }
            tracing::warn!(reason, "io_uring is unavailable; using worker threads");
        }
        let directory = Directory::lock(path, access)?;
        Ok(Disk::new(Arc::new(Self { directory, engine, started, process: process::id() })))
    }
}

impl Host for OsHost {
    fn backend(&self) -> Backend {
        let buffered = self.directory.why_buffered();
        let refusals = [self.engine.refusal(), buffered];
        Backend {
            method: self.engine.method(),
            caching: if buffered.is_some() { Caching::Buffered } else { Caching::Direct },
            fallbacks: refusals.into_iter().flatten().map(str::to_owned).collect(),
        }
    }

    fn access(&self) -> Access {
        self.directory.access()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.directory.list()
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<File> {
        self.directory.open(name, mode)
    }

    fn scratch(&self) -> io::Result<File> {
        Ok(File::new("a temporary file", tempfile::tempfile()?))
    }

    fn directory(&self) -> File {
        self.directory.as_file()
    }

    fn len(&self, file: &File) -> io::Result<u64> {
        Ok(file.handle::<std::fs::File>().metadata()?.len())
    }

    fn is_sparse(&self, file: &File) -> bool {
        let metadata = file.handle::<std::fs::File>().metadata();
        !metadata.is_ok_and(|metadata| metadata.blocks() * 512 >= metadata.len())
    }

    fn truncate(&self, file: &File, len: u64) -> io::Result<()> {
        file.handle::<std::fs::File>().set_len(len)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.directory.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.directory.remove(name)
    }

    fn submit(&self, request: Request, scope: Scope) {
        let request = match scope {
            Scope::Caller if self.engine.is_running() => blocking::adopt(request),
            _ => Some(request),
        };
        match (request, self.engine.method()) {
            (Some(request), IoMethod::IoUring) => self.engine.send(Message::Request(request)),
            (Some(request), _) => self.engine.workers().submit(request),
            (None, _) => {}
        }
    }

    fn spawn(&self, task: Task) {
        self.engine.send(Message::Task(task));
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn wake_at(&self, deadline: Duration, waker: Waker) {
        self.engine.send(Message::Timer(deadline, waker));
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        blocking::block_on(self, future);
    }

    fn is_engine_thread(&self) -> bool {
        self.engine.is_current()
    }

    fn shut_down(&self) {
        self.engine.stop();
        self.directory.unlock();
    }
}

impl Drop for OsHost {
    fn drop(&mut self) {
        self.shut_down();
    }
}
