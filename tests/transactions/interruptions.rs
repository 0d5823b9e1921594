//! Commits that a crash, a failure or a dropped future interrupts.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::FutureExt;
use rightlink::salvage::Salvage;
use rightlink::{Durability, Error, KeyOrder, points};
use rightlink_aio::sim::{Crash, Fault, Loss, SimDisk};
use rightlink_aio::{Access, Point};
use rightlink_bufmgr::DATA_FILE;

use crate::fixture::{
    Folded, Visits, assert_holds, checked, fill, key, noise, open_on, open_simulated, scratch,
    simulated, tiny,
};
use crate::paused::Paused;
use crate::world::{State, World, Write, state_in};

/// The disk as a power cut would leave it, once a commit to every tree has got to `point`.
fn cut_at(point: Point, changes_applied: usize) -> SimDisk {
    let (sim, visits) = (simulated(1), Visits::default());
    let world = World::simulated(&sim, &visits, &tiny().cache_size(4 << 20));
    let (sender, receiver) = std::sync::mpsc::channel();
    let (db, disk) = (world.db.clone(), sim.clone());
    let cut = move || {
        // The intent has to outlast the log that it was written in.
        db.checkpoint().unwrap();
        sender.send(disk.fork()).unwrap();
    };
    fn after(visits: Visits, point: Point, more: usize, hook: Box<dyn FnOnce() + Send>) {
        visits.clone().once(point, move || {
            if more == 0 { hook() } else { after(visits, point, more - 1, hook) }
        });
    }
    after(visits, point, changes_applied.saturating_sub(1), Box::new(cut));
    world.batch(&Write::to_every_tree()).commit().unwrap();
    let cut = receiver.recv().unwrap();
    cut.power_cut_with(Loss::Everything);
    cut
}

fn committed() -> State {
    State::default().after(&Write::to_every_tree()).unwrap()
}

#[test]
fn a_crash_at_any_stage_of_a_commit_leaves_all_of_it_or_none_even_for_a_read_only_opener() {
    let stages = [(points::VALIDATED, 0), (points::INTENT_STORED, 0), (points::APPLIED, 0)];
    for (point, count) in
        stages.into_iter().chain((1..=10).map(|count| (points::CHANGE_APPLIED, count)))
    {
        let (sim, visits) = (cut_at(point, count), Visits::default());
        let expected = if point == points::VALIDATED { State::default() } else { committed() };
        let reader = World::of(open_on(sim.attach(Access::ReadOnly).unwrap(), &tiny()).unwrap());
        assert_eq!(
            [reader.state(), state_in!(reader.db.snapshot(), reader)],
            [expected.clone(), expected.clone()]
        );
        checked(&reader.db);
        drop(reader);
        let world = World::simulated(&sim, &visits, &tiny());
        assert_eq!(world.state(), expected, "{point:?} {count}");
        assert_eq!(visits.count(points::ROLLING_FORWARD) > 0, point != points::VALIDATED);
        checked(&world.db);
    }
}

#[test]
fn rolling_forward_survives_a_crash_at_each_of_its_own_requests() {
    let crashed = cut_at(points::CHANGE_APPLIED, 3);
    for nth in 1.. {
        let sim = crashed.fork();
        sim.crash_at(nth, Crash::PowerCut);
        let opened = sim
            .attach(Access::ReadWrite)
            .map_err(Error::from)
            .and_then(|disk| open_on(disk, &tiny()));
        drop(opened.and_then(|db| db.table_ordered_by("folded", Folded)?.len().and(db.close())));
        if !sim.has_struck() {
            return assert!(nth > 10);
        }
        let world = World::of(open_simulated(&sim, &tiny()));
        assert_eq!(world.state(), committed(), "request {nth}");
        checked(&world.db);
    }
}

#[test]
fn a_tree_whose_code_is_missing_keeps_its_part_through_checkpoints_and_holds_up_no_other() {
    let sim = cut_at(points::PUBLISHED, 0);
    let mut expected = committed();
    for round in 0..3 {
        let db = open_simulated(&sim, &tiny());
        let table = db.table("table").unwrap();
        assert!(table.get("b").unwrap().as_ref() == expected.table.get(&b"b"[..]));
        // Rolling forward again would undo this.
        table.put("b", [round]).unwrap();
        expected.table.insert("b".into(), vec![round]);
        db.checkpoint().and(db.compact()).unwrap();
        checked(&db);
        if round == 1 {
            sim.power_cut();
        }
    }
    let world = World::of(open_simulated(&sim, &tiny()));
    assert_eq!(world.state(), expected);
    assert!(world.folded.delete("a").unwrap());
    drop(world);
    let visits = Visits::default();
    assert_eq!(World::simulated(&sim, &visits, &tiny()).folded.len().unwrap(), 1);
    assert_eq!(visits.count(points::ROLLING_FORWARD), 0);
}

