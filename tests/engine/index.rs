//! Indexes: posting lists, split strategies, uniqueness, and the tiers of deletion with their races.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use futures_util::future::join;
use parking_lot::Mutex;
use rightlink::{Error, Index, IndexOptions};
use rightlink_nbtree::points;

use crate::fixture::{Visits, checked, fill, key, scratch, shuffled, size, tiny};
use crate::watched::{Watched, roomy};

/// Which rows are dead, and how often that has been asked.
#[derive(Clone, Default)]
struct Graveyard(Arc<(Mutex<BTreeSet<u64>>, AtomicU64)>);

impl Graveyard {
    fn options(&self) -> IndexOptions {
        let graveyard = self.clone();
        IndexOptions::new().liveness(move |_, row| {
            graveyard.0.1.fetch_add(1, Relaxed);
            !graveyard.0.0.lock().contains(&row)
        })
    }

    fn bury(&self, rows: impl IntoIterator<Item = u64>) {
        self.0.0.lock().extend(rows);
    }

    fn revive(&self, row: u64) {
        self.0.0.lock().remove(&row);
    }

    fn questions(&self) -> u64 {
        self.0.1.load(Relaxed)
    }
}

fn insert_each(index: &Index, numbers: impl IntoIterator<Item = u32>) {
    numbers
        .into_iter()
        .for_each(|number| assert!(index.insert(key(number), number.into()).unwrap()));
}

fn all_rows(index: &Index) -> Vec<u64> {
    index.range(..).map(|entry| entry.unwrap().1).collect()
}

#[test]
fn many_rows_over_a_hundred_keys_take_under_eight_bytes_each() {
    let count = size(200_000, 10_000_000);
    for (name, rows) in [("ascending", (0..count).collect()), ("shuffled", shuffled(1, count))] {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &roomy());
        let index = db.index("i").unwrap();
        rows.into_iter().for_each(|row| assert!(index.insert(key(row % 100), row.into()).unwrap()));
        assert!(index.rows(key(7)).map(Result::unwrap).eq((7..count.into()).step_by(100)));
        assert_eq!(checked(&db).entries, u64::from(count));
        assert!(
            visits.count(if name == "ascending" {
                points::DEDUPLICATED
            } else {
                points::POSTING_SPLIT
            }) > 0
        );
        let each = db.stats().data_file_size as f64 / f64::from(count);
        println!("{count} {name} rows over 100 keys: {each:.2} bytes each");
        assert!(each < 8.0);
    }
}

#[test]
fn a_posting_list_that_was_split_to_take_a_row_is_not_merged_again_to_make_room() {
    let Watched { visits, db, .. } = Watched::new();
    // Merging saves a copy of the key, which is worthwhile only if that is long.
    for len in (130..500).step_by(37) {
        let (index, key) = (db.index(&len.to_string()).unwrap(), vec![b'k'; len]);
        for number in shuffled(len as u64, 3000) {
            assert!(index.insert(&key, u64::from(number) << 40).unwrap());
        }
    }
    assert!(visits.count(points::POSTING_SPLIT) > 100);
    assert_eq!(checked(&db).entries, 30_000);
}

#[test]
fn splits_keep_a_key_s_rows_together_and_pack_a_single_value() {
    let Watched { visits, db, .. } = Watched::new();
    let index = db.index("i").unwrap();
    // Far apart, so that each takes several bytes. The last key keeps them off the right edge.
    let far = |number: u64| number << 40;
    index.insert("last", 0).unwrap();
    (0..20_000).for_each(|number| assert!(index.insert("busy", far(number)).unwrap()));
    assert_eq!(visits.count(points::SPLIT_BETWEEN_KEYS), 1);
    assert!(visits.count(points::SPLIT_SINGLE_VALUE) > 20);
    assert!(checked(&db).leaf_fill() > 0.85);

    // Keys that descend towards those full pages must not get a page each.
    let before = db.stats().pages;
    (0..2000u32).rev().for_each(|number| {
        assert!(index.insert([&b"busy"[..], &number.to_be_bytes()].concat(), 0).unwrap())
    });
    assert!(db.stats().pages - before < 30);
    checked(&db);
}

