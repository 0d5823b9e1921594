//! Tables that sort by the user's code.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rightlink::{Error, IndexOptions, KeyOrder};

use crate::fixture::{
    Folded, assert_settles_at, checked, open_simulated, scratch, shuffled, simulated, tiny,
};

/// Sorts as [`Folded`] does, and can change its name or panic.
#[derive(Clone, Default)]
struct Odd {
    renamed: bool,
    panics: Arc<AtomicBool>,
}

impl KeyOrder for Odd {
    fn name(&self) -> &str {
        if self.renamed { "other" } else { "odd" }
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        assert!(!self.panics.load(Relaxed), "in a comparator");
        Folded.compare(a, b)
    }
}

/// Every seventh is long.
fn key(number: u32) -> String {
    format!("key{number:05}{}", "x".repeat(if number.is_multiple_of(7) { 5000 } else { 0 }))
}

#[test]
fn a_table_sorts_by_its_order_and_opens_with_no_other() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let table = db.table_ordered_by("t", Odd::default()).unwrap();
    shuffled(1, 3000).into_iter().for_each(|number| table.put(key(number), [0; 100]).unwrap());
    table.put(key(14).to_uppercase(), "new").unwrap();
    assert_eq!(table.delete_range(key(2000)..key(1000)).unwrap(), 1000);
    db.compact().unwrap();
    checked(&db);
    db.close().unwrap();

    let db = tiny().open(directory.path()).unwrap();
    // Upkeep needs no user code.
    db.compact().unwrap();
    assert_eq!(checked(&db).entries, 2000);
    for wrong in [db.table("t"), db.table_ordered_by("t", Odd { renamed: true, ..Odd::default() })]
    {
        assert!(matches!(wrong, Err(Error::WrongKind { actual, .. }) if actual.contains("odd")));
    }
    let table = db.table_ordered_by("t", Odd::default()).unwrap();
    let expected = || {
        (0..3000)
            .filter(|number| !(1001..=2000).contains(number))
            .map(|number| key(number).into_bytes())
    };
    assert!(table.range(..).map(|entry| entry.unwrap().0).eq(expected().rev()));
    assert!(table.range(..).rev().map(|entry| entry.unwrap().0).eq(expected()));
    assert!(
        table
            .prefix("key0001")
            .map(|entry| entry.unwrap().0)
            .eq((10..20).rev().map(|number| key(number).into_bytes()))
    );
    assert_eq!(table.get(key(14)).unwrap().unwrap(), b"new");
}

#[test]
fn an_order_that_panics_harms_neither_the_table_nor_the_background() {
    let (directory, order) = (scratch(), Odd::default());
    let db = tiny().open(directory.path()).unwrap();
    let table = db.table_ordered_by("t", order.clone()).unwrap();
    (0..500).for_each(|number| table.put(key(number), [0; 500]).unwrap());
    // The background is left emptied leaves, whose parents it finds by comparing.
    table.delete_range(key(400)..key(390)).unwrap();
    order.panics.store(true, Relaxed);
    assert!(thread::scope(|scope| scope.spawn(|| table.put("a", "b")).join().is_err()));
    assert!(thread::scope(|scope| scope.spawn(|| table.get("a")).join().is_err()));
    assert_eq!(checked(&db).entries, 490);

    order.panics.store(false, Relaxed);
    assert_eq!(table.delete_range(..).unwrap(), 490);
    db.drop_table("t").unwrap();
    assert_settles_at(&db, 2);
}

#[test]
fn the_checker_finds_an_order_that_has_changed_under_its_name() {
    struct Impostor;
    impl KeyOrder for Impostor {
        fn name(&self) -> &str {
            "odd"
        }

        fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
            a.cmp(b)
        }
    }
    let directory = scratch();
    let table =
        tiny().open(directory.path()).unwrap().table_ordered_by("t", Odd::default()).unwrap();
    (1..4).for_each(|number| table.put(key(number), "").unwrap());
    drop(table);
    let db = tiny().open(directory.path()).unwrap();
    db.table_ordered_by("t", Impostor).unwrap();
    assert!(!db.check().unwrap().is_ok());
}

#[test]
fn an_order_that_answers_at_random_does_not_spoil_the_log() {
    struct Fickle(parking_lot::Mutex<fastrand::Rng>);

    impl KeyOrder for Fickle {
        fn name(&self) -> &str {
            "fickle"
        }

        fn compare(&self, _: &[u8], _: &[u8]) -> Ordering {
            self.0.lock().u8(..3).cmp(&1)
        }
    }

    let sim = simulated(1);
    let open = || {
        let (db, order) =
            (open_simulated(&sim, &tiny()), Fickle(fastrand::Rng::with_seed(1).into()));
        (db.index_with("i", &IndexOptions::new().ordered_by(order)).unwrap(), db)
    };
    let (index, db) = open();
    (0..100).rev().for_each(|row| assert!(index.insert("key", row).unwrap()));
    assert_eq!(index.len().unwrap(), 100);
    db.flush().unwrap();
    sim.power_cut();
    drop((index, db));
    assert_eq!(open().0.len().unwrap(), 100);
}
