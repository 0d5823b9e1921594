//! Points and rectangles in the plane, in exact `f64`.

use super::{hilbert, r_star, words};
use crate::{Class, Distance, Encode, Match, Sorted};

/// A point in the plane, and the class that indexes points. Infinities are allowed, and NaN is not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    /// Grows to the right.
    pub x: f64,
    /// Grows upwards.
    pub y: f64,
}

/// A rectangle with its edges, and the class that indexes rectangles. Its sides are parallel to the
/// axes, and may have no length. Infinities are allowed, and NaN is not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rect {
    pub(super) min: Point,
    pub(super) max: Point,
}

/// How a key of the class [`Point`] or [`Rect`] must lie in relation to a rectangle. A point counts
/// as a rectangle with no size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum SpatialQuery {
    /// They have a point in common, if only on an edge.
    Overlaps(Rect),
    /// No part of the key is outside the rectangle.
    Inside(Rect),
    /// No part of the rectangle is outside the key.
    Contains(Rect),
    /// They have the same corners.
    Same(Rect),
    /// All of the key is to the left of all of the rectangle, and does not touch it.
    LeftOf(Rect),
    /// All of the key is to the right of all of the rectangle, and does not touch it.
    RightOf(Rect),
    /// All of the key is above all of the rectangle, and does not touch it.
    Above(Rect),
    /// All of the key is below all of the rectangle, and does not touch it.
    Below(Rect),
}

impl Point {
    /// The point at `x` and `y`.
    #[inline]
    pub const fn new(x: f64, y: f64) -> Self {
        Self { x, y }
    }
}

impl Rect {
    /// The rectangle with opposite corners at (`x1`, `y1`) and (`x2`, `y2`), in either order.
    #[inline]
    pub const fn new(x1: f64, y1: f64, x2: f64, y2: f64) -> Self {
        // Not `min` and `max`, which would hide a NaN.
        let (left, right) = if x2 < x1 { (x2, x1) } else { (x1, x2) };
        let (bottom, top) = if y2 < y1 { (y2, y1) } else { (y1, y2) };
        Self { min: Point::new(left, bottom), max: Point::new(right, top) }
    }

    /// The bottom left corner.
    #[inline]
    pub const fn min(&self) -> Point {
        self.min
    }

    /// The top right corner.
    #[inline]
    pub const fn max(&self) -> Point {
        self.max
    }

    // These use `&`: which comparison fails is too unpredictable to branch on.
    #[inline(always)]
    fn overlaps(&self, other: &Self) -> bool {
        (self.min.x <= other.max.x)
            & (other.min.x <= self.max.x)
            & (self.min.y <= other.max.y)
            & (other.min.y <= self.max.y)
    }

    #[inline(always)]
    pub(super) fn contains(&self, other: &Self) -> bool {
        (self.min.x <= other.min.x)
            & (other.max.x <= self.max.x)
            & (self.min.y <= other.min.y)
            & (other.max.y <= self.max.y)
    }

    #[inline(always)]
    pub(super) fn join(&self, other: &Self) -> Self {
        Self {
            min: Point::new(lesser(self.min.x, other.min.x), lesser(self.min.y, other.min.y)),
            max: Point::new(greater(self.max.x, other.max.x), greater(self.max.y, other.max.y)),
        }
    }
}

/// The rectangle with no size at that point.
impl From<Point> for Rect {
    #[inline(always)]
    fn from(point: Point) -> Self {
        Self { min: point, max: point }
    }
}

/// `a`, unless `b` is less. One instruction, which `f64::min` is not.
#[inline(always)]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

/// `a`, unless `b` is greater.
#[inline(always)]
pub(super) fn greater(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

/// The length of a vector, with no overflow or underflow on the way. It never shrinks when a
/// component grows, which makes the distance to a bound a true lower limit.
#[inline(always)]
fn length(dx: f64, dy: f64) -> f64 {
    const SCALE: f64 = f64::from_bits((1023 + 600) << 52);
    let square = dx * dx + dy * dy;
    if (1e-250..1e250).contains(&square) {
        return square.sqrt();
    }
    // Scaling by a power of two changes no digit.
    let scale = if square < 1.0 { SCALE } else { 1.0 / SCALE };
    let (dx, dy) = (dx * scale, dy * scale);
    (dx * dx + dy * dy).sqrt() / scale
}

impl Encode for Point {
    const LEN: Option<usize> = Some(16);

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.x, self.y].map(f64::to_le_bytes).as_flattened());
    }

    #[inline(always)]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let [x, y] = words(bytes)?;
        Some(Self::new(f64::from_le_bytes(x), f64::from_le_bytes(y)))
    }
}

impl Encode for Rect {
    const LEN: Option<usize> = Some(32);

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        self.min.encode(out);
        self.max.encode(out);
    }

    #[inline(always)]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (min, max) = bytes.split_at_checked(16)?;
        Some(Self { min: Point::decode(min)?, max: Point::decode(max)? })
    }
}

impl Class for Rect {
    const NAME: &'static str = "rightlink.rect";
    type Bound = Self;
    type Query = SpatialQuery;

    #[inline(always)]
    fn bound(&self) -> Self {
        *self
    }