#[test]
fn a_unique_index_admits_one_of_any_number_of_racing_rows() {
    let directory = scratch();
    let db = tiny().cache_size(1 << 20).open(directory.path()).unwrap();
    let index = db.index_with("u", &IndexOptions::new().unique(true)).unwrap();
    let race = |racer: u64| {
        let won = |number: &u32| match index.insert(key(*number), racer) {
            Err(Error::Duplicate { row, .. }) => row == racer,
            outcome => outcome.unwrap(),
        };
        shuffled(racer / 2, 3000)
            .into_iter()
            .filter(won)
            .map(|number| (key(number), racer))
            .collect::<Vec<_>>()
    };
    let racers = thread::scope(|scope| {
        Vec::from_iter(
            (0..6)
                .map(|racer| scope.spawn(move || race(racer)))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|racer| racer.join().unwrap()),
        )
    });
    let mut winners = racers.concat();
    winners.sort();
    assert!(winners.len() == 3000 && index.range(..).map(Result::unwrap).eq(winners));
}

#[test]
fn rivals_for_a_unique_key_meet_even_when_a_split_comes_between_them() {
    for (first, second) in [(0, u64::MAX), (u64::MAX, 0)] {
        for contested in (1..400).step_by(14) {
            let Watched { visits, db, .. } = Watched::new();
            let index = db.index_with("u", &IndexOptions::new().unique(true)).unwrap();
            let rival = index.clone();
            // The loser has found its leaf. Then the winner inserts, and the leaf splits around the key.
            visits.once(points::DESCENDED, move || {
                assert!(rival.insert(key(contested), first).unwrap());
                insert_each(&rival, (0..400).step_by(2));
            });
            let lost = index.insert(key(contested), second);
            assert!(matches!(lost, Err(Error::Duplicate { row, .. }) if row == first));
            assert!(visits.count(points::LEAF_SPLIT) > 0);
        }
    }
}

#[test]
fn a_dead_row_gives_its_unique_key_up() {
    let (Watched { db, .. }, graveyard) = (Watched::new(), Graveyard::default());
    let index = db.index_with("u", &graveyard.options().unique(true)).unwrap();
    assert!(index.insert("key", 1).unwrap() && !index.insert("key", 1).unwrap());
    assert!(matches!(index.insert("key", 2), Err(Error::Duplicate { row: 1, .. })));
    graveyard.bury([1]);
    assert!(index.insert("key", 2).unwrap());
    assert_eq!(all_rows(&db.open_index("u").unwrap().unwrap()), [2]);
    assert!(
        matches!(db.index("u"), Err(Error::WrongKind { .. }))
            && matches!(db.drop_table("u"), Err(Error::WrongKind { .. }))
    );
    assert_eq!((db.indexes().unwrap(), db.tables().unwrap()), (vec!["u".to_owned()], vec![]));
}

#[test]
fn a_scan_marks_dead_entries_and_an_insert_drops_them_instead_of_splitting() {
    let (Watched { visits, db, .. }, graveyard) = (Watched::new(), Graveyard::default());
    let (asking, plain) =
        (db.index_with("i", &graveyard.options()).unwrap(), db.index("i").unwrap());
    insert_each(&plain, 0..100);
    graveyard.bury(10..100);
    assert_eq!(all_rows(&plain).len(), 100);
    assert!(all_rows(&asking).into_iter().eq(0..10));
    assert!(all_rows(&asking).into_iter().eq(0..10));
    assert_eq!(
        (graveyard.questions(), all_rows(&plain).len(), plain.len().unwrap()),
        (110, 10, 10)
    );

    insert_each(&plain, 100..200);
    assert_eq!(
        [points::SIMPLE_DELETION, points::LEAF_SPLIT].map(|point| visits.count(point)),
        [1, 0]
    );
    checked(&db);
}

