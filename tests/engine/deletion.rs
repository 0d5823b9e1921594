//! Giving up emptied pages, and the races with those who are on their way through them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use futures_util::future::join3;
use rightlink::{Durability, Table};
use rightlink_aio::sim::{Crash, Fault, Hold};
use rightlink_nbtree::points;

use crate::fixture::{
    Model, Visits, assert_holds, assert_same, assert_settles_at, checked, fill, key, noise,
    open_simulated, scratch, simulated, size, tiny,
};
use crate::watched::Watched;

/// Four entries fill a leaf.
const VALUE: usize = 900;

fn remove(table: &Table, model: &mut Model, numbers: std::ops::Range<u32>) {
    let range = key(numbers.start)..key(numbers.end);
    assert_eq!(
        table.delete_range(range.clone()).unwrap(),
        model.extract_if(range, |_, _| true).count() as u64
    );
}

#[test]
fn emptied_pages_go_by_themselves_and_the_fast_root_follows_the_tree_down_and_up() {
    let Watched { visits, db, .. } = Watched::new();
    let table = db.table("t").unwrap();
    for _ in 0..2 {
        let mut model = fill(&table, 0..4000, VALUE);
        assert_holds(&table, &model);
        checked(&db);
        model
            .extract_if(..key(3999), |_, _| true)
            .for_each(|(key, _)| assert!(table.delete(key).unwrap()));
        // The catalog's two, the meta page, and one page on each of three levels.
        assert_settles_at(&db, 6);
        assert_holds(&table, &model);
        checked(&db);
    }
    assert!(visits.count(points::HALF_DEAD_CHAIN) >= 6);
    assert_eq!(
        [points::FAST_ROOT_LOWERED, points::FAST_ROOT_RAISED, points::NEW_ROOT]
            .map(|point| visits.count(point)),
        [4, 2, 2]
    );
}

#[test]
fn whoever_is_about_to_latch_a_page_that_is_deleted_moves_right() {
    for writes in [false, true] {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &tiny().cache_size(8 << 20));
        let table = db.table("t").unwrap();
        let mut model = fill(&table, 0..100, VALUE);
        let (meddler, cleaner) = (table.clone(), db.clone());
        visits.once(points::DESCENDED, move || {
            meddler.delete_range(key(20)..key(60)).unwrap();
            cleaner.vacuum().unwrap();
            // These would take the deleted pages' numbers, if those were free.
            fill(&cleaner.table("other").unwrap(), 0..100, VALUE);
            fill(&meddler, [41], VALUE);
        });
        match writes {
            true => model.append(&mut fill(&table, [40], VALUE)),
            false => assert_eq!(table.get(key(41)).unwrap(), Some(noise(41, VALUE))),
        }
        assert!(visits.count(points::UNLINKED) == 10 && visits.count(points::MOVED_RIGHT) > 0);
        model.retain(|other, _| {
            !(key(20)..key(60)).contains(other)
                || *other == key(41)
                || (writes && *other == key(40))
        });
        assert_holds(&table, &model);
        checked(&db);
    }
}

#[test]
fn a_backward_scan_finds_its_way_when_its_left_neighbour_or_its_own_leaf_is_deleted() {
    for (gone, point) in [(72..80, points::LEFT_SIBLING_GONE), (80..84, points::LEFT_SIBLING_SPLIT)]
    {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &tiny().cache_size(8 << 20));
        let table = db.table("t").unwrap();
        let mut model = fill(&table, 0..100, VALUE);
        let mut scan = table.range(..key(84)).rev();
        assert_same(scan.by_ref().take(4), model.range(key(80)..key(84)).rev());
        let (meddler, cleaner, range) = (table.clone(), db.clone(), key(gone.start)..key(gone.end));
        model.retain(|key, _| !range.contains(key));
        visits.once(points::STEPPING_LEFT, move || {
            meddler.delete_range(range).unwrap();
            cleaner.vacuum().unwrap();
        });
        assert_same(scan, model.range(..key(80)).rev());
        assert!(visits.count(point) > 0);
    }
}

#[test]
fn idle_scans_resume_after_their_pages_have_been_recycled() {
    let Watched { db, .. } = Watched::new();
    let table = db.table("t").unwrap();
    let mut model = fill(&table, 0..400, VALUE);
    let (mut forward, mut backward) = (table.range(key(100)..), table.range(..key(300)).rev());
    assert_eq!((forward.by_ref().take(4).count(), backward.by_ref().take(4).count()), (4, 4));
    remove(&table, &mut model, 50..350);
    db.vacuum().unwrap();
    let size = db.stats().data_file_size;
    fill(&db.table("other").unwrap(), 0..280, VALUE);
    assert_eq!(db.stats().data_file_size, size, "the idle scans hold no page back");
    assert_same(forward, model.range(key(350)..));
    assert_same(backward, model.range(..key(50)).rev());
}

