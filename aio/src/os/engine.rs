//! The engine thread: background tasks, timers, and the ring for I/O that outlives a call.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, fence};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};
use std::{io, process};

use crossbeam_queue::SegQueue;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use super::IoPolicy;
use super::ring::{Ended, Ring};
use super::workers::{Workers, join, refuse};
use crate::{Error, IoMethod, Request, Result, Task};

/// How long the thread goes on sleeping in a ring that has no requests. The kernel reports that
/// sleep as a wait for I/O, but leaving the ring and coming back costs system calls.
const LINGER: Duration = Duration::from_millis(20);

pub(super) enum Message {
    Request(Request),
    Task(Task),
    Timer(Duration, Waker),
}

#[derive(Debug)]
pub(super) struct Engine {
    inbox: Arc<Inbox>,
    thread: Mutex<Option<JoinHandle<()>>>,
    thread_id: ThreadId,
    method: IoMethod,
    refusal: Option<String>,
    workers: Workers,
}

/// All orderings here are `SeqCst`: each side stores its own flag and then reads the other's.
#[derive(Debug)]
struct Inbox {
    messages: SegQueue<Message>,
    /// `AWAKE`, `RUNG` or `ASLEEP`, so that only waking a sleeper costs a system call.
    state: AtomicU8,
    doorbell: OwnedFd,
    stopped: AtomicBool,
}

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

impl Engine {
    pub(super) fn start(policy: IoPolicy, epoch: Instant) -> Result<Self> {
        let failed = |error: io::Error| Error::io("the engine thread", error);
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let inbox = Arc::new(Inbox {
            messages: SegQueue::new(),
            state: AtomicU8::new(AWAKE),
            doorbell: doorbell.map_err(|errno| failed(errno.into()))?,
            stopped: AtomicBool::new(false),
        });
        let (report, reported) = mpsc::channel();
        let shared = Arc::clone(&inbox);
        let main = move || {
            // A ring belongs to the thread that creates it.
            let ring = (policy != IoPolicy::Threads).then(Ring::new).transpose();
            let _ = report.send(ring.as_ref().err().cloned());
            let run = || Loop::new(shared, ring.ok().flatten(), epoch).run();
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                // Every caller would wait for ever. Committed data is safe in the log.
                process::abort();
            }
        };
        let thread = thread::Builder::new().name("rightlink".into()).spawn(main).map_err(failed)?;
        let refusal = reported.recv().expect("the engine thread reports before anything else");
        let on_ring = policy != IoPolicy::Threads && refusal.is_none();
        Ok(Self {
            inbox,
            thread_id: thread.thread().id(),
            thread: Mutex::new(Some(thread)),
            method: if on_ring { IoMethod::IoUring } else { IoMethod::Threads },
            refusal,
            workers: Workers::default(),
        })
    }

    pub(super) fn method(&self) -> IoMethod {
        self.method
    }

    /// Why the kernel gave no ring, if one was asked for.
    pub(super) fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub(super) fn workers(&self) -> &Workers {
        &self.workers
    }

    pub(super) fn is_running(&self) -> bool {
        !self.inbox.stopped.load(SeqCst)
    }

    pub(super) fn is_current(&self) -> bool {
        thread::current().id() == self.thread_id
    }

    pub(super) fn send(&self, message: Message) {
        self.inbox.messages.push(message);
        fence(SeqCst);
        if self.is_running() { self.inbox.wake_by_ref() } else { self.inbox.turn_away() }
    }

    pub(super) fn stop(&self) {
        self.inbox.stopped.store(true, SeqCst);
        self.inbox.wake_by_ref();
        let thread = self.thread.lock().take();
        thread.into_iter().for_each(join);
        self.workers.stop();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Inbox {
    fn turn_away(&self) {
        while let Some(message) = self.messages.pop() {
            if let Message::Request(request) = message {
                refuse(request);
            }
        }
    }
}

impl Wake for Inbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, SeqCst) == ASLEEP {
            // It fails only when the counter is full, and then the thread wakes anyway.
            let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
        }
    }
}

struct Loop {
    inbox: Arc<Inbox>,
    ring: Option<Ring>,
    /// When to stop sleeping in the ring, unless it gets more requests.
    linger_until: Duration,
    epoch: Instant,
    tasks: FuturesUnordered<Task>,
    timers: BTreeMap<Duration, Vec<Waker>>,
    ended: Vec<Ended>,
}

