//! What snapshots hold on to, and for how long.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rightlink::{Error, IndexOptions, MAX_KEY_LEN, Result};

use crate::fixture::{
    Folded, Visits, assert_holds, assert_same, assert_settles_at, checked, fill, key, noise,
    open_simulated, scratch, simulated, size, tiny,
};
use crate::world::{World, Write, state_in};

#[test]
fn parked_and_forgotten_readers_hold_one_old_version_of_each_entry_and_hinder_nothing() {
    let (directory, budget) = (scratch(), 100_000);
    let db = tiny().cache_size(4 << 20).snapshot_memory(budget).open(directory.path()).unwrap();
    let table = db.table("t").unwrap();
    let then = fill(&table, 0..1000, 200);
    let (pages, snapshot) = (db.stats().pages, db.snapshot());
    let (mut parked, mut plain, forgotten) =
        (snapshot.range(&table, ..), table.range(..), table.range(..));
    assert_same(parked.by_ref().take(500), then.iter().take(500));
    assert_eq!(plain.by_ref().take(500).count(), 500);
    std::mem::forget(forgotten.take(0));
    let mut overlapping = db.snapshot();
    for round in 0..size(20, 100) {
        // Short readers, of which there is always one.
        overlapping = (db.snapshot(), overlapping).0;
        (0..1000).for_each(|number| table.put(key(number), noise(round, 200)).unwrap());
        let stats = db.stats();
        assert!(
            stats.snapshot_memory_used <= budget as u64 && stats.pages < 8 * pages,
            "{stats:?}"
        );
        assert!(stats.log_file_size <= 2 << 20 && stats.snapshots == 2, "{stats:?}");
        assert!((200_000..400_000).contains(&stats.oldest_snapshot_size), "{stats:?}");
    }
    assert!(db.stats().checkpoints > 5 && db.stats().oldest_snapshot_age.is_some());
    assert_same(parked, then.iter().skip(500));
    assert!(plain.map(|entry| entry.unwrap().0).eq((500..1000).map(key)));
    drop((snapshot, overlapping));
    assert_settles_at(&db, pages);
    assert_eq!((db.stats().snapshot_memory_used, db.stats().oldest_snapshot_age), (0, None));
    db.close().unwrap();
}

#[test]
fn versions_that_only_an_ended_snapshot_could_see_are_forgotten() {
    let (World { db, table, .. }, _, _directory) = World::watched();
    let used = || db.stats().snapshot_memory_used;
    fill(&table, 0..100, 100);
    let _oldest = db.snapshot();
    fill(&table, 0..100, 100);
    let (one_version, middle) = (used(), db.snapshot());
    (0..5).for_each(|_| _ = fill(&table, 0..100, 100));
    assert_eq!(used(), 2 * one_version);
    let _newest = db.snapshot();
    drop(middle);
    assert_eq!((used(), db.stats().oldest_snapshot_size), (one_version, one_version));
}

#[test]
fn while_batches_move_records_a_snapshot_counts_them_all_and_a_plain_range_keeps_its_promise() {
    let (World { db, table, .. }, _, _directory) = World::watched();
    let fixed = fill(&table, (0..3000).step_by(3), 50);
    fill(&table, (1..1500).step_by(3), 50);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for mover in 0..2 {
            let (db, table, is_done) = (&db, &table, &is_done);
            scope.spawn(move || {
                let numbers = (1 + 3 * mover..1500).step_by(6);
                let there = numbers.clone().map(|number| [number, number + 1500]);
                for [from, to] in there
                    .chain(numbers.map(|number| [number + 1500, number]))
                    .cycle()
                    .take_while(|_| !is_done.load(Relaxed))
                {
                    let mut batch = db.batch();
                    batch.delete(table, key(from));
                    batch.put(table, key(to), "moved");
                    batch.commit().unwrap();
                }
            });
        }
        let scans = (0..size(40, 2000)).map(|_| {
            let plain = table.range(..).collect::<Result<Vec<_>>>().unwrap();
            let untouched = plain.iter().filter(|(key, _)| fixed.contains_key(key)).count();
            let counts = [
                db.snapshot().range(&table, ..).count(),
                db.snapshot().range(&table, ..).rev().count(),
            ];
            (plain.is_sorted_by(|a, b| a.0 < b.0), untouched, counts, table.len().unwrap())
        });
        let wrong = scans.into_iter().find(|scan| *scan != (true, 1000, [1500; 2], 1500));
        is_done.store(true, Relaxed);
        assert_eq!(wrong, None);
    });
}

