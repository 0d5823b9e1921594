//! Choosing a subtree and splitting a page of rectangles, after the R*-tree.

use super::plane::{Point, Rect, greater, lesser};

/// Areas are measured within this of the origin, where none overflows.
const REACH: f64 = 1e150;

/// Each side of a split gets at least this many hundredths of the entries.
const LEAST_SHARE: usize = 35;

/// `rect`, cut down to where it can be measured.
pub(super) fn tamed(rect: &Rect) -> Rect {
    let tame = |at: Point| Point::new(at.x.clamp(-REACH, REACH), at.y.clamp(-REACH, REACH));
    Rect { min: tame(rect.min), max: tame(rect.max) }
}

#[inline(always)]
fn area(rect: &Rect) -> f64 {
    (rect.max.x - rect.min.x) * (rect.max.y - rect.min.y)
}

#[inline(always)]
fn margin(rect: &Rect) -> f64 {
    (rect.max.x - rect.min.x) + (rect.max.y - rect.min.y)
}

fn overlap(a: &Rect, b: &Rect) -> f64 {
    let width = lesser(a.max.x, b.max.x) - greater(a.min.x, b.min.x);
    let height = lesser(a.max.y, b.max.y) - greater(a.min.y, b.min.y);
    greater(0.0, width) * greater(0.0, height)
}

/// Best is the smallest bound that need not grow. Next comes the least growth in margin with none in
/// area, which is all that tells points on a line apart, and last the least growth in area.
#[inline(always)]
pub(super) fn penalty(bound: &Rect, new: &Rect) -> f64 {
    let growth = area(&bound.join(new)) - area(bound);
    if growth > 0.0 && growth < f64::INFINITY {
        ranked(2, growth)
    } else {
        rare_penalty(bound, new)
    }
}

#[inline(never)]
fn rare_penalty(bound: &Rect, new: &Rect) -> f64 {
    let (old, joined) = (tamed(bound), tamed(&bound.join(new)));
    if bound.contains(new) {
        return ranked(0, margin(&old));
    }
    match area(&joined) - area(&old) {
        growth if growth > 0.0 => ranked(2, growth),
        _ => ranked(1, margin(&joined) - margin(&old)),
    }
}

/// A number that sorts by `rank`, and then by the size of `amount`. Positive floats sort as their
/// bits do.
#[inline(always)]
fn ranked(rank: u64, amount: f64) -> f64 {
    f64::from_bits(rank << 61 | amount.abs().to_bits() >> 2)
}

/// The rectangles in one order, and the bounds of both sides of each cut that is allowed.
struct Cuts {
    order: Vec<(i64, usize)>,
    /// How many go to the first side, and the two bounds.
    cuts: Vec<(usize, Rect, Rect)>,
}

impl Cuts {
    fn new(rects: &[Rect], edge: impl Fn(&Rect) -> f64) -> Self {
        let sortable = |bits: i64| bits ^ ((bits >> 63) as u64 >> 1) as i64;
        let keyed = rects.iter().map(|rect| sortable(edge(rect).to_bits() as i64));
        let mut order: Vec<_> = keyed.zip(0..).collect();
        order.sort_unstable_by_key(|(edge, _)| *edge);
        let grow = |bound: &mut Option<Rect>, (_, index): &(i64, usize)| {
            *bound = Some(bound.map_or(rects[*index], |bound| bound.join(&rects[*index])));
            *bound
        };
        let firsts: Vec<_> = order.iter().scan(None, grow).collect();
        let lasts: Vec<_> = order.iter().rev().scan(None, grow).collect();
        let (count, least) = (rects.len(), (rects.len() * LEAST_SHARE / 100).max(1));
        let cuts = (least..=count - least).map(|at| (at, firsts[at - 1], lasts[count - at - 1]));
        Self { cuts: cuts.collect(), order }
    }

    fn margins(&self) -> f64 {
        self.cuts.iter().map(|(_, first, second)| margin(first) + margin(second)).sum()
    }
}

/// Sorts along the axis whose cuts give the least margin. Takes the cut there with the least overlap,
/// then the least area, and then the one nearest the middle.
pub(super) fn split(bounds: &[Rect], moves: &mut [bool]) {
    if bounds.len() < 2 {
        return;
    }
    let rects: Vec<_> = bounds.iter().map(tamed).collect();
    let are_points = rects.iter().all(|rect| rect.min == rect.max);
    let along = |axis: fn(Point) -> f64| {
        let mut orders = vec![Cuts::new(&rects, |rect| axis(rect.min))];
        orders.extend((!are_points).then(|| Cuts::new(&rects, |rect| axis(rect.max))));
        orders
    };
    let (across, up) = (along(|point| point.x), along(|point| point.y));
    let margins = |orders: &[Cuts]| orders.iter().map(Cuts::margins).sum::<f64>();
    let orders = if margins(&across) <= margins(&up) { across } else { up };

    let cost = |(at, first, second): &(usize, Rect, Rect)| {
        let sizes = [overlap(first, second), area(first) + area(second)];
        (sizes.map(|size| size.abs().to_bits()), at.abs_diff(rects.len() / 2))
    };
    let all = orders.iter().flat_map(|cuts| cuts.cuts.iter().map(move |cut| (cuts, cut)));
    let (cuts, (at, ..)) = all.min_by_key(|(_, cut)| cost(cut)).expect("there is a cut");
    cuts.order[*at..].iter().for_each(|(_, index)| moves[*index] = true);
}
