//! How much of a tree conditions make a scan read, as the database's own counters tell it.

use std::cmp::Reverse;

use futures_executor::block_on_stream;
use rightlink::Db;
use rightlink::typed::{Range, Where};
use tempfile::TempDir;

use crate::fixture::{all, deferred, open};

/// A region, a day and an item: 10 by 300 by 10.
type Sale = (String, u16, Reverse<u32>);

/// Counts what `conditions` select, from the front or from the back.
type Count = fn(&Db, Where<Sale>, bool) -> usize;

const TREES: [Count; 2] = [
    |db, conditions, backwards| {
        count(db.table("table").unwrap().typed::<Sale, u64>().select(|_| conditions), backwards)
    },
    |db, conditions, backwards| {
        count(db.index("index").unwrap().typed::<Sale>().select(|_| conditions), backwards)
    },
];

fn count(entries: Range<(Sale, u64)>, backwards: bool) -> usize {
    if backwards { all(entries.rev()).len() } else { all(entries).len() }
}

fn sales() -> TempDir {
    let (directory, db) = open();
    let table = db.table("table").unwrap().typed::<Sale, u64>();
    let index = db.index("index").unwrap().typed::<Sale>();
    for row in 0..30_000 {
        let region = format!("region {}", row / 3000);
        let key = (&*region, (row / 10 % 300) as u16, Reverse(row % 10));
        table.put(key, row.into()).unwrap();
        index.insert(key, row.into()).unwrap();
    }
    db.close().unwrap();
    directory
}

#[derive(Debug)]
struct Cost {
    entries: usize,
    reads: u64,
}

/// Selects with nothing of the tree in the cache.
fn cost(directory: &TempDir, count: Count, conditions: &Where<Sale>, backwards: bool) -> Cost {
    let db = deferred().read_only(true).open(directory.path()).unwrap();
    // This reads the catalog, so that what follows need not.
    db.table("table").unwrap();
    db.index("index").unwrap();
    let before = db.stats().page_reads;
    let entries = count(&db, conditions.clone(), backwards);
    Cost { entries, reads: db.stats().page_reads - before }
}

#[test]
fn leading_equalities_and_the_next_range_position_the_scan_and_later_conditions_filter_it() {
    let directory = sales();
    let region = || Where::<Sale>::new().eq::<0>("region 4");
    let narrow = [
        (region().eq::<1>(150).eq::<2>(Reverse(3)), 1),
        (region().ge::<1>(150).lt::<1>(155), 50),
        (region().gt::<1>(296), 30),
        (region().le::<1>(2), 30),
        (region().ge::<1>(150).lt::<1>(155).gt::<2>(Reverse(2)), 10),
        // Only the tightest bounds count, wherever they come.
        (region().gt::<1>(1).gt::<1>(149).ge::<1>(7).lt::<1>(290).le::<1>(151).lt::<1>(200), 20),
        // Bounds that leave one value are as good as an equality.
        (Where::new().eq::<1>(150).ge::<0>("region 4").le::<0>("region 4"), 10),
    ];
    for count in TREES {
        for backwards in [false, true] {
            let filtered = cost(&directory, count, &Where::new().eq::<1>(150), backwards);
            assert!(filtered.entries == 100 && filtered.reads > 100, "{filtered:?}");
            for (conditions, entries) in &narrow {
                let cost = cost(&directory, count, conditions, backwards);
                assert_eq!(cost.entries, *entries, "{conditions:?}");
                assert!((1..=6).contains(&cost.reads), "{cost:?} for {conditions:?}");
            }
        }
    }
}

#[test]
fn strict_bounds_around_one_integer_position_the_next_column() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<(u16, u16), u64>();
    (0..20_000).for_each(|second| table.put((256, second), 0).unwrap());
    let before = db.stats().cache_hits;
    let found = all(table.select(|key| key.gt::<0>(255).lt::<0>(257).eq::<1>(9000)));
    assert_eq!(found, [((256, 9000), 0)]);
    assert!((1..=4).contains(&(db.stats().cache_hits - before)));
}

#[test]
fn contradictions_touch_no_page() {
    let directory = sales();
    let any = Where::<Sale>::new;
    let contradictions = [
        any().eq::<0>("region 1").eq::<0>("region 2"),
        any().gt::<0>("region 5").lt::<0>("region 3"),
        any().starts_with::<0>("region").lt::<0>("region"),
        any().lt::<0>(""),
        any().eq::<0>("region 1").eq::<1>(7).gt::<1>(7),
        any().ge::<1>(7).lt::<1>(7),
        any().gt::<1>(255).lt::<1>(256),
        any().gt::<1>(u16::MAX),
        any().lt::<1>(0),
        any().gt::<2>(Reverse(3)).lt::<2>(Reverse(5)),
    ];
    let db = deferred().read_only(true).open(directory.path()).unwrap();
    let table = db.table("table").unwrap().typed::<Sale, u64>();
    let index = db.index("index").unwrap().typed::<Sale>();
    let touched = || (db.stats().page_reads, db.stats().cache_hits);
    let before = touched();
    for conditions in contradictions {
        let found = table.select(|_| conditions.clone()).count()
            + table.select(|_| conditions.clone()).rev().count()
            + block_on_stream(table.select_async(|_| conditions.clone())).count()
            + index.select(|_| conditions.clone()).count()
            + index.select(|_| conditions.clone()).rev().count()
            + block_on_stream(index.select_async(|_| conditions.clone())).count();
        assert_eq!((found, touched()), (0, before), "{conditions:?}");
    }
    // The counters do move for a question that merely has no answer.
    assert_eq!(table.select(|_| any().eq::<0>("nowhere")).count(), 0);
    assert!(touched().0 > before.0 && touched().1 > before.1);
}
