//! Damage that the disk does not report, and how much of the promise still holds after it.
//!
//! The engine must give right data or a corruption error, with one exception that no engine can
//! decide: damage at the very end of the log looks just like a flush that a crash cut short. Each
//! log block vouches for what was durable when it was written, so the commits that had been
//! acknowledged by the time of the last block that is intact are still owed.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink_aio::sim::{Crash, Fault, Io, Observer, SimDisk, View};
use rightlink_wal::{BLOCK_SIZE, BlockHeader, SEGMENT_PREFIX};

use super::World;
use crate::torture::history::Version;
use crate::torture::monitor::Monitor;
use crate::torture::referee::Referee;
use crate::torture::workload::below;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Damage {
    None,
    /// It may have struck, and no recovery has looked at it yet.
    Fresh,
    /// It may lie in wait for whoever reads it.
    Latent,
}

/// The log blocks written in a life that ends in damage.
#[derive(Clone, Debug)]
pub(super) struct Vouchers {
    referee: Arc<Mutex<Referee>>,
    notes: Arc<Mutex<Notes>>,
}

#[derive(Debug, Default)]
struct Notes {
    blocks: Vec<Voucher>,
    log_is_damaged: bool,
}

#[derive(Debug)]
struct Voucher {
    file: Arc<str>,
    offset: usize,
    checksum: u32,
    /// What had been promised when it was written.
    promised: Version,
}

impl Vouchers {
    pub(super) fn new(referee: &Arc<Mutex<Referee>>) -> Self {
        Self { referee: Arc::clone(referee), notes: Arc::default() }
    }

    fn note_damage(&self, file: &str) {
        self.notes.lock().log_is_damaged |= file.starts_with(SEGMENT_PREFIX);
    }

    /// What is still owed, if damage to the log has put the latest commits in doubt.
    pub(super) fn floor(&self, sim: &SimDisk) -> Option<Version> {
        let notes = self.notes.lock();
        let is_intact = |voucher: &&Voucher| {
            let file = sim.read(&voucher.file).unwrap_or_default();
            let block = file.get(voucher.offset..voucher.offset + BLOCK_SIZE);
            let header = block.and_then(BlockHeader::parse);
            header.is_some_and(|(header, _)| header.checksum == voucher.checksum)
        };
        let last = || notes.blocks.iter().rfind(is_intact);
        notes.log_is_damaged.then(|| last().map_or(Version(0), |voucher| voucher.promised))
    }
}

/// The monitor, and the taking of vouchers beside it.
struct Vouching(Monitor, Vouchers);

impl Observer for Vouching {
    fn submitted(&mut self, io: &Io, bytes: &[u8], view: View<'_>) {
        self.0.submitted(io, bytes, view);
        let Some(range) = io.range().filter(|_| io.file.starts_with(SEGMENT_PREFIX)) else {
            return;
        };
        let promised = self.1.referee.lock().history.durable();
        let blocks = range.step_by(BLOCK_SIZE).zip(bytes.chunks(BLOCK_SIZE));
        self.1.notes.lock().blocks.extend(blocks.filter_map(|(offset, block)| {
            let checksum = BlockHeader::parse(block)?.0.checksum.get();
            Some(Voucher { file: io.file.clone(), offset: offset as usize, checksum, promised })
        }));
    }

    fn completed(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {
        self.0.completed(io, result, view);
    }

    fn called(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {
        self.0.called(io, result, view);
    }

    fn crashed(&mut self, crash: Crash, view: View<'_>) {
        self.0.crashed(crash, view);
    }
}

impl World {
    /// For the start of the working phase of a life that will be damaged.
    pub(super) fn take_vouchers(&mut self) {
        self.sim.set_observer(Vouching(self.monitor.clone(), self.vouchers.clone()));
    }

    /// The `nth` write from now reports success, and suffers `fault`.
    pub(super) fn lie_at(&mut self, mut nth: u64, fault: Fault) {
        let (monitor, vouchers) = (self.monitor.clone(), self.vouchers.clone());
        self.sim.set_faults(move |io| {
            nth = nth.wrapping_sub(io.is_write().into());
            (nth == 0 && io.is_write()).then(|| {
                monitor.retire();
                vouchers.note_damage(&io.file);
                fault
            })
        });
    }

    /// Changes a bit or a sector, in a block that has been written.
    pub(super) fn rot(&mut self) -> io::Result<()> {
        let (files, rng) = (self.sim.list(), &mut self.rng);
        let file = &files[below(rng, files.len())];
        let bytes = self.sim.read(file)?;
        let blocks = bytes.chunks_exact(BLOCK_SIZE).enumerate();
        let written: Vec<_> = blocks.filter(|(_, block)| *block != [0; BLOCK_SIZE]).collect();
        let Some((block, _)) = written.get(below(rng, written.len().max(1))) else { return Ok(()) };
        let at = block * BLOCK_SIZE + below(rng, BLOCK_SIZE);
        match rng.u8(..4) {
            0 => self.sim.overwrite(file, at as u64 / 512 * 512, &[rng.u8(..); 512])?,
            _ => self.sim.overwrite(file, at as u64, &[bytes[at] ^ 1 << rng.u8(..8)])?,
        }
        self.monitor.retire();
        self.vouchers.note_damage(file);
        self.damage = Damage::Fresh;
        self.tally.note("bit rot");
        Ok(())
    }
}
