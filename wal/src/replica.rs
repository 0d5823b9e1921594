//! Writing a backup's log and control file, so that the directory is a database only when whole.

use std::io;
use std::ops::Range;

use rightlink_aio::{Buffer, Disk, Error, File, Op, OpenMode, Result};

use crate::block::{CAPACITY, blocks_for};
use crate::create::{BACKUP_DRAFT_FILE, is_empty, write_draft};
use crate::segments::{Segment, Segments, Zeros};
use crate::space::blocks_needed;
use crate::{BLOCK_SIZE, Batch, BlockHeader, CONTROL_FILE, Config, Control, Lsn, Mark, Payload};

/// That of every block in the copy.
const INCARNATION: u64 = 1;

/// A long log is cut into about this many segments.
const SEGMENTS: u64 = 8;

/// A directory that is being filled with a backup. If this is dropped early, the directory is left
/// with nothing but the draft, which keeps it from being opened.
#[derive(Debug)]
pub struct Replica {
    disk: Disk,
    /// Until it becomes the control file.
    draft: Option<File>,
    segments: Segments,
    segment_blocks: u64,
    start: Lsn,
    end: Mark,
    buffer: Buffer,
}

impl Replica {
    /// Marks an empty directory as an unfinished backup. It waits for nothing, so that there is no
    /// moment at which its caller can be dropped and leave the directory unmarked.
    pub fn claim(disk: &Disk) -> Result<Self> {
        if !is_empty(&disk.list()?) {
            return Err(Error::io(".", io::ErrorKind::DirectoryNotEmpty.into()));
        }
        Ok(Self {
            draft: Some(disk.open(BACKUP_DRAFT_FILE, OpenMode::Fresh)?),
            disk: disk.clone(),
            segments: Segments::default(),
            segment_blocks: 0,
            start: Lsn::ZERO,
            end: Mark::default(),
            buffer: Buffer::default(),
        })
    }

    /// Makes the mark durable. No other file may be made before.
    pub async fn secure(&self) -> Result<()> {
        self.disk.sync_directory().await
    }

    /// Says which records are to come.
    pub fn expect(&mut self, span: &Range<Lsn>, config: &Config) {
        let share = blocks_for(span.end.0 - span.start.0) / SEGMENTS;
        self.segment_blocks = share.max(config.first_segment_blocks());
        (self.start, self.end.lsn) = (span.start, span.start);
    }

    /// Adds the next records, as one flush: the padding of the original flushes is left behind.
    pub async fn append(&mut self, batch: &Batch) -> Result<()> {
        assert_eq!(batch.after, self.end.lsn);
        let mut pieces = batch.bytes.chunks(CAPACITY);
        while pieces.len() > 0 {
            let Some(stretch) = self.segments.locate(self.end.block) else {
                self.add_segment().await?;
                continue;
            };
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.resize(pieces.len().min(stretch.blocks as usize) * BLOCK_SIZE);
            for block in buffer.chunks_mut(BLOCK_SIZE) {
                let records = pieces.next().expect("there is a piece for each block");
                block.fill(0);
                block[size_of::<BlockHeader>()..][..records.len()].copy_from_slice(records);
                let header = BlockHeader {
                    checksum: 0.into(),
                    used: (records.len() as u16).into(),
                    flags: if pieces.len() == 0 { BlockHeader::ENDS_FLUSH } else { 0 }.into(),
                    incarnation: INCARNATION.into(),
                    number: self.end.block.into(),
                    after: self.end.lsn.0.into(),
                    durable: self.start.0.into(),
                };
                header.seal(block);
                self.end.block += 1;
                self.end.lsn.0 += records.len() as u64;
            }
            let write = Op::Write { offset: stretch.offset };
            self.buffer = self.disk.transfer(stretch.file, write, buffer).await?;
        }
        Ok(())
    }

    /// With the caller's own files synced: makes the directory a database, durably.
    pub async fn finish(mut self, config: &Config, payload: Payload) -> Result<()> {
        let needed = blocks_needed(config, 0);
        self.segment_blocks = config.first_segment_blocks().max(needed / 2);
        while self.segments.assured_blocks() < needed
            || self.segments.end_block() - self.end.block < needed
        {
            self.add_segment().await?;
        }
        for file in self.segments.files_holding(0..self.end.block) {
            self.disk.sync(file).await?;
        }
        let control = self.segments.describe(&Control {
            sequence: 0,
            incarnation: INCARNATION,
            resumed_block: 0,
            start: Mark { block: 0, lsn: self.start },
            // So that damage to the last records is never taken for a torn write.
            durable: self.end.lsn,
            closed: self.end.lsn == self.start,
            first_block: 0,
            segments: Vec::new(),
            payload,
        });
        write_draft(&self.disk, self.draft.as_ref().expect("it is taken below"), &control).await?;
        self.disk.rename(BACKUP_DRAFT_FILE, CONTROL_FILE)?;
        let draft = self.draft.take();
        self.disk.sync_directory().await.inspect_err(|_| {
            // The copy is whole, but its caller is about to hear that it is not to be relied on.
            self.draft = self.disk.rename(CONTROL_FILE, BACKUP_DRAFT_FILE).ok().and(draft);
        })
    }

    async fn add_segment(&mut self) -> Result<()> {
        let id = self.segments.unused_id();
        self.segments
            .push(Segment::create(&self.disk, id, self.segment_blocks, Zeros::Written).await?);
        Ok(())
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        // The space may be what the database itself is short of.
        let names = self.draft.as_ref().and_then(|_| self.disk.list().ok()).unwrap_or_default();
        let is_copied =
            |name: &&String| name.starts_with("rightlink.") && *name != BACKUP_DRAFT_FILE;
        names.iter().filter(is_copied).for_each(|name| drop(self.disk.remove(name)));
    }
}
