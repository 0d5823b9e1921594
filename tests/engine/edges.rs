//! Keys, values and bounds at their limits.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use rightlink::{Durability, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Options, PageSize, Table};
use rightlink_nbtree::points;

use crate::fixture::{
    Model, Visits, assert_holds, assert_same, fill, key, noise, open_simulated, scratch, shuffled,
    simulated, size, tiny,
};

/// Puts `model` in a shuffled order, cuts the power, and hands `verify` the recovered table.
fn across_a_crash(options: &Options, model: &Model, verify: impl Fn(&Table)) -> Visits {
    let (sim, visits) = (simulated(model.len() as u64), Visits::default());
    let db = visits.open_simulated(&sim, options);
    let (table, entries) = (db.table("t").unwrap(), Vec::from_iter(model));
    for index in shuffled(1, entries.len() as u32) {
        let (key, value) = entries[index as usize];
        table.put(key, value).unwrap();
    }
    verify(&table);
    db.flush().unwrap();
    sim.power_cut();
    drop((db, table));
    verify(&open_simulated(&sim, options).table("t").unwrap());
    visits
}

fn assert_ranges(table: &Table, model: &Model, keys: &[Vec<u8>]) {
    let bounds = || keys.iter().flat_map(|key| [Included(key), Excluded(key)]).chain([Unbounded]);
    for range in bounds().flat_map(|low| bounds().map(move |high| (low, high))) {
        let expected = || {
            model
                .iter()
                .filter(|(key, _)| <(Bound<_>, _) as RangeBounds<Vec<u8>>>::contains(&range, *key))
        };
        assert_same(table.range(range), expected());
        assert_same(table.range(range).rev(), expected().rev());
    }
}

#[test]
fn special_keys_and_empty_values_work_as_entries_and_as_bounds() {
    let special = [vec![], vec![0], vec![0; 5], vec![0xff], vec![0xff; 4], vec![0xff; 600]];
    let mut model: Model = special.iter().map(|key| (key.clone(), Vec::new())).collect();
    for byte in [0, 0xff] {
        model.extend((6..120).map(|len| (vec![byte; len], noise(1, 200))));
    }
    across_a_crash(&tiny(), &model, |table| {
        assert_eq!(table.first().unwrap(), Some((vec![], vec![])));
        assert_ranges(table, &model, &special);
        for key in &special {
            assert_same(
                table.prefix(key),
                model.iter().filter(|(other, _)| other.starts_with(key)),
            );
            assert_eq!(table.get(key).unwrap(), Some(Vec::new()));
            assert!(table.compare_and_swap(key, None, None).unwrap().is_err());
            assert!(table.delete(key).unwrap());
            assert_eq!(table.get(key).unwrap(), None);
            table.put(key, "").unwrap();
        }
    });
}

#[test]
fn every_length_near_a_boundary_survives_a_crash() {
    for page_size in [PageSize::KiB4, PageSize::KiB64] {
        let page = page_size.bytes();
        let near = |len: usize| len - 2..=len + 2;
        let key_lens =
            [(page / 8).min(2048), (page / 8).min(2048) + page - 16, 4096, MAX_KEY_LEN - 2];
        let mut model = Model::new();
        for len in key_lens.into_iter().flat_map(near).filter(|len| *len <= MAX_KEY_LEN) {
            model.insert(vec![b'k'; len], noise(len as u64, len % 3000));
        }
        // Larger than the cache, and than the whole log.
        let huge = [50 * page + (1 << 20)];
        let cell = (page - 56 - (page / 8).min(2048) - 18) / 2 - 8 - key(0).len() - 2;
        let value_lens = [cell, page - 16, page, page - 16 + page / 8, 2 * (page - 16)];
        for len in value_lens.into_iter().flat_map(near).chain(huge) {
            model.insert(key(len as u32), noise(len as u64, len));
        }
        across_a_crash(&tiny().page_size(page_size), &model, |table| {
            assert_holds(table, &model);
            assert!(
                model.iter().all(|(key, value)| table.get(key).unwrap().as_ref() == Some(value))
            );
        });
    }
}

