//! Crashes, read errors and a full disk, on the simulated disk.

use std::collections::BTreeSet;

use fastrand::Rng;
use rightlink::gist::Rect;
use rightlink::{Db, Durability, Error, Gist};
use rightlink_aio::sim::{Crash, Fault, Hold, Loss, SimDisk};
use rightlink_gist::points::*;

use crate::bulky::{ALL, Bulky, HEAVY, assert_holds, fill, key};
use crate::fixture::{Probe, check, roomy, rows, tiny};
use crate::interleavings::prepare_multi_way_split;
use crate::oracle::assert_agrees;
use crate::plane::random_rects;

fn open(probe: &Probe, sim: &SimDisk) -> (Db, Gist<Bulky>) {
    let db = probe.open_simulated(sim, &tiny().log_limit(0));
    let gist = db.gist("it").unwrap();
    (db, gist)
}

fn padding(row: u64) -> usize {
    if row.is_multiple_of(11) { HEAVY } else { 30 }
}

#[test]
fn a_crash_at_each_stage_of_a_multi_way_split_loses_nothing() {
    for stage in 0..3 {
        let (sim, probe) = (SimDisk::new(stage), Probe::default());
        let (db, gist) = open(&probe, &sim);
        let model: Vec<_> = prepare_multi_way_split(&gist).into_iter().chain([1]).collect();
        probe.interrupt(MULTI_WAY_SPLIT, || fill(&gist, [1], HEAVY));
        (0..stage).for_each(|_| probe.interrupt(HALF_POSTED, || fill(&gist, [2], 0)));
        db.flush().unwrap();
        sim.power_cut();
        drop((db, gist));

        let (db, gist) = open(&probe, &sim);
        assert_eq!(check(&db).incomplete_splits, 1);
        assert_holds(&gist, model.clone());
        fill(&gist, [2], 0);
        assert_eq!(check(&db).incomplete_splits, 0);
        assert_holds(&gist, model.into_iter().chain([2]));
    }
}

#[test]
fn after_any_crash_the_gist_is_as_some_prefix_of_the_writes_left_it() {
    let probe = Probe::default();
    for seed in 0..12 {
        let (sim, mut rng) = (SimDisk::new(seed), Rng::with_seed(seed));
        let mut model = BTreeSet::new();
        for _ in 0..8 {
            let (db, gist) = open(&probe, &sim);
            sim.crash_at(rng.u64(1..500), if rng.bool() { Crash::PowerCut } else { Crash::Kill });
            // Each row that has been toggled since the last flush.
            let (mut durable, mut toggled) = (model.clone(), Vec::new());
            let mut work = || -> rightlink::Result<()> {
                let (region, shrinking) = (rng.u64(..4) * 500, rng.u8(..3) == 0);
                for _ in 0..rng.u32(..300) {
                    let row = region + rng.u64(..500);
                    if model.remove(&row) {
                        toggled.push(row);
                        assert!(gist.remove(&key(row, padding(row)), row)?);
                    } else if !shrinking {
                        toggled.push(row);
                        model.insert(row);
                        gist.insert(&key(row, padding(row)), row)?;
                    }
                }
                if rng.bool() { gist.vacuum() } else { gist.compact() }?;
                db.flush().map(|()| (durable, toggled) = (model.clone(), Vec::new()))
            };
            while work().is_ok() {}
            assert!(sim.has_struck());
            drop((db, gist));

            let (db, gist) = open(&probe, &sim);
            check(&db);
            model = rows(gist.search(ALL)).into_iter().collect();
            let mut toggled = toggled.into_iter();
            while durable != model {
                let row = toggled.next().expect("the rows are those of no moment");
                let _ = durable.remove(&row) || durable.insert(row);
            }
            assert_holds(&gist, durable);
        }
    }
    let reached = [MULTI_WAY_SPLIT, HALF_POSTED, INNER_SPLIT, MERGED];
    assert!(reached.iter().all(|point| probe.count(*point) > 0));
}

