//! One client: it draws operations, makes them and times them.
//!
//! The code is async and serves blocking clients too, whose calls are simply ready at once. Its
//! buffers are reused, so an operation allocates nothing.

use std::fmt::Display;
use std::hint::black_box;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crossbeam_utils::CachePadded;
use fastrand::Rng;
use parking_lot::Mutex;

use super::config::Interval;
use super::inserts::Inserts;
use super::measure::{Kind, Measurements, Origin, Sample, Status};
use super::pace::{Pace, Turn};
use super::record::{self, Malformed, Selection};
use super::workload::Operation;
use super::{Config, Phase};
use crate::{Store, StoreError};

/// A task whose operations all hit the cache never has to wait. It gives way this often, so that
/// the other tasks' finished operations are not kept waiting and counted as slow.
const OPERATIONS_PER_YIELD: u64 = 32;

/// What all the clients of a phase share.
#[derive(Debug)]
pub(super) struct Shared<S> {
    pub(super) store: Arc<S>,
    pub(super) config: Config,
    pub(super) phase: Phase,
    pub(super) inserts: Inserts,
    pub(super) sequence: CachePadded<AtomicU64>,
    /// One for each thread, shared only with the monitor. That empties them every second, so
    /// narrow counters are enough.
    pub(super) recorders: Vec<CachePadded<Mutex<Measurements<u32>>>>,
    pub(super) first_failure: OnceLock<String>,
}

pub(super) struct Client<'a, S> {
    shared: &'a Shared<S>,
    pace: &'a Pace,
    recorder: &'a Mutex<Measurements<u32>>,
    rng: Rng,
    turn: Turn,
    samples: Vec<Sample>,
    key: Vec<u8>,
    /// The fields about to be written.
    fresh: Vec<u8>,
    /// The record last read.
    stored: Vec<u8>,
    set_aside: Vec<u8>,
    scratch: Vec<u8>,
}

impl<'a, S: Store> Client<'a, S> {
    pub(super) fn new(shared: &'a Shared<S>, pace: &'a Pace, thread: usize) -> Self {
        Self {
            shared,
            pace,
            recorder: &shared.recorders[thread % shared.recorders.len()],
            rng: Rng::new(),
            turn: Turn { due: None },
            samples: Vec::new(),
            key: Vec::new(),
            fresh: Vec::new(),
            stored: Vec::new(),
            set_aside: Vec::new(),
            scratch: Vec::new(),
        }
    }

    fn is_async(&self) -> bool {
        self.shared.config.tasks.is_some()
    }