#[test]
fn a_deep_tree_of_longest_keys_that_differ_only_at_the_end_survives_a_crash() {
    // Few groups share the part of a key that a page holds, so inner pages have little prefix to drop.
    let longest = |number: u16| {
        [&vec![(number % 40) as u8; MAX_KEY_LEN - 2][..], &number.to_be_bytes()].concat()
    };
    let model: Model =
        (0..400).map(|number| (longest(number), noise(number.into(), 1000))).collect();
    let visits = across_a_crash(&tiny().cache_size(1 << 20), &model, |table| {
        assert_holds(table, &model);
        assert!(
            table.get(longest(40)).unwrap().is_some() && table.get(longest(440)).unwrap().is_none()
        );
    });
    assert!(visits.count(points::NEW_ROOT) >= 3 && visits.count(points::LONG_SEPARATOR) > 50);
}

#[test]
fn lengths_over_the_limits_are_refused_before_any_change() {
    let directory = scratch();
    let db = tiny().durability(Durability::Sync).open(directory.path()).unwrap();
    let table = db.table("t").unwrap();
    let model = fill(&table, 0..3, 10);
    let (long_key, long_value, logged) =
        (vec![0; MAX_KEY_LEN + 1], vec![0; MAX_VALUE_LEN + 1], db.stats().log_bytes);
    for refused in [
        table.put(&long_key, ""),
        table.get(&long_key).map(drop),
        table.delete(&long_key).map(drop),
    ] {
        assert!(matches!(refused, Err(Error::KeyTooLong { len, .. }) if len == MAX_KEY_LEN + 1));
    }
    assert!(matches!(table.put(key(0), &long_value), Err(Error::ValueTooLong { .. })));
    assert!(matches!(
        table.compare_and_swap("a", None, Some(&long_value)),
        Err(Error::ValueTooLong { .. })
    ));
    db.flush().unwrap();
    assert_eq!(db.stats().log_bytes, logged);
    assert_same(table.range(&long_key..), model.iter());
}

#[test]
fn the_longest_values_survive_a_crash() {
    let longest = size(24 << 20, MAX_VALUE_LEN);
    for len in [longest - 1, longest] {
        let model = Model::from([(key(0), noise(1, len))]);
        across_a_crash(&tiny().cache_size(8 << 20).log_limit(16 << 20), &model, |table| {
            assert!(table.get(key(0)).unwrap().as_ref() == model.get(&key(0)));
        });
    }
}

#[test]
fn every_kind_of_bound_agrees_with_the_model_in_both_directions() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    assert_ranges(&table, &Model::new(), &[key(1)]);
    let mut model = fill(&table, shuffled(1, 100).into_iter().map(|number| 2 * number + 2), 500);
    // A stretch of empty leaves in the middle.
    model
        .extract_if(key(80)..key(130), |_, _| true)
        .for_each(|(key, _)| assert!(table.delete(key).unwrap()));
    assert_ranges(&table, &model, &[0, 2, 3, 14, 16, 78, 100, 130, 200, 201].map(key));
}

#[test]
fn deleting_from_the_top_gives_each_last_key_in_turn() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    let mut model = fill(&table, shuffled(1, 1500), 100);
    while let Some(last) = model.pop_last() {
        assert!(table.last().unwrap().as_ref() == Some(&last));
        assert!(table.delete(&last.0).unwrap());
    }
    assert_eq!((table.first().unwrap(), table.last().unwrap()), (None, None));
}

#[test]
fn the_two_ends_of_a_range_meet_exactly_once_wherever_that_is() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    let mut model = fill(&table, 0..40, 500);
    model.append(&mut fill(&table, [0, 13, 14, 30], 9000));
    for from_front in 0..=model.len() {
        let mut range = table.range(..);
        let last = range.next_back();
        assert_same(range.by_ref().take(from_front), model.iter().take(from_front.min(39)));
        assert_same(
            last.into_iter().chain(range.by_ref().rev()),
            model.iter().skip(from_front.min(39)).rev(),
        );
        assert!(range.next().is_none());
    }
}

#[test]
fn a_key_that_breaks_a_long_shared_prefix_finds_room() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    let mut model = Model::new();
    let alike = (0..2000u16).map(|number| [&[b'p'; 500][..], &number.to_be_bytes()].concat());
    let outsiders = (0..500)
        .step_by(50)
        .flat_map(|len| [b'a', b'z'].map(|end| [vec![b'p'; len], vec![end; 10]].concat()));
    for key in alike.chain(outsiders) {
        table.put(&key, "").unwrap();
        model.insert(key, Vec::new());
    }
    assert_holds(&table, &model);
}
