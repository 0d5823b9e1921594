//! What the database does while a backup stands still, and what the copy then holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use futures_util::FutureExt;
use rightlink::Error;
use rightlink_aio::{Access, yield_now};
use rightlink_bufmgr::DATA_FILE;
use rightlink_bufmgr::points::{
    BACKUP_COPIED_LOG, BACKUP_COPIED_MAP, BACKUP_COPIED_PAGES, GROWING_FOR_BACKUP, SHRINKING,
};
use rightlink_wal::points::SEGMENT_REPLACED;
use rightlink_wal::{CONTROL_FILE, SEGMENT_PREFIX};

use super::{Backup, KEYS, assert_refused, assert_restores, filled, overwrite};
use crate::fixture::{Model, assert_holds, checked, key, noise, size, tiny};
use crate::ledger::{Ledger, nth_write};
use crate::rig::{PAGE, Rig, Started};

#[test]
fn the_copy_of_a_database_without_tables_is_one_too() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny());
    let copy = Backup::start(&rig, &open.db).finish();
    let restored = copy.open(&tiny());
    assert_eq!(restored.db.tables().unwrap(), [""; 0]);
    restored.table().put("key", "value").unwrap();
    checked(&restored.db);
}

#[test]
fn the_copy_has_room_for_the_live_pages_only() {
    let (rig, open, model) = filled(1, 1000);
    open.db.table("large").unwrap().put("key", vec![1; 4 << 20]).unwrap();
    open.db.drop_table("large").unwrap();
    let copy = Backup::start(&rig, &open.db).finish();
    let (stats, copied) = (open.db.stats(), copy.sim.read(DATA_FILE).unwrap().len() / PAGE);
    assert!(stats.data_file_size > 4 << 20);
    assert!(stats.pages < 200 && copied as u64 <= stats.pages + 6, "{copied}, {stats:?}");
    assert_restores(&copy, &model);
}

#[test]
fn pages_that_are_rewritten_many_times_in_mid_backup_are_copied_as_they_were() {
    let (rig, open, model) = filled(2, KEYS);
    let before = open.db.stats();
    let backup = Backup::start(&rig, &open.db);
    backup.run_to(BACKUP_COPIED_PAGES);
    let mut latest = Model::new();
    for round in 1..4 {
        latest = overwrite(&open, 0..KEYS, round);
        open.db.checkpoint().unwrap();
    }
    let stats = open.db.stats();
    assert!(rig.visits.count(GROWING_FOR_BACKUP) > 0);
    // What has been copied is not held, and nothing is held twice.
    let left = before.pages * PAGE as u64 - (1 << 20);
    assert!((left * 9 / 10..=left).contains(&stats.held_for_backups), "{stats:?}");
    assert!(stats.data_file_size < 2 * before.data_file_size);
    checked(&open.db);

    assert_restores(&backup.finish(), &model);
    assert_eq!(open.db.stats().held_for_backups, 0);
    assert_holds(&open.table(), &latest);
    checked(&open.db);
}

#[test]
fn a_log_that_goes_round_many_times_in_mid_backup_is_copied_as_it_was_and_grows_no_larger() {
    let (rig, open, mut model) = filled(3, KEYS);
    let backup = Backup::start_with_log(&rig, &open, &mut model, 900);
    let log_size = open.db.stats().log_file_size;
    overwrite(&open, 0..KEYS, 1);
    assert!(rig.visits.count(SEGMENT_REPLACED) >= 2);
    let segments = rig.sim.list().into_iter().filter(|name| name.starts_with(SEGMENT_PREFIX));
    let named: usize = segments.map(|name| rig.sim.read(&name).unwrap().len()).sum();
    assert_eq!((named as u64, open.db.stats().log_file_size), (log_size, log_size));

    let used = rig.sim.used();
    assert_restores(&backup.finish(), &model);
    assert!(rig.sim.used() < used, "the replaced segments are given back");
}