#[test]
fn a_page_is_unlinked_from_a_left_sibling_that_has_just_split() {
    let (directory, visits) = (scratch(), Visits::default());
    let db = visits.open(&directory, &tiny().cache_size(8 << 20));
    // A sweep holds the background off, and then deletes the page on its own thread.
    let index = db.index("i").unwrap();
    let rows =
        |numbers: std::ops::Range<u32>| numbers.map(|number| (key(number), u64::from(number)));
    index.bulk_load(rows(0..1000).map(|(key, row)| ([key, vec![b'5']].concat(), row))).unwrap();
    let splitter = index.clone();
    visits.once(points::UNLINKING, move || {
        rows(0..1000).for_each(|(key, row)| assert!(splitter.insert(key, row + 1000).unwrap()))
    });
    assert_eq!(index.bulk_delete(|_, row| (300..600).contains(&row)).unwrap(), 300);
    assert!(visits.count(points::UNLINKING) > visits.count(points::UNLINKED));
    assert_eq!(index.range(..).rev().count(), 1700);
    checked(&db);
}

#[test]
fn a_deletion_that_a_crash_interrupted_is_legal_and_is_finished_by_vacuum() {
    for (point, half_dead) in
        [(points::HALF_DEAD, 1), (points::HALF_DEAD_CHAIN, 2), (points::MERGED, 1)]
    {
        let Watched { visits, db, sim, .. } = Watched::new();
        let table = db.table("t").unwrap();
        let loaded = fill(&table, 0..2000, VALUE);
        visits.crash_once_logged(point, &db, &sim);
        if point == points::MERGED {
            (0..2000)
                .filter(|number| number % 4 != 0)
                .for_each(|number| assert!(table.delete(key(number)).unwrap()));
        } else {
            let _ = table.delete_range(..key(1500));
        }
        assert!(db.compact().is_err());
        drop((db, table));

        let Watched { db, .. } = Watched::on(sim);
        assert_eq!(checked(&db).half_dead_pages, half_dead, "{point:?}");
        let table = db.table("t").unwrap();
        let mut model: Model =
            loaded.into_iter().filter(|(key, _)| table.get(key).unwrap().is_some()).collect();
        model.append(&mut fill(&table, (0..2000).step_by(50), VALUE));
        assert_holds(&table, &model);
        db.vacuum().unwrap();
        assert_eq!(checked(&db).half_dead_pages, 0);
        assert_holds(&table, &model);
    }
}

#[test]
fn nobody_misses_a_key_before_the_delete_that_took_its_page_is_durable() {
    let sim = simulated(1);
    let db = open_simulated(&sim, &tiny().cache_size(8 << 20).durability(Durability::Sync));
    let table = db.table("t").unwrap();
    fill(&table, 0..40, VALUE);
    let pages = db.stats().pages;
    sim.hold(Hold::BeforeEffect, |io| io.is_write());
    assert!(sim.run(100_000, table.delete_range_async(key(8)..key(12))).is_err());
    assert_eq!(db.stats().pages, pages - 1, "the emptied leaf has been deleted");
    assert!(
        sim.run(100_000, table.get_async(key(9))).is_err(),
        "the page that has the key's place now is old"
    );
    sim.release_all();
    assert_eq!(table.get(key(9)).unwrap(), None);
}

#[test]
fn queues_level_off_with_no_manual_step() {
    for queues in [1, 100] {
        let (directory, operations) = (scratch(), size(60_000u32, 10_000_000));
        let db = tiny()
            .cache_size(8 << 20)
            .log_limit(size(1 << 20, 64 << 20))
            .open(directory.path())
            .unwrap();
        let table = db.table("queues").unwrap();
        let prefix = |number: u32| [(number % queues) as u8];
        let entry = |number: u32| [&prefix(number)[..], &number.to_be_bytes()].concat();
        let mut marks = Vec::new();
        for number in 0..operations + 1000 {
            table.put(entry(number), [0; 100]).unwrap();
            if let Some(oldest) = number.checked_sub(1000) {
                let (first, _) = table.prefix(prefix(oldest)).next().unwrap().unwrap();
                assert!(first == entry(oldest) && table.delete(first).unwrap());
            }
            if number % (operations / 4) == 0 {
                marks.push(db.stats());
            }
        }
        // Pages latched stand for a pop's latency: it walks over whatever empty leaves are left.
        let latches = |quarter: usize| {
            (marks[quarter + 1].cache_hits - marks[quarter].cache_hits) as f64
                / f64::from(operations / 4)
        };
        println!(
            "{queues} queues: {:.1} then {:.1} latches a round, {} then {} bytes",
            latches(0),
            latches(3),
            marks[1].data_file_size,
            marks[4].data_file_size
        );
        assert!(latches(3) < 10.0 && marks[4].data_file_size < 4 << 20, "{marks:#?}");
        checked(&db);
    }
}

