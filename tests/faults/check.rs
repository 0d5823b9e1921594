//! `Db::check` on a database that is in use, or was when it crashed.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, thread};

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use rightlink::{Db, Error, Place};
use rightlink_aio::Access;
use rightlink_aio::sim::{Hold, Io};
use rightlink_bufmgr::DATA_FILE;
use rightlink_nbtree::points::{INNER_SPLIT, LEAF_SPLIT};
use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE};

use crate::fixture::{checked, fill, open_on, scratch, shuffled, tiny};
use crate::ledger::{Ledger, key, nth_write};
use crate::requests::is_log_write;
use crate::rig::{Open, PAGE, Rig, Started};

/// Puts, deletes, and now and then a checkpoint or a table that comes and goes.
async fn churn(db: &Db, writer: u64, count: u64) {
    let (table, name) = (db.table_async("t").await.unwrap(), format!("of writer {writer}"));
    for n in 0..count {
        match nth_write(writer << 20 | n) {
            (key, Some(value)) => table.put_async(key, value).await.unwrap(),
            (key, None) => _ = table.delete_async(key).await.unwrap(),
        }
        match n % 60 {
            10 => db.table_async(&name).await.unwrap().put_async("", [0; 9000]).await.unwrap(),
            30 => assert!(db.drop_table_async(&name).await.unwrap()),
            50 => db.checkpoint_async().await.unwrap(),
            _ => {}
        }
    }
}

#[test]
fn concurrent_writers_cause_no_false_damage() {
    let (mut checks, mut unlinked) = (0, 0);
    for seed in 0..12 {
        let rig = Rig::new(seed);
        let open = rig.open(&tiny().cache_size([0, 1 << 20][seed as usize % 2]));
        let db = open.db.clone();
        let writers = Started::on(&open.disk, async move {
            join_all((0..4).map(|writer| churn(&db, writer, 200))).await;
        });
        while !writers.is_done() {
            let both = join(open.db.check_async(), open.db.check_async());
            for report in <[_; 2]>::from(open.disk.block_on(both)).map(Result::unwrap) {
                assert_eq!(report.damage, [], "seed {seed}");
                (checks, unlinked) = (checks + 1, unlinked + report.unlinked_pages);
            }
            (0..200).for_each(|_| _ = rig.sim.step());
        }
    }
    assert!(checks > 100 && unlinked > 0, "{checks} {unlinked}");
}

#[test]
fn writers_on_real_threads_cause_no_false_damage_and_are_not_starved() {
    let directory = scratch();
    let (db, done) =
        (tiny().cache_size(2 << 20).open(directory.path()).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        let db = &db;
        let writers =
            [0, 1, 2].map(|n| scope.spawn(move || futures_executor::block_on(churn(db, n, 500))));
        scope.spawn(|| {
            while !done.load(Relaxed) {
                checked(db);
            }
        });
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        outcomes.into_iter().for_each(Result::unwrap);
    });
    checked(&db);
}

#[test]
fn splits_that_a_crash_left_incomplete_are_counted_and_accepted_until_writers_finish_them() {
    let (rig, copies) = (Rig::new(1), Arc::new(Mutex::new(Vec::new())));
    let (watched, taken) = (rig.clone(), Arc::clone(&copies));
    let disk = rig.attach(Access::ReadWrite).with_probe(move |point| {
        if point == LEAF_SPLIT || point == INNER_SPLIT {
            // Long enough for the first half of the split to be flushed.
            watched.idle();
            taken.lock().push((point, watched.fork()));
        }
    });
    let table = open_on(disk, &tiny().cache_size(4 << 20)).unwrap().table("t").unwrap();
    let long_keys = || (0..60).map(|n| [&[n / 16][..], &[7; 700], &[n]].concat());
    long_keys().for_each(|key| table.put(key, [1; 1200]).unwrap());

    let copies = mem::take(&mut *copies.lock());
    assert!(copies.iter().any(|(point, _)| *point == INNER_SPLIT));
    for (point, crashed) in copies {
        let open = crashed.open(&tiny());
        let report = open.db.check().unwrap();
        // An inner page splits to take the downlink of a split below it.
        let expected = if point == LEAF_SPLIT { 1..2 } else { 2..4 };
        assert!(report.is_ok() && expected.contains(&report.incomplete_splits), "{report:?}");
        long_keys().for_each(|key| open.table().put(key, [2; 1200]).unwrap());
        let report = open.db.check().unwrap();
        assert!(report.is_ok() && (report.incomplete_splits, report.entries) == (0, 60));
    }
}

#[test]
fn a_crashed_database_is_checked_without_a_write_to_it() {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    let open = rig.open(&tiny().cache_size(4 << 20).log_limit(8 << 20));
    ledger.extend(&open.table(), 1000).unwrap();
    ledger.flush(&open.db).unwrap();
    for crashed in rig.after_power_cuts() {
        let files = || crashed.sim.list().into_iter().map(|name| crashed.sim.read(&name).unwrap());
        let before: Vec<_> = files().collect();
        let report = crashed.try_open(&tiny(), Access::ReadOnly).unwrap().db.check().unwrap();
        assert_eq!(report, open.db.check().unwrap());
        assert_eq!((report.trees, report.entries), (1, ledger.model().len() as u64));
        assert!(report.is_ok() && files().eq(before));
    }
}

