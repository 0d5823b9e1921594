//! Databases for tests, and a way to see one scan from every side.

use std::fmt::Debug;

use futures_executor::block_on_stream;
use rightlink::typed::{Range, RangeStream};
use rightlink::{Db, Durability, Options, Result};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use tempfile::TempDir;

/// A directory on the build's own file system, since the system's temporary one is often tmpfs.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub(crate) fn deferred() -> Options {
    Options::new().durability(Durability::Deferred)
}

/// A new database on real files.
pub(crate) fn open() -> (TempDir, Db) {
    let directory = scratch();
    let db = deferred().open(directory.path()).unwrap();
    (directory, db)
}

/// A new database with the smallest cache, on a simulated disk on which a hang is a failure.
pub(crate) fn open_simulated(seed: u64) -> Db {
    let sim = SimDisk::new(seed);
    sim.panic_on_stall(50_000_000);
    let disk = sim.attach(Access::ReadWrite).unwrap();
    disk.block_on(deferred().cache_size(0).open_on(disk.clone())).unwrap()
}

pub(crate) fn all<E>(entries: impl Iterator<Item = Result<E>>) -> Vec<E> {
    entries.map(Result::unwrap).collect()
}

/// Scans forwards, backwards, and from both ends in turn.
#[track_caller]
pub(crate) fn assert_scans<E: PartialEq + Debug>(
    scan: impl Fn() -> Range<E>,
    expected: &[E],
    context: &dyn Debug,
) {
    assert_eq!(all(scan()), expected, "{context:?}");
    assert!(all(scan().rev()).iter().eq(expected.iter().rev()), "backwards, {context:?}");
    let (mut entries, mut expected) = (scan(), expected.iter());
    for _ in 0..=expected.len() / 2 {
        assert_eq!(entries.next().map(Result::unwrap).as_ref(), expected.next(), "{context:?}");
        let last = entries.next_back().map(Result::unwrap);
        assert_eq!(last.as_ref(), expected.next_back(), "{context:?}");
    }
}

/// Streams forwards and backwards.
#[track_caller]
pub(crate) fn assert_streams<E: PartialEq + Debug>(
    stream: impl Fn() -> RangeStream<E>,
    expected: &[E],
    context: &dyn Debug,
) {
    assert_eq!(all(block_on_stream(stream())), expected, "{context:?}");
    let backwards = all(block_on_stream(stream().rev()));
    assert!(backwards.iter().eq(expected.iter().rev()), "backwards, {context:?}");
}