    #[inline(always)]
    fn union(a: &Self, b: &Self) -> Self {
        a.join(b)
    }

    #[inline(always)]
    fn matches(&self, query: &SpatialQuery) -> Match {
        Match::from(match query {
            SpatialQuery::Overlaps(other) => self.overlaps(other),
            SpatialQuery::Inside(other) => other.contains(self),
            SpatialQuery::Contains(other) => self.contains(other),
            SpatialQuery::Same(other) => self == other,
            SpatialQuery::LeftOf(other) => self.max.x < other.min.x,
            SpatialQuery::RightOf(other) => self.min.x > other.max.x,
            SpatialQuery::Above(other) => self.min.y > other.max.y,
            SpatialQuery::Below(other) => self.max.y < other.min.y,
        })
    }

    #[inline(always)]
    fn may_match(bound: &Self, query: &SpatialQuery) -> bool {
        match query {
            SpatialQuery::Overlaps(other) | SpatialQuery::Inside(other) => bound.overlaps(other),
            SpatialQuery::Contains(other) | SpatialQuery::Same(other) => bound.contains(other),
            SpatialQuery::LeftOf(other) => bound.min.x < other.min.x,
            SpatialQuery::RightOf(other) => bound.max.x > other.max.x,
            SpatialQuery::Above(other) => bound.max.y > other.max.y,
            SpatialQuery::Below(other) => bound.min.y < other.min.y,
        }
    }

    #[inline(always)]
    fn penalty(bound: &Self, new: &Self) -> f64 {
        r_star::penalty(bound, new)
    }

    fn pick_split(bounds: &[Self], moves: &mut [bool]) {
        r_star::split(bounds, moves);
    }

    #[inline]
    fn validate(&self) -> Result<(), &'static str> {
        self.min.validate().and(self.max.validate())
    }

    #[inline]
    fn validate_query(query: &SpatialQuery) -> Result<(), &'static str> {
        use SpatialQuery::{Above, Below, Contains, Inside, LeftOf, Overlaps, RightOf, Same};
        let (Overlaps(rect) | Inside(rect) | Contains(rect) | Same(rect) | LeftOf(rect)
        | RightOf(rect) | Above(rect) | Below(rect)) = query;
        rect.validate()
    }
}

impl Class for Point {
    const NAME: &'static str = "rightlink.point";
    type Bound = Rect;
    type Query = SpatialQuery;

    #[inline(always)]
    fn bound(&self) -> Rect {
        (*self).into()
    }

    #[inline(always)]
    fn union(a: &Rect, b: &Rect) -> Rect {
        a.join(b)
    }

    #[inline(always)]
    fn matches(&self, query: &SpatialQuery) -> Match {
        self.bound().matches(query)
    }

    #[inline(always)]
    fn may_match(bound: &Rect, query: &SpatialQuery) -> bool {
        Rect::may_match(bound, query)
    }

    #[inline(always)]
    fn penalty(bound: &Rect, new: &Rect) -> f64 {
        r_star::penalty(bound, new)
    }

    fn pick_split(bounds: &[Rect], moves: &mut [bool]) {
        r_star::split(bounds, moves);
    }

    #[inline]
    fn validate(&self) -> Result<(), &'static str> {
        if self.x.is_nan() || self.y.is_nan() { Err("a coordinate is NaN") } else { Ok(()) }
    }

    #[inline]
    fn validate_query(query: &SpatialQuery) -> Result<(), &'static str> {
        Rect::validate_query(query)
    }
}

/// The Euclidean distance to the nearest point of the rectangle.
impl Distance for Rect {
    type Origin = Point;

    #[inline(always)]
    fn distance(&self, origin: &Point) -> f64 {
        // Equal infinities differ by NaN, which `greater` passes over.
        let gap = |min: f64, max: f64, at: f64| greater(greater(0.0, min - at), at - max);
        length(gap(self.min.x, self.max.x, origin.x), gap(self.min.y, self.max.y, origin.y))
    }

    #[inline(always)]
    fn least_distance(bound: &Self, origin: &Point) -> f64 {
        bound.distance(origin)
    }

    fn validate_origin(origin: &Point) -> Result<(), &'static str> {
        origin.validate()
    }
}

/// The Euclidean distance.
impl Distance for Point {
    type Origin = Self;

    #[inline(always)]
    fn distance(&self, origin: &Self) -> f64 {
        let gap = |a: f64, b: f64| greater(0.0, (a - b).abs());
        length(gap(self.x, origin.x), gap(self.y, origin.y))
    }

    #[inline(always)]
    fn least_distance(bound: &Rect, origin: &Self) -> f64 {
        bound.distance(origin)
    }

    fn validate_origin(origin: &Self) -> Result<(), &'static str> {
        origin.validate()
    }
}

/// Along a Hilbert curve.
impl Sorted for Point {
    fn sort_key(&self) -> u128 {
        hilbert::position(*self)
    }
}

/// Along a Hilbert curve, by their centres.
impl Sorted for Rect {
    fn sort_key(&self) -> u128 {
        let Self { min, max } = r_star::tamed(self);
        hilbert::position(Point::new(min.x.midpoint(max.x), min.y.midpoint(max.y)))
    }
}
