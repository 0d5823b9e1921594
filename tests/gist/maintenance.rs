//! Vacuum, compaction and bulk loading, and what becomes of the pages.

use std::thread;

use rightlink::Error;
use rightlink::gist::{Point, Rect, SpatialQuery};
use rightlink_gist::points::{ROOT_LOWERED, RUN_SPILLED};

use crate::bulky::{ALL, Bulky, HEAVY, assert_holds, fill, key};
use crate::fixture::{Site, assert_rows, roomy, rows, tiny};
use crate::oracle::{EVERYWHERE, assert_agrees};
use crate::plane::random_rects;

#[test]
fn a_moving_window_of_entries_does_not_grow_the_tree() {
    let site = Site::<Bulky>::new(&tiny());
    let mut sizes = Vec::new();
    for round in 0..12 {
        fill(&site.gist, round * 500..(round + 1) * 500, 200);
        site.gist.bulk_delete(|_, row| row < round * 500).unwrap();
        site.gist.compact().unwrap();
        site.drain();
        sizes.push(site.db.stats().pages);
    }
    assert!(sizes[11] <= sizes[0] + 5, "{sizes:?}");
    assert_holds(&site.gist, 5500..6000);
}

#[test]
fn vacuum_keeps_last_children_and_compaction_leaves_only_the_root() {
    let site = Site::<Bulky>::new(&tiny());
    fill(&site.gist, 0..2000, 300);
    let full = site.pages();
    site.gist.bulk_delete(|_, _| true).unwrap();
    site.gist.vacuum().unwrap();
    assert!((2..full / 3).contains(&site.pages()));
    assert_holds(&site.gist, []);
    site.gist.compact().unwrap();
    site.drain();
    assert!(site.pages() == 1 && site.probe.count(ROOT_LOWERED) >= 2);
    fill(&site.gist, 0..100, 300);
    assert_holds(&site.gist, 0..100);
}

#[test]
fn compaction_packs_a_thinned_tree() {
    let (site, mut model) = (Site::<Rect>::new(&tiny()), random_rects(1, 30_000));
    site.insert_all(&model);
    model.retain(|(_, row)| row % 20 == 0);
    site.gist.bulk_delete(|_, row| row % 20 != 0).unwrap();
    site.gist.compact().unwrap();
    // A page holds 101 rectangles.
    assert!(site.pages() <= 1500 * 100 / (101 * 70), "{} pages", site.pages());
    assert_agrees(&site.gist, &model, 9);
}

#[test]
fn the_databases_own_vacuum_and_compaction_reach_gists_that_are_not_open() {
    let directory = crate::fixture::scratch();
    let db = tiny().open(directory.path()).unwrap();
    let (built_in, own) = (db.gist::<Rect>("built-in").unwrap(), db.gist("own").unwrap());
    built_in.bulk_load(random_rects(1, 40_000)).unwrap();
    built_in.bulk_delete(|_, row| row >= 400).unwrap();
    fill(&own, 0..600, 300);
    own.bulk_delete(|_, row| row >= 100).unwrap();
    let before = db.stats();
    db.close().unwrap();

    let db = tiny().open(directory.path()).unwrap();
    db.vacuum().unwrap();
    assert!(db.stats().pages < before.pages - 60);
    db.compact().unwrap();
    assert!(db.stats().pages < 70 && db.stats().data_file_size < before.data_file_size / 4);
    assert_eq!(crate::fixture::check(&db).entries, 500);
    assert_holds(&db.gist("own").unwrap(), 0..100);
}

#[test]
fn compaction_tightens_bounds() {
    let (site, far) = (Site::<Point>::new(&roomy()), Point::new(1e6, 1e6));
    let grid = (0..20_000).map(|row| (Point::new((row / 100) as f64, (row % 100) as f64), row));
    site.gist.bulk_load(grid.chain([(far, 0)])).unwrap();
    assert!(site.gist.remove(&far, 0).unwrap());
    let pages_read = || {
        let before = site.db.stats().cache_hits;
        assert_eq!(site.gist.search(SpatialQuery::Overlaps(far.into())).count(), 0);
        site.db.stats().cache_hits - before
    };
    assert_eq!(pages_read(), 3);
    site.gist.compact().unwrap();
    assert_eq!(pages_read(), 1);
}

