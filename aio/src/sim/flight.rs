//! A request between its submission and its completion, and its effect on the volume.

use std::io;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::block::{BLOCK, SECTOR, block_of};
use super::process::{ProcessId, dead};
use super::scheduler::TaskId;
use super::volume::{InodeId, Volume};
use super::{Crash, Fault, Hold, Io};
use crate::{Op, Request};

pub(super) struct Flight {
    pub(super) request: Request,
    pub(super) process: ProcessId,
    /// The blocking call that must see it through.
    pub(super) caller: Option<TaskId>,
    /// `None` once its host has died.
    pub(super) work: Option<Work>,
    /// Set when it has taken effect and only its completion remains.
    pub(super) result: Option<io::Result<()>>,
    /// It is passed over until the scheduler has taken this many steps.
    pub(super) starved_until: u64,
    /// The earliest that it may move, when the clock is real.
    pub(super) due: Duration,
}

pub(super) struct Work {
    pub(super) io: Io,
    /// `None` for the directory.
    pub(super) inode: Option<InodeId>,
    pub(super) fault: Option<Fault>,
    pub(super) hold: Option<Hold>,
    /// For a sync, the requests that were in flight at its submission.
    pub(super) uncovered: Vec<u64>,
    /// Bytes transferred so far.
    pub(super) done: usize,
}

impl Flight {
    /// Whether it has reached the point at which it is held.
    pub(super) fn is_held(&self) -> bool {
        match self.work.as_ref().and_then(|work| work.hold) {
            Some(Hold::BeforeEffect) => true,
            Some(Hold::BeforeCompletion) => self.result.is_some(),
            None => false,
        }
    }

    /// Whether it has yet to write some of `range`.
    pub(super) fn may_write(&self, inode: InodeId, range: &Range<u64>) -> bool {
        self.work.as_ref().is_some_and(|work| {
            let overlaps = |own: Range<u64>| own.start.max(range.start) < own.end.min(range.end);
            self.result.is_none()
                && work.inode == Some(inode)
                && work.io.is_write()
                && work.io.range().is_some_and(overlaps)
        })
    }

    /// Carries out the next piece.
    pub(super) fn advance(&mut self, volume: &mut Volume, rng: &mut Rng) {
        let work = self.work.as_mut().expect("a dead host's requests have their result");
        let buffer = self.request.completion.buffer();
        self.result = match (self.request.op, work.inode) {
            (Op::Sync, _) => Some(work.sync(volume)),
            (_, None) => Some(Err(Errno::ISDIR.into())),
            (Op::Allocate { offset, len }, Some(id)) => {
                Some(work.allocate(volume, id, offset, len))
            }
            (Op::Read { offset }, Some(id)) => work.read(volume, id, offset, buffer, rng),
            (Op::Write { offset }, Some(id)) => {
                let result = work.write(volume, id, offset, buffer, rng);
                if volume.is_scratch(id) {
                    // Nothing syncs these, so their old versions would pile up.
                    volume.inode_mut(id).sync(|_| true);
                }
                result
            }
            (Op::WriteDurably { offset }, Some(id)) => {
                let (result, index) = (work.write(volume, id, offset, buffer, rng), work.io.index);
                match result {
                    Some(Ok(())) => volume.inode_mut(id).sync_write(index),
                    Some(Err(_)) if work.fault == Some(Fault::FailedSync) => {
                        volume.inode_mut(id).drop_writes(|io| io == index);
                    }
                    _ => {}
                }
                result
            }
        };
    }

    /// Ends it because its host has died.
    pub(super) fn interrupt(&mut self, crash: Crash, volume: &mut Volume, rng: &mut Rng) {
        let moving = self.result.is_none() && !self.is_held();
        if let Some(mut work) = self.work.take()
            && let (Op::Write { offset } | Op::WriteDurably { offset }, Some(id)) =
                (self.request.op, work.inode)
            && moving
        {
            let buffer = self.request.completion.buffer();
            let left = buffer.len() - work.done;
            let len = match crash {
                // The cut itself decides which sectors of it survive.
                Crash::PowerCut => left,
                Crash::Kill => some_sectors(left, rng),
            };
            work.land(volume, id, offset, &buffer[..work.done + len], rng);
        }
        self.result = Some(Err(dead()));
    }
}

