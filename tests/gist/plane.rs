//! Points and rectangles against brute force, awkward ones included.

use fastrand::Rng;
use rightlink::gist::{Point, Rect, SpatialQuery};
use rightlink::{Error, PageSize};
use rightlink_gist::points::ROOT_SPLIT;

use crate::fixture::{Site, assert_rows, roomy, rows, tiny};
use crate::oracle::{EVERYWHERE, INF, OPERATORS, Shape, assert_agrees, assert_nearest};

/// The points that fit a leaf of 4 KiB.
const POINTS_PER_LEAF: u64 = 169;

/// On a coarse grid, so that ties and touching edges are common.
pub(crate) fn random_rects(seed: u64, count: u64) -> Vec<(Rect, u64)> {
    let mut rng = Rng::with_seed(seed);
    let rect = |row| {
        let [x, y] = [(); 2].map(|()| f64::from(rng.i32(-400..400)) / 4.0);
        let [width, height] = [(); 2].map(|()| f64::from(rng.i32(-12..12)) / 4.0);
        (Rect::new(x, y, x + width, y + height), row)
    };
    (0..count).map(rect).collect()
}

fn corners(rects: &[(Rect, u64)]) -> Vec<(Point, u64)> {
    rects.iter().map(|(rect, row)| (rect.min(), *row)).collect()
}

/// Built both ways in the smallest cache, and again after removals, compaction and reopening.
fn agrees_through_life<K: Shape>(model: &[(K, u64)], page_size: PageSize) {
    for in_bulk in [false, true] {
        let site = Site::<K>::new(&tiny().page_size(page_size));
        assert_agrees(&site.gist, &[], 3);
        match in_bulk {
            true => assert_eq!(site.gist.bulk_load(model.to_vec()).unwrap(), model.len() as u64),
            false => site.insert_all(model),
        }
        assert_eq!(site.check().entries, model.len() as u64);
        assert_agrees(&site.gist, model, 24);
        assert_nearest(&site.gist, model, Point::new(1.0, 2.0), None, model.len() + 5);

        let (kept, removed): (Vec<_>, Vec<_>) = model.iter().partition(|(_, row)| row % 3 == 0);
        for (key, row) in &removed {
            assert!(site.gist.remove(key, *row).unwrap(), "{key:?}");
        }
        assert!(!site.gist.remove(&removed[0].0, removed[0].1).unwrap());
        site.gist.compact().unwrap();
        let site = site.reopen(&tiny());
        assert_eq!(site.check().entries, kept.len() as u64);
        assert_agrees(&site.gist, &kept, 12);

        assert_eq!(site.gist.bulk_delete(|_, _| true).unwrap(), kept.len() as u64);
        assert_agrees(&site.gist, &[], 3);
    }
}

#[test]
fn rectangles_agree_with_brute_force() {
    agrees_through_life(&random_rects(1, 9000), PageSize::KiB4);
}

#[test]
fn points_agree_with_brute_force() {
    agrees_through_life(&corners(&random_rects(2, 9000)), PageSize::KiB4);
}

#[test]
fn the_largest_pages_agree_with_brute_force() {
    agrees_through_life(&random_rects(3, 6000), PageSize::KiB64);
}

#[test]
fn huge_infinite_subnormal_and_negative_zero_coordinates_agree_with_brute_force() {
    let sizes = [INF, f64::MAX, f64::MAX / 2.0, 1e200, 1e-200, f64::MIN_POSITIVE, 5e-324, 0.0];
    let mut rng = Rng::with_seed(4);
    let mut coordinate = || {
        let size = if rng.bool() { sizes[rng.usize(..8)] } else { f64::from(rng.u8(..)) };
        if rng.bool() { size } else { -size }
    };
    let rect = |row| (Rect::new(coordinate(), coordinate(), coordinate(), coordinate()), row);
    let rects: Vec<_> = (0..3000).map(rect).collect();
    agrees_through_life(&rects, PageSize::KiB4);
    agrees_through_life(&corners(&rects), PageSize::KiB4);
}

