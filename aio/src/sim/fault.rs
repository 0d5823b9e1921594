//! How an I/O is described to tests, and the ways in which they can make it go wrong.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rustix::io::Errno;

use crate::{Op, OpenMode};

/// One request or metadata call of a live host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Io {
    /// Its place among all I/Os on this disk. The first is 1.
    pub index: u64,
    /// The file's name at this moment, or else the one it was opened under. The directory is `.`.
    pub file: Arc<str>,
    /// What is asked.
    pub call: Call,
    /// Bytes read, written or allocated.
    pub len: u64,
}

/// What an [`Io`] asks for: one variant for each method of [`Host`](crate::Host).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    /// An asynchronous request.
    Submit(Op),
    /// Listing the directory.
    List,
    /// Opening or creating a file.
    Open(OpenMode),
    /// Making a scratch file.
    Scratch,
    /// Asking for a file's length.
    Len,
    /// Shortening a file.
    Truncate {
        /// The new length.
        len: u64,
    },
    /// Renaming a file.
    Rename {
        /// The new name.
        to: Arc<str>,
    },
    /// Removing a file.
    Remove,
}

impl Io {
    /// Whether it is a read.
    pub fn is_read(&self) -> bool {
        matches!(self.call, Call::Submit(Op::Read { .. }))
    }

    /// Whether it is a write, durable or not.
    pub fn is_write(&self) -> bool {
        matches!(self.call, Call::Submit(Op::Write { .. } | Op::WriteDurably { .. }))
    }

    /// Whether it is a sync, of a file or of the directory.
    pub fn is_sync(&self) -> bool {
        self.call == Call::Submit(Op::Sync)
    }

    /// The bytes that it reads, writes or allocates.
    pub fn range(&self) -> Option<Range<u64>> {
        match self.call {
            Call::Submit(
                Op::Read { offset }
                | Op::Write { offset }
                | Op::WriteDurably { offset }
                | Op::Allocate { offset, .. },
            ) => Some(offset..offset.saturating_add(self.len)),
            _ => None,
        }
    }
}

/// Something that goes wrong with one [`Io`]. A fault that cannot befall it is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `EIO`. A write may have landed in part or in full. A sync leaves its data unsynced.
    Eio,
    /// Like [`Eio`](Self::Eio), but a sync or durable write also drops the changes that it covered.
    /// They stay visible until the next attach or power cut, and later syncs succeed without them.
    FailedSync,
    /// `ENOSPC`, for a write (which may have landed in part), allocation, sync, creation or rename.
    NoSpace,
    /// A write reports success and stores nothing.
    LostWrite,
    /// A write reports success and lands elsewhere in its file, or nowhere if that is too short.
    MisdirectedWrite,
}

impl Fault {
    pub(super) fn can_befall(self, io: &Io) -> bool {
        match self {
            Self::Eio | Self::FailedSync => true,
            Self::NoSpace => {
                !io.is_read()
                    && !matches!(
                        io.call,
                        Call::List
                            | Call::Len
                            | Call::Truncate { .. }
                            | Call::Remove
                            | Call::Open(OpenMode::Existing)
                    )
            }
            Self::LostWrite | Self::MisdirectedWrite => io.is_write(),
        }
    }

    /// What the caller is told.
    pub(super) fn result(self) -> io::Result<()> {
        match self {
            Self::Eio | Self::FailedSync => Err(Errno::IO.into()),
            Self::NoSpace => Err(Errno::NOSPC.into()),
            Self::LostWrite | Self::MisdirectedWrite => Ok(()),
        }
    }
}

/// The point at which a request is held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// Before it touches the disk. No part of it lands in a crash.
    BeforeEffect,
    /// After it has taken effect, before its owner is told.
    BeforeCompletion,
}
