//! Intervals, sets and keys of any length, against brute force.

use std::collections::BTreeSet;

use fastrand::Rng;
use rightlink::gist::{IntSet, IntSetQuery, Interval, IntervalQuery, MAX_KEY_LEN, Sorted};
use rightlink::{Error, Gist};
use rightlink_gist::points::{INNER_SPLIT, MULTI_WAY_SPLIT, ROOT_SPLIT};

use crate::bulky::{Bulky, HEAVY, assert_holds, key};
use crate::fixture::{Site, assert_rows, rows, tiny};

fn built_both_ways<K: Sorted + Copy>(model: &[(K, u64)], mut test: impl FnMut(&Gist<K>)) {
    let (inserted, loaded) = (Site::new(&tiny()), Site::new(&tiny()));
    inserted.insert_all(model);
    loaded.gist.bulk_load(model.iter().copied()).unwrap();
    for site in [inserted, loaded] {
        let site = site.reopen(&tiny());
        assert_eq!(site.check().entries, model.len() as u64);
        test(&site.gist);
        model
            .iter()
            .step_by(40)
            .for_each(|(key, row)| assert!(site.gist.remove(key, *row).unwrap()));
    }
}

#[test]
fn intervals_agree_with_brute_force() {
    let mut rng = Rng::with_seed(1);
    let mut interval = || {
        let start = rng.i64(-5000..5000);
        let end = [i64::MIN, i64::MAX].get(rng.usize(..100)).copied();
        Interval::new(start, end.unwrap_or(start + rng.i64(-30..30)))
    };
    let mut model: Vec<_> = (1..12_000).map(|row| (interval(), row)).collect();
    model.push((Interval::new(i64::MAX, i64::MIN), 0));
    built_both_ways(&model, |gist| {
        for (probe, _) in model.iter().rev().step_by(400) {
            let (c, d) = (probe.first(), probe.last());
            let assert_finds = |query, test: &dyn Fn(i64, i64) -> bool| {
                let expected = model.iter().filter(|(key, _)| test(key.first(), key.last()));
                assert_rows(&rows(gist.search(query)), expected.map(|(_, row)| *row));
            };
            assert_finds(IntervalQuery::Overlaps(*probe), &|a, b| a.max(c) <= b.min(d));
            assert_finds(IntervalQuery::Inside(*probe), &|a, b| c <= a && b <= d);
            assert_finds(IntervalQuery::Contains(*probe), &|a, b| a <= c && d <= b);
            assert_finds(IntervalQuery::Same(*probe), &|a, b| (a, b) == (c, d));
            assert_finds(IntervalQuery::Before(*probe), &|_, b| b < c);
            assert_finds(IntervalQuery::After(*probe), &|a, _| d < a);

            let gap = |key: &Interval| {
                let [first, last, at] = [key.first(), key.last(), c].map(i128::from);
                (first - at).max(at - last).max(0) as f64
            };
            let mut expected: Vec<_> = model.iter().map(|(key, _)| gap(key)).collect();
            expected.sort_by(f64::total_cmp);
            let found = gist.nearest(c).take(400).map(|neighbour| neighbour.unwrap().distance);
            assert_eq!(found.collect::<Vec<_>>(), expected[..400]);
        }
    });
}

#[test]
fn sets_agree_with_brute_force_once_rechecked() {
    let mut rng = Rng::with_seed(2);
    let mut set = |most| (0..rng.usize(..most)).map(|_| rng.i64(-2000..2000)).collect();
    let sets: Vec<BTreeSet<i64>> = (0..4000).map(|row| set([8, 20, 200][row % 3])).collect();
    let model: Vec<(IntSet, u64)> =
        sets.iter().map(|set| set.iter().copied().collect()).zip(0..).collect();
    let mut false_alarms = 0;
    built_both_ways(&model, |gist| {
        for (round, source) in sets.iter().step_by(100).enumerate() {
            let wanted: BTreeSet<_> = source.iter().copied().take(round % 4).collect();
            let mut assert_finds = |query, test: &dyn Fn(&BTreeSet<i64>) -> bool| {
                let mut hits: Vec<_> = gist.search(query).map(Result::unwrap).collect();
                hits.iter()
                    .for_each(|hit| assert_eq!(hit.recheck, sets[hit.row as usize].len() > 15));
                let all = hits.len();
                hits.retain(|hit| !hit.recheck || test(&sets[hit.row as usize]));
                false_alarms += all - hits.len();
                let expected = (0..sets.len()).filter(|row| test(&sets[*row]));
                assert_rows(&rows(hits.into_iter().map(Ok)), expected.map(|row| row as u64));
            };
            assert_finds(IntSetQuery::contains(wanted.clone()), &|set| set.is_superset(&wanted));
            assert_finds(IntSetQuery::overlaps(wanted.clone()), &|set| !set.is_disjoint(&wanted));
        }
    });
    assert!(false_alarms > 0);
}

#[test]
fn keys_of_mixed_lengths_split_several_ways_on_every_level() {
    let (site, mut rng) = (Site::<Bulky>::new(&tiny().log_limit(0)), Rng::with_seed(3));
    let mut order: Vec<u64> = (0..20_000).collect();
    rng.shuffle(&mut order);
    for (turn, row) in order.into_iter().enumerate() {
        let is_long = turn > 15_000 && rng.u8(..8) == 0;
        site.gist.insert(&key(row, if is_long { rng.usize(..=HEAVY) } else { 0 }), row).unwrap();
    }
    assert!([MULTI_WAY_SPLIT, INNER_SPLIT, ROOT_SPLIT].iter().all(|it| site.probe.count(*it) > 2));
    assert_eq!(site.check().incomplete_splits, 0);
    assert_rows(&rows(site.gist.search(0..=u64::MAX)), 0..20_000);
    site.gist.bulk_delete(|_, row| row % 10 != 0).unwrap();
    site.gist.compact().unwrap();
    site.check();
    assert_holds(&site.gist, (0..20_000).step_by(10));
}

#[test]
fn the_longest_key_is_accepted_and_a_longer_one_is_not() {
    let site = Site::<Bulky>::new(&tiny());
    assert_eq!(16 + HEAVY, MAX_KEY_LEN);
    site.gist.insert(&key(1, HEAVY), 1).unwrap();
    assert!(matches!(site.gist.insert(&key(2, HEAVY + 1), 2), Err(Error::InvalidKey { .. })));
    assert_holds(&site.gist, [1]);
}
