//! Races between commits and readers, each forced by running one in the middle of the other.

use std::sync::mpsc;

use futures_util::{FutureExt, StreamExt};
use rightlink::{Durability, Error, points};
use rightlink_aio::Point;
use rightlink_aio::sim::Hold;
use rightlink_nbtree::points as tree_points;

use crate::fixture::{Visits, checked, fill, key, simulated, tiny};
use crate::paused::Paused;
use crate::world::{State, World, Write, everywhere, point, state_in};

#[test]
fn nobody_sees_half_of_a_commit_that_is_being_applied() {
    let writes = Write::to_every_tree();
    let after = State::default().after(&writes).unwrap();
    for point in [
        points::VALIDATED,
        points::INTENT_STORED,
        points::PUBLISHED,
        points::CHANGE_APPLIED,
        points::APPLIED,
    ] {
        let (world, visits, _directory) = World::watched();
        let (older, batch) = (world.db.snapshot(), world.batch(&writes));
        let commit = Paused::at(&visits, point, || batch.commit());
        let expected =
            if visits.count(points::PUBLISHED) > 0 { after.clone() } else { State::default() };
        let (during, World { table, folded, index, unique, places, .. }) =
            (world.db.snapshot(), &world);
        let plain = State::of(
            [table.range(..), folded.range(..)],
            [index.range(..), unique.range(..)],
            places.search(everywhere()),
        );
        assert_eq!([&plain, &state_in!(during, world)], [&expected; 2], "{point:?}");
        assert!(
            ["a", "b"]
                .iter()
                .all(|key| table.get(key).unwrap().as_ref() == expected.table.get(key.as_bytes()))
        );
        assert_eq!(state_in!(older, world), State::default());
        commit.finish().unwrap();
        assert_eq!(
            [state_in!(older, world), state_in!(during, world), world.state()],
            [State::default(), expected, after.clone()]
        );
    }
}

#[test]
fn a_length_has_all_of_a_commit_that_readers_can_see() {
    let (World { db, table, .. }, visits, _directory) = World::watched();
    let mut batch = db.batch();
    (0..10).for_each(|number| batch.put(&table, key(number), ""));
    let commit = Paused::at(&visits, points::CHANGE_APPLIED, || batch.commit());
    let mut len = Box::pin(table.len_async());
    assert!(len.as_mut().now_or_never().is_none());
    checked(&db);
    commit.finish().unwrap();
    assert_eq!(len.now_or_never().unwrap().unwrap(), 10);
}

#[test]
fn of_two_that_would_skew_the_second_waits_for_the_first_and_then_fails() {
    let (World { db, table, places, .. }, visits, _directory) = World::watched();
    for round in 0..3_u8 {
        let [first, second] = [(1, 2), (2, 1)].map(|(mine, theirs)| {
            let mut tx = db.begin();
            match round {
                0 => assert!(tx.get(&table, [round, theirs]).unwrap().is_none()),
                1 => assert_eq!(tx.prefix(&table, [round]).count(), 0),
                _ => assert_eq!(tx.search(&places, everywhere()).count(), 0),
            }
            match round {
                0 | 1 => tx.put(&table, [round, mine], "").unwrap(),
                _ => tx.insert(&places, &point((mine, mine)), 0).unwrap(),
            }
            tx
        });
        let first = Paused::at(&visits, points::VALIDATED, || first.commit());
        let second = Paused::at(&visits, points::WAITING, || second.commit());
        first.finish().unwrap();
        assert!(matches!(second.finish(), Err(Error::Conflict)));
    }
}

#[test]
fn a_write_to_what_a_validated_commit_has_read_waits_until_that_has_taken_effect() {
    let (World { db, table, .. }, visits, _directory) = World::watched();
    let mut tx = db.begin();
    assert!(tx.get(&table, "read").unwrap().is_none());
    tx.put(&table, "a", "").and(tx.put(&table, "b", "")).unwrap();
    let commit = Paused::at(&visits, points::VALIDATED, || tx.commit());
    let mut put = Box::pin(table.put_async("read", ""));
    assert!(put.as_mut().now_or_never().is_none());
    table.put("unrelated", "").unwrap();
    assert_eq!(db.snapshot().range(&table, ..).count(), 1);
    commit.finish().and(futures_executor::block_on(put)).unwrap();
    assert_eq!(table.len().unwrap(), 4);
}

