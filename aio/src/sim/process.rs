//! One attachment to the disk: the [`Host`] that an engine instance sees.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use std::{fmt, io, thread};

use rustix::io::Errno;

use super::Call;
use super::flight::{Flight, Work};
use super::state::{Shared, State};
use super::volume::{InodeId, MAX_FILE_LEN, OpenToken, Volume};
use crate::disk::DIRECTORY;
use crate::{
    ALIGNMENT, Access, Backend, Caching, Error, File, Host, IoMethod, Op, OpenMode, Request,
    Result, Scope, Task,
};

const SCRATCH: &str = "a temporary file";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ProcessId(u64);

pub(super) struct Process {
    access: Access,
    /// It has not crashed, and so holds the directory lock.
    pub(super) alive: bool,
    closing: bool,
}

pub(super) struct SimHost {
    shared: Arc<Shared>,
    id: ProcessId,
    access: Access,
}

struct Handle {
    process: ProcessId,
    /// `None` for the directory.
    file: Option<(InodeId, OpenToken)>,
}

pub(super) fn dead() -> io::Error {
    io::Error::other("the simulated process has crashed")
}

fn closed() -> io::Error {
    io::Error::other("the simulated host has shut down")
}

impl SimHost {
    pub(super) fn attach(shared: &Arc<Shared>, access: Access) -> Result<Self> {
        let mut state = shared.state.lock();
        let mut holders = state.processes.values().filter(|process| process.alive);
        if holders.any(|holder| holder.access == Access::ReadWrite || access == Access::ReadWrite) {
            return Err(Error::InUse);
        }
        state.volume.forget_dropped();
        state.attaches += 1;
        let id = ProcessId(state.attaches);
        state.processes.insert(id, Process { access, alive: true, closing: false });
        state.trace.record([id.0, access as u64]);
        Ok(Self { shared: shared.clone(), id, access })
    }

    /// This host's record, until it starts to shut down.
    fn process<'a>(&self, state: &'a mut State) -> Option<&'a mut Process> {
        state.processes.get_mut(&self.id).filter(|process| !process.closing)
    }

    fn check_writable(&self) -> io::Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            Access::ReadOnly => Err(Errno::ROFS.into()),
        }
    }

    fn inode_of(&self, file: &File) -> io::Result<Option<InodeId>> {
        let handle = file.handle::<Handle>();
        if handle.process != self.id {
            return Err(Errno::BADF.into());
        }
        Ok(handle.file.as_ref().map(|&(id, _)| id))
    }

    fn file(&self, name: &str, id: InodeId, volume: &Volume) -> File {
        File::new(name, Handle { process: self.id, file: Some((id, volume.open(id))) })
    }

    /// Runs a metadata call as one I/O. `body` is given its number.
    fn call<T>(
        &self,
        name: Arc<str>,
        call: Call,
        body: impl FnOnce(&mut Volume, u64) -> io::Result<T>,
    ) -> io::Result<T> {
        self.shared.update(|state| {
            if !self.process(state).ok_or_else(closed)?.alive {
                return Err(dead());
            }
            let (io, fault) = state.begin_io(name, call, 0);
            if state.strike_if_due() {
                return Err(dead());
            }
            let injected = fault.map_or(Ok(()), |fault| fault.result());
            let result = injected.and_then(|()| body(&mut state.volume, io.index));
            state.tell(|observer, view| observer.called(&io, result.as_ref().map(drop), view));
            result
        })
    }

    /// Refuses what a kernel would refuse outright, or gives the request's file and length.
    fn check(&self, request: &mut Request, volume: &Volume) -> io::Result<(Option<InodeId>, u64)> {
        let inode = self.inode_of(&request.file)?;
        let (offset, len) = match request.op {
            Op::Sync => return Ok((inode, 0)),
            Op::Allocate { offset, len } => (offset, len),
            Op::Read { offset } | Op::Write { offset } | Op::WriteDurably { offset } => {
                let buffer = request.completion.buffer();
                let address = if buffer.is_empty() { 0 } else { buffer.as_ptr().addr() };
                if !(address | buffer.len() | offset as usize).is_multiple_of(ALIGNMENT) {
                    return Err(Errno::INVAL.into());
                }
                (offset, buffer.len() as u64)
            }
        };
        let end = offset.checked_add(len).ok_or(Errno::INVAL)?;
        if !matches!(request.op, Op::Read { .. }) {
            if !inode.is_some_and(|id| volume.is_scratch(id)) {
                self.check_writable()?;
            }
            if end > MAX_FILE_LEN {
                return Err(Errno::FBIG.into());
            }
        }
        Ok((inode, len))
    }

    /// Counts a request and plans it. A dead host's request has no work to do.
    fn admit(&self, state: &mut State, request: &mut Request) -> io::Result<Option<Work>> {
        if !self.process(state).ok_or_else(closed)?.alive {
            return Ok(None);
        }
        let (inode, len) = self.check(request, &state.volume)?;
        let name = present_name(&request.file, inode, &state.volume);
        let (io, fault) = state.begin_io(name, Call::Submit(request.op), len);
        let hold = state.holds.as_mut().and_then(|choose| choose(&io));
        let mut uncovered = Vec::new();
        if io.is_sync() {
            let others = state.flights.iter().filter_map(|flight| flight.work.as_ref());
            uncovered.extend(others.filter(|work| work.inode == inode).map(|work| work.io.index));
        }
        let bytes = if io.is_write() { &*request.completion.buffer() } else { &[] };
        state.tell(|observer, view| observer.submitted(&io, bytes, view));
        Ok(Some(Work { io, inode, fault, hold, uncovered, done: 0 }))
    }

    /// Sees this host's requests through, held or not, and waits for its code on other threads.
    /// Nothing else is scheduled, since the caller may itself be a task or a completion.
    fn drain(&self) {
        let thread = thread::current().id();
        loop {
            let mut state = self.shared.state.lock();
            let own = state.flights.iter().enumerate().filter(|(_, f)| f.process == self.id);
            let own: Vec<_> = own.map(|(place, _)| place).collect();
            if !own.is_empty() {
                let place = own[state.rng.u64(..own.len() as u64) as usize];
                let early = state.flights[place].due.saturating_sub(state.clock.now());
                if state.clock.is_real() && !early.is_zero() {
                    self.shared.changed.wait_for(&mut state, early);
                } else {
                    self.shared.move_request(state, place);
                }
                continue;
            }
            let mut running = state.scheduler.running.iter();
            if !running.any(|other| other.process == Some(self.id) && other.thread != thread) {
                return;
            }
            self.shared.changed.wait(&mut state);
        }
    }
}

