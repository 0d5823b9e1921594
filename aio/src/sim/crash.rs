//! Power cuts and kills: who dies, and what becomes of changes that were never synced.

use fastrand::Rng;

use super::block::Sectors;
use super::state::State;

/// A way for every attached host to die.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The machine stops, and whatever is not durable is at risk.
    PowerCut,
    /// The process dies. What it wrote stays visible, and stays unsynced.
    Kill,
}

/// What a power cut does to changes that are not durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// All are lost.
    Everything,
    /// All are kept.
    Nothing,
    /// Each write is kept or lost whole. Directory changes are kept up to some point.
    ByWrite,
    /// Writes may also be torn by sector, and changes to unrelated names kept out of order.
    BySector,
}

impl Loss {
    pub(super) fn random(rng: &mut Rng) -> Self {
        match rng.u8(..8) {
            0 | 1 => Self::Everything,
            2 => Self::Nothing,
            3 | 4 => Self::ByWrite,
            _ => Self::BySector,
        }
    }
}

/// Decides, for one power cut, the fate of each change.
pub(super) struct Fate {
    pub(super) loss: Loss,
    salt: u64,
    rng: Rng,
}

impl Fate {
    pub(super) fn new(loss: Loss, rng: &mut Rng) -> Self {
        Self { loss, salt: rng.u64(..), rng: rng.fork() }
    }

    /// Whether a change of length or name survives.
    pub(super) fn keeps(&mut self) -> bool {
        match self.loss {
            Loss::Everything => false,
            Loss::Nothing => true,
            Loss::ByWrite | Loss::BySector => self.rng.u8(..3) != 0,
        }
    }

    /// The sectors that survive in one block of the write numbered `io`.
    pub(super) fn sectors(&mut self, io: u64) -> Sectors {
        // Drawn from the write's number, so that all its blocks agree.
        let lot = Rng::with_seed(self.salt ^ io.wrapping_mul(0x9e37_79b9_7f4a_7c15)).u8(..4);
        match (self.loss, lot) {
            (Loss::Everything, _) | (Loss::ByWrite, 0 | 2) | (Loss::BySector, 0) => 0,
            (Loss::Nothing | Loss::ByWrite, _) | (Loss::BySector, 1) => Sectors::MAX,
            (Loss::BySector, 2) => self.rng.u8(..),
            // Nearly whole, which fools a reader that looks only at the ends.
            (Loss::BySector, _) if self.rng.bool() => !(1 << self.rng.u32(..Sectors::BITS)),
            (Loss::BySector, _) => Sectors::MAX,
        }
    }
}

impl State {
    pub(super) fn crash(&mut self, crash: Crash) {
        let loss = (crash == Crash::PowerCut).then(|| Loss::random(&mut self.rng));
        self.crash_with(loss);
    }

    /// A power cut with the given loss, or else a kill.
    pub(super) fn crash_with(&mut self, loss: Option<Loss>) {
        let crash = if loss.is_some() { Crash::PowerCut } else { Crash::Kill };
        self.trace.record([crash as u64, loss.map_or(0, |loss| loss as u64)]);
        self.rng.shuffle(&mut self.flights);
        for flight in &mut self.flights {
            flight.interrupt(crash, &mut self.volume, &mut self.rng);
        }
        self.processes.values_mut().for_each(|process| process.alive = false);
        if let Some(loss) = loss {
            self.volume.power_cut(&mut Fate::new(loss, &mut self.rng));
        }
        self.volume.close_all();
        self.tell(|observer, view| observer.crashed(crash, view));
    }
}
