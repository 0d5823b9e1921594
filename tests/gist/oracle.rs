//! Brute force for points and rectangles. It shares no code with the classes.

use std::collections::{HashMap, HashSet};
use std::fmt::Debug;

use rightlink::Gist;
use rightlink::gist::{Class, Distance, Point, Rect, Sorted, SpatialQuery};

use crate::fixture::{assert_rows, rows};

pub(crate) const INF: f64 = f64::INFINITY;
pub(crate) const EVERYWHERE: SpatialQuery = SpatialQuery::Overlaps(Rect::new(-INF, -INF, INF, INF));

pub(crate) const OPERATORS: [fn(Rect) -> SpatialQuery; 8] = {
    use SpatialQuery::{Above, Below, Contains, Inside, LeftOf, Overlaps, RightOf, Same};
    [Overlaps, Inside, Contains, Same, LeftOf, RightOf, Above, Below]
};

pub(crate) trait Shape:
    Class<Query = SpatialQuery> + Distance<Origin = Point> + Sorted + Into<Rect> + Copy + Debug
{
}

impl Shape for Point {}
impl Shape for Rect {}

/// The span on each axis.
fn spans(rect: Rect) -> [(f64, f64); 2] {
    [(rect.min().x, rect.max().x), (rect.min().y, rect.max().y)]
}

fn satisfies(key: Rect, query: SpatialQuery) -> bool {
    let on_both = |other, test: fn(f64, f64, f64, f64) -> bool| {
        spans(key).into_iter().zip(spans(other)).all(|((a, b), (c, d))| test(a, b, c, d))
    };
    match query {
        SpatialQuery::Overlaps(other) => on_both(other, |a, b, c, d| a.max(c) <= b.min(d)),
        SpatialQuery::Inside(other) => on_both(other, |a, b, c, d| c <= a && b <= d),
        SpatialQuery::Contains(other) => on_both(other, |a, b, c, d| a <= c && d <= b),
        SpatialQuery::Same(other) => on_both(other, |a, b, c, d| a == c && b == d),
        SpatialQuery::LeftOf(other) => spans(key)[0].1 < spans(other)[0].0,
        SpatialQuery::RightOf(other) => spans(other)[0].1 < spans(key)[0].0,
        SpatialQuery::Above(other) => spans(other)[1].1 < spans(key)[1].0,
        SpatialQuery::Below(other) => spans(key)[1].1 < spans(other)[1].0,
        _ => unreachable!(),
    }
}

fn distance(key: Rect, origin: Point) -> f64 {
    let gap = |(low, high): (f64, f64), at: f64| match at.clamp(low, high) {
        nearest if nearest == at => 0.0,
        nearest => nearest - at,
    };
    gap(spans(key)[0], origin.x).hypot(gap(spans(key)[1], origin.y))
}

/// `hypot` may round differently in the last place.
fn is_close(a: f64, b: f64) -> bool {
    a.to_bits().abs_diff(b.to_bits()) <= 2
}

#[track_caller]
pub(crate) fn assert_search<K: Shape>(gist: &Gist<K>, model: &[(K, u64)], query: SpatialQuery) {
    let expected = model.iter().filter(|(key, _)| satisfies((*key).into(), query));
    assert_rows(&rows(gist.search(query)), expected.map(|(_, row)| *row));
}

#[track_caller]
pub(crate) fn assert_nearest<K: Shape>(
    gist: &Gist<K>,
    model: &[(K, u64)],
    origin: Point,
    query: Option<SpatialQuery>,
    count: usize,
) {
    let wanted = |key: K| query.is_none_or(|query| satisfies(key.into(), query));
    let nearest = match query {
        Some(query) => gist.nearest_matching(origin, query),
        None => gist.nearest(origin),
    };
    let found: Vec<_> = nearest.take(count).map(Result::unwrap).collect();
    let matching = || model.iter().filter(|(key, _)| wanted(*key));
    let mut expected: Vec<_> = matching().map(|(key, _)| distance((*key).into(), origin)).collect();
    if count < expected.len() {
        expected.select_nth_unstable_by(count, f64::total_cmp);
        expected.truncate(count);
    }
    expected.sort_by(f64::total_cmp);
    assert_eq!(found.len(), expected.len());
    assert!(found.is_sorted_by_key(|neighbour| neighbour.distance));

    let distinct: HashSet<_> = found.iter().map(|neighbour| neighbour.row).collect();
    assert_eq!(distinct.len(), found.len());
    let keys: HashMap<_, _> = matching()
        .filter(|(_, row)| distinct.contains(row))
        .map(|(key, row)| (*row, *key))
        .collect();
    for (neighbour, expected) in found.iter().zip(expected) {
        assert_eq!(Some(&neighbour.key), keys.get(&neighbour.row));
        assert!(is_close(neighbour.distance, expected), "{neighbour:?} for {expected} {origin:?}");
        assert!(is_close(neighbour.distance, distance(neighbour.key.into(), origin)));
    }
}

/// Every operator and nearest-first, on `rounds` rectangles whose corners are those of entries, so
/// that edges touch.
#[track_caller]
pub(crate) fn assert_agrees<K: Shape>(gist: &Gist<K>, model: &[(K, u64)], rounds: usize) {
    let mut rng = fastrand::Rng::with_seed(model.len() as u64);
    assert_search(gist, model, EVERYWHERE);
    for round in 0..rounds {
        let at = rng.usize(..model.len().max(1));
        let entry = |at: usize| model.get(at).map_or(Point::default().into(), |it| it.0.into());
        let (one, other): (Rect, Rect) = (entry(at), entry(at + rng.usize(..200)));
        let window = match round % 3 {
            0 => one,
            1 => Rect::new(one.max().x, one.min().y, other.min().x, other.max().y),
            _ => Rect::from(one.max()),
        };
        OPERATORS.iter().for_each(|operator| assert_search(gist, model, operator(window)));
        let origin = Point::new(one.min().x, other.max().y);
        assert_nearest(gist, model, origin, None, [1, 10, 300][round % 3]);
        assert_nearest(gist, model, origin, Some(OPERATORS[round % 8](window)), 25);
    }
}
