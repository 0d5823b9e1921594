//! Databases that a later release has marked as its own.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use rightlink::inspect::LogDump;
use rightlink::salvage::Salvage;
use rightlink::{Db, Error, Options, Result};
use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE, Control};

use crate::files::{CLOSED, CRASHED, Files};
use crate::fixture::scratch;

/// Offsets in the control block, which are the same in every version.
const VERSION: usize = 20;
const FEATURES: usize = 24;
const VERSIONED: usize = 32;

/// An edit of the control block, and the version that it leaves there.
type Mark = (fn(&mut [u8]), u32);

const MARKS: [Mark; 4] = [
    (|block| block[FEATURES] = 1, 1),
    (|block| block[FEATURES + 7] = 0x80, 1),
    (|block| block[VERSION] = 2, 2),
    // Another version may use the rest of the block in any way.
    (
        |block| {
            block[VERSION + 3] = 1;
            block[VERSIONED..].fill(0xee);
        },
        0x0100_0001,
    ),
];

fn open_in_every_way(path: &Path) -> [Result<()>; 5] {
    [
        Db::open(path).map(drop),
        futures_executor::block_on(Options::new().open_async(path)).map(drop),
        Options::new().read_only(true).open(path).map(drop),
        Salvage::open(path).map(drop),
        LogDump::open(path).map(drop),
    ]
}

/// The times show a write of the same bytes, and a file that came and went.
fn state_of(path: &Path) -> (Files, Vec<SystemTime>) {
    let files = Files::in_directory(path);
    let paths = files.0.keys().map(|name| path.join(name)).chain([path.to_owned()]);
    let times = paths.map(|path| path.metadata().unwrap().modified().unwrap()).collect();
    (files, times)
}

fn assert_refused_once_marked(files: &Files) {
    let directory = files.to_directory();
    let path = directory.path();
    for (mark, version) in MARKS {
        // The later release may have crashed between its writes of the two copies.
        for copies in [0..2, 0..1, 1..2] {
            let mut control = files.0[CONTROL_FILE].clone();
            for copy in copies.clone() {
                let block = &mut control[copy * BLOCK_SIZE..][..BLOCK_SIZE];
                mark(block);
                Control::reseal(block);
            }
            fs::write(path.join(CONTROL_FILE), control).unwrap();
            let before = state_of(path);
            for outcome in open_in_every_way(path) {
                assert!(
                    matches!(outcome, Err(Error::UnsupportedFormat { version: it, .. }) if it == version),
                    "version {version} in copies {copies:?}: {outcome:?}"
                );
            }
            assert!(state_of(path) == before, "version {version} in copies {copies:?}");
        }
    }
}

#[test]
fn a_closed_database_with_a_later_version_or_an_unknown_feature_is_refused_untouched() {
    assert_refused_once_marked(&Files::unpack(CLOSED));
}

#[test]
fn a_crashed_database_with_a_later_version_or_an_unknown_feature_is_refused_untouched() {
    assert_refused_once_marked(&Files::unpack(CRASHED));
}

#[test]
fn a_backup_with_a_later_version_or_an_unknown_feature_is_refused_untouched() {
    let (original, copy) = (Files::unpack(CLOSED).to_directory(), scratch());
    Db::open(original.path()).unwrap().backup(copy.path()).unwrap();
    assert_refused_once_marked(&Files::in_directory(copy.path()));
}

#[test]
fn a_later_format_with_other_files_is_not_called_damaged_and_none_is_removed() {
    let mut files = Files::unpack(CLOSED);
    files.0.retain(|name, _| name == CONTROL_FILE);
    for name in ["rightlink.log.77", "rightlink.creating", "rightlink.later"] {
        files.0.insert(name.into(), name.into());
    }
    assert_refused_once_marked(&files);
}

#[test]
fn a_version_or_a_feature_that_fails_the_checksum_is_damage() {
    for (mark, _) in MARKS {
        let mut files = Files::unpack(CLOSED);
        files.0.get_mut(CONTROL_FILE).unwrap().chunks_mut(BLOCK_SIZE).for_each(mark);
        let opened = Db::open(files.to_directory().path());
        assert!(matches!(opened, Err(Error::Corrupt(damage)) if damage.file == CONTROL_FILE));
    }
}
