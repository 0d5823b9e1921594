//! What conditions select, against brute force.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use fastrand::Rng;
use futures_util::StreamExt;
use rightlink::Db;
use rightlink::typed::{Column, Key, Where};

use crate::fixture::{all, assert_scans, assert_streams, open, open_simulated};
use crate::query::{Query, Sample};

#[derive(Clone, Copy, PartialEq)]
enum Streams {
    Too,
    /// The simulated disk runs only under its own executor.
    No,
}

fn assert_selects<A: Sample, B: Sample, C: Sample>(db: &Db, seed: u64, streams: Streams) {
    let rng = &mut Rng::with_seed(seed);
    let keys: BTreeSet<_> =
        (0..500).map(|_| (A::sample(rng), B::sample(rng), C::sample(rng))).collect();
    // Values this long spread the keys over many leaves.
    let entries: Vec<_> = keys.into_iter().zip(0..).map(|(key, n)| (key, [n as u8; 400])).collect();
    let table = db.table(&format!("table {seed}")).unwrap().typed::<(A, B, C), [u8; 400]>();
    let index = db.index(&format!("index {seed}")).unwrap().typed::<(A, B, C)>();
    let mut rows = Vec::new();
    for (key, value) in &entries {
        table.put(key.borrowed(), value).unwrap();
        for row in (0..rng.u64(1..8)).map(|row| row << 40) {
            index.insert(key.borrowed(), row).unwrap();
            rows.push((key.clone(), row));
        }
    }

    let mut answered = 0;
    for _ in 0..400 {
        let query = Query::<(A, B, C)>::random(rng);
        let expected = Vec::from_iter(entries.iter().filter(|(key, _)| query.admits(key)).cloned());
        assert_scans(|| table.select(|_| query.conditions.clone()), &expected, &query);
        let rows = Vec::from_iter(rows.iter().filter(|(key, _)| query.admits(key)).cloned());
        assert_scans(|| index.select(|_| query.conditions.clone()), &rows, &query);
        if streams == Streams::Too {
            assert_streams(|| index.select_async(|_| query.conditions.clone()), &rows, &query);
            assert_streams(|| table.select_async(|_| query.conditions.clone()), &expected, &query);
        }
        answered += usize::from(!expected.is_empty());
    }
    assert!((130..370).contains(&answered), "{answered} queries had answers");
}

#[test]
fn selections_equal_brute_force_on_real_files() {
    let (_directory, db) = open();
    assert_selects::<i16, String, Option<u8>>(&db, 1, Streams::Too);
    assert_selects::<Reverse<String>, Reverse<Option<u8>>, Vec<u8>>(&db, 2, Streams::Too);
    assert_selects::<u8, Reverse<Vec<u8>>, Reverse<i16>>(&db, 3, Streams::Too);
    assert_selects::<Option<Vec<u8>>, (bool, Reverse<u8>), bool>(&db, 4, Streams::Too);
}

#[test]
fn selections_equal_brute_force_on_the_simulated_disk() {
    assert_selects::<String, Reverse<i16>, Option<String>>(&open_simulated(5), 5, Streams::No);
}

#[test]
fn a_key_that_is_no_tuple_is_its_own_first_column() {
    fn assert_selects<K: Sample + Column<0, Type = K>>(db: &Db, seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let keys: BTreeSet<_> = (0..100).map(|_| K::sample(rng)).collect();
        let table = db.table(&seed.to_string()).unwrap().typed::<K, ()>();
        keys.iter().for_each(|key| table.put(key.borrowed(), ()).unwrap());
        for _ in 0..500 {
            let query =
                (0..rng.u8(1..4)).fold(Query::<K>::new(), |all, _| all.and::<0>(rng, |key| key));
            let expected = keys.iter().filter(|key| query.admits(key)).map(|key| (key.clone(), ()));
            assert_scans(
                || table.select(|_| query.conditions.clone()),
                &Vec::from_iter(expected),
                &query,
            );
        }
    }
    let (_directory, db) = open();
    assert_selects::<i16>(&db, 1);
    assert_selects::<Vec<u8>>(&db, 2);
    assert_selects::<Reverse<Option<u8>>>(&db, 3);
    assert_selects::<Option<Reverse<String>>>(&db, 4);
}

#[test]
fn starts_with_selects_what_the_string_method_does() {
    let (_directory, db) = open();
    let rng = &mut Rng::with_seed(1);
    let keys: BTreeSet<_> = (0..300).map(|_| <(String, String)>::sample(rng)).collect();
    let table = db.table("t").unwrap().typed::<(String, String), ()>();
    keys.iter().for_each(|(a, b)| table.put((a, b), ()).unwrap());
    for (first, second) in &keys {
        let conditions = Where::new().starts_with::<0>(first).starts_with::<1>(second);
        let expected = keys.iter().filter(|(a, b)| a.starts_with(first) && b.starts_with(second));
        let expected = Vec::from_iter(expected.map(|key| (key.clone(), ())));
        assert_scans(|| table.select(|_| conditions.clone()), &expected, &(first, second));
    }
}

#[test]
fn conditions_on_floats_treat_both_zeros_alike_and_nan_as_greatest() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<f64, u8>();
    for (key, value) in [-1.0, -0.0, f64::INFINITY, -f64::NAN].into_iter().zip(0..) {
        table.put(key, value).unwrap();
    }
    let values = |conditions| Vec::from_iter(all(table.select(|_| conditions)).iter().map(|e| e.1));
    assert_eq!(values(Where::new().eq::<0>(0.0)), [1]);
    assert_eq!(values(Where::new().lt::<0>(0.0)), [0]);
    assert_eq!(values(Where::new().gt::<0>(-0.0)), [2, 3]);
    assert_eq!(values(Where::new().eq::<0>(f64::NAN)), [3]);
}

#[test]
fn a_stream_that_rejects_many_cached_entries_lets_other_tasks_run() {
    struct Woken(AtomicBool);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<(u16, bool), ()>();
    (0..=5000).for_each(|number| table.put((number, number == 5000), ()).unwrap());
    let woken = Arc::new(Woken(AtomicBool::new(false)));
    let waker = Waker::from(Arc::clone(&woken));
    let (mut stream, mut pauses) = (table.select_async(|key| key.eq::<1>(true)), 0);
    let found = loop {
        match stream.poll_next_unpin(&mut Context::from_waker(&waker)) {
            Poll::Ready(found) => break found,
            Poll::Pending => assert!(woken.0.swap(false, Ordering::Relaxed)),
        }
        pauses += 1;
    };
    assert_eq!(found.unwrap().unwrap(), ((5000, true), ()));
    assert!(pauses >= 4, "{pauses}");
}
