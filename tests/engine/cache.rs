//! What the cache keeps, what it reads, and what a hit costs.

use std::sync::atomic::{AtomicU32, Ordering};
use std::{process, thread};

use futures_util::future::join_all;
use rightlink::{Db, Options, Table};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use seccompiler::SeccompAction::{Allow, KillProcess};

use crate::child::{self, assert_passes};
use crate::fixture::{
    Model, assert_holds, assert_same, fill, key, open_on, open_simulated, scratch, shuffled,
    simulated, tiny,
};

fn cached_table(directory: &tempfile::TempDir) -> (Table, Vec<Vec<u8>>) {
    let db = tiny().cache_size(32 << 20).open(directory.path()).unwrap();
    fill(&db.table("t").unwrap(), shuffled(1, 20_000), 100);
    db.close().unwrap();
    let table = Db::open(directory.path()).unwrap().table("t").unwrap();
    let keys: Vec<_> = (0..20_100).map(key).collect();
    table.get_many(&keys).unwrap();
    (table, keys)
}

fn count_present(table: &Table, keys: &[Vec<u8>], buffer: &mut Vec<u8>) -> u32 {
    keys.iter().map(|key| u32::from(table.get_into(key, buffer).unwrap())).sum()
}

#[test]
fn a_cached_get_into_allocates_nothing() {
    let directory = scratch();
    let ((table, keys), mut buffer) = (cached_table(&directory), Vec::with_capacity(100));
    let counted = allocation_counter::measure(|| {
        assert_eq!(count_present(&table, &keys, &mut buffer), 20_000)
    });
    assert_eq!(counted.count_total, 0);
    assert!(allocation_counter::measure(|| drop(table.get(&keys[0]))).count_total > 0);
}

#[test]
fn a_cached_get_into_makes_no_system_call() {
    static FOUND: AtomicU32 = AtomicU32::new(0);
    if child::role().is_none() {
        return assert_passes(child::again("sealed"));
    }
    let directory = scratch();
    let (table, keys) = cached_table(&directory);
    thread::spawn(move || {
        let mut buffer = Vec::with_capacity(100);
        table.get_into(&keys[0], &mut buffer).unwrap();
        // Any system call by this thread now kills the process, so it can never end.
        child::filter([(libc::SYS_reboot, Vec::new())].into(), Allow, KillProcess);
        FOUND.store(count_present(&table, &keys, &mut buffer) + 1, Ordering::Relaxed);
        loop {
            std::hint::spin_loop();
        }
    });
    while FOUND.load(Ordering::Relaxed) == 0 {
        thread::yield_now();
    }
    drop(directory);
    process::exit(i32::from(FOUND.load(Ordering::Relaxed) != 20_001));
}

/// 3,000 leaves on a simulated disk, opened with a cold cache of about 500 pages.
fn cold(sim: &SimDisk) -> (Db, Table, Model) {
    let loader = open_simulated(sim, &tiny().cache_size(32 << 20).log_limit(32 << 20));
    let model = fill(&loader.table("t").unwrap(), 0..12_000, 900);
    loader.close().unwrap();
    let db = open_simulated(sim, &tiny().cache_size(2 << 20));
    (db.clone(), db.table("t").unwrap(), model)
}

#[test]
fn a_long_scan_reads_each_leaf_once_and_leaves_the_hot_pages_cached() {
    let (db, table, model) = cold(&simulated(1));
    let read_hot =
        || (0..100).for_each(|number| assert!(table.get(key(number * 100)).unwrap().is_some()));
    (0..3).for_each(|_| read_hot());
    let before = db.stats().page_reads;
    assert_holds(&table, &model);
    let scanned = db.stats().page_reads;
    assert!(scanned - before <= 2 * db.stats().pages, "{}", scanned - before);
    read_hot();
    assert_eq!(db.stats().page_reads, scanned);
}

#[test]
fn a_scan_that_outruns_the_disk_reads_no_leaf_twice() {
    let (directory, options) = (scratch(), tiny().cache_size(4 << 20));
    let entries = (0..20_000).map(|number| (key(number), [0; 900]));
    options.open(directory.path()).unwrap().table("t").unwrap().bulk_load(entries).unwrap();
    let db = options.open(directory.path()).unwrap();
    assert_eq!(db.table("t").unwrap().range(..).count(), 20_000);
    assert!(db.stats().page_reads <= db.stats().pages * 101 / 100, "{:?}", db.stats());
}

#[test]
fn a_scan_without_an_end_reads_little_more_than_its_caller_takes() {
    let sim = simulated(1);
    let (db, table, model) = cold(&sim);
    let per_leaf = model.len() as u64 / db.stats().pages;
    for (start, leaves) in [(1000, 3), (3000, 12), (6000, 40)] {
        let (before, requests_before) = (db.stats().page_reads, sim.io_count());
        assert!(table.range(key(start)..).nth((leaves * per_leaf) as usize).is_some());
        let read = db.stats().page_reads - before;
        let requests = sim.io_count() - requests_before;
        // The last request may bring in seven neighbours besides.
        assert!(read <= leaves * 5 / 4 + 5 + 7, "{read} pages for {leaves}");
        assert!(requests <= leaves / 2 + 4, "{requests} requests for {leaves}");
    }
}

#[test]
fn scans_and_get_many_keep_many_pages_in_flight() {
    type Read = fn(&Table, &Model);
    let reads: [Read; 3] = [
        |table, model| assert_same(table.range(..), model.iter()),
        |table, model| assert_same(table.range(..).rev(), model.iter().rev()),
        |table, model| {
            assert!(
                table
                    .get_many(&Vec::from_iter(model.keys().step_by(50)))
                    .unwrap()
                    .iter()
                    .all(Option::is_some)
            )
        },
    ];
    let loaded = simulated(1);
    let (db, table, model) = cold(&loaded);
    drop((db, table));
    for read in reads {
        let sim = loaded.fork();
        let table = open_simulated(&sim, &tiny().cache_size(4 << 20)).table("t").unwrap();
        sim.take_peak_bytes_in_flight();
        read(&table, &model);
        let pages = sim.take_peak_bytes_in_flight() / 4096;
        assert!(pages >= 32, "{pages}");
    }
}

#[test]
fn concurrent_misses_on_one_page_share_one_read() {
    let sim = simulated(1);
    drop(cold(&sim));
    let disk = sim.attach(Access::ReadWrite).unwrap();
    let db = open_on(disk.clone(), &Options::new()).unwrap();
    let (table, before) = (db.table("t").unwrap(), db.stats().page_reads);
    disk.block_on(join_all((0..100).map(|_| table.get_async(key(5000)))));
    assert_eq!(db.stats().page_reads - before, 4, "the meta page, two inner pages and the leaf");
}
