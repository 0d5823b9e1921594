//! Races in the tree, each forced by running one operation in the middle of another.

use std::sync::Arc;

use parking_lot::Mutex;
use rightlink::{Db, Table};
use rightlink_aio::Point;
use rightlink_nbtree::points;
use tempfile::TempDir;

use crate::fixture::{
    Model, Visits, assert_holds, assert_same, fill, key, noise, scratch, simulated,
};
use crate::watched::roomy;

/// Four entries fill a leaf.
const VALUE: usize = 900;

struct Race {
    visits: Visits,
    db: Db,
    table: Table,
    model: Arc<Mutex<Model>>,
    _directory: TempDir,
}

impl Race {
    fn with(numbers: impl IntoIterator<Item = u32>) -> Self {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &roomy());
        let table = db.table("t").unwrap();
        let model = Arc::new(Mutex::new(fill(&table, numbers, VALUE)));
        Self { visits, db, table, model, _directory: directory }
    }

    fn put(&self, numbers: impl IntoIterator<Item = u32>) {
        let mut added = fill(&self.table, numbers, VALUE);
        self.model.lock().append(&mut added);
    }

    fn put_at(&self, point: Point, numbers: impl IntoIterator<Item = u32> + Send + 'static) {
        let (table, model) = (self.table.clone(), Arc::clone(&self.model));
        self.visits.once(point, move || model.lock().append(&mut fill(&table, numbers, VALUE)));
    }

    /// Fails unless `run` reaches `point` and leaves the table right.
    #[track_caller]
    fn reaches(&self, point: Point, run: impl FnOnce()) {
        let before = self.visits.count(point);
        run();
        assert!(self.visits.count(point) > before, "{point:?} was not reached");
        let model = self.model.lock();
        assert_holds(&self.table, &model);
        assert!(
            model.iter().all(|(key, value)| self.table.get(key).unwrap().as_ref() == Some(value))
        );
    }
}

fn thousands(count: u32) -> impl Iterator<Item = u32> {
    (0..count).map(|number| number * 1000)
}

#[test]
fn a_reader_and_a_writer_move_right_when_their_leaf_splits_before_they_latch_it() {
    let race = Race::with(thousands(12));
    race.put_at(points::DESCENDED, 1..20);
    race.reaches(points::MOVED_RIGHT, || {
        assert_eq!(race.table.get(key(2000)).unwrap(), Some(noise(2000, VALUE)))
    });
    // So many splits that it starts again from the root.
    race.put_at(points::DESCENDED, 4001..4900);
    race.reaches(points::MOVED_RIGHT, || race.put([5001]));
}

#[test]
fn a_split_is_readable_at_once_and_is_posted_once_by_whoever_comes_first() {
    let race = Race::with(thousands(12));
    let (table, model) = (race.table.clone(), race.model.lock().clone());
    let shared = Arc::clone(&race.model);
    race.visits.once(points::LEAF_SPLIT, move || {
        assert_holds(&table, &model);
        assert!(table.get(key(3000)).unwrap().is_some());
        shared.lock().append(&mut fill(&table, [2500], VALUE));
    });
    race.reaches(points::ALREADY_POSTED, || race.put([1]));
    assert_eq!(race.visits.count(points::INCOMPLETE_SPLIT), 1);
}

#[test]
fn a_parent_that_has_split_is_found_by_moving_right() {
    let race = Race::with(thousands(400));
    // Splits the parent many times, all to the left of the leaf whose downlink is pending.
    race.put_at(
        points::LEAF_SPLIT,
        (0..3000).map(|number| number * 7 + 1).filter(|number| number % 1000 != 0),
    );
    race.reaches(points::PARENT_MOVED, || race.put([390_001]));
}

#[test]
fn a_parent_on_a_level_that_the_descent_never_saw_is_found_from_the_root() {
    let race = Race::with(thousands(4));
    // The root is a leaf when the descent reads it, and a full leaf among several when it is latched.
    race.put_at(points::DESCENDED, [4000, 5000]);
    race.reaches(points::PARENT_ABOVE_PATH, || race.put([1]));
}