#[test]
fn an_unapplied_part_goes_with_its_tree_and_not_into_one_that_takes_its_place() {
    let sim = cut_at(points::PUBLISHED, 0);
    let db = open_simulated(&sim, &tiny());
    assert!(db.drop_table("folded").unwrap());
    db.vacuum().unwrap();
    assert_eq!(db.table_ordered_by("folded", Folded).unwrap().len().unwrap(), 0);
    db.close().unwrap();
    assert_eq!(
        World::of(open_simulated(&sim, &tiny())).state(),
        State { folded: Default::default(), ..committed() }
    );
}

#[test]
fn salvage_does_not_call_its_count_exact_when_an_intent_may_be_among_the_losses() {
    let sim = cut_at(points::CHANGE_APPLIED, 1);
    let is_exact_without = |needle: Option<&[u8]>| {
        let directory = scratch();
        for name in sim.list() {
            let mut bytes = sim.read(&name).unwrap();
            if let Some(needle) = needle.filter(|_| name == DATA_FILE) {
                let places = bytes.windows(needle.len()).enumerate();
                let places = Vec::from_iter(places.filter(|it| it.1 == needle).map(|it| it.0));
                places.into_iter().for_each(|at| bytes[at] ^= 1);
            }
            fs::write(directory.path().join(name), bytes).unwrap();
        }
        let salvage = Salvage::open(directory.path()).unwrap();
        assert_eq!(salvage.damage.is_empty(), needle.is_none());
        salvage.is_count_exact
    };
    assert!(is_exact_without(None));
    // A value that only the intent has yet, and then the leaf that holds the intent and the names.
    assert!(!is_exact_without(Some(&noise(1, 5000)[..16])));
    assert!(!is_exact_without(Some(b"unique")));
}

#[test]
fn a_later_write_waits_until_the_intent_that_would_undo_it_has_gone() {
    let (world, visits, directory) = World::watched();
    let (batch, table) = (world.batch(&Write::to_every_tree()), world.table.clone());
    let commit = Paused::at(&visits, points::APPLIED, || batch.commit());
    let put = Paused::at(&visits, points::WAITING, move || table.put("a", "later"));
    commit.finish().and(put.finish()).unwrap();
    drop(world);
    let table = tiny().open(directory.path()).unwrap().table("table").unwrap();
    assert_eq!(table.get("a").unwrap().unwrap(), b"later");
}

#[test]
fn a_commit_whose_future_is_dropped_or_left_unpolled_is_finished_by_the_engine() {
    let (sim, visits) = (simulated(1), Visits::default());
    let World { db, table, .. } = World::simulated(&sim, &visits, &tiny());
    let mut model = fill(&table, 0..2000, 200);
    let mut unpolled = Vec::new();
    for round in 0..20 {
        let mut batch = db.batch();
        for number in (round..2000).step_by(50) {
            batch.put(&table, key(number), noise(round.into(), 300));
            model.insert(key(number), noise(round.into(), 300));
        }
        let mut commit = Box::pin(batch.commit_async());
        assert!(commit.as_mut().now_or_never().is_none());
        unpolled.extend((round % 2 == 0).then_some(commit));
        model.append(&mut fill(&table, [round + 1000], 10));
    }
    assert_holds(&table, &model);
}

#[test]
fn a_commit_that_meets_a_read_error_stays_whole_and_is_applied_when_that_passes() {
    let (sim, visits) = (simulated(1), Visits::default());
    let World { db, table, .. } = World::simulated(&sim, &visits, &tiny());
    let mut model = fill(&table, 0..2000, 200);
    let (older, then, mut batch) = (db.snapshot(), model.clone(), db.batch());
    for number in (0..2000).step_by(100) {
        batch.delete(&table, key(number));
        model.remove(&key(number));
    }
    let disk = sim.clone();
    visits
        .once(points::PUBLISHED, move || disk.set_faults(|io| io.is_read().then_some(Fault::Eio)));
    batch.commit().unwrap();
    assert_eq!(visits.count(points::STUCK), 1);
    assert_eq!(table.get(key(100)).unwrap(), None);
    assert!(matches!(table.put(key(100), "refused"), Err(Error::Io { .. })));
    sim.clear_faults();
    model.append(&mut fill(&table, [100], 10));
    assert_holds(&table, &model);
    crate::fixture::assert_same(older.range(&table, ..), then.iter());
    checked(&db);
}

