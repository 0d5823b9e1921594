//! Many threads on real files, with a cache much smaller than the data.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rightlink::{Durability, Table};

use crate::fixture::{Model, assert_holds, noise, scratch, size, tiny};

const WRITERS: u32 = 8;

/// Some are long, and tie in all that a page holds of them.
fn key(number: u32) -> Vec<u8> {
    let padding = if number.is_multiple_of(23) { 700 } else { number as usize % 90 };
    [&(number / 512).to_be_bytes()[..], &vec![b'.'; padding], &number.to_be_bytes()].concat()
}

/// Any value can be checked against its key, whoever wrote it.
fn value(key: &[u8], len: usize) -> Vec<u8> {
    noise(u32::from_be_bytes(*key.last_chunk().unwrap()).into(), len)
}

fn write_own_keys(table: &Table, writer: u32, span: u32, operations: u32) -> Model {
    let (mut rng, mut own) = (fastrand::Rng::with_seed(writer.into()), Model::new());
    for _ in 0..operations {
        let key = key(rng.u32(..span) * (WRITERS + 1) + writer);
        match rng.u8(..10) {
            0..6 => {
                let value = value(
                    &key,
                    if rng.u8(..30) == 0 { rng.usize(..30_000) } else { rng.usize(..400) },
                );
                table.put(&key, &value).unwrap();
                own.insert(key, value);
            }
            6..8 => assert_eq!(table.delete(&key).unwrap(), own.remove(&key).is_some()),
            _ => assert!(table.get(&key).unwrap().as_ref() == own.get(&key)),
        }
    }
    own
}

fn scan_for_markers(table: &Table, markers: &BTreeSet<Vec<u8>>, backward: bool) {
    let entries: Box<dyn Iterator<Item = _>> =
        if backward { Box::new(table.range(..).rev()) } else { Box::new(table.range(..)) };
    let mut keys = Vec::new();
    for (key, found) in entries.map(Result::unwrap) {
        assert!(found == value(&key, found.len()));
        keys.push(key);
    }
    if backward {
        keys.reverse();
    }
    assert!(keys.is_sorted_by(|a, b| a < b), "a key is repeated or out of order");
    assert!(keys.iter().filter(|key| markers.contains(*key)).eq(markers), "a marker is missing");
}

#[test]
fn writers_lose_no_key_and_scans_see_each_untouched_one_once() {
    for cache in [0, 1 << 20, 64 << 20] {
        let directory = scratch();
        let options = tiny().cache_size(cache).log_limit(4 << 20);
        let db = options.open(directory.path()).unwrap();
        let (table, span, operations) =
            (db.table("t").unwrap(), size(1500, 20_000), size(2500, 50_000));
        let markers: BTreeSet<_> =
            (0..span).step_by(5).map(|number| key(number * (WRITERS + 1) + WRITERS)).collect();
        let mut model: Model = markers.iter().map(|key| (key.clone(), value(key, 20))).collect();
        model.iter().for_each(|(key, value)| table.put(key, value).unwrap());

        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let (table, markers, done) = (&table, &markers, &done);
            for backward in [false, true] {
                scope.spawn(move || {
                    while !done.load(Ordering::Relaxed) {
                        scan_for_markers(table, markers, backward);
                    }
                });
            }
            let spawn =
                |writer| scope.spawn(move || write_own_keys(table, writer, span, operations));
            let writers: Vec<_> = (0..WRITERS).map(spawn).collect();
            let written: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
            done.store(true, Ordering::Relaxed);
            model.extend(written.into_iter().flat_map(Result::unwrap));
        });
        assert!(
            db.stats().checkpoints > 0 && db.stats().log_file_size <= 5 << 20,
            "{:?}",
            db.stats()
        );
        assert_holds(&table, &model);
        db.close().unwrap();
        assert_holds(&options.open(directory.path()).unwrap().table("t").unwrap(), &model);
    }
}

#[test]
fn counter_increments_by_durable_swaps_are_never_lost() {
    let directory = scratch();
    let table =
        tiny().durability(Durability::Sync).open(directory.path()).unwrap().table("t").unwrap();
    let increment = || {
        let mut seen: Option<Vec<u8>> = None;
        loop {
            let count =
                seen.as_ref().map_or(0, |bytes| u32::from_le_bytes(*bytes.first_chunk().unwrap()));
            match table
                .compare_and_swap("count", seen.as_deref(), Some(&(count + 1).to_le_bytes()))
                .unwrap()
            {
                Ok(()) => return,
                Err(mismatch) => seen = mismatch.current,
            }
        }
    };
    thread::scope(|scope| {
        (0..16).for_each(|_| drop(scope.spawn(|| (0..25).for_each(|_| increment()))))
    });
    assert_eq!(table.get("count").unwrap().unwrap(), 400u32.to_le_bytes());
}