#[test]
fn compaction_in_mid_backup_cuts_off_nothing_that_is_yet_to_be_copied() {
    let (rig, open, _) = filled(4, KEYS);
    let model = overwrite(&open, 0..KEYS, 1);
    open.db.table("large").unwrap().put("key", vec![1; 4 << 20]).unwrap();
    open.db.drop_table("large").unwrap();
    let backup = Backup::start(&rig, &open.db);
    backup.run_to(BACKUP_COPIED_LOG);
    open.table().delete_range(key(100)..).unwrap();
    open.db.compact().unwrap();
    assert_eq!(rig.visits.count(SHRINKING), 1);
    overwrite(&open, 0..200, 2);
    checked(&open.db);

    assert_restores(&backup.finish(), &model);
    open.db.compact().unwrap();
    assert!(open.db.stats().data_file_size < 400 << 10);
}

#[test]
fn backups_that_overlap_each_keep_their_own_moment() {
    let (rig, open, first_model) = filled(5, 3000);
    let [dropped, first] = [(); 2].map(|()| Backup::start(&rig, &open.db));
    dropped.run_to(BACKUP_COPIED_LOG);
    first.run_to(BACKUP_COPIED_LOG);
    let mut second_model = first_model.clone();
    second_model.extend(overwrite(&open, 0..1500, 1));
    let second = Backup::start(&rig, &open.db);
    second.run_to(BACKUP_COPIED_LOG);
    overwrite(&open, 0..3000, 2);
    drop(dropped);
    overwrite(&open, 0..3000, 3);
    assert_restores(&first.finish(), &first_model);
    overwrite(&open, 0..3000, 4);
    assert_restores(&second.finish(), &second_model);
    assert_eq!(open.db.stats().held_for_backups, 0);
}

#[test]
fn a_backup_that_is_never_polled_again_ends_and_lets_go() {
    let (rig, open, model) = filled(6, 3000);
    let backup = Backup::start(&rig, &open.db);
    backup.run_to(BACKUP_COPIED_LOG);
    overwrite(&open, 0..3000, 1);
    assert!(open.db.stats().held_for_backups > 0);
    while backup.step() {}
    assert_eq!(open.db.stats().held_for_backups, 0);
    assert_restores(&backup.copy.fork(), &model);
}

#[test]
fn dropping_a_backup_gives_back_the_space_on_both_sides() {
    let (rig, open, mut model) = filled(7, 3000);
    let backup = Backup::start_with_log(&rig, &open, &mut model, 500);
    overwrite(&open, 0..3000, 1);
    overwrite(&open, 0..3000, 2);
    let (used, copy) = (rig.sim.used(), backup.copy.clone());
    assert!(open.db.stats().held_for_backups > 0 && rig.visits.count(SEGMENT_REPLACED) > 0);
    drop(backup);
    assert_eq!(open.db.stats().held_for_backups, 0);
    assert!(rig.sim.used() < used);
    assert_refused(&copy);
    checked(&open.db);
}

#[test]
fn on_a_full_disk_the_backup_gives_way_to_overwrites() {
    for keys_in_log in [0, 900] {
        let (rig, open, mut model) = filled(8, KEYS);
        let backup = Backup::start_with_log(&rig, &open, &mut model, keys_in_log);
        rig.sim.set_capacity(rig.sim.used());
        let latest = overwrite(&open, 0..KEYS, 1);
        assert_eq!(open.db.stats().held_for_backups, 0);
        let (outcome, copy) = backup.end();
        assert!(matches!(outcome, Err(Error::NoSpace)), "{outcome:?}");
        assert_refused(&copy);
        assert_holds(&open.table(), &latest);
        checked(&open.db);
    }
}

#[test]
fn on_a_full_disk_the_backup_gives_way_to_new_pages() {
    let (rig, open, _) = filled(9, 3000);
    let backup = Backup::start(&rig, &open.db);
    backup.run_to(BACKUP_COPIED_LOG);
    overwrite(&open, 0..3000, 1);
    open.db.checkpoint().unwrap();
    rig.sim.set_capacity(rig.sim.used());
    let held = open.db.stats().held_for_backups as usize;
    open.table().put("long", vec![1; held * 3 / 4]).unwrap();
    assert!(matches!(backup.end().0, Err(Error::NoSpace)));
}

