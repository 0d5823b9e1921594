//! Reading all the records that the log's files still hold, for people who look inside.
//!
//! Recovery starts at the redo point and stops at the first hole. This goes by the blocks' own
//! headers instead, so it also finds what precedes the redo point and has not been overwritten, and
//! it works without the control file and beyond damage.

use std::collections::VecDeque;
use std::mem;

use rightlink_aio::{Buffer, Disk, Error, File, Op, OpenMode, Result};

use crate::config::MAX_BUFFER_BYTES;
use crate::reader::CHUNK_BLOCKS;
use crate::{BLOCK_SIZE, Batch, BlockHeader, Found, Lsn, Mark, SEGMENT_PREFIX, Stored};

/// Whole blocks that follow one another both in a file and in the log.
#[derive(Debug)]
struct Run {
    file: File,
    offset: u64,
    incarnation: u64,
    start: Mark,
    end: Mark,
}

/// One pass over what is left of the log, oldest first. It changes nothing.
#[derive(Debug)]
pub struct History {
    /// Where recovery would start, unless the control file is unreadable.
    pub redo: Option<Mark>,
    /// Why recovery would refuse the log, if it would.
    pub damage: Option<Error>,
    disk: Disk,
    runs: VecDeque<Run>,
    /// Where recovery would end. What lies beyond was never acknowledged.
    end: Lsn,
    /// The block that would continue what has been read.
    next: Option<Mark>,
    /// The flush so far, if its start has been seen.
    flush: Option<Batch>,
    flushes: VecDeque<Batch>,
    buffer: Buffer,
}

impl History {
    /// Finds the records. Damage is not a failure here, but noted in [`damage`](Self::damage).
    pub async fn open(disk: &Disk) -> Result<Self> {
        let mut redo = None;
        let verdict = async {
            if Found::in_directory(disk)? == Found::Nothing {
                return Err(Error::NotADatabase);
            }
            let mut reader = Stored::open(disk).await?.reader();
            redo = Some(reader.position());
            while reader.next().await?.is_some() {}
            reader.finish().await
        };
        let (end, damage) = match verdict.await {
            Ok(end) => (end.lsn, None),
            Err(damage @ Error::Corrupt(_)) => (Lsn::MAX, Some(damage)),
            Err(error) => return Err(error),
        };
        let mut history = Self {
            redo,
            damage,
            disk: disk.clone(),
            runs: VecDeque::new(),
            end,
            next: None,
            flush: None,
            flushes: VecDeque::new(),
            buffer: Buffer::default(),
        };
        let mut runs = Vec::new();
        for name in disk.list()?.iter().filter(|name| name.starts_with(SEGMENT_PREFIX)) {
            history.survey(&disk.open(name, OpenMode::Existing)?, &mut runs).await?;
        }
        history.choose(runs);
        Ok(history)
    }

    /// The records of the next flush. After damage, they do not start where the last ones ended.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        while self.flushes.is_empty() {
            let Some(mut run) = self.runs.pop_front() else { return Ok(None) };
            let blocks = (run.end.block - run.start.block).min(CHUNK_BLOCKS);
            let chunk = self.read(&run.file, run.offset, blocks).await?;
            chunk.chunks(BLOCK_SIZE).for_each(|block| self.take(block));
            run.offset += chunk.len() as u64;
            run.start.block += blocks;
            if run.start.block < run.end.block {
                self.runs.push_front(run);
            }
            self.buffer = chunk;
        }
        Ok(self.flushes.pop_front().filter(|flush| flush.after < self.end))
    }

    async fn survey(&mut self, file: &File, runs: &mut Vec<Run>) -> Result<()> {
        let (blocks, mut goes_on) = (self.disk.len(file)? / BLOCK_SIZE as u64, false);
        for first in (0..blocks).step_by(CHUNK_BLOCKS as usize) {
            let offset = first * BLOCK_SIZE as u64;
            self.buffer = self.read(file, offset, (blocks - first).min(CHUNK_BLOCKS)).await?;
            for (offset, block) in
                (offset..).step_by(BLOCK_SIZE).zip(self.buffer.chunks(BLOCK_SIZE))
            {
                let parsed = parse(block);
                let open = runs.last_mut().filter(|_| goes_on);
                goes_on = parsed.is_some();
                let Some((header, _, [start, end])) = parsed else { continue };
                let incarnation = header.incarnation.get();
                match open.filter(|run| (run.end, run.incarnation) == (start, incarnation)) {
                    Some(run) => run.end = end,
                    None => runs.push(Run { file: file.clone(), offset, incarnation, start, end }),
                }
            }
        }
        Ok(())
    }

    /// Keeps the runs that are the database's own history, going back from the latest. The others
    /// were left beyond the end of the log by a crash, or cannot be shown not to have been.
    fn choose(&mut self, mut runs: Vec<Run>) {
        runs.sort_by_key(|run| (run.incarnation, run.start.block));
        let mut later: Option<Mark> = None;
        for mut run in runs.into_iter().rev().filter(|run| run.start.lsn < self.end) {
            if let Some(later) = later {
                let is_before_redo = self.redo.is_some_and(|redo| later.block <= redo.block);
                if run.start.block >= later.block {
                    continue;
                } else if run.end.block < later.block && is_before_redo {
                    break;
                }
                run.end.block = run.end.block.min(later.block);
            }
            later = Some(run.start);
            self.runs.push_front(run);
        }
    }

    fn take(&mut self, block: &[u8]) {
        let Some((header, records, [start, end])) = parse(block) else { return };
        if self.next.replace(end) != Some(start) {
            // No block but the first of a flush can find all that precedes it durable.
            let begins_flush = header.durable == header.after || Some(start) == self.redo;
            self.flush = begins_flush.then(|| Batch { after: start.lsn, bytes: Vec::new() });
        }
        self.flush.take_if(|flush| flush.bytes.len() + records.len() > MAX_BUFFER_BYTES);
        self.flush.iter_mut().for_each(|flush| flush.bytes.extend_from_slice(records));
        if header.ends_flush() {
            self.flushes.extend(self.flush.replace(Batch { after: end.lsn, bytes: Vec::new() }));
        }
    }

    async fn read(&mut self, file: &File, offset: u64, blocks: u64) -> Result<Buffer> {
        let mut buffer = mem::take(&mut self.buffer);
        buffer.resize(blocks as usize * BLOCK_SIZE);
        self.disk.transfer(file, Op::Read { offset }, buffer).await
    }
}

/// A whole block's header and records, and the positions before and after it.
fn parse(block: &[u8]) -> Option<(&BlockHeader, &[u8], [Mark; 2])> {
    let (header, records) = BlockHeader::parse(block)?;
    let start = Mark { block: header.number.get(), lsn: Lsn(header.after.get()) };
    let lsn = Lsn(start.lsn.0.checked_add(records.len() as u64)?);
    Some((header, records, [start, Mark { block: start.block.checked_add(1)?, lsn }]))
}
