//! Databases for tests, on a scratch directory or a simulated disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink::{Db, Durability, Options, Result, Table};
use rightlink_aio::{Disk, Point};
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

/// How often the engine has reached each of its points.
#[derive(Clone, Debug, Default)]
pub(crate) struct Visits(Arc<Mutex<BTreeMap<Point, u64>>>);

impl Visits {
    pub(crate) fn watch(&self, disk: Disk) -> Disk {
        let visits = self.clone();
        disk.with_probe(move |point| *visits.0.lock().entry(point).or_default() += 1)
    }

    pub(crate) fn count(&self, point: Point) -> u64 {
        self.0.lock().get(&point).copied().unwrap_or(0)
    }
}

/// `len` bytes that depend on `seed`.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Scans both ways. On a mismatch it names a key, where `assert_eq!` would print megabytes.
#[track_caller]
pub(crate) fn assert_holds(table: &Table, model: &Model) {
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