    /// Makes operations until the thread has no more turns.
    pub(super) async fn run(mut self) -> io::Result<()> {
        let mut done = 0;
        while let Some(turn) = self.pace.next_turn().await? {
            self.turn = turn;
            match self.shared.phase {
                Phase::Load => self.load().await?,
                Phase::Run => self.transact().await,
            }
            self.publish(1);
            done += 1;
            if self.is_async() && done % OPERATIONS_PER_YIELD == 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    async fn load(&mut self) -> io::Result<()> {
        let retries = self.shared.config.retries;
        let ordinal = self.shared.inserts.begin();
        let mut retries_left = retries.limit;
        while self.insert(ordinal).await != Status::Ok {
            if retries_left == 0 || self.pace.is_stopped() {
                if !retries.keep_going {
                    self.pace.abandon();
                }
                break;
            }
            retries_left -= 1;
            self.publish(0);
            let pause = retries.interval.mul_f64(0.8 + 0.4 * self.rng.f64());
            self.pace.sleep_until(Instant::now() + pause).await?;
        }
        Ok(())
    }

    async fn transact(&mut self) {
        let Shared { config, inserts, sequence, .. } = self.shared;
        let workload = &config.workload;
        let operation = workload.draw_operation(&mut self.rng);
        if operation != Operation::Insert {
            let ordinal = workload.chooser.draw(&mut self.rng, inserts.newest(), sequence);
            workload.keys.write(ordinal, &mut self.key);
        }
        match operation {
            Operation::Read => {
                let status = self.read().await;
                self.verify(status);
            }
            Operation::Update => {
                let fields = self.build_update();
                self.update(fields).await;
            }
            Operation::ReadModifyWrite => self.read_modify_write().await,
            Operation::Scan => self.scan().await,
            Operation::Insert => {
                let ordinal = inserts.begin();
                self.insert(ordinal).await;
                inserts.finish(ordinal);
            }
        }
    }

    async fn insert(&mut self, ordinal: u64) -> Status {
        let workload = &self.shared.config.workload;
        workload.keys.write(ordinal, &mut self.key);
        workload.schema.build(&self.key, Selection::All, &mut self.rng, &mut self.fresh);
        let started = Instant::now();
        let outcome = self.put(&self.fresh).await.map(|()| true);
        self.conclude(Kind::Insert, started, outcome)
    }

    async fn read(&mut self) -> Status {
        let started = Instant::now();
        let outcome = match self.get().await {
            Ok(true) => consume(&self.stored).map(|()| true).map_err(StoreError::from),
            other => other,
        };
        self.conclude(Kind::Read, started, outcome)
    }

    fn build_update(&mut self) -> Selection {
        let workload = &self.shared.config.workload;
        let fields = workload.schema.select(workload.writes_all_fields, &mut self.rng);
        workload.schema.build(&self.key, fields, &mut self.rng, &mut self.fresh);
        fields
    }

    /// Gets the whole record, changes it and puts it back, with no lock: as the RocksDB binding.
    async fn update(&mut self, fields: Selection) {
        let schema = &self.shared.config.workload.schema;
        let started = Instant::now();
        let outcome = async {
            if !self.get().await? {
                return Ok(false);
            }
            schema.merge(&self.stored, fields, &self.fresh, &mut self.scratch)?;
            self.put(&self.scratch).await.map(|()| true)
        };
        let outcome = outcome.await;
        self.conclude(Kind::Update, started, outcome);
    }

    async fn read_modify_write(&mut self) {
        let fields = self.build_update();
        let started = Instant::now();
        let status = self.read().await;
        // Verification is not part of the latency, so what was read is set aside until the end.
        std::mem::swap(&mut self.stored, &mut self.set_aside);
        self.update(fields).await;
        self.time(Kind::ReadModifyWrite, Status::Ok, started, 1);
        std::mem::swap(&mut self.stored, &mut self.set_aside);
        self.verify(status);
    }

    async fn scan(&mut self) {
        let limit = self.shared.config.workload.scan_lengths.draw(&mut self.rng);
        let (mut rows, mut decoded) = (0, Ok(()));
        let visit = |record: &[u8]| {
            rows += 1;
            if let Err(malformed) = consume(record) {
                decoded = Err(malformed);
            }
        };
        let started = Instant::now();
        let outcome = if self.is_async() {
            self.shared.store.scan_async(&self.key, limit, visit).await
        } else {
            self.shared.store.scan(&self.key, limit, visit)
        };
        // The first key is one that was inserted, so an empty result means that it was lost.
        let outcome = outcome.and_then(|()| Ok(decoded.map(|()| rows > 0)?));
        if self.conclude(Kind::Scan, started, outcome) == Status::Ok {
            self.time(Kind::ScanPerRecord, Status::Ok, started, rows);
        }
    }

    /// Checks the record just read, if `dataintegrity` is on.
    fn verify(&mut self, read: Status) {
        let workload = &self.shared.config.workload;
        if !workload.schema.is_verifiable {
            return;
        }
        let fields = workload.schema.select(workload.reads_all_fields, &mut self.rng);
        let started = Instant::now();
        let status = if read != Status::Ok {
            Status::Error
        } else if workload.schema.verify(&self.key, &self.stored, fields, &mut self.scratch) {
            Status::Ok
        } else {
            let problem = "wrong data (if dataintegrity was on for the load as well)";
            self.fail(Kind::Verify, Status::UnexpectedState, &problem)
        };
        self.time(Kind::Verify, status, started, 1);
    }

    async fn get(&mut self) -> Result<bool, StoreError> {
        if self.is_async() {
            self.shared.store.get_async(&self.key, &mut self.stored).await
        } else {
            self.shared.store.get(&self.key, &mut self.stored)
        }
    }

    async fn put(&self, record: &[u8]) -> Result<(), StoreError> {
        if self.is_async() {
            self.shared.store.put_async(&self.key, record).await
        } else {
            self.shared.store.put(&self.key, record)
        }
    }

    /// Records a call that has just returned, with whether it found its record.
    fn conclude(
        &mut self,
        kind: Kind,
        started: Instant,
        found: Result<bool, StoreError>,
    ) -> Status {
        let status = match found {
            Ok(true) => Status::Ok,
            Ok(false) => self.fail(kind, Status::NotFound, &"no such record"),
            Err(error) => self.fail(kind, Status::Error, &error),
        };
        self.time(kind, status, started, 1);
        status
    }

    #[cold]
    fn fail(&self, kind: Kind, status: Status, problem: &dyn Display) -> Status {
        let describe = || format!("{} of {}: {problem}", kind.name(), self.key.escape_ascii());
        self.shared.first_failure.get_or_init(describe);
        status
    }

    /// Takes the latency up to now, shared among `parts`.
    fn time(&mut self, kind: Kind, status: Status, started: Instant, parts: u32) {
        let now = Instant::now();
        let mut push = |origin, since: Instant| {
            self.samples.push(Sample { origin, kind, status, latency: (now - since) / parts });
        };
        let interval = self.shared.config.measuring.interval;
        if interval != Interval::Intended {
            push(Origin::Call, started);
        }
        if interval != Interval::Operation {
            // Verification is the driver's own work, which has no place in the timetable.
            let due = self.turn.due.filter(|_| kind != Kind::Verify);
            push(Origin::Timetable, due.unwrap_or(started));
        }
    }

    fn publish(&mut self, operations: u64) {
        let mut recorder = self.recorder.lock();
        recorder.operations += operations;
        self.samples.drain(..).for_each(|sample| recorder.record(sample));
    }
}

/// Decodes a record as a reader of its fields would.
fn consume(record: &[u8]) -> Result<(), Malformed> {
    record::decode(record, |field| {
        black_box(field.data);
    })
}
