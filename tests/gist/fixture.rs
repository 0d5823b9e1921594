//! Databases for tests, and ways to force an interleaving in them.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use parking_lot::Mutex;
use rightlink::gist::{Class, Hit};
use rightlink::{CheckReport, Db, Durability, Gist, IoPolicy, Options, Result};
use rightlink_aio::os::OsHost;
use rightlink_aio::sim::SimDisk;
use rightlink_aio::{Access, Disk, Point};
use tempfile::TempDir;

/// A directory on the build's own file system, since the system's temporary one is often tmpfs.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The smallest cache and a small log, so that little data reaches eviction and checkpoints.
pub(crate) fn tiny() -> Options {
    Options::new().cache_size(0).log_limit(1 << 20).durability(Durability::Deferred)
}

pub(crate) fn roomy() -> Options {
    Options::new().cache_size(64 << 20).durability(Durability::Deferred)
}

type Hook = Box<dyn FnOnce() + Send>;

/// Counts the engine's visits to its points, and runs code at them.
#[derive(Clone, Default)]
pub(crate) struct Probe(Arc<Mutex<Probed>>);

#[derive(Default)]
struct Probed {
    visits: BTreeMap<Point, u64>,
    hooks: BTreeMap<Point, Hook>,
}

/// What an interrupted call unwinds with.
struct Interrupted;

impl Probe {
    fn open(&self, disk: Disk, options: &Options) -> Db {
        let probe = self.clone();
        let disk = disk.with_probe(move |point| {
            let hook = {
                let mut probed = probe.0.lock();
                *probed.visits.entry(point).or_default() += 1;
                probed.hooks.remove(&point)
            };
            hook.into_iter().for_each(|hook| hook());
        });
        disk.block_on(options.open_on(disk.clone())).unwrap()
    }

    pub(crate) fn open_simulated(&self, sim: &SimDisk, options: &Options) -> Db {
        self.open(sim.attach(Access::ReadWrite).unwrap(), options)
    }

    pub(crate) fn count(&self, point: Point) -> u64 {
        self.0.lock().visits.get(&point).copied().unwrap_or(0)
    }

    /// Whoever next reaches `point` waits there while another thread does `work`.
    pub(crate) fn meanwhile(&self, point: Point, work: impl FnOnce() + Send + 'static) {
        let hook = move || thread::spawn(work).join().unwrap();
        self.0.lock().hooks.insert(point, Box::new(hook));
    }

    pub(crate) fn is_waiting_for(&self, point: Point) -> bool {
        self.0.lock().hooks.contains_key(&point)
    }

    /// Runs `work` until it reaches `point`, where it is cut off and never resumed.
    #[track_caller]
    pub(crate) fn interrupt(&self, point: Point, work: impl FnOnce()) {
        let hook = || panic::resume_unwind(Box::new(Interrupted));
        self.0.lock().hooks.insert(point, Box::new(hook));
        let unwound = panic::catch_unwind(AssertUnwindSafe(work));
        assert!(unwound.is_err_and(|cause| cause.is::<Interrupted>()), "{point:?} was not reached");
    }
}

/// A GiST in a database of its own, on real files.
pub(crate) struct Site<K> {
    pub(crate) gist: Gist<K>,
    pub(crate) db: Db,
    pub(crate) probe: Probe,
    directory: TempDir,
}

impl<K: Class> Site<K> {
    pub(crate) fn new(options: &Options) -> Self {
        Self::at(scratch(), Probe::default(), options)
    }

    fn at(directory: TempDir, probe: Probe, options: &Options) -> Self {
        let disk = OsHost::open(directory.path(), Access::ReadWrite, IoPolicy::default()).unwrap();
        let db = probe.open(disk, options);
        Self { gist: db.gist("it").unwrap(), db, probe, directory }
    }

    pub(crate) fn reopen(self, options: &Options) -> Self {
        let Self { db, probe, directory, .. } = self;
        db.close().unwrap();
        drop(mem::take(&mut probe.0.lock().hooks));
        Self::at(directory, probe, options)
    }

    pub(crate) fn insert_all<'k>(&self, entries: impl IntoIterator<Item = &'k (K, u64)>) {
        entries.into_iter().for_each(|(key, row)| self.gist.insert(key, *row).unwrap());
    }

    #[track_caller]
    pub(crate) fn check(&self) -> Sound {
        check(&self.db)
    }

    /// The pages that the GiST links to.
    pub(crate) fn pages(&self) -> u64 {
        const CATALOG_PAGES: u64 = 2;
        let report = self.check();
        report.pages - report.unlinked_pages - CATALOG_PAGES
    }

    /// Waits until the pages that nothing links to have been freed.
    pub(crate) fn drain(&self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.check().unlinked_pages > 0 {
            assert!(Instant::now() < deadline, "some pages are never freed");
            thread::sleep(Duration::from_millis(5));
        }
    }
}

/// A report that has been found to list no damage, and so may be ignored.
pub(crate) struct Sound(CheckReport);

impl Deref for Sound {
    type Target = CheckReport;

    fn deref(&self) -> &CheckReport {
        &self.0
    }
}

#[track_caller]
pub(crate) fn check(db: &Db) -> Sound {
    let report = db.check().unwrap();
    assert_eq!(report.damage, []);
    Sound(report)
}

/// In ascending order, with any repeats.
pub(crate) fn rows<K>(hits: impl IntoIterator<Item = Result<Hit<K>>>) -> Vec<u64> {
    let mut rows: Vec<_> = hits.into_iter().map(|hit| hit.unwrap().row).collect();
    rows.sort_unstable();
    rows
}

/// On a mismatch it names a row, where `assert_eq!` would print them all.
#[track_caller]
pub(crate) fn assert_rows(actual: &[u64], expected: impl IntoIterator<Item = u64>) {
    let mut expected: Vec<_> = expected.into_iter().collect();
    expected.sort_unstable();
    let difference = actual.iter().zip(&expected).find(|(found, wanted)| found != wanted);
    assert_eq!(difference, None, "found one row in place of another");
    assert_eq!(actual.len(), expected.len(), "the number of rows");
}
