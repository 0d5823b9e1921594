//! Each rare meeting of two operations, forced.

use std::cell::Cell;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink::Gist;
use rightlink_aio::Point;
use rightlink_gist::points::*;

use crate::bulky::{ALL, Bulky, HEAVY, assert_holds, empty, fill, key};
use crate::fixture::{Probe, Site, assert_rows, roomy, rows};

/// Twelve entries fit a page.
const MEDIUM: usize = 300;

/// Rows far enough apart that many more fit between them.
fn thousands(count: u64) -> impl Iterator<Item = u64> + Clone {
    (1..=count).map(|n| n * 1000)
}

fn site_with(count: u64, padding: usize) -> Site<Bulky> {
    let site = Site::new(&roomy());
    fill(&site.gist, thousands(count), padding);
    site
}

/// Inserts rows from `first` up until `point` has been reached once more, and gives them.
fn fill_until(
    gist: &Gist<Bulky>,
    probe: &Probe,
    point: Point,
    first: u64,
    padding: usize,
) -> Vec<u64> {
    let (before, mut row) = (probe.count(point), first);
    while probe.count(point) == before {
        fill(gist, [row], padding);
        row += 1;
    }
    (first..row).collect()
}

/// Inserts rows from `first` up until one is cut off at `point`, after it was stored. Gives them all.
fn fill_until_cut(site: &Site<Bulky>, point: Point, first: u64, padding: usize) -> Vec<u64> {
    let last = Cell::new(0);
    let rows = (first..first + 900).inspect(|row| last.set(*row));
    site.probe.interrupt(point, || fill(&site.gist, rows, padding));
    (first..=last.get()).collect()
}

/// Leaves of short keys, the first of them full. A long key at row 1 splits it four ways.
pub(crate) fn prepare_multi_way_split(gist: &Gist<Bulky>) -> Vec<u64> {
    let rows: Vec<_> = thousands(400).chain(1001..1078).collect();
    fill(gist, rows.iter().copied(), 0);
    rows
}

#[test]
fn a_paused_search_follows_splits_of_leaves_and_inner_pages() {
    let site = site_with(300, MEDIUM);
    let mut search = site.gist.search(ALL);
    let first = search.next();
    fill(&site.gist, thousands(300).flat_map(|row| row + 1..row + 8), MEDIUM);
    let mut found = rows(first.into_iter().chain(search));
    assert!(site.probe.count(MOVED_RIGHT) > 0 && found.is_sorted_by(|a, b| a < b));
    found.retain(|row| row % 1000 == 0);
    assert_rows(&found, thousands(300));
}

#[test]
fn a_paused_nearest_search_follows_splits_and_stays_in_order() {
    let site = site_with(300, MEDIUM);
    let mut nearest = site.gist.nearest(150_400).map(Result::unwrap);
    let mut found: Vec<_> = nearest.by_ref().take(40).collect();
    fill(&site.gist, thousands(300).flat_map(|row| row + 1..row + 8), MEDIUM);
    found.extend(nearest);
    assert!(site.probe.count(MOVED_RIGHT) > 0);
    assert!(found.is_sorted_by_key(|neighbour| neighbour.distance));
    let mut old: Vec<_> = found.iter().map(|it| it.row).filter(|row| row % 1000 == 0).collect();
    old.sort_unstable();
    assert_rows(&old, thousands(300));
}

#[test]
fn a_nearest_search_leaves_out_a_newcomer_that_it_has_already_passed() {
    let site = site_with(24, MEDIUM);
    let mut nearest = site.gist.nearest(0).map(Result::unwrap);
    let mut found: Vec<_> = nearest.by_ref().take(3).map(|it| it.row).collect();
    // With the first leaf gone, the new key lands on one that the search has yet to read.
    empty(&site.gist, thousands(6), MEDIUM);
    site.gist.vacuum().unwrap();
    fill(&site.gist, [5], MEDIUM);
    found.extend(nearest.map(|it| it.row));
    assert_eq!(site.probe.count(LEAF_DELETED), 1);
    assert_eq!(found, thousands(24).collect::<Vec<_>>());
}

#[test]
fn a_search_does_not_repeat_itself_when_its_leaf_changes() {
    let site = site_with(10, MEDIUM);
    let mut search = site.gist.search(ALL);
    let mut found: Vec<_> = search.by_ref().take(4).collect();
    empty(&site.gist, [1000, 2000], MEDIUM);
    fill(&site.gist, 1..30, MEDIUM);
    found.extend(search);
    assert_rows(&rows(found), thousands(10));
}

