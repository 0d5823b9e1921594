//! How full pages are, and giving disk space back.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rightlink::{Db, Error};
use rightlink_aio::sim::Crash;
use rightlink_nbtree::points;
use tempfile::TempDir;

use crate::fixture::{
    Visits, assert_holds, assert_same, checked, fill, key, noise, open_simulated, scratch,
    shuffled, simulated, size, tiny,
};

/// 23 bytes, in no order.
fn hashed(number: u32) -> Vec<u8> {
    format!("user{:019}", fastrand::Rng::with_seed(number.into()).u64(..1 << 63)).into_bytes()
}

/// The data file's length and the bytes allocated to it.
fn on_disk(directory: &TempDir) -> [u64; 2] {
    let file = fs::metadata(directory.path().join("rightlink.data")).unwrap();
    [file.len(), file.blocks() * 512]
}

fn open_large(directory: &TempDir) -> Db {
    tiny()
        .cache_size(size(8 << 20, 2 << 30))
        .log_limit(size(4 << 20, 256 << 20))
        .open(directory.path())
        .unwrap()
}

#[test]
fn ascending_inserts_leave_leaves_at_least_ninety_percent_full() {
    for value_len in [8, 100, 300] {
        let (directory, count) = (scratch(), size(30_000, 1_000_000));
        let db = open_large(&directory);
        let table = db.table("t").unwrap();
        (0..count).for_each(|number| table.put(key(number), vec![0; value_len]).unwrap());
        let fill = checked(&db).leaf_fill();
        println!("ascending, {value_len}-byte values: leaves {:.1}% full", 100.0 * fill);
        assert!(fill >= 0.90);
    }
}

#[test]
fn compacted_records_take_little_more_than_their_raw_size() {
    let (directory, count) = (scratch(), size(40_000, 2_000_000));
    let db = open_large(&directory);
    let table = db.table("t").unwrap();
    (0..count).for_each(|number| table.put(hashed(number), noise(number.into(), 100)).unwrap());
    let ratio = |bytes: u64| bytes as f64 / f64::from(count) / 123.0;
    let before = ratio(on_disk(&directory)[0]);
    db.compact().unwrap();
    assert_eq!(checked(&db).entries, u64::from(count));
    db.close().unwrap();
    let all_files = fs::read_dir(directory.path())
        .unwrap()
        .map(|file| file.unwrap().metadata().unwrap().len())
        .sum();
    let after = ratio(on_disk(&directory)[0]);
    println!(
        "{count} records: the data file goes from {before:.3} to {after:.3} times their size; all files {:.3}",
        ratio(all_files)
    );
    assert!(after <= 1.2 && (count < 1_000_000 || ratio(all_files) <= 1.2));
}

#[test]
fn deleted_space_is_reused_and_compaction_gives_the_rest_back() {
    for scattered in [false, true] {
        let (directory, count) = (scratch(), size(10_000, 1_000_000));
        let db = open_large(&directory);
        let table = db.table("t").unwrap();
        let thin = |numbers: std::ops::Range<u32>| match scattered {
            true => numbers
                .filter(|number| number % 10 > 0)
                .for_each(|number| assert!(table.delete(key(number)).unwrap())),
            false => assert!(
                table.delete_range(key(numbers.start + count / 10)..key(numbers.end)).unwrap() > 0
            ),
        };
        let load = |numbers: std::ops::Range<u32>| {
            numbers.for_each(|number| table.put(key(number), [0; 950]).unwrap())
        };
        load(0..count);
        let loaded = on_disk(&directory);
        thin(0..count);
        db.vacuum().unwrap();
        let (stats, report) = (db.stats(), checked(&db));
        let dead =
            stats.data_file_size - stats.pages * stats.page_size + report.free_bytes_in_leaves;
        assert!(dead > stats.data_file_size * 8 / 10, "the statistics show the dead space");
        load(count..2 * count);
        let reloaded = on_disk(&directory);
        assert!(reloaded[0] <= loaded[0] * if scattered { 16 } else { 13 } / 10);
        thin(count..2 * count);
        db.compact().unwrap();
        let compacted = on_disk(&directory);
        let live = table.len().unwrap() * 961;
        println!(
            "scattered {scattered}: loaded {loaded:?}, reloaded {reloaded:?}, compacted {compacted:?}, live {live}"
        );
        assert!(compacted.iter().all(|bytes| *bytes < live * 13 / 10));
        db.compact().unwrap();
        assert!(on_disk(&directory)[0] <= compacted[0]);
        assert_eq!(checked(&db).entries, u64::from(count / 5));
    }
}