#[test]
fn a_dropped_tree_lives_on_for_the_snapshots_that_are_older_and_for_nobody_else() {
    let (world, _, _directory) = World::watched();
    let World { db, table, index, places, .. } = &world;
    let pages = db.stats().pages;
    world.batch(&Write::to_every_tree()).commit().unwrap();
    let (older, then, mut tx) = (db.snapshot(), world.state(), db.begin());
    tx.put(table, "late", "").unwrap();
    assert!(
        db.drop_table("table").unwrap()
            && db.drop_index("index").unwrap()
            && db.drop_gist("places").unwrap()
    );
    fill(&db.table("other").unwrap(), 0..500, 500);
    db.drop_table("other").and(db.compact()).unwrap();
    checked(db);
    assert_eq!(state_in!(older, world), then);
    let at = crate::world::point((0, 0));
    let refused = [
        table.get("a").map(drop),
        table.put("a", ""),
        table.len().map(drop),
        table.range(..).next().unwrap().map(drop),
        table.delete_range(..).map(drop),
        table.bulk_load([("a", "")]).map(drop),
        index.insert("a", 1).map(drop),
        index.bulk_delete(|_, _| true).map(drop),
        places.insert(&at, 1),
        places.nearest(at).next().unwrap().map(drop),
        db.snapshot().get(table, "a").map(drop),
        tx.commit(),
    ];
    assert!(refused.iter().all(|outcome| matches!(outcome, Err(Error::Dropped))), "{refused:?}");
    assert_eq!(state_in!(older, world), then);
    drop(older);
    assert_settles_at(db, pages - 5);
}

#[test]
fn the_longest_keys_and_long_values_spill_and_come_back() {
    let directory = scratch();
    let World { db, table, index, .. } =
        World::of(tiny().snapshot_memory(0).open(directory.path()).unwrap());
    let (key, value) = (noise(1, MAX_KEY_LEN), noise(2, 3 << 20));
    table.put(&key, &value).and(index.insert(&key, u64::MAX)).unwrap();
    let snapshot = db.snapshot();
    assert!(table.delete(&key).unwrap() && index.remove(&key, u64::MAX).unwrap());
    assert!(snapshot.get(&table, &key).unwrap() == Some(value));
    assert!(snapshot.range(&index, ..).next_back().unwrap().unwrap() == (key, u64::MAX));
    checked(&db);
}

#[test]
fn a_snapshot_keeps_the_spelling_that_a_key_had() {
    let (World { db, folded, .. }, _, _directory) = World::watched();
    folded.put("Ada", "1").unwrap();
    let (snapshot, mut tx) = (db.snapshot(), db.begin());
    tx.put(&folded, "ADA", "2").unwrap();
    assert_eq!(tx.range(&folded, ..).next().unwrap().unwrap(), ("Ada".into(), "2".into()));
    folded.delete("ada").and(folded.put("aDA", "3")).unwrap();
    assert_eq!(snapshot.prefix(&folded, "Ad").next().unwrap().unwrap(), ("Ada".into(), "1".into()));
    let mut batch = db.batch();
    ["Zed", "ZED"].iter().for_each(|key| batch.put(&folded, key, key));
    batch.commit().unwrap();
    assert_eq!(folded.first().unwrap(), Some(("Zed".into(), "ZED".into())));
    let mut batch = db.batch();
    batch.delete(&folded, "B");
    batch.put(&folded, "b", "");
    batch.commit().unwrap();
    db.transaction(|tx| tx.delete(&folded, "C").and(tx.put(&folded, "c", ""))).unwrap();
    assert!(["b", "c"].iter().all(|key| folded.prefix(key).count() == 1));
    let unique =
        db.index_with("names", &IndexOptions::new().unique(true).ordered_by(Folded)).unwrap();
    unique.insert("Ada", 1).unwrap();
    db.transaction(|tx| tx.remove(&unique, "ada", 1).and(tx.insert(&unique, "ADA", 2))).unwrap();
    assert_eq!(unique.range(..).next().unwrap().unwrap(), ("Ada".into(), 2));
}

