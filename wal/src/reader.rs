//! Reading the log back, and deciding where it ends.
//!
//! | The next block | Verdict |
//! |---|---|
//! | is whole, has the right number and incarnation, and continues the LSNs | part of the log |
//! | is anything else | the log ends at the last complete flush, unless: |
//! | ...the control block or a later block says that more was durable | damage |

use std::mem;
use std::pin::Pin;

use rightlink_aio::{Buffer, Disk, Error, Op, OpenMode, Place, Result};

use crate::config::MAX_BUFFER_BYTES;
use crate::control::ControlFile;
use crate::segments::Segments;
use crate::{BLOCK_SIZE, Batch, BlockHeader, CONTROL_FILE, Control, Lsn, Mark, points, record};

/// Blocks in one read.
pub(crate) const CHUNK_BLOCKS: u64 = 256;

/// The search for later blocks gives up on a segment after this many in a row that are not the
/// log's, and tries the start of the next.
const SEARCH_BLOCKS: u64 = 2048;

/// A log as it lies on disk.
#[derive(Debug)]
pub struct Stored {
    pub(crate) disk: Disk,
    pub(crate) control: ControlFile,
    pub(crate) segments: Segments,
}

impl Stored {
    /// Loads the control file and opens the segments. Changes nothing.
    pub async fn open(disk: &Disk) -> Result<Self> {
        let control = ControlFile::load(disk, disk.open(CONTROL_FILE, OpenMode::Existing)?).await?;
        let segments = Segments::open(disk, &control.current)?;
        segments.check_lengths(disk)?;
        Ok(Self { disk: disk.clone(), control, segments })
    }

    /// Like [`open`](Self::open), but the log ends before the first segment that is missing or cut
    /// short. For reading only.
    pub async fn open_remains(disk: &Disk) -> Result<Self> {
        let control = ControlFile::load(disk, disk.open(CONTROL_FILE, OpenMode::Existing)?).await?;
        let mut wanted = control.current.clone();
        loop {
            let opened = Segments::open(disk, &wanted);
            match opened.and_then(|segments| segments.check_lengths(disk).map(|()| segments)) {
                Ok(segments) => return Ok(Self { disk: disk.clone(), control, segments }),
                Err(error) => drop(wanted.segments.pop().ok_or(error)?),
            }
        }
    }

    /// The control block.
    pub fn control(&self) -> &Control {
        &self.control.current
    }

    /// Reads from the last checkpoint's redo point to the end.
    pub fn reader(&self) -> Reader {
        Reader::new(&self.disk, &self.segments, self.control())
    }
}

type Chunk = Pin<Box<dyn Future<Output = Result<Buffer>> + Send>>;

/// One pass over the log, in bounded memory.
pub struct Reader {
    disk: Disk,
    segments: Segments,
    control: Control,
    /// No block from this one on is read.
    stop: u64,
    /// The end of the last complete flush.
    end: Mark,
    next_block: u64,
    /// That of the last block accepted.
    incarnation: u64,
    /// The record bytes read since `end`.
    unfinished: Vec<u8>,
    /// The read that starts at `next_block`.
    ahead: Option<Chunk>,
    /// For the next read. Aligned allocations that come and go fragment the heap.
    spare: Buffer,
}

impl Reader {
    pub(crate) fn new(disk: &Disk, segments: &Segments, control: &Control) -> Self {
        Self {
            disk: disk.clone(),
            segments: segments.clone(),
            control: control.clone(),
            stop: if control.closed { control.start.block } else { u64::MAX },
            end: control.start,
            next_block: control.start.block,
            incarnation: 0,
            unfinished: Vec::new(),
            ahead: None,
            spare: Buffer::default(),
        }
    }

    /// Stops at `end`, found by an earlier pass, whatever has been written beyond it since.
    pub fn stop_at(&mut self, end: Mark) {
        self.stop = end.block;
    }

    /// How far the records returned so far reach.
    pub fn position(&self) -> Mark {
        self.end
    }

