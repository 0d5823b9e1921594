//! Watching the disk: its events as they happen, and what is durable at each.

use std::ops::Range;
use std::{fmt, io};

use super::flight::Flight;
use super::volume::Volume;
use super::{Crash, Io};

/// Is told of everything that live hosts do, in the order in which it happens.
///
/// The disk is locked meanwhile, so that the [`View`] is exact. A method must not call the
/// [`SimDisk`](super::SimDisk) or its hosts, or wake one of their tasks.
#[allow(unused_variables)]
pub trait Observer: Send + 'static {
    /// A request was submitted and has had no effect yet. `bytes` is empty unless it is a write.
    fn submitted(&mut self, io: &Io, bytes: &[u8], view: View<'_>) {}

    /// A request's owner is about to be told its result. Not called for those that a crash ended.
    fn completed(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {}

    /// A metadata call has been carried out, or has failed.
    fn called(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {}

    /// Every host has died, and every request in flight has ended. `view` shows what is left.
    fn crashed(&mut self, crash: Crash, view: View<'_>) {}
}

/// The disk at one moment. Files go by their present names.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) volume: &'a Volume,
    pub(super) flights: &'a [Flight],
}

impl View<'_> {
    /// The names in the directory, sorted.
    pub fn list(&self) -> Vec<String> {
        self.volume.directory.list()
    }

    /// A file's contents, as a host would read them.
    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let inode = self.volume.inode(self.volume.find(name)?);
        let mut bytes = vec![0; inode.len() as usize];
        inode.read(0, &mut bytes);
        Ok(bytes)
    }

    /// `len` bytes at `offset`, which starts a block, as a host would read them.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let inode = self.volume.inode(self.volume.find(name)?);
        if offset.saturating_add(len as u64) > inode.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut bytes = vec![0; len];
        inode.read(offset, &mut bytes);
        Ok(bytes)
    }

    /// A file's contents without any of its unsynced changes.
    pub fn read_durable(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.volume.inode(self.volume.find(name)?).durable_bytes())
    }

    /// Whether the range exists and no power cut could change it. The file's name is a separate
    /// matter: see [`is_name_durable`](Self::is_name_durable).
    pub fn is_durable(&self, name: &str, range: Range<u64>) -> bool {
        self.volume.find(name).is_ok_and(|id| {
            self.volume.inode(id).is_durable(&range)
                && !self.flights.iter().any(|flight| flight.may_write(id, &range))
        })
    }

    /// Whether the file exists and no power cut could make it shorter.
    pub fn is_length_durable(&self, name: &str) -> bool {
        let len = self.volume.find(name).map(|id| self.volume.inode(id).len());
        len.is_ok_and(|len| self.is_durable(name, len..len))
    }

    /// Whether no power cut could change which file, if any, has this name.
    pub fn is_name_durable(&self, name: &str) -> bool {
        self.volume.directory.is_durable(name)
    }
}

impl fmt::Debug for View<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("View").field(&self.list()).finish()
    }
}