#[test]
fn an_index_stops_growing_under_steady_version_churn() {
    let rounds = size(60, 1000);
    let pages_after = |asks: bool| {
        let (Watched { db, .. }, newest) = (Watched::new(), Arc::new(Mutex::new(vec![0; 2000])));
        let versions = Arc::clone(&newest);
        // Row ids are far apart, so that posting lists cannot hide the growth.
        let is_live = move |_: &[u8], row: u64| versions.lock()[row as u32 as usize] == row >> 40;
        let index = db
            .index_with(
                "i",
                &if asks { IndexOptions::new().liveness(is_live) } else { IndexOptions::new() },
            )
            .unwrap();
        let churn = |version: u64| {
            for number in shuffled(version, 2000) {
                index.insert(key(number), version << 40 | u64::from(number)).unwrap();
                newest.lock()[number as usize] = version;
            }
            db.stats().pages
        };
        (0..rounds).map(churn).collect::<Vec<_>>()
    };
    let (asking, plain) = (pages_after(true), pages_after(false));
    let (early, last) = (rounds as usize / 6, rounds as usize - 1);
    println!(
        "pages after 1, {early} and {rounds} versions of each key: {:?} with a callback, {:?} without",
        [0, early, last].map(|at| asking[at]),
        [0, early, last].map(|at| plain[at])
    );
    assert!(asking[last] <= asking[early] + 1 && plain[last] > 2 * plain[early]);
}

#[test]
fn a_verdict_does_not_kill_an_entry_that_is_inserted_again_before_it_is_applied() {
    type Tier = fn(&Index);
    let tiers: [Tier; 3] = [
        |index| drop(all_rows(index)),
        |index| (1000..1200).for_each(|row| assert!(index.insert(key(5), row).unwrap())),
        |index| assert!(index.bulk_delete(|_, row| row < 50).unwrap() >= 49),
    ];
    for (tier, removes_first) in tiers.into_iter().flat_map(|tier| [(tier, false), (tier, true)]) {
        let (Watched { visits, db, .. }, graveyard) = (Watched::new(), Graveyard::default());
        let index = db.index_with("i", &graveyard.options()).unwrap();
        (0..100).for_each(|row| assert!(index.insert(key(row as u32 / 10), row).unwrap()));
        graveyard.bury(0..60);
        let (reuser, reborn) = (db.index("i").unwrap(), graveyard.clone());
        visits.once(points::JUDGED, move || {
            assert!(!removes_first || reuser.remove(key(0), 7).unwrap());
            reborn.revive(7);
            assert_eq!(reuser.insert(key(0), 7).unwrap(), removes_first);
        });
        tier(&index);
        assert!(visits.count(points::JUDGED) > 0);
        assert!(db.index("i").unwrap().rows(key(0)).any(|row| row.unwrap() == 7));
        checked(&db);
    }
}

#[test]
fn callbacks_run_with_no_latch_held_and_may_panic() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let plain = db.index("i").unwrap();
    let writer = plain.clone();
    // A write to the very leaf would hang if the caller held its latch.
    let meddling = db
        .index_with(
            "i",
            &IndexOptions::new()
                .liveness(move |key, row| writer.remove(key, row + (1 << 32)).is_ok()),
        )
        .unwrap();
    (0..400).for_each(|row| assert!(meddling.insert("key", row).unwrap()));
    assert_eq!(all_rows(&meddling).len(), 400);
    assert_eq!(
        plain.bulk_delete(|key, row| plain.insert(key, 399).is_ok() && row < 100).unwrap(),
        100
    );
    drop(meddling);

    let panicking =
        db.index_with("i", &IndexOptions::new().liveness(|_, _| panic!("in a callback"))).unwrap();
    let calls: [&(dyn Fn() + Sync); 3] = [
        &|| drop(all_rows(&panicking)),
        &|| (400..2000).for_each(|row| assert!(panicking.insert("key", row).unwrap())),
        &|| drop(plain.bulk_delete(|_, _| panic!("in a callback"))),
    ];
    assert!(calls.into_iter().all(|call| thread::scope(|scope| scope.spawn(call).join().is_err())));
    plain.bulk_delete(|_, row| row >= 400).unwrap();
    assert_eq!(checked(&db).entries, 300);
}