#[test]
fn damage_under_the_cache_is_found_in_every_file() {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    let open = rig.open(&tiny().cache_size(8 << 20).log_limit(16 << 20));
    ledger.extend(&open.table(), 1500).unwrap();
    open.db.checkpoint().unwrap();
    let pages = open.db.stats().pages as usize;
    for n in 0..2 {
        open.table().put(key(n), "").unwrap();
        open.db.flush().unwrap();
    }
    checked(&open.db);

    let mut data = rig.sim.read(DATA_FILE).unwrap();
    data.iter_mut().step_by(PAGE).for_each(|byte| *byte ^= 1);
    rig.sim.overwrite(DATA_FILE, 0, &data).unwrap();
    rig.flip(CONTROL_FILE, BLOCK_SIZE + 40);
    let last = rig.traffic.lock().submitted.iter().rfind(|io| is_log_write(io)).unwrap().clone();
    rig.flip(&last.file, last.range().unwrap().start as usize + 50);

    let damage = open.db.check().unwrap().damage;
    let count = |file: &str, at: fn(Place) -> bool| {
        damage.iter().filter(|damage| damage.file == file && at(damage.place)).count()
    };
    assert_eq!(count(DATA_FILE, |place| matches!(place, Place::Page(_))), pages);
    // The map takes several pages, and one more lists those.
    assert!(count(DATA_FILE, |place| matches!(place, Place::Offset(_))) >= 3);
    assert_eq!(count(CONTROL_FILE, |place| place == Place::Offset(BLOCK_SIZE as u64)), 1);
    assert_eq!(count(&last.file, |place| matches!(place, Place::Lsn(_))), 1);
}

#[test]
fn a_control_block_whose_last_write_was_lost_is_found() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny());
    let old = rig.sim.read(CONTROL_FILE).unwrap();
    open.db.checkpoint().unwrap();
    rig.sim.overwrite(CONTROL_FILE, 0, &old[..BLOCK_SIZE]).unwrap();
    let [damage] = &open.db.check().unwrap().damage[..] else { panic!() };
    assert_eq!((&*damage.file, damage.place), (CONTROL_FILE, Place::Offset(0)));
}

/// A database too large for its cache, whose next read never arrives.
fn with_one_slow_read(rig: &Rig) -> Open {
    let open = rig.open(&tiny().cache_size(1 << 20));
    Ledger::default().extend(&open.table(), 3000).unwrap();
    rig.idle();
    let mut first = true;
    rig.sim.hold(Hold::BeforeEffect, move |io: &Io| io.is_read() && mem::take(&mut first));
    open
}

#[test]
fn during_a_check_writers_wait_and_readers_do_not() {
    let rig = Rig::new(1);
    let open = with_one_slow_read(&rig);
    let (db, table) = (open.db.clone(), open.table());
    let check = Started::on(&open.disk, async move { db.check_async().await });
    rig.idle();
    let put = Started::on(&open.disk, async move { table.put_async(key(2998), "new").await });
    rig.idle();
    assert_eq!(open.table().get(key(2998)).unwrap(), nth_write(2998).1);
    assert!(!check.is_done() && !put.is_done());
    rig.sim.release_all();
    put.finish(&rig).unwrap();
    assert!(check.finish(&rig).unwrap().is_ok());
}

#[test]
fn a_check_that_is_dropped_or_closed_ends_early_and_one_left_unpolled_ends_anyway() {
    for fate in ["dropped", "closed", "unpolled"] {
        let rig = Rig::new(1);
        let open = with_one_slow_read(&rig);
        let mut check = Some(Box::pin(open.db.check_async()));
        rig.sim.run(20_000, check.as_mut().unwrap()).unwrap_err();
        let reads = rig.count(Io::is_read);
        check.take_if(|_| fate == "dropped");
        rig.sim.release_all();
        if fate == "closed" {
            open.db.clone().close().unwrap();
            assert!(matches!(rig.sim.run(1000, check.unwrap()), Ok(Err(Error::Closed))));
        } else {
            open.table().put("k", "v").unwrap();
        }
        assert_eq!(rig.count(Io::is_read) - reads > 200, fate == "unpolled", "{fate}");
    }
}

#[test]
fn a_check_reads_each_page_about_once_and_many_at_a_time() {
    let rig = Rig::new(1);
    Ledger::default().extend(&rig.open(&tiny()).table(), 5000).unwrap();
    let rig = rig.fork();
    let open = rig.try_open(&tiny().cache_size(1 << 20), Access::ReadOnly).unwrap();
    let pages = open.db.check().unwrap().pages as usize;
    let reads = rig.count(Io::is_read);
    assert!((pages..pages * 5 / 4).contains(&reads), "{reads} reads of {pages} pages");
    assert!(rig.sim.peak_in_flight() >= 16);
}

#[test]
fn a_read_only_check_does_not_take_a_page_that_is_being_evicted_for_damage() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny().cache_size(32 << 20).log_limit(64 << 20));
    fill(&open.table(), shuffled(1, 2000), 500);
    open.db.flush().unwrap();
    rig.sim.kill();
    let open = rig.try_open(&tiny().cache_size(1 << 19), Access::ReadOnly).unwrap();
    rig.idle();
    let mut first = true;
    rig.sim.hold(Hold::BeforeCompletion, move |io| io.is_write() && std::mem::take(&mut first));
    checked(&open.db);
    assert_eq!(rig.sim.held().len(), 1);
    rig.sim.release_all();
}