#[test]
fn an_interrupted_split_hides_nothing_and_the_next_insert_finishes_it() {
    for point in [LEAF_SPLIT, INNER_SPLIT] {
        let site = site_with(60, HEAVY);
        let added = fill_until_cut(&site, point, 30_001, HEAVY);
        assert_eq!(site.check().incomplete_splits, 1);
        assert_holds(&site.gist, thousands(60).chain(added.clone()));

        let next = 30_001 + added.len() as u64;
        fill(&site.gist, [next], HEAVY);
        assert_eq!((site.probe.count(INCOMPLETE_SPLIT), site.check().incomplete_splits), (1, 0));
        assert_holds(&site.gist, thousands(60).chain(added).chain([next]));
    }
}

#[test]
fn a_half_posted_multi_way_split_hides_no_piece() {
    let site = Site::new(&roomy());
    let mut model = prepare_multi_way_split(&site.gist);
    let pages = site.pages();
    site.probe.interrupt(MULTI_WAY_SPLIT, || fill(&site.gist, [1], HEAVY));
    model.push(1);
    assert_eq!(site.pages(), pages + 3);

    let mut paused = Vec::new();
    for posted in 0..3 {
        assert_eq!((site.check().incomplete_splits, site.probe.count(HALF_POSTED)), (1, posted));
        assert_holds(&site.gist, model.clone());
        // Each has read the parent at another stage, and not yet the pieces.
        let mut search = site.gist.search(ALL);
        paused.push((search.next(), search));
        if posted < 2 {
            site.probe.interrupt(HALF_POSTED, || fill(&site.gist, [2], 0));
        }
    }
    site.gist.compact().unwrap();
    assert_eq!(site.check().incomplete_splits, 0);
    assert_holds(&site.gist, model.clone());
    for (first, rest) in paused {
        assert_rows(&rows(first.into_iter().chain(rest)), model.clone());
    }
}

#[test]
fn a_root_splits_several_ways_in_one_record() {
    let site = Site::new(&roomy());
    fill(&site.gist, thousands(156), 0);
    site.probe.interrupt(MULTI_WAY_SPLIT, || fill(&site.gist, [1], HEAVY));
    assert_eq!((site.pages(), site.check().incomplete_splits), (5, 0));
    assert_holds(&site.gist, thousands(156).chain([1]));
}

#[test]
fn a_resumed_splitter_posts_nothing_twice() {
    let site = site_with(60, MEDIUM);
    let gist = site.gist.clone();
    site.probe.meanwhile(LEAF_SPLIT, move || fill(&gist, 30_500..30_540, MEDIUM));
    let added = fill_until(&site.gist, &site.probe, LEAF_SPLIT, 30_001, MEDIUM);
    assert_eq!([INCOMPLETE_SPLIT, ALREADY_POSTED].map(|point| site.probe.count(point)), [1, 1]);
    site.check();
    assert_holds(&site.gist, thousands(60).chain(added).chain(30_500..30_540));
}

#[test]
fn a_resumed_splitter_leaves_a_page_alone_that_has_been_deleted() {
    let site = site_with(60, MEDIUM);
    let gist = site.gist.clone();
    site.probe.meanwhile(LEAF_SPLIT, move || {
        gist.compact().unwrap();
        gist.bulk_delete(|_, row| row > 1000).unwrap();
        gist.compact().unwrap();
    });
    fill_until(&site.gist, &site.probe, LEAF_SPLIT, 30_001, MEDIUM);
    assert_eq!((site.probe.count(ALREADY_POSTED), site.pages()), (1, 1));
    assert_holds(&site.gist, [1000]);
}

/// Holds up a leaf's split while inserts into other leaves go on until `point`.
fn post_after(count: u64, point: Point, elsewhere: u64) -> Site<Bulky> {
    let (site, others) = (site_with(count, MEDIUM), Arc::new(Mutex::new(Vec::new())));
    let (gist, probe, added) = (site.gist.clone(), site.probe.clone(), Arc::clone(&others));
    site.probe.meanwhile(LEAF_SPLIT, move || {
        *added.lock() = fill_until(&gist, &probe, point, elsewhere, MEDIUM);
    });
    let ours = fill_until(&site.gist, &site.probe, LEAF_SPLIT, count * 1000 + 1, MEDIUM);
    assert_eq!(site.check().incomplete_splits, 0);
    assert_holds(&site.gist, thousands(count).chain(ours).chain(others.lock().clone()));
    site
}

#[test]
fn a_splitter_finds_its_parent_to_the_right() {
    let site = post_after(200, INNER_SPLIT, 180_001);
    let to_the_right = site.probe.count(PARENT_MOVED);
    assert_eq!((to_the_right, site.probe.count(PARENT_LOST)), (1, 0));
}