fn present_name(file: &File, inode: Option<InodeId>, volume: &Volume) -> Arc<str> {
    let name = inode.and_then(|id| volume.directory.name_of(id));
    name.cloned().unwrap_or_else(|| file.name().into())
}

impl Host for SimHost {
    fn backend(&self) -> Backend {
        Backend { method: IoMethod::Simulated, caching: Caching::Direct, fallbacks: Vec::new() }
    }

    fn access(&self) -> Access {
        self.access
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.call(DIRECTORY.into(), Call::List, |volume, _| Ok(volume.directory.list()))
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<File> {
        self.call(name.into(), Call::Open(mode), |volume, io| {
            if mode == OpenMode::Fresh {
                self.check_writable()?;
                match volume.directory.find(name) {
                    Some(id) => volume.inode_mut(id).empty(io),
                    None => drop(volume.create(io, Some(name))),
                }
            }
            Ok(self.file(name, volume.find(name)?, volume))
        })
    }

    fn scratch(&self) -> io::Result<File> {
        self.call(SCRATCH.into(), Call::Scratch, |volume, io| {
            let id = volume.create(io, None);
            Ok(self.file(SCRATCH, id, volume))
        })
    }

    fn directory(&self) -> File {
        File::new(DIRECTORY, Handle { process: self.id, file: None })
    }

    fn len(&self, file: &File) -> io::Result<u64> {
        let inode = self.inode_of(file)?;
        let name = present_name(file, inode, &self.shared.state.lock().volume);
        self.call(name, Call::Len, |volume, _| Ok(volume.inode(inode.ok_or(Errno::ISDIR)?).len()))
    }

    fn truncate(&self, file: &File, len: u64) -> io::Result<()> {
        let inode = self.inode_of(file)?;
        let name = present_name(file, inode, &self.shared.state.lock().volume);
        self.call(name, Call::Truncate { len }, |volume, _| {
            self.check_writable()?;
            volume.inode_mut(inode.ok_or(Errno::ISDIR)?).cut(len);
            Ok(())
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(from.into(), Call::Rename { to: to.into() }, |volume, io| {
            self.check_writable()?;
            volume.directory.set_name(io, volume.find(from)?, Some(to));
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(name.into(), Call::Remove, |volume, io| {
            self.check_writable()?;
            volume.directory.set_name(io, volume.find(name)?, None);
            Ok(())
        })
    }

    fn submit(&self, mut request: Request, scope: Scope) {
        let mut state = self.shared.state.lock();
        let work = match self.admit(&mut state, &mut request) {
            Ok(work) => work,
            Err(error) => {
                drop(state);
                return request.completion.complete(Err(error));
            }
        };
        let flight = Flight {
            request,
            process: self.id,
            caller: state.scheduler.current_caller().filter(|_| scope == Scope::Caller),
            result: work.is_none().then(|| Err(dead())),
            work,
            starved_until: state.starvation(),
            due: state.clock.request_due(),
        };
        state.flights.push(flight);
        state.peak_in_flight = state.peak_in_flight.max(state.flights.len());
        let bytes =
            state.flights.iter().flat_map(|flight| &flight.work).map(|work| work.io.len).sum();
        state.peak_bytes_in_flight = state.peak_bytes_in_flight.max(bytes);
        state.strike_if_due();
        drop(state);
        self.shared.changed.notify_all();
    }

    fn spawn(&self, task: Task) {
        let refused = self.shared.update(|state| {
            if self.process(state).is_none() {
                return Some(task);
            }
            state.add_task(&self.shared, Some((self.id, task)));
            None
        });
        drop(refused);
    }

    fn now(&self) -> Duration {
        self.shared.state.lock().clock.now()
    }

    fn wake_at(&self, deadline: Duration, waker: Waker) {
        self.shared.update(|state| state.clock.set_timer(deadline, waker));
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        let budget = self.shared.state.lock().scheduler.call_budget;
        if let Err(stall) = self.shared.run(future, budget) {
            panic!("{stall}");
        }
    }

    fn shut_down(&self) {
        let tasks = self.shared.update(|state| {
            self.process(state)?.closing = true;
            Some(state.scheduler.remove_tasks_of(self.id))
        });
        let Some(tasks) = tasks else { return };
        drop(tasks);
        self.drain();
        self.shared.update(|state| state.processes.remove(&self.id));
    }
}

impl Drop for SimHost {
    fn drop(&mut self) {
        self.shut_down();
    }
}

impl fmt::Debug for SimHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SimHost").field(&self.id.0).field(&self.access).finish()
    }
}