#[test]
fn a_range_goes_from_its_low_end_while_writers_work_on_both_sides() {
    let third = size(3000u32, 1_000_000);
    for kill_after in [None, Some(2), Some(8)] {
        let Watched { db, disk, sim, .. } = Watched::new();
        let table = db.table("t").unwrap();
        table.bulk_load((0..3 * third).map(|number| (key(number), [0; 100]))).unwrap();
        db.checkpoint().unwrap();
        let full = db.stats();
        kill_after.into_iter().for_each(|io| sim.crash_at(io, Crash::Kill));
        let overwrite = async |first: u32| {
            for number in (first..first + third).step_by(7) {
                table.put_async(key(number), [1; 100]).await?;
                if number % 50 == 0 {
                    db.flush_async().await?;
                }
            }
            Ok::<_, rightlink::Error>(())
        };
        let (removed, ..) = disk.block_on(join3(
            table.delete_range_async(key(third)..key(2 * third)),
            overwrite(0),
            overwrite(2 * third),
        ));
        assert_eq!(sim.has_struck(), kill_after.is_some());
        assert!(kill_after.is_some() || removed.unwrap() == u64::from(third));
        drop((db, table));

        let Watched { db, .. } = Watched::on(sim);
        let table = db.table("t").unwrap();
        let left = table.range(key(third)..key(2 * third)).count() as u32;
        let expected = (0..third).chain(2 * third - left..3 * third);
        assert!(table.range(..).map(|entry| entry.unwrap().0).eq(expected.map(key)));
        table.delete_range(key(third)..key(2 * third)).unwrap();
        db.vacuum().unwrap();
        fill(&table, 3 * third..4 * third - third / 10, 100);
        assert!(
            checked(&db).pages <= full.pages
                && db.stats().data_file_size <= full.data_file_size * 5 / 4
        );
    }
}

/// Long enough for overflow pages, and for long separators within a range.
fn long_key(range: u8, number: u16) -> Vec<u8> {
    [&[range][..], &[b'k'; 600], &number.to_be_bytes()].concat()
}

#[test]
fn markers_are_seen_once_while_the_ranges_around_them_are_emptied_and_refilled() {
    let directory = scratch();
    let db = tiny().cache_size(2 << 20).open(directory.path()).unwrap();
    let table = db.table("t").unwrap();
    let markers: BTreeSet<_> = (0..8).map(|range| long_key(range, 0)).collect();
    markers.iter().for_each(|key| table.put(key, "marker").unwrap());
    let done = AtomicBool::new(false);
    let scan = |backward: bool| {
        let mut keys: Vec<_> = if backward {
            table.range(..).rev().collect()
        } else {
            Vec::from_iter(table.range(..))
        }
        .into_iter()
        .map(|entry| entry.unwrap().0)
        .collect();
        keys.is_sorted_by(|a, b| if backward { a > b } else { a < b })
            .then(|| keys.retain(|key| markers.contains(key)))
            .expect("strict order");
        assert_eq!(keys.len(), markers.len());
    };
    let churn = |range: u8| {
        for round in 0..size(4, 200) {
            (1..150).for_each(|number| table.put(long_key(range, number), [0; 700]).unwrap());
            match round % 2 {
                0 => assert_eq!(
                    table.delete_range(long_key(range, 1)..long_key(range, 150)).unwrap(),
                    149
                ),
                _ => (1..150)
                    .rev()
                    .for_each(|number| assert!(table.delete(long_key(range, number)).unwrap())),
            }
        }
    };
    let chores: [&(dyn Fn() + Sync); 3] =
        [&|| scan(false), &|| scan(true), &|| db.compact().unwrap()];
    thread::scope(|scope| {
        let done = &done;
        for chore in chores {
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    chore()
                }
            });
        }
        let writers: Vec<_> = (0..8).map(|range| scope.spawn(move || churn(range))).collect();
        let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, Relaxed);
        outcomes.into_iter().for_each(Result::unwrap);
    });
    db.compact().unwrap();
    let report = checked(&db);
    assert!(report.entries == 8 && report.half_dead_pages == 0 && report.pages < 40, "{report:?}");
}

#[test]
fn splits_and_deletions_that_read_errors_interrupt_heal() {
    let (sim, mut rng) = (simulated(1), fastrand::Rng::with_seed(1));
    let visits = Visits::default();
    let db = visits.open_simulated(&sim, &tiny());
    let table = db.table("t").unwrap();
    let mut faults = rng.fork();
    sim.set_faults(move |io| (io.is_read() && faults.u8(..12) == 0).then_some(Fault::Eio));
    let (mut model, mut failures) = (Model::new(), 0);
    for round in 0..6000 {
        let key = long_key(rng.u8(..20), rng.u16(..40));
        let outcome = match round / 1500 % 2 {
            0 => table.put(&key, [0; 700]).map(|()| model.insert(key, vec![0; 700])),
            _ => table.delete(&key).map(|_| model.remove(&key)),
        };
        failures += u32::from(outcome.is_err());
    }
    sim.clear_faults();
    assert!(failures > 100 && visits.count(points::INCOMPLETE_SPLIT) > 0);
    checked(&db);
    assert_holds(&table, &model);
    db.vacuum().unwrap();
    let report = checked(&db);
    assert_eq!((report.incomplete_splits, report.half_dead_pages), (0, 0));
}