#[test]
fn corners_come_in_either_order_and_touching_edges_count() {
    let site = Site::<Rect>::new(&tiny());
    site.gist.insert(&Rect::new(2.0, 0.0, -0.0, 2.0), 7).unwrap();
    let finds = |query| rows(site.gist.search(query)) == [7];
    assert!(finds(SpatialQuery::Same(Rect::new(0.0, 2.0, 2.0, 0.0))));
    assert!(finds(SpatialQuery::Overlaps(Rect::new(2.0, 2.0, 3.0, 3.0))));
    assert!(!finds(SpatialQuery::LeftOf(Rect::new(2.0, 0.0, 3.0, 3.0))));
    assert!(finds(SpatialQuery::LeftOf(Rect::new(2f64.next_up(), 0.0, 3.0, 3.0))));
    assert!(!finds(SpatialQuery::Overlaps(Rect::new(2f64.next_up(), 0.0, 3.0, 3.0))));
    assert_eq!(site.gist.nearest(Point::new(5.0, 6.0)).next().unwrap().unwrap().distance, 5.0);
    assert!(site.gist.remove(&Rect::new(0.0, 0.0, 2.0, 2.0), 7).unwrap());
}

#[test]
fn nan_is_refused_everywhere_and_hides_nothing() {
    let is_refusal = |error: Option<Error>| matches!(error, Some(Error::InvalidKey { .. }));
    let spoilt = |at: u64| {
        let [a, b, c, d] = [0, 1, 2, 3].map(|index| if at % 4 == index { f64::NAN } else { 1.0 });
        Rect::new(a, b, c, d)
    };
    let (site, mut model) = (Site::<Rect>::new(&roomy()), random_rects(5, 100_000));
    let with_one_bad = model.iter().copied().take(5000).chain([(spoilt(0), 0)]);
    assert!(is_refusal(site.gist.bulk_load(with_one_bad).err()));
    for (rect, row) in &model {
        site.gist.insert(rect, *row).unwrap();
        if row % 101 == 0 {
            assert!(is_refusal(site.gist.insert(&spoilt(*row), *row).err()));
            assert!(is_refusal(site.gist.remove(&spoilt(*row), *row).err()));
        }
    }
    for (at, operator) in (0..4).flat_map(|at| OPERATORS.map(|operator| (at, operator))) {
        let mut search = site.gist.search(operator(spoilt(at)));
        assert!(is_refusal(search.next().unwrap().err()) && search.next().is_none());
        let mut nearest = site.gist.nearest_matching(Point::default(), operator(spoilt(at)));
        assert!(is_refusal(nearest.next().unwrap().err()));
    }
    assert!(is_refusal(site.gist.nearest(Point::new(0.0, f64::NAN)).next().unwrap().err()));
    for (rect, row) in model.split_off(95_000) {
        assert!(site.gist.remove(&rect, row).unwrap());
    }
    let site = site.reopen(&roomy());
    assert_eq!(site.check().entries, 95_000);
    assert_agrees(&site.gist, &model, 3);
}

/// Three levels, and leaves at least `fill` hundredths full.
#[track_caller]
fn assert_shapely(site: &Site<Point>, count: u64, fill: u64) {
    assert_eq!(site.probe.count(ROOT_SPLIT), 2);
    let pages = site.pages();
    assert!(pages * POINTS_PER_LEAF * fill / 100 <= count, "{pages} pages");
}

#[test]
fn identical_points_make_a_shallow_well_filled_tree() {
    const COUNT: u64 = 200_000;
    let (site, point) = (Site::<Point>::new(&roomy()), Point::new(3.0, 4.0));
    (0..COUNT).for_each(|row| site.gist.insert(&point, row).unwrap());
    assert_shapely(&site, COUNT, 55);
    (0..COUNT).step_by(2000).for_each(|row| assert!(site.gist.remove(&point, row).unwrap()));
    assert_rows(&rows(site.gist.search(EVERYWHERE)), (0..COUNT).filter(|row| row % 2000 != 0));

    let before = site.db.stats().cache_hits;
    assert_eq!(site.gist.nearest(Point::default()).take(10).count(), 10);
    assert!(site.db.stats().cache_hits - before < 40, "ties do not have every leaf read");
}

#[test]
fn small_queries_on_a_vertical_line_read_few_pages() {
    const COUNT: u64 = 60_000;
    for shuffled in [false, true] {
        let mut line: Vec<_> = (0..COUNT).map(|row| (Point::new(7.0, row as f64), row)).collect();
        if shuffled {
            Rng::with_seed(6).shuffle(&mut line);
        }
        let site = Site::<Point>::new(&roomy());
        site.insert_all(&line);
        assert_shapely(&site, COUNT, 45);
        for start in (0..COUNT - 10).step_by(997) {
            let window = Rect::new(0.0, start as f64, 9.0, start as f64 + 9.0);
            let before = site.db.stats().cache_hits;
            assert_rows(&rows(site.gist.search(SpatialQuery::Inside(window))), start..start + 10);
            assert!(site.db.stats().cache_hits - before <= 5);
        }
    }
}