#[test]
fn a_splitter_finds_its_parent_from_a_root_that_has_split() {
    assert_eq!(post_after(30, ROOT_SPLIT, 1001).probe.count(PARENT_LOST), 1);
}

#[test]
fn a_splitter_finishes_its_parents_split_first() {
    let (site, others) = (Arc::new(site_with(200, MEDIUM)), Arc::new(Mutex::new(Vec::new())));
    let (same, added) = (Arc::clone(&site), Arc::clone(&others));
    site.probe.meanwhile(LEAF_SPLIT, move || {
        *added.lock() = fill_until_cut(&same, INNER_SPLIT, 180_001, MEDIUM);
    });
    let ours = fill_until(&site.gist, &site.probe, LEAF_SPLIT, 200_001, MEDIUM);
    assert_eq!((site.probe.count(INCOMPLETE_SPLIT), site.check().incomplete_splits), (1, 0));
    assert_holds(&site.gist, thousands(200).chain(ours).chain(others.lock().clone()));
}

/// Inserts row 5500, and does `work` once the insert has chosen its leaf.
fn insert_overtaken(work: fn(&Gist<Bulky>)) -> Site<Bulky> {
    let site = site_with(40, MEDIUM);
    let gist = site.gist.clone();
    site.probe.meanwhile(DESCENDED, move || work(&gist));
    fill(&site.gist, [5500], MEDIUM);
    assert_eq!(site.probe.count(WENT_BACK), 1);
    site.check();
    site
}

#[test]
fn an_insert_goes_back_from_a_leaf_whose_bound_a_split_has_narrowed() {
    let site = insert_overtaken(|gist| fill(gist, 1001..1010, MEDIUM));
    assert_holds(&site.gist, thousands(40).chain(1001..1010).chain([5500]));
}

#[test]
fn an_insert_goes_back_from_a_leaf_that_has_been_deleted() {
    let site = insert_overtaken(|gist| {
        empty(gist, thousands(6), MEDIUM);
        gist.vacuum().unwrap();
    });
    assert_holds(&site.gist, thousands(40).skip(6).chain([5500]));
}

#[test]
fn an_insert_goes_back_from_a_leaf_that_has_been_merged() {
    let site = insert_overtaken(|gist| {
        empty(gist, [5000, 6000], MEDIUM);
        gist.compact().unwrap();
    });
    assert_holds(&site.gist, thousands(4).chain(thousands(40).skip(6)).chain([5500]));
}

#[test]
fn an_insert_cut_off_after_widening_leaves_nothing_to_repair() {
    let site = site_with(200, MEDIUM);
    site.probe.interrupt(WIDENED, || fill(&site.gist, [1], MEDIUM));
    site.check();
    assert_holds(&site.gist, thousands(200));
    fill(&site.gist, [1], MEDIUM);
    site.check();
    assert_holds(&site.gist, thousands(200).chain([1]));
}

#[test]
fn vacuum_spares_both_halves_of_an_unfinished_split() {
    let site = site_with(40, MEDIUM);
    fill_until_cut(&site, LEAF_SPLIT, 1001, MEDIUM);
    site.gist.bulk_delete(|_, row| row <= 6000).unwrap();
    site.gist.vacuum().unwrap();
    assert_eq!((site.probe.count(LEAF_DELETED), site.check().incomplete_splits), (0, 1));

    // Empty pieces get their downlinks too, and then can go.
    fill(&site.gist, [1000], MEDIUM);
    empty(&site.gist, [1000], MEDIUM);
    site.gist.vacuum().unwrap();
    assert_eq!((site.probe.count(LEAF_DELETED), site.check().incomplete_splits), (2, 0));
    assert_holds(&site.gist, thousands(40).skip(6));
}

#[test]
fn vacuum_spares_a_leaf_that_is_refilled_under_it() {
    let site = site_with(40, MEDIUM);
    empty(&site.gist, thousands(6), MEDIUM);
    let gist = site.gist.clone();
    site.probe.meanwhile(EMPTY_LEAF, move || fill(&gist, [3000], MEDIUM));
    site.gist.vacuum().unwrap();
    assert_eq!([EMPTY_LEAF, LEAF_DELETED].map(|point| site.probe.count(point)), [1, 0]);
    assert_holds(&site.gist, thousands(40).skip(6).chain([3000]));
}