#[test]
fn a_crashed_database_is_copied_through_a_read_only_handle_and_left_as_it_was() {
    // The small cache spills what recovery changes, and the large one keeps it.
    for cache_size in [0, 16 << 20] {
        let rig = Rig::new(10);
        let open = rig.open(&tiny().cache_size(16 << 20).log_limit(64 << 20));
        let mut ledger = Ledger::default();
        ledger.extend(&open.table(), 1000).unwrap();
        open.db.checkpoint().unwrap();
        ledger.extend(&open.table(), 1500).unwrap();
        ledger.flush(&open.db).unwrap();
        rig.sim.kill();
        drop(open);

        let before = rig.sim.read(DATA_FILE).unwrap();
        let reader = rig.try_open(&tiny().cache_size(cache_size), Access::ReadOnly).unwrap();
        let backup = Backup::start(&rig, &reader.db);
        backup.run_to(BACKUP_COPIED_LOG);
        // This evicts the rest of what recovery changed.
        assert_holds(&reader.table(), &ledger.model());
        assert_restores(&backup.finish(), &ledger.model());
        assert!(rig.sim.read(DATA_FILE).unwrap() == before);
    }
}

#[test]
fn page_numbers_that_leap_over_a_long_value_being_written_open_in_the_copy() {
    let rig = Rig::new(11);
    let open = rig.open(&tiny().cache_size(8 << 20));
    let (mut model, table) = (overwrite(&open, 0..300, 0), open.table());
    let mut long = Box::pin(table.put_async("long", vec![1; 16 << 20]));
    while open.db.stats().pages < 4000 {
        assert!(rig.sim.run(1, &mut long).is_err());
    }
    // These splits are in the copy's log and not in its map, with numbers beyond the value's.
    let (late, writer) =
        (Model::from_iter((300..340).map(|n| (key(n), vec![1; 300]))), open.table());
    model.extend(late.clone());
    rig.visits.once(BACKUP_COPIED_MAP, move || {
        late.iter()
            .for_each(|(key, value)| writer.put_async(key, value).now_or_never().unwrap().unwrap());
    });
    assert_restores(&Backup::start(&rig, &open.db).finish(), &model);
}

/// The writer makes one history, so the copy must be a prefix of it, with all that had returned.
#[test]
fn beside_a_writer_and_maintenance_the_copy_is_one_moment_after_the_call() {
    for seed in 0..size(12, 300) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let rig = Rig::new(seed);
        let open = rig.open(&tiny().log_limit(rng.u64(..1 << 20)));
        let (returned, stop) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (table, count, stopped) = (open.table(), Arc::clone(&returned), Arc::clone(&stop));
        let writer = Started::on(&open.disk, async move {
            while !stopped.load(Relaxed) {
                match nth_write(count.load(Relaxed) as u64) {
                    (key, Some(value)) => table.put_async(key, value).await.unwrap(),
                    (key, None) => _ = table.delete_async(key).await.unwrap(),
                }
                count.fetch_add(1, Relaxed);
                yield_now().await;
            }
        });
        let (db, stopped) = (open.db.clone(), Arc::clone(&stop));
        let janitor = Started::on(&open.disk, async move {
            while !stopped.load(Relaxed) {
                let other = db.table_async("other").await.unwrap();
                other.put_async("key", noise(seed, 60_000)).await.unwrap();
                db.drop_table_async("other").await.unwrap();
                db.compact_async().await.unwrap();
            }
        });
        for _ in 0..2 {
            let wanted = returned.load(Relaxed) + rng.usize(..500);
            rig.run_until(|| returned.load(Relaxed) >= wanted);
            let (mut backup, slowness) = (Backup::start(&rig, &open.db), 1 << rng.u32(..6));
            while !backup.copy.sim.list().iter().any(|name| name == CONTROL_FILE) {
                (0..slowness).for_each(|_| _ = rig.sim.step());
                backup.copy.sim.step();
                assert!(backup.poll().is_pending(), "seed {seed}");
            }
            let copy = backup.finish();
            let ledger = Ledger::of_mix_between(wanted, returned.load(Relaxed) + 1);
            ledger.assert_recovered(&copy.open(&tiny()).db);
        }
        stop.store(true, Relaxed);
        writer.finish(&rig);
        janitor.finish(&rig);
        checked(&open.db);
    }
}