#[test]
fn on_a_full_disk_each_commit_is_whole_or_refused_and_deletes_make_room() {
    for room in [0, 100_000, 300_000] {
        let (sim, visits) = (simulated(room), Visits::default());
        let options = tiny().durability(Durability::Sync);
        let World { db, table, .. } = World::simulated(&sim, &visits, &options);
        let mut model = fill(&table, 100_000..100_400, 900);
        sim.set_capacity(sim.used() + room);
        let mut commit = |round: u32| {
            let (mut batch, entries) =
                (db.batch(), (round * 3..round * 3 + 3).map(|number| (key(number), noise(1, 250))));
            entries.clone().for_each(|(key, value)| batch.put(&table, key, value));
            batch.commit().map(|()| model.extend(entries))
        };
        let refused = (0..).find_map(|round| commit(round).err()).unwrap();
        assert!(matches!(refused, Error::NoSpace), "{refused}");
        assert!(visits.count(points::STUCK) > 0);
        assert_holds(&table, &model);
        let crashed = sim.fork();
        crashed.power_cut();
        assert_holds(&open_simulated(&crashed, &options).table("table").unwrap(), &model);

        assert_eq!(table.delete_range(key(100_000)..).unwrap(), 400);
        model.split_off(&key(100_000));
        db.vacuum().unwrap();
        db.transaction(|tx| tx.put(&table, key(0), "").and(tx.put(&table, key(1), ""))).unwrap();
        model.extend([(key(0), Vec::new()), (key(1), Vec::new())]);
        assert_holds(&table, &model);
        checked(&db);
    }
}

struct Touchy(Arc<AtomicBool>);

impl KeyOrder for Touchy {
    fn name(&self) -> &str {
        "touchy"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> std::cmp::Ordering {
        assert!(!self.0.load(Relaxed), "in a comparator");
        a.cmp(b)
    }
}

#[test]
fn a_panic_while_a_commit_is_applied_reaches_the_caller_and_leaves_the_commit_whole() {
    let (World { db, .. }, visits, _directory) = World::watched();
    let panics = Arc::new(AtomicBool::new(false));
    let (table, mut batch) =
        (db.table_ordered_by("touchy", Touchy(Arc::clone(&panics))).unwrap(), db.batch());
    ["a", "b", "c"].iter().for_each(|key| batch.put(&table, key, ""));
    let trigger = Arc::clone(&panics);
    visits.once(points::CHANGE_APPLIED, move || trigger.store(true, Relaxed));
    assert!(catch_unwind(AssertUnwindSafe(|| batch.commit())).is_err());
    panics.store(false, Relaxed);
    assert_eq!((table.range(..).count(), table.len().unwrap()), (3, 3));
    assert!(table.delete("c").unwrap());
    checked(&db);
}

#[test]
fn a_comparator_that_panics_again_as_a_snapshot_is_dropped_does_no_harm() {
    let (World { db, .. }, _, _directory) = World::watched();
    let panics = Arc::new(AtomicBool::new(false));
    let (table, tx) =
        (db.table_ordered_by("touchy", Touchy(Arc::clone(&panics))).unwrap(), db.begin());
    table.put("a", "").and(table.put("b", "")).unwrap();
    panics.store(true, Relaxed);
    assert!(catch_unwind(AssertUnwindSafe(|| { tx }.get(&table, "a"))).is_err());
    assert_eq!((db.stats().snapshots, db.stats().snapshot_memory_used), (0, 0));
}

#[test]
fn a_length_has_nothing_of_a_commit_that_gets_stuck_while_it_waits_for_another() {
    let (World { db, .. }, visits, _directory) = World::watched();
    let panics = Arc::new(AtomicBool::new(false));
    let table = db.table_ordered_by("touchy", Touchy(Arc::clone(&panics))).unwrap();
    let [first, second] = [["a", "b"], ["c", "d"]].map(|keys| {
        let mut batch = db.batch();
        keys.iter().for_each(|key| batch.put(&table, key, ""));
        batch
    });
    let first = Paused::at(&visits, points::APPLIED, || first.commit());
    let mut len = Box::pin(table.len_async());
    assert!(len.as_mut().now_or_never().is_none());
    let trigger = Arc::clone(&panics);
    visits.once(points::CHANGE_APPLIED, move || trigger.store(true, Relaxed));
    assert!(catch_unwind(AssertUnwindSafe(|| second.commit())).is_err());
    first.finish().unwrap();
    assert_eq!(len.now_or_never().unwrap().unwrap(), 2);
}

#[test]
fn closing_ends_the_wait_for_a_claim() {
    let (World { db, table, .. }, visits, _directory) = World::watched();
    let mut attempts = 0;
    let outcome = db.transaction(|tx| {
        attempts += 1;
        tx.get(&table, "key").and(tx.put(&table, "key", ""))?;
        // The first attempt's write finds no claim. By the fourth, the claim lasts long enough.
        if attempts == 4 {
            let db = db.clone();
            visits.once(points::WAITING, move || db.close().unwrap());
        }
        table.put("key", "outside")
    });
    assert!(matches!(outcome, Err(Error::Closed)));
}

#[test]
fn a_commit_that_closing_interrupts_is_whole_on_reopening() {
    let (world, visits, directory) = World::watched();
    let batch = world.batch(&Write::to_every_tree());
    let commit = Paused::at(&visits, points::CHANGE_APPLIED, || batch.commit());
    world.db.clone().close().unwrap();
    assert!(matches!(commit.finish(), Err(Error::Closed)));
    assert_eq!(World::of(tiny().open(directory.path()).unwrap()).state(), committed());
}