#[test]
fn vacuum_finds_a_leaf_whose_parent_has_split() {
    let site = site_with(40, MEDIUM);
    empty(&site.gist, thousands(6), MEDIUM);
    let (gist, probe) = (site.gist.clone(), site.probe.clone());
    site.probe
        .meanwhile(EMPTY_LEAF, move || drop(fill_until(&gist, &probe, ROOT_SPLIT, 50_000, MEDIUM)));
    site.gist.vacuum().unwrap();
    assert_eq!([PARENT_LOST, LEAF_DELETED].map(|point| site.probe.count(point)), [1, 1]);
    site.check();
}

#[test]
fn a_search_passes_through_a_deleted_leaf_to_its_right_sibling() {
    let site = site_with(40, MEDIUM);
    let mut search = site.gist.search(ALL);
    let first = search.next();
    // The first leaf splits, and the half that keeps its number is emptied.
    let added = fill_until(&site.gist, &site.probe, LEAF_SPLIT, 1, MEDIUM);
    empty(&site.gist, added.iter().copied().take(6), MEDIUM);
    site.gist.vacuum().unwrap();
    assert_eq!(site.probe.count(LEAF_DELETED), 1);
    let found = rows(first.into_iter().chain(search));
    assert_rows(&found, thousands(40).chain(added.into_iter().skip(6)));
}

#[test]
fn a_remove_finds_an_entry_that_a_split_or_a_merge_has_moved() {
    let split: fn(&Gist<Bulky>) = |gist| fill(gist, 1..10, MEDIUM);
    let merge: fn(&Gist<Bulky>) = |gist| {
        empty(gist, [1000], MEDIUM);
        gist.compact().unwrap();
    };
    for (work, point) in [(split, MOVED_RIGHT), (merge, RESTARTED)] {
        let site = site_with(40, MEDIUM);
        let gist = site.gist.clone();
        site.probe.meanwhile(VISITED, move || work(&gist));
        assert!(site.gist.remove(&key(6000, MEDIUM), 6000).unwrap());
        assert!(site.probe.count(point) > 0);
        assert_eq!(rows(site.gist.search(6000..=6000)), []);
    }
}

#[test]
fn a_bulk_delete_misses_nothing_that_splits_into_recycled_pages() {
    let site = site_with(600, MEDIUM);
    site.gist.bulk_delete(|_, row| row <= 300_000).unwrap();
    site.gist.vacuum().unwrap();
    site.drain();
    let mut additions = thousands(600).skip(300).flat_map(|row| row + 1..row + 8);
    let removed = site.gist.bulk_delete(|_, row| {
        fill(&site.gist, additions.by_ref().take(20), MEDIUM);
        row % 1000 == 0
    });
    assert_eq!((removed.unwrap(), additions.next()), (300, None));
    assert!(site.probe.count(MOVED_RIGHT) > 0);
    assert_holds(&site.gist, thousands(600).skip(300).flat_map(|row| row + 1..row + 8));
}

#[test]
fn a_bulk_delete_misses_nothing_that_compaction_moves() {
    let site = site_with(300, MEDIUM);
    site.gist.bulk_delete(|_, row| row % 2000 == 0).unwrap();
    let mut compact = Some(|| site.gist.compact().unwrap());
    let removed = site.gist.bulk_delete(|_, _| {
        compact.take().into_iter().for_each(|compact| compact());
        true
    });
    assert_eq!((removed.unwrap(), site.probe.count(RESTARTED)), (150, 1));
    assert_holds(&site.gist, []);
}

#[test]
fn a_stale_verdict_does_not_kill_an_entry_that_was_put_back() {
    let (site, mut is_dead) = (site_with(5, MEDIUM), true);
    let removed = site.gist.bulk_delete(|_, row| {
        let verdict = row == 5000 && is_dead;
        if verdict {
            empty(&site.gist, [row], MEDIUM);
            fill(&site.gist, [row], MEDIUM);
            is_dead = false;
        }
        verdict
    });
    assert_eq!((removed.unwrap(), site.probe.count(VERDICT_STALE)), (0, 1));
    assert_holds(&site.gist, thousands(5));
}

#[test]
fn a_bulk_load_yields_to_an_insert_that_gets_there_first() {
    let site = site_with(0, MEDIUM);
    let gist = site.gist.clone();
    site.probe.meanwhile(BUILT, move || fill(&gist, [7], MEDIUM));
    let outcome = site.gist.bulk_load(thousands(500).map(|row| (key(row, MEDIUM), row)));
    assert!(
        matches!(outcome, Err(rightlink::Error::NotEmpty)) && !site.probe.is_waiting_for(BUILT)
    );
    site.drain();
    assert_eq!(site.pages(), 1);
    assert_holds(&site.gist, [7]);
}
