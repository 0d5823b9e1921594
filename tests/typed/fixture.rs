//! Databases and keys for tests, and a way to see one scan from every side.

use std::cmp::Reverse;
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use futures_executor::block_on_stream;
use rightlink::typed::{Key, Range, RangeStream};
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

pub(crate) type Name = (String, Reverse<i16>);

pub(crate) fn name(rng: &mut Rng) -> Name {
    let text = (0..rng.usize(..4)).map(|_| rng.choice(['\0', '\x01', 'a']).unwrap()).collect();
    (text, Reverse(rng.i16(-20..20)))
}

/// A range whose ends may be the wrong way round.
pub(crate) fn names(rng: &mut Rng) -> (Bound<Name>, Bound<Name>) {
    let mut bound = || match rng.u8(..5) {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(name(rng)),
        _ => Bound::Excluded(name(rng)),
    };
    (bound(), bound())
}

pub(crate) fn borrowed(
    (start, end): &(Bound<Name>, Bound<Name>),
) -> impl RangeBounds<(&str, Reverse<i16>)> {
    (start.as_ref().map(Key::borrowed), end.as_ref().map(Key::borrowed))
}

/// Makes one call, or if `$is_async` its twin.
macro_rules! either {
    ($is_async:expr, $table:ident.$blocking:ident / $twin:ident $arguments:tt) => {
        if $is_async { block_on($table.$twin $arguments) } else { $table.$blocking $arguments }.unwrap()
    };
}

pub(crate) use either;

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