#[test]
fn a_split_that_a_crash_interrupted_is_finished_by_the_next_writer() {
    for (point, loaded) in
        [(points::LEAF_SPLIT, 4), (points::LEAF_SPLIT, 40), (points::INNER_SPLIT, 40)]
    {
        let (sim, visits) = (simulated(1), Visits::default());
        let open = || visits.open_simulated(&sim, &roomy());
        let db = open();
        let table = db.table("t").unwrap();
        let mut model = fill(&table, 0..loaded, VALUE);
        visits.crash_once_logged(point, &db, &sim);
        let mut next = loaded;
        while visits.count(point)
            == u64::from(point == points::LEAF_SPLIT) * u64::from(loaded / 4 - 1)
        {
            model.extend((next > loaded).then(|| (key(next - 1), noise((next - 1).into(), VALUE))));
            let _ = table.put(key(next), noise(next.into(), VALUE));
            next += 1;
        }
        drop((db, table));

        let table = open().table("t").unwrap();
        assert_holds(&table, &model);
        assert_eq!(visits.count(points::INCOMPLETE_SPLIT), 0);
        model.append(&mut fill(&table, next..next + 20, VALUE));
        assert!(visits.count(points::INCOMPLETE_SPLIT) > 0);
        let hops = visits.count(points::MOVED_RIGHT);
        assert!(model.keys().all(|key| table.get(key).unwrap().is_some()));
        assert_eq!(visits.count(points::MOVED_RIGHT), hops, "every leaf has its downlink again");
    }
}

#[test]
fn scans_neither_skip_nor_repeat_when_the_leaves_around_them_split() {
    for splitters in [1..5, 1..200] {
        let race = Race::with(thousands(20));
        let before = race.model.lock().clone();
        let (mut forward, mut backward) = (race.table.range(..), race.table.range(..).rev());
        let mut seen =
            [Vec::from_iter(forward.by_ref().take(6)), Vec::from_iter(backward.by_ref().take(6))];
        race.reaches(points::LEFT_SIBLING_SPLIT, || {
            thousands(20).for_each(|base| race.put(splitters.clone().map(|number| base + number)));
            seen[0].extend(forward);
            seen[1].extend(backward);
        });
        seen[1].reverse();
        for entries in
            seen.map(|entries| entries.into_iter().map(Result::unwrap).collect::<Vec<_>>())
        {
            assert!(entries.is_sorted_by(|a, b| a.0 < b.0));
            assert_same(
                entries.into_iter().filter(|(key, _)| before.contains_key(key)).map(Ok),
                before.iter(),
            );
        }
    }
}

#[test]
fn a_long_value_stays_whole_for_its_reader_while_it_is_overwritten() {
    let race = Race::with([]);
    race.table.put("long", noise(0, 50_000)).unwrap();
    let (db, table) = (race.db.clone(), race.table.clone());
    race.visits.once(points::READING_OVERFLOW, move || {
        for seed in 1..5 {
            table.put("long", noise(seed, 50_000)).unwrap();
            // This frees whatever has drained, for the next value to use.
            db.checkpoint().unwrap();
        }
    });
    assert!(race.table.get("long").unwrap() == Some(noise(0, 50_000)));
    let held = race.db.stats().pages;
    race.db.checkpoint().unwrap();
    assert_eq!(held - race.db.stats().pages, 4 * 13);
}

#[test]
fn a_swap_fails_if_the_long_value_that_it_compared_has_been_replaced() {
    let race = Race::with([]);
    race.table.put("long", noise(0, 9000)).unwrap();
    let table = race.table.clone();
    race.visits.once(points::READING_OVERFLOW, move || table.put("long", noise(1, 9000)).unwrap());
    let swapped = race.table.compare_and_swap("long", Some(&noise(0, 9000)), None).unwrap();
    assert!(swapped.unwrap_err().current == Some(noise(1, 9000)));
}

#[test]
fn ascending_keys_skip_the_descent_and_a_stale_hint_does_no_harm() {
    let race = Race::with(thousands(100));
    assert!(race.visits.count(points::FAST_PATH) >= 70);
    race.reaches(points::FAST_PATH, || {
        race.put([100_000, 5, 100_001, 99_500, 100_002, 100_002, 100_003, 100_004, 100_005])
    });
}

#[test]
fn a_comparison_reads_a_key_s_tail_only_when_the_rest_ties() {
    let race = Race::with([]);
    let long = |start: u8, end: u8| [&[start][..], &[b'k'; 20_000], &[end]].concat();
    (0..100).for_each(|start| race.table.put(long(start, 0), "").unwrap());
    assert!(
        race.table.get(long(200, 0)).unwrap().is_none()
            && race.table.get([7; 600]).unwrap().is_none()
    );
    assert_eq!(race.visits.count(points::TAIL_COMPARED), 0);
    assert!(race.table.get(long(7, 1)).unwrap().is_none());
    assert_eq!(race.visits.count(points::TAIL_COMPARED), 1);
}
