//! The whole simulation, behind one lock.
//!
//! No future, completion or foreign waker is run or dropped while the lock is held, since any of
//! them may come back for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};

use super::clock::Clock;
use super::flight::Flight;
use super::process::{Process, ProcessId};
use super::scheduler::Scheduler;
use super::trace::Trace;
use super::volume::Volume;
use super::{Call, Crash, Fault, Hold, Io, Observer, View};

pub(super) type Chooser<T> = Box<dyn FnMut(&Io) -> Option<T> + Send>;

pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    /// Notified whenever there may be something new to run, or something running has ended.
    pub(super) changed: Condvar,
}

impl Shared {
    /// Changes the state in a way that a waiting thread may care about.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let output = change(&mut self.state.lock());
        self.changed.notify_all();
        output
    }
}

pub(super) struct State {
    pub(super) rng: Rng,
    pub(super) trace: Trace,
    pub(super) volume: Volume,
    pub(super) clock: Clock,
    pub(super) scheduler: Scheduler,
    /// Hosts that have not finished shutting down.
    pub(super) processes: BTreeMap<ProcessId, Process>,
    pub(super) attaches: u64,
    pub(super) forks: u64,
    pub(super) flights: Vec<Flight>,
    pub(super) peak_in_flight: usize,
    pub(super) peak_bytes_in_flight: u64,
    pub(super) io_count: u64,
    pub(super) trigger: Trigger,
    pub(super) faults: Option<Chooser<Fault>>,
    pub(super) faults_injected: u64,
    pub(super) holds: Option<Chooser<Hold>>,
    pub(super) observer: Option<Box<dyn Observer>>,
}

/// A crash set to happen at some I/O.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trigger {
    Unarmed,
    Armed { index: u64, crash: Crash },
    Struck,
}

impl State {
    pub(super) fn new(seed: u64, volume: Volume, io_count: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            scheduler: Scheduler::new(&mut rng),
            rng,
            trace: Trace::default(),
            volume,
            clock: Clock::default(),
            processes: BTreeMap::new(),
            attaches: 0,
            forks: 0,
            flights: Vec::new(),
            peak_in_flight: 0,
            peak_bytes_in_flight: 0,
            io_count,
            trigger: Trigger::Unarmed,
            faults: None,
            faults_injected: 0,
            holds: None,
            observer: None,
        }
    }

    pub(super) fn view(&self) -> View<'_> {
        View { volume: &self.volume, flights: &self.flights }
    }

    pub(super) fn tell(&mut self, event: impl FnOnce(&mut dyn Observer, View<'_>)) {
        if let Some(observer) = &mut self.observer {
            event(&mut **observer, View { volume: &self.volume, flights: &self.flights });
        }
    }

    /// Counts a new I/O and chooses its fault.
    pub(super) fn begin_io(&mut self, file: Arc<str>, call: Call, len: u64) -> (Io, Option<Fault>) {
        self.io_count += 1;
        let io = Io { index: self.io_count, file, call, len };
        let fault = self.faults.as_mut().and_then(|choose| choose(&io));
        let fault = fault.filter(|fault| fault.can_befall(&io));
        self.faults_injected += u64::from(fault.is_some());
        self.trace.record_io(&io);
        self.trace.record(fault.map(|fault| fault as u64));
        (io, fault)
    }

    /// Crashes if the latest I/O is the one armed, and says whether it did.
    pub(super) fn strike_if_due(&mut self) -> bool {
        match self.trigger {
            Trigger::Armed { index, crash } if index == self.io_count => {
                self.trigger = Trigger::Struck;
                self.crash(crash);
                true
            }
            _ => false,
        }
    }
}
