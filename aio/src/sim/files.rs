//! Direct access to the files, for tests. None of it counts as I/O or needs the directory lock.

use std::io;
use std::ops::Range;

use rustix::io::Errno;

use super::SimDisk;
use super::block::blocks_of;
use super::volume::MAX_FILE_LEN;

impl SimDisk {
    /// See [`View::list`](super::View::list).
    pub fn list(&self) -> Vec<String> {
        self.0.state.lock().view().list()
    }

    /// See [`View::read`](super::View::read).
    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        self.0.state.lock().view().read(name)
    }

    /// See [`View::read_durable`](super::View::read_durable).
    pub fn read_durable(&self, name: &str) -> io::Result<Vec<u8>> {
        self.0.state.lock().view().read_durable(name)
    }

    /// See [`View::is_durable`](super::View::is_durable).
    pub fn is_durable(&self, name: &str, range: Range<u64>) -> bool {
        self.0.state.lock().view().is_durable(name, range)
    }

    /// See [`View::is_name_durable`](super::View::is_name_durable).
    pub fn is_name_durable(&self, name: &str) -> bool {
        self.0.state.lock().view().is_name_durable(name)
    }

    /// Creates or replaces a file, durably. Syncs the directory.
    pub fn create(&self, name: &str, bytes: &[u8]) {
        let volume = &mut self.0.state.lock().volume;
        let id = volume.create(0, Some(name));
        volume.directory.sync(|_| true);
        let inode = volume.inode_mut(id);
        inode.truncate(bytes.len() as u64);
        inode.allocated.insert(blocks_of(0, bytes.len() as u64));
        inode.overwrite(0, bytes);
    }

    /// Bit rot: changes bytes inside a file, at any alignment, in synced and unsynced data alike.
    pub fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let volume = &mut self.0.state.lock().volume;
        let inode = volume.inode_mut(volume.find(name)?);
        if offset.saturating_add(bytes.len() as u64) > inode.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        inode.overwrite(offset, bytes);
        Ok(())
    }

    /// Syncs a file, then durably shortens it or lengthens it with zeros.
    pub fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        if len > MAX_FILE_LEN {
            return Err(Errno::FBIG.into());
        }
        let volume = &mut self.0.state.lock().volume;
        volume.inode_mut(volume.find(name)?).truncate(len);
        Ok(())
    }

    /// Removes a file, durably. Syncs the directory.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        let volume = &mut self.0.state.lock().volume;
        volume.directory.set_name(0, volume.find(name)?, None);
        volume.directory.sync(|_| true);
        Ok(())
    }

    /// Limits the bytes allocated to all files together; `u64::MAX` lifts the limit. Growth beyond
    /// it gives `ENOSPC`, and overwriting allocated space never does.
    pub fn set_capacity(&self, bytes: u64) {
        self.0.state.lock().volume.capacity = (bytes != u64::MAX).then_some(bytes);
    }

    /// The bytes that count against the capacity.
    pub fn used(&self) -> u64 {
        self.0.state.lock().volume.used()
    }
}