#[test]
fn bulk_delete_cannot_finish_while_a_scan_has_rows_to_hand_out() {
    let Watched { visits, db, disk, .. } = Watched::new();
    let index = db.index("i").unwrap();
    insert_each(&index, 0..1000);
    let mut parked = index.range(key(500)..);
    parked.next().unwrap().unwrap();
    assert!(matches!(index.bulk_delete(|_, row| row % 2 == 0), Err(Error::Busy)));
    let left = all_rows(&index);
    assert!(left.contains(&502) && !left.contains(&2) && !left.contains(&998));

    // Even when the scan's leaf has been emptied, and the rows to delete are elsewhere or nowhere.
    index.delete_range(key(100)..key(900)).unwrap();
    db.compact().unwrap();
    assert!(matches!(index.bulk_delete(|_, _| false), Err(Error::Busy)));

    let deferrals = visits.count(points::LEAF_PINNED);
    let move_on = async {
        while visits.count(points::LEAF_PINNED) < deferrals + 3 {
            disk.sleep(std::time::Duration::from_millis(1)).await;
        }
        drop(parked);
    };
    assert_eq!(
        disk.block_on(join(index.bulk_delete_async(|_, row| row == 1), move_on)).0.unwrap(),
        1
    );
    checked(&db);
}

#[test]
fn any_number_of_idle_scans_leaves_the_smallest_cache_usable() {
    let directory = scratch();
    let index = tiny().open(directory.path()).unwrap().index("i").unwrap();
    insert_each(&index, 0..20_000);
    let mut idle: Vec<_> =
        (0..20_000).step_by(200).map(|number| index.range(key(number)..)).collect();
    assert!(idle.iter_mut().all(|scan| scan.next().is_some()));
    insert_each(&index, 20_000..21_000);
    assert_eq!(all_rows(&index).len(), 21_000);
}

#[test]
fn bulk_delete_goes_back_for_entries_that_a_split_has_moved_behind_it() {
    let Watched { visits, db, .. } = Watched::new();
    // Low page numbers for the splits to take.
    fill(&db.table("filler").unwrap(), 0..400, 900);
    let index = db.index("i").unwrap();
    insert_each(&index, (0..2000).map(|number| number * 10));
    db.drop_table("filler").unwrap();
    db.vacuum().unwrap();

    let splitter = index.clone();
    visits.once(points::JUDGED, move || {
        insert_each(&splitter, (0..20_000).filter(|number| number % 10 > 6))
    });
    assert_eq!(index.bulk_delete(|_, row| row % 10 == 0).unwrap(), 2000);
    assert!(visits.count(points::BACKTRACKED) > 10);
    assert!(all_rows(&index).into_iter().eq((0..20_000).filter(|row| row % 10 > 6)));
    // It stops at the end of each run of halves, so no leaf is judged over and over.
    assert!(visits.count(points::JUDGED) < 2 * db.stats().pages);
    checked(&db);
}

#[test]
fn a_scan_resumes_inside_a_posting_list_that_formed_behind_its_back() {
    for backward in [false, true] {
        let Watched { db, .. } = Watched::new();
        let index = db.index("i").unwrap();
        (0..30_000).for_each(|row| assert!(index.insert("key", row * 2).unwrap()));
        let (mut scan, mut seen) = (index.rows("key"), Vec::new());
        while let Some(row) = if backward { scan.next_back() } else { scan.next() } {
            seen.push(row.unwrap());
            if seen.len() % 2500 == 0 {
                // Thins out what has been seen and what is far ahead, and merges the rest anew.
                let at = seen[seen.len() - 1];
                index.insert("key", at + 1).unwrap();
                index.remove("key", at + 1).unwrap();
                seen[seen.len() - 2500..][..2400]
                    .iter()
                    .for_each(|row| assert!(index.remove("key", *row).unwrap()));
                db.compact().unwrap();
            }
        }
        if backward {
            seen.reverse();
        }
        assert!(seen.into_iter().eq((0..30_000).map(|row| row * 2)));
    }
}

#[test]
fn delete_range_takes_a_posting_list_that_has_come_to_straddle_its_position() {
    let Watched { visits, db, .. } = Watched::new();
    let index = db.index("i").unwrap();
    index.bulk_load((1..5000).map(|row| ("key", row))).unwrap();
    // Room in every list, so that the second leaf's first one can take in a lower row.
    index.bulk_delete(|_, row| row % 10 == 0).unwrap();
    let (writer, compactor) = (index.clone(), db.clone());
    visits.once(points::COMMITTED, move || {
        assert!(writer.insert("key", 0).unwrap());
        compactor.compact().unwrap();
    });
    index.delete_range(..).unwrap();
    assert_eq!(visits.count(points::MERGED), 1);
    assert_eq!(all_rows(&index).into_iter().filter(|row| *row > 0).count(), 0);
    checked(&db);
}