#[test]
fn a_paused_search_sees_nothing_of_recycled_pages() {
    let site = Site::<Bulky>::new(&tiny());
    fill(&site.gist, 0..3000, 300);
    site.gist.bulk_delete(|_, row| row < 1000).unwrap();
    site.gist.vacuum().unwrap();
    site.drain();

    // Searches are counted by the thread that begins them, which may be gone before they end.
    let begin = || (site.gist.search(0..=9999), site.gist.nearest(0));
    let (mut search, mut nearest) = thread::scope(|scope| scope.spawn(begin).join().unwrap());
    let firsts = (search.next(), nearest.next());
    site.gist.bulk_delete(|_, row| row % 50 != 0).unwrap();
    site.gist.compact().unwrap();
    // These take the pages that were freed before, and would take any others.
    let other = site.db.gist::<Bulky>("other").unwrap();
    (0..2500).for_each(|at| other.insert(&key(at, 300), u64::MAX).unwrap());
    fill(&site.gist, 10_000..11_000, 300);
    assert!(site.check().unlinked_pages > 300);

    let mut near: Vec<_> = firsts.1.into_iter().chain(nearest).map(|it| it.unwrap().row).collect();
    near.retain(|row| !(10_000..11_000).contains(row));
    for mut found in [rows(firsts.0.into_iter().chain(search)), near] {
        assert!(found.is_sorted_by(|a, b| a < b) && found.iter().all(|row| *row < 3000));
        found.retain(|row| row % 50 == 0);
        assert_rows(&found, (1000..3000).step_by(50));
    }
    site.drain();
}

#[test]
fn a_forgotten_search_holds_only_so_many_pages_and_then_says_so() {
    let site = Site::<Bulky>::new(&roomy());
    fill(&site.gist, 0..100, HEAVY);
    let mut search = site.gist.search(ALL);
    search.next().unwrap().unwrap();
    let mut most_held = 0;
    for round in 1..20 {
        fill(&site.gist, round * 1000..round * 1000 + 100, HEAVY);
        site.gist.bulk_delete(|_, row| row >= 100).unwrap();
        site.gist.compact().unwrap();
        most_held = most_held.max(site.check().unlinked_pages);
    }
    assert!((800..1400).contains(&most_held), "{most_held}");
    site.drain();
    assert!(matches!(search.find_map(Result::err), Some(Error::SearchExpired)));
    assert!(search.next().is_none());
    assert_holds(&site.gist, 0..100);
}

#[test]
fn a_paused_search_holds_back_no_other_trees_pages() {
    let site = Site::<Bulky>::new(&tiny());
    fill(&site.gist, 0..500, 300);
    let mut search = site.gist.search(ALL);
    let (first, pages) = (search.next(), site.pages());
    fill(&site.db.gist("other").unwrap(), 0..500, 300);
    site.db.drop_gist("other").unwrap();
    site.drain();
    assert_eq!(site.pages(), pages);
    assert_rows(&rows(first.into_iter().chain(search)), 0..500);
}

#[test]
fn a_bulk_load_far_larger_than_memory_merges_in_passes_and_fills_its_pages() {
    let (site, model) = (Site::<Rect>::new(&tiny()), random_rects(2, 100_000));
    assert_eq!(site.gist.bulk_load(model.iter().copied()).unwrap(), 100_000);
    assert!(site.probe.count(RUN_SPILLED) > 49, "more runs than two passes can merge");
    site.drain();
    assert!(site.pages() <= 100_000 / 72);
    assert_agrees(&site.gist, &model, 3);

    let before = site.db.stats().cache_hits;
    site.gist.search(SpatialQuery::Overlaps(Rect::new(31.0, 47.0, 32.0, 48.0))).for_each(drop);
    assert!(site.db.stats().cache_hits - before < 20, "the runs were merged in order");
}

#[test]
fn bulk_loads_of_every_small_size_are_whole() {
    let site = Site::<Bulky>::new(&roomy());
    for count in 0..90 {
        assert_eq!(
            site.gist.bulk_load((0..count).map(|row| (key(row, HEAVY), row))).unwrap(),
            count
        );
        assert_holds(&site.gist, 0..count);
        if count % 10 == 0 {
            assert_eq!(site.check().entries, count);
        }
        site.gist.bulk_delete(|_, _| true).unwrap();
    }
}

#[test]
fn a_bulk_load_refuses_a_gist_with_entries() {
    let site = Site::<Point>::new(&tiny());
    site.gist.insert(&Point::default(), 1).unwrap();
    assert!(matches!(site.gist.bulk_load([(Point::default(), 2)]), Err(Error::NotEmpty)));
    assert_eq!(rows(site.gist.search(EVERYWHERE)), [1]);
}

#[test]
fn a_cold_search_overlaps_its_reads() {
    let (sim, probe) = (rightlink_aio::sim::SimDisk::new(1), crate::fixture::Probe::default());
    let db = probe.open_simulated(&sim, &roomy());
    db.gist("it").unwrap().bulk_load(random_rects(3, 20_000)).unwrap();
    db.close().unwrap();
    let sim = sim.fork();
    let gist = probe.open_simulated(&sim, &roomy()).gist::<Rect>("it").unwrap();
    sim.take_peak_bytes_in_flight();
    assert_eq!(gist.search(EVERYWHERE).count(), 20_000);
    assert!(sim.take_peak_bytes_in_flight() >= 32 * 4096);
}
