//! One asynchronous request on a file.

use std::{fmt, io};

use crate::File;

/// What a request does. A host finishes short transfers itself: success means all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Fills the buffer from `offset`. The end of the file is [`io::ErrorKind::UnexpectedEof`].
    Read {
        /// Bytes from the start of the file.
        offset: u64,
    },
    /// Writes the buffer at `offset`. A power cut may undo any of its sectors until a later sync.
    Write {
        /// Bytes from the start of the file.
        offset: u64,
    },
    /// Writes the buffer at `offset` and makes those bytes, and no others, durable.
    WriteDurably {
        /// Bytes from the start of the file.
        offset: u64,
    },
    /// Makes durable the file's length and the writes that completed before this was submitted.
    /// On [`Host::directory`](crate::Host::directory), does the same for the directory's entries.
    Sync,
    /// Sets aside disk space for a range, lengthening the file with zeros if it is shorter.
    Allocate {
        /// Bytes from the start of the file.
        offset: u64,
        /// The range's length in bytes.
        len: u64,
    },
}

/// Who carries a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Inside [`Host::block_on`](crate::Host::block_on), the calling thread, which sees it through
    /// before returning. Anywhere else, the engine thread.
    Caller,
    /// The engine thread, so the request may outlive the call that made it.
    Engine,
}

/// The owner of a request's memory, told when the request ends.
///
/// The host keeps the box until the kernel has finished with the memory, so dropping a future never
/// frees a buffer that is in use.
pub trait Completion: Send + 'static {
    /// The bytes to write or to fill; empty for other requests. Always the same range.
    fn buffer(&mut self) -> &mut [u8];

    /// Called exactly once, on any thread, with no lock of the host held. It may submit more, and
    /// may run inside [`Host::submit`](crate::Host::submit), so hold no lock across that call.
    fn complete(self: Box<Self>, result: io::Result<()>);
}

/// A request, with the memory and the file that it keeps alive.
pub struct Request {
    /// The file to act on.
    pub file: File,
    /// What to do.
    pub op: Op,
    /// The buffer's owner.
    pub completion: Box<dyn Completion>,
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on {}", self.op, self.file.name())
    }
}
