//! A request on its way through the kernel, which may take several short transfers.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::{fs, io};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use rustix::fs::FallocateFlags;
use rustix::io::{Errno, ReadWriteFlags};

use crate::disk::DIRECTORY;
use crate::{Completion, File, Op, Request};

/// A request whose buffer is lent to the kernel.
///
/// Dropping one without [`finish`](Self::finish) leaks the buffer, which is the safe mistake.
pub(super) struct Transfer {
    file: File,
    op: Op,
    /// Raw, because moving a `Box` would assert that nothing else points into it.
    completion: NonNull<dyn Completion>,
    buffer: NonNull<[u8]>,
    done: usize,
}

impl Transfer {
    pub(super) fn new(request: Request) -> Self {
        let mut completion = NonNull::from(Box::leak(request.completion));
        // SAFETY: the pointer came from a box that nothing else owns. The borrow handed out here
        // stays valid until `finish`, since nothing touches the completion before then.
        let buffer = NonNull::from(unsafe { completion.as_mut() }.buffer());
        Self { file: request.file, op: request.op, completion, buffer, done: 0 }
    }

    /// The ring entry for what remains to be done.
    pub(super) fn entry(&self) -> squeue::Entry {
        let fd = Fd(self.os_file().as_raw_fd());
        let rest = self.buffer.cast::<u8>().as_ptr().wrapping_add(self.done);
        let len = (self.buffer.len() - self.done).min(1 << 30) as u32;
        let done = self.done as u64;
        match self.op {
            Op::Read { offset } => opcode::Read::new(fd, rest, len).offset(offset + done).build(),
            Op::Write { offset } => opcode::Write::new(fd, rest, len).offset(offset + done).build(),
            Op::WriteDurably { offset } => opcode::Write::new(fd, rest, len)
                .offset(offset + done)
                .rw_flags(ReadWriteFlags::DSYNC.bits() as i32)
                .build(),
            Op::Sync if self.file.name() == DIRECTORY => opcode::Fsync::new(fd).build(),
            Op::Sync => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            Op::Allocate { offset, len } => opcode::Fallocate::new(fd, len).offset(offset).build(),
        }
    }

    /// Takes the kernel's answer. Returns the request's outcome, or nothing if more must be done.
    pub(super) fn advance(&mut self, answer: io::Result<usize>) -> Option<io::Result<()>> {
        let errno = answer.as_ref().err().and_then(Errno::from_io_error);
        match (self.op, answer) {
            (_, Err(_)) if matches!(errno, Some(Errno::INTR | Errno::AGAIN)) => None,
            (Op::Allocate { offset, len }, Err(_)) if errno == Some(Errno::OPNOTSUPP) => {
                Some(self.lengthen(offset + len))
            }
            (_, Err(error)) => Some(Err(error)),
            (Op::Sync | Op::Allocate { .. }, Ok(_)) => Some(Ok(())),
            (op, Ok(moved)) => {
                self.done += moved;
                let reading = matches!(op, Op::Read { .. });
                if self.done >= self.buffer.len() {
                    Some(Ok(()))
                } else if reading && (moved == 0 || !moved.is_multiple_of(512)) {
                    // Only a file's end stops a read inside a sector, and direct I/O would refuse
                    // to go on from there.
                    Some(Err(io::ErrorKind::UnexpectedEof.into()))
                } else if moved == 0 {
                    Some(Err(io::ErrorKind::WriteZero.into()))
                } else {
                    None
                }
            }
        }
    }

    /// Carries the request out on this thread with ordinary system calls.
    pub(super) fn run(mut self) {
        let outcome = self.call_until_ended();
        self.finish(outcome);
    }

    /// Does what remains with ordinary system calls. No ring may hold an entry for it.
    pub(super) fn call_until_ended(&mut self) -> io::Result<()> {
        loop {
            let answer = self.call();
            if let Some(outcome) = self.advance(answer) {
                return outcome;
            }
        }
    }

    /// Hands the buffer back. The kernel must have finished with it.
    pub(super) fn finish(self, outcome: io::Result<()>) {
        // SAFETY: `new` leaked this box, and `self` is consumed, so it is taken back once. The
        // kernel has let go of the buffer: a ring gives a transfer up only on its completion.
        unsafe { Box::from_raw(self.completion.as_ptr()) }.complete(outcome);
    }

    fn call(&mut self) -> io::Result<usize> {
        // SAFETY: the buffer is ours until `finish`. The kernel is not using it: while it is, the
        // transfer lies in its ring's `in_flight`, where nothing calls it.
        let rest = &mut unsafe { self.buffer.as_mut() }[self.done..];
        let (file, done) = (self.os_file(), self.done as u64);
        match self.op {
            Op::Read { offset } => file.read_at(rest, offset + done),
            Op::Write { offset } => file.write_at(rest, offset + done),
            Op::WriteDurably { offset } => {
                let slices = [io::IoSlice::new(rest)];
                Ok(rustix::io::pwritev2(file, &slices, offset + done, ReadWriteFlags::DSYNC)?)
            }
            Op::Sync if self.file.name() == DIRECTORY => file.sync_all().map(|()| 0),
            Op::Sync => file.sync_data().map(|()| 0),
            Op::Allocate { offset, len } => {
                rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len)?;
                Ok(0)
            }
        }
    }

    /// The nearest thing to allocating on a file system that cannot.
    fn lengthen(&self, len: u64) -> io::Result<()> {
        let file = self.os_file();
        if file.metadata()?.len() < len { file.set_len(len) } else { Ok(()) }
    }

    fn os_file(&self) -> &fs::File {
        self.file.handle()
    }
}
