//! One io_uring, used by one thread.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;
use std::{io, thread};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::transfer::Transfer;
use crate::{Op, Request};

/// The most requests in the kernel at once. The completion queue is twice as long, so it never
/// overflows.
const DEPTH: usize = 255;

/// The most requests in one submission. The device starts on a submission only when the kernel has
/// prepared all of it, and may report on it only when it has done all of it.
pub(super) const BATCH: usize = 32;

/// Marks the entry that watches the doorbell; other entries carry an index into `in_flight`.
const DOORBELL: u64 = u64::MAX;

/// A transfer that has ended, and how.
pub(super) type Ended = (Transfer, io::Result<()>);

pub(super) struct Ring {
    uring: IoUring,
    in_flight: Vec<Option<Transfer>>,
    vacant: Vec<usize>,
    backlog: VecDeque<Transfer>,
    watching: bool,
}

impl Ring {
    /// Sets up a ring for the calling thread, or says in a sentence why the kernel will not.
    pub(super) fn new() -> Result<Self, String> {
        let entries = DEPTH as u32 + 1;
        // Deferring completion work until we ask for it spares interrupts; it needs Linux 6.1.
        let mut uring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(entries)
            .or_else(|_| IoUring::new(entries))
            .map_err(|error| explain(&error))?;
        // Waits with a timeout are the newest thing that we need: every opcode is in Linux 5.6.
        if !uring.params().is_feature_ext_arg() {
            return Err("io_uring needs Linux 5.11 or later".to_owned());
        }
        // A filter may allow creating a ring and still refuse to run it.
        // SAFETY: a no-op names no memory.
        unsafe { uring.submission().push(&opcode::Nop::new().build()) }.expect("the ring is empty");
        while uring.completion().next().is_none() {
            match uring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    return Err(explain(&error));
                }
                _ => {}
            }
        }
        Ok(Self {
            uring,
            in_flight: Vec::new(),
            vacant: Vec::new(),
            backlog: VecDeque::new(),
            watching: false,
        })
    }

    /// Queues a request for the next [`turn`](Self::turn).
    pub(super) fn push(&mut self, request: Request) {
        // Commits do not queue behind a flood of reads.
        if matches!(request.op, Op::WriteDurably { .. }) {
            self.backlog.push_front(Transfer::new(request));
        } else {
            self.backlog.push_back(Transfer::new(request));
        }
    }

    /// How many requests have been pushed and have not ended.
    pub(super) fn outstanding(&self) -> usize {
        self.in_kernel() + self.backlog.len()
    }

    /// Makes the next wait end when `doorbell` is readable.
    pub(super) fn watch(&mut self, doorbell: BorrowedFd<'_>) {
        if !self.watching {
            let entry = opcode::PollAdd::new(Fd(doorbell.as_raw_fd()), PollFlags::IN.bits().into());
            // SAFETY: a poll names no memory.
            unsafe { self.uring.submission().push(&entry.build().user_data(DOORBELL)) }
                .expect("one entry is kept for the doorbell");
            self.watching = true;
        }
    }

    /// Whether the doorbell has not rung since [`watch`](Self::watch).
    pub(super) fn is_watching(&self) -> bool {
        self.watching
    }

    /// Submits all that is queued, in batches, and with the last of them waits for `want` completions or for
    /// `timeout`. Adds the transfers that ended to `ended`.
    pub(super) fn turn(&mut self, want: usize, timeout: Option<Duration>, ended: &mut Vec<Ended>) {
        while self.fill() && self.uring.submit().is_ok() {}
        let want = want.min(self.in_kernel() + usize::from(self.watching));
        let timeout = timeout.map(Timespec::from);
        let arguments = match &timeout {
            Some(timeout) => SubmitArgs::new().timespec(timeout),
            None => SubmitArgs::new(),
        };
        if let Err(error) = self.uring.submitter().submit_with_args(want, &arguments) {
            match Errno::from_io_error(&error) {
                Some(Errno::INTR | Errno::TIME) => {}
                Some(Errno::AGAIN | Errno::BUSY | Errno::NOMEM) => thread::yield_now(),
                _ => panic!("a working io_uring stopped accepting requests: {error}"),
            }
        }
        self.reap(ended);
    }

    fn in_kernel(&self) -> usize {
        self.in_flight.len() - self.vacant.len()
    }

    /// Queues one batch, and says whether another could follow.
    fn fill(&mut self) -> bool {
        let limit = (self.in_kernel() + BATCH).min(DEPTH);
        while self.in_kernel() < limit
            && let Some(transfer) = self.backlog.pop_front()
        {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.in_flight.push(None);
                self.in_flight.len() - 1
            });
            let entry = transfer.entry().user_data(index as u64);
            self.in_flight[index] = Some(transfer);
            // SAFETY: the transfer keeps the file open and the buffer alive. It leaves `in_flight`
            // only on its completion, and leaks the buffer if the ring is dropped first.
            unsafe { self.uring.submission().push(&entry) }.expect("the queue holds DEPTH entries");
        }
        limit < DEPTH && !self.backlog.is_empty()
    }

    fn reap(&mut self, ended: &mut Vec<Ended>) {
        for entry in self.uring.completion() {
            if entry.user_data() == DOORBELL {
                self.watching = false;
                continue;
            }
            let index = entry.user_data() as usize;
            let mut transfer = self.in_flight[index].take().expect("each entry completes once");
            self.vacant.push(index);
            let outcome = match usize::try_from(entry.result()) {
                Ok(moved) => transfer.advance(Ok(moved)),
                Err(_) => match Errno::from_raw_os_error(-entry.result()) {
                    // We cancel nothing. The kernel does, before it starts on a request, when
                    // signals or a limit on threads keep it from making a worker.
                    Errno::CANCELED => Some(transfer.call_until_ended()),
                    errno => transfer.advance(Err(errno.into())),
                },
            };
            match outcome {
                Some(outcome) => ended.push((transfer, outcome)),
                None => self.backlog.push_front(transfer),
            }
        }
    }
}

fn explain(error: &io::Error) -> String {
    let cause = match Errno::from_io_error(error) {
        Some(Errno::PERM | Errno::ACCESS) => {
            "a seccomp profile such as Docker's default, or kernel.io_uring_disabled".to_owned()
        }
        Some(Errno::NOSYS) => "a kernel built without it, or a sandbox that hides it".to_owned(),
        Some(Errno::NOMEM) if let Some(bytes) = getrlimit(Resource::Memlock).current => format!(
            "RLIMIT_MEMLOCK, which is {} KiB for all of this user's rings; each needs 32 KiB",
            bytes / 1024
        ),
        _ => return format!("io_uring was refused: {error}"),
    };
    format!("io_uring was refused: {error}; the likely cause is {cause}")
}
