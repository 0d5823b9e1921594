//! Databases for tests, on a scratch directory or a simulated disk.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink::{CheckReport, Db, Durability, IoPolicy, KeyOrder, Options, Result, Table};
use rightlink_aio::os::OsHost;
use rightlink_aio::sim::SimDisk;
use rightlink_aio::{Access, Disk, Point};
use tempfile::TempDir;

/// What a table should hold.
pub(crate) type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// A directory on the build's own file system, since the system's temporary one is often tmpfs.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The smallest cache and a small log, so that little data reaches eviction and checkpoints.
pub(crate) fn tiny() -> Options {
    Options::new().cache_size(0).log_limit(1 << 20).durability(Durability::Deferred)
}

pub(crate) fn open_on(disk: Disk, options: &Options) -> Result<Db> {
    disk.block_on(options.open_on(disk.clone()))
}

/// A simulated disk on which a hang is a failure.
pub(crate) fn simulated(seed: u64) -> SimDisk {
    let sim = SimDisk::new(seed);
    sim.panic_on_stall(50_000_000);
    sim
}

pub(crate) fn open_simulated(sim: &SimDisk, options: &Options) -> Db {
    open_on(sim.attach(Access::ReadWrite).unwrap(), options).unwrap()
}

/// Descending, and blind to case.
pub(crate) struct Folded;

impl KeyOrder for Folded {
    fn name(&self) -> &str {
        "folded"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        b.iter().map(u8::to_ascii_lowercase).cmp(a.iter().map(u8::to_ascii_lowercase))
    }
}

type Points = BTreeMap<Point, (u64, Option<Box<dyn FnOnce() + Send>>)>;

/// Counts the engine's visits to its points, and runs code there.
#[derive(Clone, Default)]
pub(crate) struct Visits(Arc<Mutex<Points>>);

impl Visits {
    pub(crate) fn watch(&self, disk: Disk) -> Disk {
        let visits = self.clone();
        disk.with_probe(move |point| {
            let hook = {
                let mut points = visits.0.lock();
                let (count, hook) = points.entry(point).or_default();
                *count += 1;
                hook.take()
            };
            hook.into_iter().for_each(|hook| hook());
        })
    }

    /// A watched database on real files.
    pub(crate) fn open(&self, directory: &TempDir, options: &Options) -> Db {
        let disk = OsHost::open(directory.path(), Access::ReadWrite, IoPolicy::default()).unwrap();
        open_on(self.watch(disk), options).unwrap()
    }

    /// A watched database on a simulated disk.
    pub(crate) fn open_simulated(&self, sim: &SimDisk, options: &Options) -> Db {
        open_on(self.watch(sim.attach(Access::ReadWrite).unwrap()), options).unwrap()
    }

    /// Cuts the power at `point`, just after all that has been logged has become durable.
    pub(crate) fn crash_once_logged(&self, point: Point, db: &Db, sim: &SimDisk) {
        let (db, sim) = (db.clone(), sim.clone());
        self.once(point, move || {
            db.flush().unwrap();
            sim.power_cut();
        });
    }

    /// Runs `hook` in the middle of whichever operation next reaches `point`.
    pub(crate) fn once(&self, point: Point, hook: impl FnOnce() + Send + 'static) {
        self.0.lock().entry(point).or_default().1 = Some(Box::new(hook));
    }

    pub(crate) fn count(&self, point: Point) -> u64 {
        self.0.lock().get(&point).map_or(0, |(count, _)| *count)
    }
}

/// Keys that sort as their numbers do.
pub(crate) fn key(number: u32) -> Vec<u8> {
    format!("key{number:08}").into_bytes()
}

/// Puts the keys `numbers`, with values of `len` bytes, and returns what it put.
pub(crate) fn fill(table: &Table, numbers: impl IntoIterator<Item = u32>, len: usize) -> Model {
    let entries = numbers.into_iter().map(|number| (key(number), noise(number.into(), len)));
    entries.inspect(|(key, value)| table.put(key, value).unwrap()).collect()
}

/// `0..count` in an order that depends on `seed`.
pub(crate) fn shuffled(seed: u64, count: u32) -> Vec<u32> {
    let mut numbers: Vec<_> = (0..count).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut numbers);
    numbers
}

/// `quick`, or `full` when `RIGHTLINK_TEST_FULL_SIZE` is set.
pub(crate) fn size<T>(quick: T, full: T) -> T {
    if std::env::var_os("RIGHTLINK_TEST_FULL_SIZE").is_some() { full } else { quick }
}

/// `len` bytes that depend on `seed`.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The report on a database without damage.
#[derive(Debug)]
pub(crate) struct Sound(CheckReport);

impl Sound {
    /// How full the leaves are, from 0 to 1, if pages are of the default size.
    pub(crate) fn leaf_fill(&self) -> f64 {
        1.0 - self.free_bytes_in_leaves as f64 / (self.leaves * 4096) as f64
    }
}

impl std::ops::Deref for Sound {
    type Target = CheckReport;

    fn deref(&self) -> &CheckReport {
        &self.0
    }
}

/// Fails on any damage.
#[track_caller]
pub(crate) fn checked(db: &Db) -> Sound {
    let report = db.check().unwrap();
    assert!(report.is_ok(), "{:#?}", &report.damage[..report.damage.len().min(5)]);
    Sound(report)
}

/// Waits until background work has brought the pages in use down to `pages`.
#[track_caller]
pub(crate) fn assert_settles_at(db: &Db, pages: u64) {
    let settles = (0..1000).any(|_| db.checkpoint().is_ok_and(|()| db.stats().pages <= pages));
    assert!(
        settles && db.stats().pages == pages,
        "{} pages are in use, not {pages}",
        db.stats().pages
    );
}

/// Scans both ways. On a mismatch it names a key, where `assert_eq!` would print megabytes.
#[track_caller]
pub(crate) fn assert_holds(table: &Table, model: &Model) {
    assert_eq!(table.len().unwrap(), model.len() as u64);
    assert_same(table.range(..), model.iter());
    assert_same(table.range(..).rev(), model.iter().rev());
}

#[track_caller]
pub(crate) fn assert_same<'m>(
    mut actual: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>>,
    expected: impl Iterator<Item = (&'m Vec<u8>, &'m Vec<u8>)>,
) {
    for (key, value) in expected {
        let found = actual.next().unwrap_or_else(|| panic!("{} is missing", brief(key))).unwrap();
        assert!(found.0 == *key, "found {} in place of {}", brief(&found.0), brief(key));
        assert!(found.1 == *value, "{} has {}, not {}", brief(key), brief(&found.1), brief(value));
    }
    if let Some(extra) = actual.next() {
        panic!("{} should not be there", brief(&extra.unwrap().0));
    }
}

pub(crate) fn brief(bytes: &[u8]) -> String {
    let (start, end) = (&bytes[..bytes.len().min(12)], &bytes[bytes.len().saturating_sub(12)..]);
    format!("[{}..{}; {}]", start.escape_ascii(), end.escape_ascii(), bytes.len())
}
