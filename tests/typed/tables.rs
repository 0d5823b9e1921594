//! Typed tables against a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::rc::Rc;

use fastrand::Rng;
use futures_executor::{block_on, block_on_stream};
use futures_util::{StreamExt, stream};
use rightlink::typed::{CodecError, Key, Table, Value, Where};
use rightlink::{Db, Error, MAX_KEY_LEN};

use crate::fixture::{Name, all, assert_scans, assert_streams, borrowed, either, name, names};
use crate::fixture::{deferred, open, open_simulated};

/// Returns what the table should now hold.
fn follow_model(db: &Db, seed: u64, is_async: bool) -> Vec<(Name, String)> {
    let (table, rng) = (db.table("t").unwrap().typed::<Name, String>(), &mut Rng::with_seed(seed));
    assert!(either!(is_async, table.is_empty / is_empty_async()));
    let mut model: BTreeMap<_, _> = (0..1000).map(|n| (name(rng), format!("{n:200}"))).collect();
    let loaded = match is_async {
        true => block_on(table.bulk_load_async(stream::iter(model.clone()))),
        false => table.bulk_load(model.clone()),
    };
    assert_eq!(loaded.unwrap(), model.len() as u64);

    for step in 1..4000 {
        assert_eq!(either!(is_async, table.len / len_async()), model.len() as u64);
        let (owned, value) = (name(rng), step.to_string().repeat(rng.usize(..80)));
        let (key, current) = (owned.borrowed(), model.get(&owned).cloned());
        match rng.u8(..40) {
            _ if step % 900 == 0 => {
                let (range, before) = (names(rng), model.len());
                model.retain(|key, _| !range.contains(key));
                let removed =
                    either!(is_async, table.delete_range / delete_range_async(borrowed(&range)));
                assert_eq!(removed, (before - model.len()) as u64);
            }
            0..20 => {
                either!(is_async, table.put / put_async(key, &value));
                model.insert(owned, value);
            }
            20..25 => {
                let was_there = either!(is_async, table.delete / delete_async(key));
                assert_eq!(was_there, model.remove(&owned).is_some());
            }
            25..30 => assert_eq!(either!(is_async, table.get / get_async(key)), current),
            30..33 => {
                let other = name(rng);
                let keys = [key, other.borrowed()];
                let values = either!(is_async, table.get_many / get_many_async(&keys));
                assert_eq!(values, [current, model.get(&other).cloned()]);
            }
            33..38 => {
                let expected = if rng.bool() { current.as_deref() } else { Some("other") };
                let swapped = either!(
                    is_async,
                    table.compare_and_swap / compare_and_swap_async(key, expected, Some(&value))
                );
                if expected == current.as_deref() {
                    assert_eq!(swapped, Ok(()));
                    model.insert(owned, value);
                } else {
                    assert_eq!(swapped.unwrap_err().current, current);
                }
            }
            38 => {
                let [first, last] = [model.first_key_value(), model.last_key_value()]
                    .map(|entry| entry.map(|(key, value)| (key.clone(), value.clone())));
                assert_eq!(either!(is_async, table.first / first_async()), first);
                assert_eq!(either!(is_async, table.last / last_async()), last);
            }
            _ => {
                let range = names(rng);
                let mut expected = Vec::from_iter(model.clone());
                expected.retain(|(key, _)| range.contains(key));
                if is_async {
                    assert_streams(|| table.range_async(borrowed(&range)), &expected, &range);
                } else {
                    assert_scans(|| table.range(borrowed(&range)), &expected, &range);
                }
            }
        }
    }
    model.into_iter().collect()
}

#[test]
fn a_typed_table_follows_a_model_on_real_files_and_survives_reopening() {
    for is_async in [false, true] {
        let (directory, db) = open();
        let expected = follow_model(&db, is_async.into(), is_async);
        db.close().unwrap();
        let db = deferred().open(directory.path()).unwrap();
        assert_eq!(all(db.table("t").unwrap().typed::<Name, String>().range(..)), expected);
    }
}

#[test]
fn a_typed_table_follows_a_model_on_the_simulated_disk() {
    let db = open_simulated(2);
    follow_model(&db, 2, false);
    assert!(db.stats().evictions > 0);
}

#[test]
fn lookups_take_borrowed_keys_and_literals_without_annotations() {
    let (_directory, db) = open();
    let words = db.table("words").unwrap().typed::<String, u64>();
    let owned = String::from("b");
    words.put(&owned, 2).unwrap();
    assert_eq!(all(words.range("a".."c")), [(owned.clone(), 2)]);

    let mixed = db.table("mixed").unwrap().typed::<(String, Vec<u8>, Option<String>), ()>();
    mixed.put((&owned, b"bytes", None), ()).unwrap();
    assert_eq!(mixed.get(("b", b"bytes", None)).unwrap(), Some(()));
    assert_eq!(mixed.get(("b", b"bytes", Some(""))).unwrap(), None);
}