impl Work {
    fn injected(&self) -> io::Result<()> {
        self.fault.map_or(Ok(()), Fault::result)
    }

    fn sync(&self, volume: &mut Volume) -> io::Result<()> {
        let covers = |io| io < self.io.index && !self.uncovered.contains(&io);
        match (self.fault, self.inode) {
            (None, Some(id)) => volume.inode_mut(id).sync(covers),
            (None, None) => volume.directory.sync(covers),
            (Some(Fault::FailedSync), Some(id)) => volume.inode_mut(id).drop_writes(covers),
            (Some(Fault::FailedSync), None) => volume.directory.drop_changes(covers),
            (Some(_), _) => {}
        }
        self.injected()
    }

    fn allocate(&self, volume: &mut Volume, id: InodeId, offset: u64, len: u64) -> io::Result<()> {
        self.injected()?;
        if volume.room(id, offset, len) < len {
            return Err(Errno::NOSPC.into());
        }
        if len > 0 {
            volume.inode_mut(id).extend(self.io.index, offset, len);
        }
        Ok(())
    }

    /// The length of the next piece of a transfer of `total` bytes, and its error if it fails.
    fn next_piece(&self, total: usize, rng: &mut Rng) -> (usize, Option<io::Error>) {
        let left = total - self.done;
        let short = left > BLOCK && rng.u8(..4) == 0;
        let len = if short { rng.u64(1..(left / BLOCK) as u64) as usize * BLOCK } else { left };
        (len, self.injected().err().filter(|_| !short || rng.bool()))
    }

    fn read(
        &mut self,
        volume: &Volume,
        id: InodeId,
        offset: u64,
        buffer: &mut [u8],
        rng: &mut Rng,
    ) -> Option<io::Result<()>> {
        let (len, error) = self.next_piece(buffer.len(), rng);
        if let Some(error) = error {
            return Some(Err(error));
        }
        let (inode, start) = (volume.inode(id), offset + self.done as u64);
        let present = inode.len().saturating_sub(start).min(len as u64) as usize;
        inode.read(start, &mut buffer[self.done..][..present]);
        self.done += present;
        if present < len {
            return Some(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        (self.done == buffer.len()).then_some(Ok(()))
    }

    fn write(
        &mut self,
        volume: &mut Volume,
        id: InodeId,
        offset: u64,
        buffer: &[u8],
        rng: &mut Rng,
    ) -> Option<io::Result<()>> {
        let (len, error) = self.next_piece(buffer.len(), rng);
        let end = self.done + if error.is_some() { some_sectors(len, rng) } else { len };
        self.land(volume, id, offset, &buffer[..end], rng);
        match error {
            Some(error) => Some(Err(error)),
            None if self.done < end => Some(Err(Errno::NOSPC.into())),
            None => (end == buffer.len()).then_some(Ok(())),
        }
    }

    /// Stores those of `bytes` that are not yet done, as far as there is room.
    fn land(&mut self, volume: &mut Volume, id: InodeId, offset: u64, bytes: &[u8], rng: &mut Rng) {
        let (start, bytes) = (offset + self.done as u64, &bytes[self.done..]);
        let bytes = &bytes[..volume.room(id, start, bytes.len() as u64) as usize];
        if bytes.is_empty() {
            return;
        }
        self.done += bytes.len();
        let (inode, span) = (volume.inode_mut(id), bytes.len().next_multiple_of(BLOCK) as u64);
        // A device that loses or misplaces a write does so unknown to the file system above it.
        inode.extend(self.io.index, start, span);
        let target = match self.fault {
            Some(Fault::LostWrite) => None,
            Some(Fault::MisdirectedWrite) => {
                let others = block_of(inode.len() - span);
                let other = (others > 0).then(|| rng.u64(..others) * BLOCK as u64);
                other.map(|other| if other < start { other } else { other + BLOCK as u64 })
            }
            _ => Some(start),
        };
        if let Some(target) = target {
            inode.write(self.io.index, target, bytes);
        }
    }
}

/// None, all or a whole number of sectors of `len` bytes.
fn some_sectors(len: usize, rng: &mut Rng) -> usize {
    match rng.u8(..4) {
        0 => 0,
        1 => len,
        _ => rng.u64(..=(len / SECTOR) as u64) as usize * SECTOR,
    }
}
