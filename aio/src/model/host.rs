//! A host with no threads of its own, so that loom alone decides the order of things.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;
use std::{fmt, io, mem};

use parking_lot::Mutex;

use crate::disk::DIRECTORY;
use crate::{Access, Backend, Caching, File, Host, IoMethod, Op, OpenMode, Request, Scope, Task};

type Bytes = Arc<Mutex<Vec<u8>>>;
type Gate = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

/// Files in memory. A request is carried out, durably, and completed inside `submit`. Background
/// tasks do not run unless the model takes them, and every sleep is over at once.
///
/// Loom sees none of its locks, so they order nothing; none is held while loom may switch threads.
pub struct ModelHost {
    caching: Caching,
    files: Mutex<BTreeMap<String, Bytes>>,
    tasks: Mutex<Vec<Task>>,
    gate: OnceLock<Gate>,
    hours: AtomicU64,
}

impl ModelHost {
    /// An empty directory, which claims to be reached with `caching`.
    pub fn new(caching: Caching) -> Arc<Self> {
        let (files, tasks, gate, hours) = Default::default();
        Arc::new(Self { caching, files, tasks, gate, hours })
    }

    /// What a power cut at this moment would leave.
    pub fn after_power_cut(&self) -> Arc<Self> {
        let copy = Self::new(self.caching);
        for (name, bytes) in self.files.lock().iter() {
            copy.files.lock().insert(name.clone(), Arc::new(Mutex::new(bytes.lock().clone())));
        }
        copy
    }

    /// Runs `gate` before each later write. If it fails, so does the write, and nothing lands.
    pub fn before_writes(&self, gate: impl Fn() -> io::Result<()> + Send + Sync + 'static) {
        assert!(self.gate.set(Box::new(gate)).is_ok(), "there is one gate");
    }

    /// The tasks spawned since the last call, in order.
    pub fn take_tasks(&self) -> Vec<Task> {
        mem::take(&mut self.tasks.lock())
    }

    fn carry_out(&self, file: &Bytes, op: Op, buffer: &mut [u8]) -> io::Result<()> {
        let lengthen = |end: usize| {
            let mut bytes = file.lock();
            let len = end.max(bytes.len());
            bytes.resize(len, 0);
            bytes
        };
        match op {
            Op::Read { offset } => {
                let (bytes, range) = (file.lock(), offset as usize..offset as usize + buffer.len());
                buffer.copy_from_slice(bytes.get(range).ok_or(io::ErrorKind::UnexpectedEof)?);
            }
            Op::Write { offset } | Op::WriteDurably { offset } => {
                self.gate.get().map_or(Ok(()), |gate| gate())?;
                let range = offset as usize..offset as usize + buffer.len();
                lengthen(range.end)[range].copy_from_slice(buffer);
            }
            Op::Allocate { offset, len } => drop(lengthen((offset + len) as usize)),
            Op::Sync => {}
        }
        Ok(())
    }
}

impl Host for ModelHost {
    fn backend(&self) -> Backend {
        Backend { method: IoMethod::Simulated, caching: self.caching, fallbacks: Vec::new() }
    }

    fn access(&self) -> Access {
        Access::ReadWrite
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().keys().cloned().collect())
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<File> {
        let mut files = self.files.lock();
        if mode == OpenMode::Fresh {
            files.insert(name.to_owned(), Bytes::default());
        }
        Ok(File::new(name, Arc::clone(files.get(name).ok_or(io::ErrorKind::NotFound)?)))
    }

    fn scratch(&self) -> io::Result<File> {
        Ok(File::new("a temporary file", Bytes::default()))
    }

    fn directory(&self) -> File {
        File::new(DIRECTORY, Bytes::default())
    }

    fn len(&self, file: &File) -> io::Result<u64> {
        Ok(file.handle::<Bytes>().lock().len() as u64)
    }

    fn truncate(&self, file: &File, len: u64) -> io::Result<()> {
        file.handle::<Bytes>().lock().truncate(len as usize);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.files.lock();
        let bytes = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), bytes);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(self.files.lock().remove(name).map(drop).ok_or(io::ErrorKind::NotFound)?)
    }

    fn submit(&self, Request { file, op, mut completion }: Request, _: Scope) {
        let result = self.carry_out(file.handle(), op, completion.buffer());
        completion.complete(result);
    }

    fn spawn(&self, task: Task) {
        self.tasks.lock().push(task);
    }

    fn now(&self) -> Duration {
        Duration::from_hours(self.hours.fetch_add(1, Relaxed))
    }

    fn wake_at(&self, _: Duration, waker: Waker) {
        waker.wake();
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        loom::future::block_on(future);
    }

    fn shut_down(&self) {
        drop(self.take_tasks());
    }
}

impl fmt::Debug for ModelHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModelHost").finish_non_exhaustive()
    }
}