#[test]
fn a_write_that_has_not_latched_its_leaf_is_left_out_of_a_snapshot_for_good() {
    let (world, visits, _directory) = World::watched();
    world.table.put("z", "keeps the next put off the way to the last leaf").unwrap();
    // First with the gate open, and then with an older snapshot that has already shut it.
    let mut snapshots = Vec::new();
    for write in Write::to_every_tree().into_iter().filter(|write| matches!(write, Write::Put(..)))
    {
        let (before, writer) = (world.state(), world.clone());
        let put = Paused::at(&visits, tree_points::DESCENDED, move || writer.write(&write));
        snapshots.push((world.db.snapshot(), before));
        assert!(put.finish());
        assert!(snapshots.iter().all(|(snapshot, then)| state_in!(snapshot, world) == *then));
    }
}

#[test]
fn removing_many_entries_makes_way_for_a_snapshot_taken_half_way() {
    let (world, visits, _directory) = World::watched();
    let World { table, index, places, .. } = &world;
    fill(table, 0..2000, 100);
    for number in 0..2000 {
        index
            .insert(key(number), 0)
            .and(places.insert(&point((number as u8, (number >> 8) as u8)), 0))
            .unwrap();
    }
    type Removal = fn(&World) -> rightlink::Result<u64>;
    let removals: [(Point, Removal); 3] = [
        (tree_points::COMMITTED, |world| world.table.delete_range(..)),
        (tree_points::JUDGED, |world| world.index.bulk_delete(|_, _| true)),
        (rightlink_gist::points::COMMITTED, |world| world.places.bulk_delete(|_, _| true)),
    ];
    for (point, remove) in removals {
        let remover = world.clone();
        let removal = Paused::at(&visits, point, move || remove(&remover));
        let (snapshot, half_way) = (world.db.snapshot(), world.state());
        assert_eq!(removal.finish().unwrap(), 2000);
        assert_ne!(world.state(), half_way);
        assert_eq!(state_in!(snapshot, world), half_way);
    }
    assert_eq!(world.state(), State::default());
}

#[test]
fn a_verdict_does_not_kill_an_entry_that_was_inserted_again_after_it() {
    let (World { db, index, .. }, _, _directory) = World::watched();
    index.insert("key", 1).unwrap();
    let (_snapshot, mut is_reborn) = (db.snapshot(), false);
    let is_dead = |key: &[u8], row| {
        !std::mem::replace(&mut is_reborn, true) && index.insert(key, row).is_ok()
    };
    assert_eq!((index.bulk_delete(is_dead).unwrap(), index.len().unwrap()), (0, 1));
}

#[test]
fn bulk_deletion_waits_for_a_range_that_began_while_its_entries_were_being_applied() {
    let (sim, visits) = (simulated(1), Visits::default());
    let world = World::simulated(&sim, &visits, &tiny());
    let (index, (sender, receiver)) = (world.index.clone(), mpsc::channel());
    visits.once(points::PUBLISHED, move || sender.send(index.range(..)).unwrap());
    world.batch(&Write::to_every_tree()).commit().unwrap();
    let range = receiver.recv().unwrap();
    assert!(matches!(world.index.bulk_delete(|_, _| true), Err(Error::Busy)));
    drop(range);
    assert_eq!(world.index.bulk_delete(|_, _| true).unwrap(), 0);
}

#[test]
fn a_bulk_load_does_not_slip_under_a_commit_that_is_not_applied_yet() {
    let (World { db, table, .. }, visits, _directory) = World::watched();
    let (mut batch, loader) = (db.batch(), table.clone());
    ["a", "b"].iter().for_each(|key| batch.put(&table, key, ""));
    let commit = Paused::at(&visits, points::PUBLISHED, || batch.commit());
    assert!(matches!(loader.bulk_load([("c", "")]), Err(Error::Busy)));
    commit.finish().unwrap();
    assert_eq!(table.len().unwrap(), 2);
}

#[test]
fn an_old_version_is_seen_once_while_it_is_both_in_memory_and_spilled() {
    let (directory, visits) = (crate::fixture::scratch(), Visits::default());
    let world = World::of(visits.open(&directory, &tiny().snapshot_memory(0)));
    world.batch(&Write::to_every_tree()).commit().unwrap();
    let (snapshot, then) = (world.db.snapshot(), world.state());
    for write in [Write::Delete("a".into()), Write::Unplace((0, 0), 0), Write::Unplace((0, 0), 0)] {
        let writer = world.clone();
        let spilling = Paused::at(&visits, points::SPILLED, move || writer.write(&write));
        assert_eq!(state_in!(snapshot, world), then);
        assert!(spilling.finish());
        assert_eq!(state_in!(snapshot, world), then);
    }
}

