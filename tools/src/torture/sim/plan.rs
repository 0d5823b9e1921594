//! What will befall one life of the database, from its opening to its end.

use fastrand::Rng;
use rightlink::Durability;
use rightlink_aio::Access;
use rightlink_aio::sim::{Crash, Fault};

use crate::torture::workload::{Settings, of_any_size, pick};

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub(super) settings: Settings,
    pub(super) access: Access,
    pub(super) clients: u64,
    /// Decides what the clients do, whatever their number.
    pub(super) client_seed: u64,
    /// For all the clients together.
    pub(super) operations: u64,
    /// One operation in this many has its future dropped.
    pub(super) drop_odds: Option<u32>,
    pub(super) trouble: Option<Trouble>,
    /// If its moment never comes, it strikes when the life would have ended anyway.
    pub(super) crash: Option<(Crash, Moment)>,
    pub(super) closing: Closing,
    /// The power is cut after the life has ended, however it did.
    pub(super) then_power_cut: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Creation or recovery, and reading out what is there.
    Opening,
    Working,
    Closing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Moment {
    /// At this I/O, counted from the start of a phase.
    Io(Phase, u64),
    /// At this I/O after the engine has reached a point, drawn evenly from those it is known to have.
    /// Rare states are short, and a crash at a random I/O would seldom meet them.
    AfterPoint(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Closing {
    Never,
    AfterClients,
    /// Once only so many operations have yet to begin.
    AmidClients(u64),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Trouble {
    /// A fault that reports itself, at an I/O counted from the start of a phase.
    Fails(Fault, Persistence, Phase, u64),
    /// The disk has room for only this many more bytes.
    Full(u64),
    /// This write of the working phase is lost or misdirected.
    Lies(Fault, u64),
    /// Some stored bytes change after the life.
    Rot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Persistence {
    Once,
    ForGood,
    /// From then on, for every read and nothing else.
    Reads,
    /// Likewise for every sync.
    Syncs,
    /// Once, counting only syncs.
    OneSync,
}

/// How often a run's lives meet each kind of misfortune.
#[derive(Clone, Copy, Debug)]
pub(super) struct Climate {
    kills_in_eight: u8,
    failures_in_eight: u8,
    full_in_eight: u8,
    drop_odds: Option<u32>,
}

impl Climate {
    pub(super) fn new(rng: &mut Rng) -> Self {
        Self {
            kills_in_eight: pick(rng, &[0, 2, 4, 7]),
            failures_in_eight: pick(rng, &[0, 0, 1, 4]),
            full_in_eight: pick(rng, &[0, 0, 1, 4]),
            drop_odds: pick(rng, &[None, Some(30), Some(5)]),
        }
    }

    pub(super) fn plan(self, rng: &mut Rng) -> Plan {
        let operations = 8 + of_any_size(rng, 8);
        let crash = if rng.u8(..8) < self.kills_in_eight { Crash::Kill } else { Crash::PowerCut };
        let closing = match rng.u8(..16) {
            0 | 1 => Closing::AfterClients,
            2 => Closing::AmidClients(rng.u64(..operations)),
            _ => Closing::Never,
        };
        let moment = match rng.u8(..8) {
            _ if closing != Closing::Never => Moment::Io(Phase::Closing, of_any_size(rng, 6)),
            0 | 1 => Moment::Io(Phase::Opening, rng.u64(1..20) + of_any_size(rng, 7) - 1),
            2..5 => Moment::AfterPoint(of_any_size(rng, 3)),
            // In the first flushes, which overwrite what the last crash left beyond the log's end.
            5 => Moment::Io(Phase::Working, of_any_size(rng, 3)),
            _ => Moment::Io(Phase::Working, rng.u64(1..=operations)),
        };
        let trouble = self.trouble(rng, operations);
        let mut plan = Plan {
            access: if rng.u8(..16) == 0 { Access::ReadOnly } else { Access::ReadWrite },
            clients: of_any_size(rng, 4),
            drop_odds: self.drop_odds,
            trouble,
            crash: Some((crash, moment)),
            closing,
            then_power_cut: rng.u8(..8) == 0,
            ..Plan::calm(rng, operations)
        };
        if matches!(trouble, Some(Trouble::Fails(..))) && rng.bool() {
            // As a careful program would: close after the failure, and open again.
            (plan.crash, plan.closing) = (None, Closing::AfterClients);
        }
        plan
    }

    fn trouble(self, rng: &mut Rng, operations: u64) -> Option<Trouble> {
        use Persistence::{ForGood, Once, OneSync, Reads};
        if rng.u8(..8) < self.full_in_eight {
            return Some(Trouble::Full(pick(rng, &[0, 0, 16, 64, 256]) << 10));
        }
        let fault = pick(rng, &[Fault::Eio, Fault::FailedSync, Fault::FailedSync, Fault::NoSpace]);
        let persistence = pick(rng, &[Once, Once, ForGood, Reads, OneSync]);
        let phase = pick(rng, &[Phase::Opening, Phase::Working, Phase::Working, Phase::Closing]);
        let nth = rng.u64(1..=if persistence == OneSync { 4 } else { operations.min(60) });
        let trouble = Trouble::Fails(fault, persistence, phase, nth);
        (rng.u8(..8) < self.failures_in_eight).then_some(trouble)
    }
}

impl Plan {
    /// A life in which nothing goes wrong.
    pub(super) fn calm(rng: &mut Rng, operations: u64) -> Self {
        Self {
            settings: Settings::new(rng),
            access: Access::ReadWrite,
            clients: 4,
            client_seed: rng.u64(..),
            operations,
            drop_odds: None,
            trouble: None,
            crash: None,
            closing: Closing::AfterClients,
            then_power_cut: false,
        }
    }

    /// For after a kill that left log blocks unsynced. What a reader is shown must survive a power
    /// cut, though the reader cannot write and its syncs may fail.
    pub(super) fn reader_before_a_power_cut(rng: &mut Rng) -> Self {
        let failure = Trouble::Fails(Fault::Eio, Persistence::Syncs, Phase::Opening, 1);
        let trouble = rng.bool().then_some(failure);
        Self { access: Access::ReadOnly, trouble, then_power_cut: true, ..Self::calm(rng, 0) }
    }

    /// Two lives that make a stale log block fit. In the first a flush is lost while the next lands.
    /// The second repeats the lost write, and so ends exactly where the stale block begins.
    pub(super) fn hole_and_echo(rng: &mut Rng) -> [Self; 2] {
        let mut plan = Self::calm(rng, 8).crashing_at_its_end(Crash::PowerCut);
        (plan.settings.durability, plan.settings.cache_pages) = (Durability::Sync, 400);
        let trouble = Some(Trouble::Fails(Fault::FailedSync, Persistence::Once, Phase::Working, 1));
        let crash = Some((Crash::PowerCut, Moment::Io(Phase::Working, 2)));
        [Self { clients: 2, trouble, ..plan }, Self { clients: 1, crash, ..plan }]
    }

    pub(super) fn crashing_at_its_end(self, crash: Crash) -> Self {
        Self {
            crash: Some((crash, Moment::Io(Phase::Closing, 1))),
            closing: Closing::Never,
            ..self
        }
    }

    /// Has the disk do damage that it does not report.
    pub(super) fn with_silent_damage(self, rng: &mut Rng) -> Self {
        let nth = of_any_size(rng, 5);
        let kinds = [
            Trouble::Rot,
            Trouble::Lies(Fault::LostWrite, nth),
            Trouble::Lies(Fault::MisdirectedWrite, nth),
        ];
        let mut plan = Self { trouble: Some(pick(rng, &kinds)), access: Access::ReadWrite, ..self };
        if rng.u8(..4) > 0 {
            // Work goes on past the damage, and no checkpoint is likely to make it irrelevant.
            (plan.operations, plan.settings.log_limit) = (80, 1 << 20);
            plan = plan.crashing_at_its_end(Crash::PowerCut);
        }
        plan
    }
}
