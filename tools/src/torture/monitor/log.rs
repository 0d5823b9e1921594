//! The rules for the log: where its blocks may go, and what they may claim.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use rightlink_aio::sim::{Io, View};
use rightlink_wal::{BLOCK_SIZE, Batch, BlockHeader, CONTROL_FILE, Control, Lsn, Mark};

use super::control::locate;
use super::pages::Remap;
use super::{Account, Verdict, require};

/// The log from its durable end on.
#[derive(Debug, Default)]
pub(super) struct Tail {
    /// The end of the last flush that is durable, as are all before it.
    pub(super) durable: Mark,
    /// The end of the last block submitted.
    written: Mark,
    /// The highest incarnation that has written a block, and whether it may write more.
    writer: u64,
    pub(super) writer_lives: bool,
    /// The flushes between `durable` and `written`, oldest first.
    pub(super) flushes: VecDeque<Flush>,
    /// The records and writes of a flush whose last block is still to come.
    records: Vec<u8>,
    writes: Vec<Io>,
}

#[derive(Debug)]
pub(super) struct Flush {
    end: Mark,
    /// Those not yet known to be durable.
    writes: Vec<Io>,
    pub(super) remaps: Vec<Remap>,
}

impl Tail {
    pub(super) fn is_unused(&self) -> bool {
        self.writer == 0
    }
}

fn is_durable(write: &Io, view: View<'_>) -> bool {
    write.range().is_some_and(|range| view.is_durable(&write.file, range))
}

impl Account {
    pub(super) fn write_log(
        &mut self,
        io: &Io,
        range: Range<u64>,
        bytes: &[u8],
        view: View<'_>,
    ) -> Verdict {
        if !self.anchor.names(&io.file) {
            let is_log = BlockHeader::parse(&bytes[..BLOCK_SIZE]).is_some();
            require!(!is_log, "a log block goes to a file that no control block names");
            return Ok(());
        }
        require!(view.is_name_durable(CONTROL_FILE), "the control file's name is not durable");
        self.tail.writes.push(io.clone());
        for (offset, block) in range.step_by(BLOCK_SIZE).zip(bytes.chunks(BLOCK_SIZE)) {
            let (header, records) = BlockHeader::parse(block).ok_or("it is not a log block")?;
            self.check_block(header, &io.file, offset)?;
            let tail = &mut self.tail;
            (tail.writer, tail.writer_lives) = (header.incarnation.get(), true);
            tail.written.block += 1;
            tail.written.lsn.0 += records.len() as u64;
            tail.records.extend_from_slice(records);
            if header.ends_flush() {
                let after = Lsn(tail.written.lsn.0 - tail.records.len() as u64);
                let batch = Batch { after, bytes: mem::take(&mut tail.records) };
                let (writes, remaps) =
                    (mem::take(&mut tail.writes), self.pages.read(&batch, view)?);
                tail.flushes.push_back(Flush { end: tail.written, writes, remaps });
            }
        }
        Ok(())
    }

    fn check_block(&self, header: &BlockHeader, file: &str, offset: u64) -> Verdict {
        let (tail, number, incarnation) =
            (&self.tail, header.number.get(), header.incarnation.get());
        require!(number >= tail.durable.block, "acknowledged log block {number} is rewritten");
        let follows = tail.written == Mark { block: number, lsn: Lsn(header.after.get()) };
        require!(follows, "log block {number} does not follow {:?}", tail.written);
        let is_fresh =
            incarnation > tail.writer || (incarnation == tail.writer && tail.writer_lives);
        require!(is_fresh, "two openings write as incarnation {incarnation}");
        for copy in &self.anchor.copies {
            let knows = copy.incarnation == incarnation && !copy.closed;
            require!(knows, "incarnation {incarnation} writes before both control blocks have it");
            require!(
                locate(copy, number).is_some_and(|place| (&*place.0, place.1) == (file, offset)),
                "log block {number} goes to a place that a control block has another use for"
            );
        }
        let (claimed, durable) = (header.durable.get(), tail.durable.lsn.0);
        require!(
            claimed <= durable,
            "log block {number} vouches for LSN {claimed}, beyond {durable}"
        );
        Ok(())
    }

    pub(super) fn write_ended(&mut self, io: &Io, view: View<'_>) -> Verdict {
        for flush in &mut self.tail.flushes {
            flush.writes.retain(|write| write.index != io.index || !is_durable(write, view));
        }
        while let Some(flush) = self.tail.flushes.pop_front_if(|flush| flush.writes.is_empty()) {
            self.tail.durable = flush.end;
            self.pages.adopt(&flush.remaps, view)?;
        }
        Ok(())
    }

    /// A new incarnation says where it has found the log's end.
    pub(super) fn resume(&mut self, control: &Control, view: View<'_>) -> Verdict {
        let (tail, end) = (&mut self.tail, control.resumed_block);
        while let Some(flush) = tail.flushes.pop_front_if(|flush| flush.end.block <= end) {
            let is_safe = flush.writes.iter().all(|write| is_durable(write, view));
            require!(is_safe, "recovery builds on log blocks that are not durable");
            tail.durable = flush.end;
            self.pages.adopt(&flush.remaps, view)?;
        }
        let durable = tail.durable;
        require!(durable.block == end, "the log resumes at block {end}, and ends at {durable:?}");
        *tail = Tail { durable, written: durable, writer: tail.writer, ..Tail::default() };
        Ok(())
    }
}