#[test]
fn a_point_read_waits_for_every_kind_of_write_to_its_key_and_not_for_its_neighbours() {
    let sim = simulated(1);
    let World { db, table, .. } =
        World::simulated(&sim, &Visits::default(), &tiny().durability(Durability::Sync));
    let batch = || {
        let mut batch = db.batch();
        ["key", "other"].iter().for_each(|key| batch.put(&table, key, ""));
        batch.commit_async()
    };
    let queued = async {
        let _snapshot = db.snapshot();
        table.delete_async("key").await
    };
    let writes = [
        (table.bulk_load_async(futures_util::stream::iter([("key", "")])).map(drop).boxed(), true),
        (table.put_async("key", "new").map(drop).boxed(), false),
        (queued.map(drop).boxed(), false),
        (batch().map(drop).boxed(), false),
        (table.delete_range_async(..).map(drop).boxed(), true),
    ];
    for (number, (write, is_broad)) in writes.into_iter().enumerate() {
        sim.hold(Hold::BeforeEffect, |io| io.is_write());
        assert!(sim.run(10_000, write).is_err());
        let waits = ["key", "neighbour"].map(|key| sim.run(10_000, table.get_async(key)).is_err());
        assert_eq!(waits, [true, is_broad], "write {number}");
        sim.release_all();
        db.flush().unwrap();
    }
}

#[test]
fn no_read_of_a_sync_commit_returns_before_that_is_durable() {
    let (sim, visits) = (simulated(1), Visits::default());
    let world =
        World::simulated(&sim, &visits, &tiny().cache_size(4 << 20).durability(Durability::Sync));
    let World { db, table, index, unique, places, .. } = &world;
    let older = db.snapshot();
    sim.hold(Hold::BeforeEffect, |io| io.is_write());
    assert!(sim.run(10_000, world.batch(&Write::to_every_tree()).commit_async()).is_err());
    assert_eq!(visits.count(points::APPLIED), 1);
    // Overwritten, so that a snapshot from before this has to use the old version.
    let (snapshot, mut tx) = (db.snapshot(), db.begin());
    assert!(sim.run(10_000, table.put_async("a", "later")).is_err());
    let reads = [
        table.get_async("b").map(drop).boxed(),
        snapshot.get_async(table, "a").map(drop).boxed(),
        snapshot.get_async(table, "b").map(drop).boxed(),
        snapshot.range_async(table, ..).into_future().map(drop).boxed(),
        snapshot.rows_async(index, "a").into_future().map(drop).boxed(),
        snapshot.search_async(places, everywhere()).into_future().map(drop).boxed(),
        snapshot.nearest_async(places, point((0, 0))).into_future().map(drop).boxed(),
        tx.insert_async(unique, "a", 9).map(drop).boxed(),
    ];
    for (number, read) in reads.into_iter().enumerate() {
        assert!(sim.run(10_000, read).is_err(), "read {number} did not wait");
    }
    assert_eq!(sim.run(10_000, older.get_async(table, "a")).unwrap().unwrap(), None);
    sim.release_all();
    assert_eq!(
        state_in!(snapshot, world),
        State::default().after(&Write::to_every_tree()).unwrap()
    );
}

#[test]
fn a_closure_that_gives_up_has_learnt_nothing_that_a_crash_could_undo() {
    let sim = simulated(1);
    let World { db, unique, .. } =
        World::simulated(&sim, &Visits::default(), &tiny().durability(Durability::Sync));
    unique.insert("name", 1).unwrap();
    sim.hold(Hold::BeforeEffect, |io| io.is_write());
    assert!(sim.run(10_000, unique.remove_async("name", 1)).is_err());
    let is_free = || {
        db.try_transaction_async(async |tx| {
            tx.insert_async(&unique, "name", 2).await?;
            Err::<(), Box<dyn std::error::Error>>("it is free".into())
        })
    };
    assert!(sim.run(10_000, is_free()).is_err(), "it did not wait");
    sim.release_all();
    assert_eq!(sim.run(1 << 20, is_free()).unwrap().unwrap_err().to_string(), "it is free");
}