#[test]
fn a_crash_leaves_a_bulk_load_whole_or_absent_and_leaks_no_page() {
    let (model, probe) = (random_rects(1, 6000), Probe::default());
    let mut outcomes = BTreeSet::new();
    for nth in (1..).step_by(3) {
        let sim = SimDisk::new(nth);
        let db = probe.open_simulated(&sim, &tiny().durability(Durability::Sync));
        let gist = db.gist::<Rect>("it").unwrap();
        sim.crash_at(nth, Crash::PowerCut);
        let loaded = gist.bulk_load(model.iter().copied()).is_ok();
        sim.disarm();
        sim.power_cut();
        drop((db, gist));

        let db = probe.open_simulated(&sim, &tiny());
        let report = check(&db);
        assert!(report.entries == 6000 || (report.entries == 0 && !loaded));
        assert!(report.entries > 0 || report.pages - report.unlinked_pages == 3);
        assert_agrees(&db.gist("it").unwrap(), &model[..report.entries as usize], 1);
        outcomes.insert(report.entries);
        if loaded {
            break;
        }
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn pages_held_for_a_search_are_freed_after_a_crash() {
    let (sim, probe) = (SimDisk::new(1), Probe::default());
    let (db, gist) = open(&probe, &sim);
    fill(&gist, 0..500, 300);
    let search = gist.search(ALL);
    gist.bulk_delete(|_, _| true).unwrap();
    gist.compact().unwrap();
    assert!(check(&db).unlinked_pages > 50);
    db.flush().unwrap();
    sim.power_cut();
    drop((db, gist, search));

    let (db, _) = open(&probe, &sim);
    assert!((0..100_000).any(|_| sim.step() && db.stats().pages == 3));
}

#[test]
fn an_insert_that_meets_a_read_error_happens_exactly_if_it_says_so() {
    let (sim, probe, mut rng) = (SimDisk::new(1), Probe::default(), Rng::with_seed(1));
    let (db, gist) = open(&probe, &sim);
    let mut order: Vec<u64> = (0..4000).collect();
    rng.shuffle(&mut order);
    sim.set_faults(move |io| (io.is_read() && rng.u8(..8) == 0).then_some(Fault::Eio));
    order.retain(|row| match gist.insert(&key(*row, padding(*row)), *row) {
        Ok(()) => true,
        Err(Error::Io { .. }) => false,
        Err(other) => panic!("{other}"),
    });
    sim.clear_faults();
    assert!(order.len() < 3900);
    check(&db);
    assert_holds(&gist, order);
}

#[test]
fn a_full_disk_refuses_inserts_and_lets_removals_make_room() {
    let (sim, probe) = (SimDisk::new(1), Probe::default());
    let (db, gist) = open(&probe, &sim);
    sim.set_capacity(2 << 20);
    let refused = (0..).find_map(|row| Some((row, gist.insert(&key(row, 300), row).err()?)));
    let Some((count, Error::NoSpace)) = refused else { panic!("{refused:?}") };
    check(&db);
    assert_holds(&gist, 0..count);

    // Few leaves are emptied, so the room has to come from merging the rest.
    let survives = |row: &u64| row.is_multiple_of(5) && *row >= 30;
    gist.bulk_delete(|_, row| !survives(&row)).unwrap();
    gist.compact().unwrap();
    fill(&gist, count..count + count / 2, 300);
    check(&db);
    assert_holds(&gist, (0..count).filter(survives).chain(count..count + count / 2));
}

#[test]
fn no_search_shows_a_sync_write_before_it_is_durable() {
    use futures_util::StreamExt;
    let (sim, probe) = (SimDisk::new(1), Probe::default());
    let db = probe.open_simulated(&sim, &roomy().durability(Durability::Sync));
    let gist = db.gist::<Bulky>("it").unwrap();
    fill(&gist, [1], 0);
    sim.hold(Hold::BeforeEffect, |io| io.is_write());
    assert!(sim.run(1000, gist.insert_async(&key(2, 0), 2)).is_err());
    assert!(sim.run(1000, gist.remove_async(&key(1, 0), 1)).is_err());
    assert!(sim.run(1000, gist.search_async(2..=2).next()).is_err());
    assert!(sim.run(1000, gist.search_async(1..=1).next()).is_err());
    assert!(sim.run(1000, gist.nearest_async(0).next()).is_err());
    assert!(sim.run(1000, gist.remove_async(&key(1, 0), 1)).is_err());
    sim.power_cut_with(Loss::Everything);
    sim.release_all();
    drop((db, gist));
    assert_holds(&open(&probe, &sim).1, [1]);
}
