//! Searches beside inserts, removes, bulk deletes, vacuum and compaction, on real threads.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use fastrand::Rng;
use rightlink::{Gist, Options};
use rightlink_gist::points::{INNER_SPLIT, LEAF_DELETED, MERGED, MULTI_WAY_SPLIT};

use crate::bulky::{ALL, Bulky, HEAVY, assert_holds, fill, key};
use crate::fixture::{Site, assert_rows, roomy, rows, tiny};

const SPAN: u64 = 30_000;
const WRITERS: u64 = 3;

/// The rows that nobody touches.
fn markers() -> impl Iterator<Item = u64> {
    (0..SPAN).step_by(300)
}

fn padding(row: u64) -> usize {
    if row.is_multiple_of(17) { HEAVY } else { 40 }
}

/// Fills and empties stretches of the rows that are the writer's own.
fn churn(gist: &Gist<Bulky>, writer: u64, rounds: u32) {
    let mut rng = Rng::with_seed(writer);
    for _ in 0..rounds {
        let start = rng.u64(..SPAN - 1500);
        let is_own = |row: &u64| row % 4 == writer + 1;
        let mut own: Vec<_> = (start..start + 1500).filter(is_own).collect();
        rng.shuffle(&mut own);
        own.iter().for_each(|row| gist.insert(&key(*row, padding(*row)), *row).unwrap());
        let mut found = rows(gist.search(start..=start + 1500));
        found.retain(is_own);
        assert_rows(&found, own.iter().copied());
        if rng.bool() {
            assert_eq!(gist.bulk_delete(|_, row| is_own(&row)).unwrap(), own.len() as u64);
        } else {
            own.iter()
                .for_each(|row| assert!(gist.remove(&key(*row, padding(*row)), *row).unwrap()));
        }
    }
}

fn read_markers(gist: &Gist<Bulky>, rng: &mut Rng) {
    let dawdle = |rng: &mut Rng| {
        if rng.u8(..50) == 0 {
            thread::yield_now()
        }
    };
    let mut found = rows(gist.search(ALL).inspect(|_| dawdle(rng)));
    found.retain(|row| row % 4 == 0);
    assert_rows(&found, markers());

    let nearest = gist.nearest(rng.u64(..SPAN)).inspect(|_| dawdle(rng));
    let nearest: Vec<_> = nearest.map(Result::unwrap).collect();
    assert!(nearest.is_sorted_by_key(|neighbour| neighbour.distance));
    let mut found: Vec<_> = nearest.iter().map(|it| it.row).filter(|row| row % 4 == 0).collect();
    found.sort_unstable();
    assert_rows(&found, markers());
}

/// Stops the other threads however the writers end.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn run(options: &Options, rounds: u32) {
    let scale = std::env::var("RIGHTLINK_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let (site, stop) = (Site::<Bulky>::new(options), AtomicBool::new(false));
    let (gist, db) = (&site.gist, &site.db);
    fill(gist, markers(), 40);
    let repeat = |work: &mut dyn FnMut()| {
        while !stop.load(Relaxed) {
            work();
            thread::yield_now();
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        let mut rng = Rng::with_seed(9);
        scope.spawn(move || repeat(&mut || read_markers(gist, &mut rng)));
        scope.spawn(|| repeat(&mut || gist.vacuum().unwrap()));
        scope.spawn(|| {
            repeat(&mut || {
                gist.compact().unwrap();
                crate::fixture::check(db);
            });
        });
        thread::scope(|scope| {
            (0..WRITERS)
                .for_each(|writer| drop(scope.spawn(move || churn(gist, writer, rounds * scale))));
        });
    });
    let reached = [MULTI_WAY_SPLIT, INNER_SPLIT, LEAF_DELETED, MERGED];
    assert!(reached.iter().all(|point| site.probe.count(*point) > 0));
    site.drain();
    assert_holds(gist, markers());
}

#[test]
fn untouched_entries_come_exactly_once_from_the_cache() {
    run(&roomy(), 40);
}

#[test]
fn untouched_entries_come_exactly_once_in_the_smallest_cache() {
    run(&tiny(), 10);
}
