//! Backups. On the simulated side the copy has a disk of its own, which moves only when a test
//! steps it: to leave it alone is to have a destination that is infinitely slow.

mod files;
mod interleavings;
mod interruptions;

use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use rightlink::{Db, Error, Result};
use rightlink_aio::sim::{Hold, Loss};
use rightlink_aio::{Access, Point};
use rightlink_bufmgr::points::CHECKPOINT_BEGUN;
use rightlink_wal::CONTROL_FILE;

use crate::fixture::{Model, assert_holds, checked, key, noise, tiny};
use crate::rig::{Open, Rig};

/// Enough for several batches of pages.
const KEYS: u32 = 9000;

/// A backup in progress.
struct Backup<'a> {
    source: &'a Rig,
    copy: Rig,
    future: Pin<Box<dyn Future<Output = Result<()>> + 'a>>,
}

impl<'a> Backup<'a> {
    /// Polls it once.
    fn start(source: &'a Rig, db: &'a Db) -> Self {
        let mut backup = Self::prepare(source, db, Rig::new(source.sim.steps()));
        assert!(backup.poll().is_pending());
        backup
    }

    fn prepare(source: &'a Rig, db: &'a Db, copy: Rig) -> Self {
        let future = Box::pin(db.backup_on(copy.attach(Access::ReadWrite), Path::new("copy")));
        Self { source, copy, future }
    }

    /// Starts one that has taken its image and read nothing, with `keys` overwritten in its log.
    fn start_with_log(source: &'a Rig, open: &'a Open, model: &mut Model, keys: u32) -> Self {
        Self::start_around(source, &open.db, || model.extend(overwrite(open, 0..keys, 99)))
    }

    /// The same, with whatever `write` does between the redo point and the image.
    fn start_around(source: &'a Rig, db: &'a Db, write: impl FnOnce()) -> Self {
        // The next checkpoint must be the backup's own.
        source.idle();
        let backup = Self::start(source, db);
        backup.run_to(CHECKPOINT_BEGUN);
        source.sim.hold(Hold::BeforeEffect, |io| &*io.file == CONTROL_FILE);
        write();
        source.sim.release_all();
        source.idle();
        backup
    }

    fn poll(&mut self) -> Poll<Result<()>> {
        self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
    }

    fn step(&self) -> bool {
        self.source.sim.step() | self.copy.sim.step()
    }

    /// Runs both disks until `point` is next reached.
    #[track_caller]
    fn run_to(&self, point: Point) {
        let before = self.source.visits.count(point);
        while self.source.visits.count(point) == before {
            assert!(self.step(), "{point:?} is never reached");
        }
    }

    #[track_caller]
    fn end(mut self) -> (Result<()>, Rig) {
        for _ in 0..5_000_000 {
            match self.poll() {
                Poll::Ready(outcome) => return (outcome, self.copy),
                Poll::Pending => assert!(self.step(), "the backup hangs"),
            }
        }
        panic!("the backup never ends");
    }

    /// The copy, after the worst power cut.
    #[track_caller]
    fn finish(self) -> Rig {
        let (outcome, copy) = self.end();
        outcome.unwrap();
        copy.sim.power_cut_with(Loss::Everything);
        copy
    }
}

fn overwrite(open: &Open, keys: impl Iterator<Item = u32>, round: u64) -> Model {
    let table = open.table();
    let entries = keys.map(|n| (key(n), noise(round << 32 | u64::from(n), 300)));
    entries.inspect(|(key, value)| table.put(key, value).unwrap()).collect()
}

fn filled(seed: u64, keys: u32) -> (Rig, Open, Model) {
    let rig = Rig::new(seed);
    let open = rig.open(&tiny());
    let model = overwrite(&open, 0..keys, 0);
    (rig, open, model)
}

/// It opens in both ways with exactly `model`, and takes writes.
#[track_caller]
fn assert_restores(copy: &Rig, model: &Model) {
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let open = copy.try_open(&tiny(), access).unwrap();
        checked(&open.db);
        assert_holds(&open.table(), model);
    }
    let open = copy.open(&tiny());
    open.table().put("more", [1; 20_000]).unwrap();
    checked(&open.db);
}

#[track_caller]
fn assert_refused(copy: &Rig) {
    let names = copy.sim.list();
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let error = copy.try_open(&tiny(), access).err();
        assert!(matches!(error, Some(Error::IncompleteBackup)), "{error:?} with {names:?}");
    }
    assert_eq!(copy.sim.list(), names);
}