#[test]
fn a_crash_at_any_point_of_compaction_loses_nothing_and_never_lengthens_the_file() {
    let sparse = simulated(1);
    let db = open_simulated(&sparse, &tiny());
    let table = db.table("t").unwrap();
    let mut model = fill(&table, shuffled(1, 3000), 200);
    model.append(&mut fill(&table, (0..3000).step_by(300), 9000));
    model
        .extract_if(.., |key, _| key[10] > b'1')
        .for_each(|(key, _)| assert!(table.delete(key).unwrap()));
    let before = db.stats().data_file_size;
    drop((db, table));
    for io in (1..).step_by(3) {
        let sim = sparse.fork();
        let db = open_simulated(&sim, &tiny());
        sim.crash_at(io, if io % 2 == 0 { Crash::PowerCut } else { Crash::Kill });
        let finished = db.compact().is_ok();
        sim.disarm();
        sim.power_cut();
        drop(db);
        let db = open_simulated(&sim, &tiny());
        assert_holds(&db.table("t").unwrap(), &model);
        checked(&db);
        assert!(db.stats().data_file_size <= if finished { before / 3 } else { before });
        if finished {
            return assert!(io > 100);
        }
    }
}

#[test]
fn compaction_works_on_a_full_disk_and_makes_room() {
    let sim = simulated(1);
    let db = open_simulated(&sim, &tiny());
    let table = db.table("t").unwrap();
    let mut model = fill(&table, shuffled(1, 3000), 200);
    sim.set_capacity(sim.used());
    let full = (3000..).find_map(|number| {
        table.put(key(number), "").map(|()| model.insert(key(number), vec![])).err()
    });
    assert!(matches!(full, Some(Error::NoSpace)));
    model
        .extract_if(.., |key, _| key[10] > b'1')
        .for_each(|(key, _)| assert!(table.delete(key).unwrap()));
    let before = db.stats().data_file_size;
    db.compact().unwrap();
    assert!(db.stats().data_file_size < before / 3, "from {before} to {:?}", db.stats());
    model.append(&mut fill(&table, 100_000..101_000, 200));
    assert_holds(&table, &model);
}

#[test]
fn scans_miss_nothing_when_entries_are_packed_behind_or_ahead_of_them() {
    for backward in [false, true] {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &tiny().cache_size(8 << 20));
        let table = db.table("t").unwrap();
        let mut model = fill(&table, 0..3000, 200);
        model
            .extract_if(.., |key, _| key[10] > b'5')
            .for_each(|(key, _)| assert!(table.delete(key).unwrap()));
        let compactor = db.clone();
        if backward {
            // In the middle of a fetch, where no page can have been freed.
            visits.once(points::STEPPING_LEFT, move || compactor.compact().unwrap());
            assert_same(table.range(..).rev(), model.iter().rev());
            assert!(visits.count(points::LEFT_SIBLING_GONE) > 0);
        } else {
            let scan = table
                .range(..)
                .enumerate()
                .inspect(|(at, _)| assert!(*at != 500 || compactor.compact().is_ok()));
            assert_same(scan.map(|(_, entry)| entry), model.iter());
        }
        assert!(visits.count(points::SHIFTED) > 0 && visits.count(points::MERGED) > 0);
    }
}