#[test]
fn an_entry_of_another_type_is_an_error_that_ends_the_scan() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<(u8, u8), u16>();
    for first in [1, 3] {
        table.put((first, 0), 0).unwrap();
    }
    let assert_fails_second = |entries: &mut dyn Iterator<Item = _>, expected: &str| {
        assert!(matches!(entries.next(), Some(Ok(_))));
        let error = entries.next();
        assert!(
            matches!(error, Some(Err(Error::Decode { type_name, .. })) if type_name == expected)
        );
        assert!(entries.next().is_none());
    };
    for (key, value, expected) in [(&[2][..], "..", "(u8, u8)"), (&[2, 0], "...", "u16")] {
        table.untyped().put(key, value).unwrap();
        let filter = || Where::new().eq::<1>(0);
        assert_fails_second(&mut table.range(..), expected);
        assert_fails_second(&mut table.select(|_| filter()).rev(), expected);
        assert_fails_second(&mut block_on_stream(table.select_async(|_| filter())), expected);
        table.untyped().delete(key).unwrap();
    }
    table.untyped().put([2, 0], "...").unwrap();
    assert!(matches!(table.get((2, 0)), Err(Error::Decode { .. })));
    assert!(table.delete((2, 0)).unwrap());
}

#[test]
fn the_key_limit_applies_to_the_encoded_key() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<String, ()>();
    let longest = "k".repeat(MAX_KEY_LEN - 1);
    table.put(&longest, ()).unwrap();
    let too_long = longest.clone() + "k";
    assert!(matches!(table.put(&too_long, ()), Err(Error::KeyTooLong { .. })));
    assert_eq!(all(table.select(|key| key.le::<0>(&too_long))), [(longest, ())]);
}

/// A value that is not `Send`, and that cannot be stored if it is odd.
struct Even;

impl Value for Even {
    type Owned = Rc<u8>;
    type Ref<'a> = Rc<u8>;

    fn lend(value: &Rc<u8>) -> Rc<u8> {
        Rc::clone(value)
    }

    fn to_bytes(value: Rc<u8>) -> Result<Vec<u8>, CodecError> {
        if value.is_multiple_of(2) { Ok(vec![*value]) } else { Err(CodecError::new("it is odd")) }
    }

    fn from_bytes(bytes: Vec<u8>) -> Result<Rc<u8>, CodecError> {
        u8::from_bytes(bytes).map(Rc::new)
    }
}

#[test]
fn a_value_that_cannot_be_encoded_changes_nothing() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<u8, Even>();
    table.put(0, 2.into()).unwrap();
    for error in [table.put(0, 3.into()), block_on(table.put_async(0, 3.into()))] {
        assert!(
            matches!(error, Err(Error::Encode { cause, .. }) if cause.to_string() == "it is odd")
        );
    }
    assert_eq!(table.get(0).unwrap(), Some(2.into()));
}

#[test]
fn a_value_that_cannot_be_encoded_fails_a_whole_bulk_load() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<u16, Even>();
    let entries = |odd| (0..5000).map(move |key| (key, Rc::new(u8::from(key == odd))));
    for odd in [0, 4000, 4999] {
        let twin = block_on(table.bulk_load_async(stream::iter(entries(odd))));
        for outcome in [table.bulk_load(entries(odd)), twin] {
            assert!(matches!(outcome, Err(Error::Encode { .. })), "{outcome:?}");
        }
        assert_eq!(table.first().unwrap(), None);
    }
    assert_eq!(table.bulk_load(entries(5000)).unwrap(), 5000);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn futures_and_streams_with_borrowed_keys_can_be_spawned() {
    let (_directory, db) = open();
    let table: Table<(String, u8), String> = db.table_async("t").await.unwrap().typed();
    let loader = table.clone();
    let load = tokio::spawn(async move {
        loader.bulk_load_async(stream::iter([(("a".to_owned(), 0), String::new())])).await?;
        loader.delete_range_async(("a", 0)..).await
    });
    assert_eq!(load.await.unwrap().unwrap(), 1);
    let tasks = (0..8).map(|task| {
        let table = table.clone();
        tokio::spawn(async move {
            let name = format!("task {task}");
            table.put_async((&name, task), &name).await.unwrap();
            assert_eq!(table.get_async((&name, task)).await.unwrap().as_ref(), Some(&name));
            let mut own = table.select_async(|key| key.eq::<0>(&name));
            assert_eq!(own.next().await.unwrap().unwrap(), ((name.clone(), task), name.clone()));
            assert!(own.next().await.is_none());
            assert!(table.range_async((&*name, 0)..).next().await.is_some());
            assert!(table.delete_async((&name, task)).await.unwrap());
        })
    });
    for task in tasks.collect::<Vec<_>>() {
        task.await.unwrap();
    }
    assert_eq!(table.first_async().await.unwrap(), None);
}