#[test]
fn on_a_full_disk_the_snapshot_expires_and_the_writer_goes_on() {
    let sim = simulated(1);
    let World { db, table, index, .. } =
        World::simulated(&sim, &Visits::default(), &tiny().snapshot_memory(10_000));
    fill(&table, 0..1000, 500);
    let (snapshot, mut tx) = (db.snapshot(), db.begin());
    tx.get(&table, key(0)).and(tx.insert(&index, "a", 1)).unwrap();
    let mut reader_of_index = db.begin();
    assert_eq!(reader_of_index.rows(&index, "b").count(), 0);
    reader_of_index.insert(&index, "b", 1).unwrap();
    sim.set_capacity(sim.used());
    let model =
        (0..1000).map(|number| (key(number), noise(7, 500))).collect::<crate::fixture::Model>();
    model.iter().for_each(|(key, value)| table.put(key, value).unwrap());
    assert!(matches!(snapshot.get(&table, key(0)), Err(Error::SnapshotExpired)));
    assert!(matches!(tx.commit(), Err(Error::SnapshotExpired)));
    // Nothing is kept any more, not even that a tree which had not changed has now.
    index.insert("b", 2).unwrap();
    assert!(matches!(snapshot.rows(&index, "b").next(), Some(Err(Error::SnapshotExpired))));
    assert!(matches!(reader_of_index.commit(), Err(Error::SnapshotExpired)));
    assert_holds(&table, &model);
    checked(&db);
}

#[test]
fn a_single_write_outlives_the_expiry_of_the_snapshot_that_it_uses_inside() {
    let sim = simulated(1);
    let World { db, table, index, .. } =
        World::simulated(&sim, &Visits::default(), &tiny().snapshot_memory(10_000));
    fill(&table, 0..1000, 500);
    index.insert("key", 1).unwrap();
    let (_snapshot, mut times_asked) = (db.snapshot(), 0);
    sim.set_capacity(sim.used());
    let is_dead = |_: &[u8], _| {
        times_asked += 1;
        times_asked > 1 || !fill(&table, 0..1000, 500).is_empty()
    };
    assert_eq!((index.bulk_delete(is_dead).unwrap(), times_asked), (1, 2));
}

#[test]
fn a_crash_leaks_nothing_that_was_kept_for_snapshots() {
    let sim = simulated(1);
    let db = open_simulated(&sim, &tiny().snapshot_memory(0));
    let table = db.table("kept").unwrap();
    fill(&table, 0..300, 500);
    let pages = db.stats().pages;
    fill(&db.table("dropped").unwrap(), 0..300, 500);
    let _snapshot = db.snapshot();
    fill(&table, 0..300, 500);
    db.drop_table("dropped").and(db.flush()).unwrap();
    sim.power_cut();
    assert_settles_at(&open_simulated(&sim, &tiny()), pages);
}

#[test]
fn an_expired_snapshot_says_so_even_of_trees_that_were_dropped_after_it() {
    let sim = simulated(1);
    let world = World::simulated(&sim, &Visits::default(), &tiny().snapshot_memory(10_000));
    let World { db, table, folded, index, places, .. } = &world;
    world.batch(&Write::to_every_tree()).commit().unwrap();
    fill(table, 0..1000, 500);
    let snapshot = db.snapshot();
    db.drop_table("folded").and(db.drop_index("index")).and(db.drop_gist("places")).unwrap();
    sim.set_capacity(sim.used());
    (0..1000).for_each(|number| table.put(key(number), noise(7, 500)).unwrap());
    let reads = [
        snapshot.get(folded, "a").map(drop),
        snapshot.range(index, ..).next().unwrap().map(drop),
        snapshot.search(places, crate::world::everywhere()).next().unwrap().map(drop),
    ];
    assert!(reads.iter().all(|read| matches!(read, Err(Error::SnapshotExpired))), "{reads:?}");
    assert!(matches!(db.snapshot().get(folded, "a"), Err(Error::Dropped)));
}
