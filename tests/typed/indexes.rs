//! Typed indexes against a `BTreeSet`.

use std::collections::BTreeSet;
use std::ops::RangeBounds;

use fastrand::Rng;
use futures_executor::{block_on, block_on_stream};
use futures_util::{StreamExt, stream};
use rightlink::typed::{Index, Key};
use rightlink::{Db, Error, IndexOptions};

use crate::fixture::{Name, all, assert_scans, assert_streams, borrowed, either, name, names};
use crate::fixture::{open, open_simulated};

fn follow_model(db: &Db, seed: u64, is_async: bool) {
    let (index, rng) =
        (db.index(&seed.to_string()).unwrap().typed::<Name>(), &mut Rng::with_seed(seed));
    assert!(either!(is_async, index.is_empty / is_empty_async()));
    let mut model: BTreeSet<_> = (0..2000).map(|_| (name(rng), rng.u64(..4))).collect();
    let loaded = match is_async {
        true => block_on(index.bulk_load_async(stream::iter(model.clone()))),
        false => index.bulk_load(model.clone()),
    };
    assert_eq!(loaded.unwrap(), model.len() as u64);

    for step in 1..3000 {
        let (owned, row, before) = (name(rng), rng.u64(..4), model.len());
        let key = owned.borrowed();
        match rng.u8(..40) {
            _ if step % 500 == 0 => {
                let is_dead = |key: &Name, other| key.1 < owned.1 && other == row;
                model.retain(|(key, row)| !is_dead(key, *row));
                let removed = either!(is_async, index.bulk_delete / bulk_delete_async(is_dead));
                assert_eq!(removed, (before - model.len()) as u64);
            }
            _ if step % 700 == 0 => {
                let range = names(rng);
                model.retain(|(key, _)| !range.contains(key));
                let removed =
                    either!(is_async, index.delete_range / delete_range_async(borrowed(&range)));
                assert_eq!(removed, (before - model.len()) as u64);
            }
            0..20 => {
                let is_new = either!(is_async, index.insert / insert_async(key, row));
                assert_eq!(is_new, model.insert((owned, row)));
            }
            20..30 => {
                let was_there = either!(is_async, index.remove / remove_async(key, row));
                assert_eq!(was_there, model.remove(&(owned, row)));
            }
            30..39 => {
                let rows = match is_async {
                    true => all(block_on_stream(index.rows_async(key))),
                    false => all(index.rows(key)),
                };
                assert_eq!(
                    rows,
                    Vec::from_iter((0..4).filter(|row| model.contains(&(owned.clone(), *row))))
                );
            }
            _ => {
                let range = names(rng);
                let expected =
                    Vec::from_iter(model.iter().filter(|(key, _)| range.contains(key)).cloned());
                if is_async {
                    assert_streams(|| index.range_async(borrowed(&range)), &expected, &range);
                } else {
                    assert_scans(|| index.range(borrowed(&range)), &expected, &range);
                }
            }
        }
        assert_eq!(either!(is_async, index.len / len_async()), model.len() as u64);
    }
}

#[test]
fn a_typed_index_follows_a_model_on_real_files() {
    let (_directory, db) = open();
    follow_model(&db, 1, false);
    follow_model(&db, 2, true);
}

#[test]
fn a_typed_index_follows_a_model_on_the_simulated_disk() {
    follow_model(&open_simulated(3), 3, false);
}

#[test]
fn a_unique_index_refuses_keys_that_are_equal_as_values() {
    let (_directory, db) = open();
    let index =
        db.index_with("i", &IndexOptions::new().unique(true)).unwrap().typed::<Option<f64>>();
    for (key, twin) in [(None, None), (Some(0.0), Some(-0.0)), (Some(f64::NAN), Some(-f64::NAN))] {
        assert!(index.insert(key, 1).unwrap());
        assert!(matches!(index.insert(twin, 2), Err(Error::Duplicate { row: 1, .. })));
    }
}

#[test]
fn bulk_delete_keeps_and_reports_a_key_of_another_type() {
    let (_directory, db) = open();
    let index = db.index("i").unwrap().typed::<u16>();
    index.insert(0, 0).unwrap();
    index.untyped().insert([1], 1).unwrap();
    index.insert(u16::MAX, 2).unwrap();
    assert!(matches!(index.range(..).nth(1), Some(Err(Error::Decode { .. }))));
    assert!(matches!(index.bulk_delete(|_, _| true), Err(Error::Decode { .. })));
    assert_eq!(all(index.untyped().range(..)), [(vec![1], 1)]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_future_of_an_index_can_be_spawned() {
    let (_directory, db) = open();
    let index: Index<String> = db.index_async("i").await.unwrap().typed();
    let task = tokio::spawn(async move {
        let entries = ["a", "b", "c"].map(|key| (key.to_owned(), 0));
        index.bulk_load_async(stream::iter(entries)).await?;
        let key = String::from("d");
        index.insert_async(&key, 1).await?;
        index.insert_async(&key, 2).await?;
        index.remove_async(&key, 1).await?;
        index.delete_range_async(.."b").await?;
        index.bulk_delete_async(|key, _| key == "c").await?;
        assert_eq!(index.len_async().await?, 2);
        index.select_async(|column| column.ge::<0>(&key)).next().await.transpose()
    });
    assert_eq!(task.await.unwrap().unwrap(), Some(("d".into(), 2)));
}