    /// The next records, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        let mut batch = Batch { after: self.end.lsn, bytes: Vec::new() };
        while batch.bytes.is_empty() {
            let chunk = self.ahead.take().or_else(|| self.read(self.next_block, self.stop));
            let Some(chunk) = chunk else { return Ok(None) };
            let chunk = chunk.await?;
            self.ahead = self.read(self.next_block + (chunk.len() / BLOCK_SIZE) as u64, self.stop);
            if !chunk.chunks(BLOCK_SIZE).all(|block| self.accept(block, &mut batch)) {
                (self.stop, self.ahead) = (self.next_block, None);
            }
            self.spare = chunk;
        }
        Ok(Some(batch))
    }

    /// After the last batch: the end of the log, once it is shown not to be a hole in the middle.
    pub async fn finish(mut self) -> Result<Mark> {
        let mut durable = self.control.durable;
        if !self.control.closed {
            durable = durable.max(self.durable_by_later_blocks().await?);
        }
        if durable > self.end.lsn {
            return Err(self.broke_off());
        }
        if self.next_block > self.end.block {
            tracing::info!(lsn = self.end.lsn.0, "the log ends before a flush that was cut short");
            self.disk.reach(points::TORN_TAIL);
        }
        Ok(self.end)
    }

    /// The error for a log that is known to go on beyond [`position`](Self::position).
    pub fn broke_off(&self) -> Error {
        let problem = "the log breaks off here, but more of it had been made durable";
        match self.segments.locate(self.next_block) {
            Some(stretch) => {
                Error::corrupt(stretch.file.name(), Place::Lsn(self.end.lsn.0), problem)
            }
            None => record::corrupt(self.end.lsn, problem),
        }
    }

    fn read(&mut self, block: u64, stop: u64) -> Option<Chunk> {
        let stretch = self.segments.locate(block).filter(|_| block < stop)?;
        let blocks = stretch.blocks.min(stop - block).min(CHUNK_BLOCKS);
        let mut buffer = mem::take(&mut self.spare);
        buffer.resize(blocks as usize * BLOCK_SIZE);
        Some(Box::pin(self.disk.transfer(
            stretch.file,
            Op::Read { offset: stretch.offset },
            buffer,
        )))
    }

    fn accept(&mut self, block: &[u8], batch: &mut Batch) -> bool {
        let Some((header, records)) = self.parse(block, self.next_block) else { return false };
        let incarnation = header.incarnation.get();
        let continues = header.after == self.end.lsn.0 + self.unfinished.len() as u64
            && (self.unfinished.is_empty() || incarnation == self.incarnation)
            && incarnation >= self.incarnation
            && self.unfinished.len() + records.len() <= MAX_BUFFER_BYTES
            && records.len().is_multiple_of(record::WORD);
        if !continues {
            return false;
        }
        self.incarnation = incarnation;
        self.next_block += 1;
        self.unfinished.extend_from_slice(records);
        if header.ends_flush() {
            self.end.lsn.0 += self.unfinished.len() as u64;
            self.end.block = self.next_block;
            if batch.bytes.is_empty() {
                mem::swap(&mut batch.bytes, &mut self.unfinished);
            }
            batch.bytes.append(&mut self.unfinished);
        }
        true
    }

    /// The block's contents, if this log wrote it as block `number`.
    fn parse<'a>(&self, block: &'a [u8], number: u64) -> Option<(&'a BlockHeader, &'a [u8])> {
        let parsed = BlockHeader::parse(block).filter(|(header, _)| header.number == number)?;
        // An earlier incarnation may have left blocks beyond the point where this one resumed.
        let current = parsed.0.incarnation == self.control.incarnation;
        if current != (number >= self.control.resumed_block) {
            self.disk.reach(points::STALE_BLOCK);
            return None;
        }
        Some(parsed)
    }

    async fn durable_by_later_blocks(&mut self) -> Result<Lsn> {
        let mut durable = Lsn::ZERO;
        let (mut number, mut patience) = (self.next_block, SEARCH_BLOCKS);
        while let Some(stretch) = self.segments.locate(number) {
            if patience == 0 && stretch.offset > 0 {
                number += stretch.blocks;
                continue;
            }
            let chunk = self.read(number, number + patience.max(1)).expect("the block has a place");
            self.spare = chunk.await?;
            for block in self.spare.chunks(BLOCK_SIZE) {
                patience = patience.saturating_sub(1);
                if let Some((header, _)) = self.parse(block, number) {
                    durable = durable.max(Lsn(header.durable.get()));
                    patience = SEARCH_BLOCKS;
                }
                number += 1;
            }
            if durable > self.end.lsn {
                break;
            }
        }
        Ok(durable)
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").field("end", &self.end).finish_non_exhaustive()
    }
}