impl Loop {
    fn new(inbox: Arc<Inbox>, ring: Option<Ring>, epoch: Instant) -> Self {
        let (tasks, timers) = (FuturesUnordered::new(), BTreeMap::new());
        Self { inbox, ring, linger_until: Duration::ZERO, epoch, tasks, timers, ended: Vec::new() }
    }

    fn run(mut self) {
        let waker = Waker::from(Arc::clone(&self.inbox));
        let mut context = Context::from_waker(&waker);
        loop {
            self.inbox.state.swap(AWAKE, SeqCst);
            if self.inbox.stopped.load(SeqCst) {
                break;
            }
            self.fire_timers();
            while let Poll::Ready(Some(())) = self.tasks.poll_next_unpin(&mut context) {}
            self.receive();
            let timeout = self.timers.keys().next().map(|at| at.saturating_sub(self.now()));
            let idle = self.inbox.state.compare_exchange(AWAKE, ASLEEP, SeqCst, SeqCst).is_ok();
            self.wait(if idle { timeout } else { Some(Duration::ZERO) });
        }
        self.tasks.clear();
        fence(SeqCst);
        self.inbox.turn_away();
        while self.has_requests() {
            self.wait(None);
        }
    }

    fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    fn has_requests(&self) -> bool {
        self.ring.as_ref().is_some_and(|ring| ring.outstanding() > 0)
    }

    fn receive(&mut self) {
        while let Some(message) = self.inbox.messages.pop() {
            match message {
                Message::Request(request) => {
                    self.ring.as_mut().expect("requests go to the workers otherwise").push(request);
                }
                Message::Task(task) => {
                    self.tasks.push(task);
                    self.inbox.wake_by_ref();
                }
                Message::Timer(at, waker) => self.timers.entry(at).or_default().push(waker),
            }
        }
    }

    fn fire_timers(&mut self) {
        let now = self.now();
        while let Some(due) = self.timers.first_entry().filter(|timer| *timer.key() <= now) {
            due.remove().into_iter().for_each(Waker::wake);
        }
    }

    /// Submits what is queued, sleeps until something happens, and runs the completions.
    fn wait(&mut self, timeout: Option<Duration>) {
        let (now, busy) = (self.now(), self.has_requests());
        if busy {
            self.linger_until = now + LINGER;
        }
        let doorbell = self.inbox.doorbell.as_fd();
        let rang = if let Some(ring) = &mut self.ring
            && let Some(left) = self.linger_until.checked_sub(now)
        {
            let timeout = if busy { timeout } else { Some(timeout.unwrap_or(left).min(left)) };
            ring.watch(doorbell);
            ring.turn(1, timeout, &mut self.ended);
            !ring.is_watching()
        } else {
            let timeout = timeout.and_then(|timeout| timeout.try_into().ok());
            poll(&mut [PollFd::new(&doorbell, PollFlags::IN)], timeout.as_ref()) == Ok(1)
        };
        self.inbox.state.swap(RUNG, SeqCst);
        if rang {
            let _ = rustix::io::read(doorbell, &mut [0; 8]);
        }
        for (transfer, outcome) in self.ended.drain(..) {
            transfer.finish(outcome);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;
    use crate::Access;
    use crate::os::OsHost;

    /// As `/proc` gives it.
    const IO_URING_ENTER: &str = "426";

    #[test]
    fn an_idle_engine_thread_sleeps_outside_its_ring_and_wakes_for_more() {
        let path = tempfile::tempdir().unwrap();
        let disk = OsHost::open(path.path(), Access::ReadWrite, IoPolicy::default()).unwrap();
        for _ in 0..3 {
            let (shared, (report, reported)) = (disk.clone(), mpsc::channel());
            disk.spawn(Box::pin(async move {
                shared.sync_directory().await.unwrap();
                report.send(fs::read_link("/proc/thread-self").unwrap()).unwrap();
            }));
            let thread = reported.recv_timeout(Duration::from_secs(60)).unwrap();
            let call = Path::new("/proc").join(thread).join("syscall");
            let sleeps_outside = |_| {
                thread::sleep(Duration::from_millis(50));
                let call = fs::read_to_string(&call).unwrap();
                !call.starts_with(IO_URING_ENTER) && !call.starts_with("running")
            };
            assert!((0..100).any(sleeps_outside));
        }
    }
}
