//! Generalized search trees: indexes on rectangles, intervals, sets, or a type of your own.
//!
//! A [`Gist`](crate::Gist) holds keys, each with a `u64` row. The type of the key is its operator
//! [`Class`], which says what can be asked.
//!
//! | Class | Queries | Nearest to |
//! |---|---|---|
//! | [`Point`], [`Rect`] | [`SpatialQuery`] | a [`Point`] |
//! | [`Interval`] | [`IntervalQuery`] | an `i64` |
//! | [`IntSet`] | [`IntSetQuery`] | |
//!
//! ```
//! # fn main() -> rightlink::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! # let db = rightlink::Db::open(directory.path())?;
//! use rightlink::gist::{Point, Rect, SpatialQuery};
//!
//! let cities = db.gist::<Point>("cities")?;
//! cities.insert(&Point::new(2.35, 48.86), 1)?;
//! cities.insert(&Point::new(139.69, 35.69), 2)?;
//!
//! let europe = Rect::new(-10.0, 35.0, 30.0, 70.0);
//! for hit in cities.search(SpatialQuery::Inside(europe)) {
//!     assert_eq!(hit?.row, 1);
//! }
//! let closest = cities.nearest(Point::new(127.0, 37.5)).next().transpose()?;
//! assert_eq!(closest.map(|city| city.row), Some(2));
//! # Ok(())
//! # }
//! ```

pub(crate) mod handle;
mod naming;
pub(crate) mod results;
mod write;

pub use results::{Nearest, NearestStream, Search, SearchStream};
pub use rightlink_gist::{
    Distance, Encode, Hit, IntSetQuery, IntervalQuery, MAX_KEY_LEN, Match, Neighbour, Signature,
    Sorted, SpatialQuery,
};

// The examples are here because they need a `Db`. Each item's own documentation follows its example.

/// Lets a GiST index a type of your own.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::{Class, Encode, Match};
///
/// /// A bit for each day of the week. It serves as the key, the bound and the query.
/// #[derive(Clone, PartialEq)]
/// struct Days(u8);
///
/// impl Encode for Days {
///     fn encode(&self, out: &mut Vec<u8>) {
///         out.push(self.0);
///     }
///     fn decode(bytes: &[u8]) -> Option<Self> {
///         Some(Self(u8::from_le_bytes(bytes.try_into().ok()?)))
///     }
/// }
///
/// impl Class for Days {
///     const NAME: &'static str = "example.days";
///     type Bound = Self;
///     type Query = Self;
///
///     fn bound(&self) -> Self {
///         self.clone()
///     }
///     fn union(a: &Self, b: &Self) -> Self {
///         Self(a.0 | b.0)
///     }
///     fn matches(&self, wanted: &Self) -> Match {
///         Self::may_match(self, wanted).into()
///     }
///     fn may_match(bound: &Self, wanted: &Self) -> bool {
///         bound.0 & wanted.0 == wanted.0
///     }
///     fn penalty(bound: &Self, new: &Self) -> f64 {
///         (new.0 & !bound.0).count_ones().into()
///     }
/// }
///
/// let shops = db.gist::<Days>("open")?;
/// shops.insert(&Days(0b0011111), 1)?;
/// shops.insert(&Days(0b1111111), 2)?;
///
/// let at_weekends = shops.search(Days(0b1100000)).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((at_weekends.len(), at_weekends[0].row), (1, 2));
/// # Ok(())
/// # }
/// ```
///
#[doc(inline)]
pub use rightlink_gist::Class;

/// Indexes sets of integers by their members.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::{IntSet, IntSetQuery};
///
/// let tags = db.gist::<IntSet>("tags")?;
/// tags.insert(&IntSet::from([1, 2, 3]), 10)?;
/// tags.insert(&IntSet::from([3, 4]), 11)?;
///
/// let hits = tags.search(IntSetQuery::contains([2, 3])).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((hits.len(), hits[0].row, hits[0].recheck), (1, 10, false));
/// # Ok(())
/// # }
/// ```
///
#[doc(inline)]
pub use rightlink_gist::IntSet;

/// Indexes spans of time, or of any other integers.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::{Interval, IntervalQuery};
///
/// let bookings = db.gist::<Interval>("bookings")?;
/// bookings.insert(&Interval::new(900, 1029), 1)?;
/// bookings.insert(&Interval::new(1400, 1459), 2)?;
///
/// let wanted = IntervalQuery::Overlaps(Interval::new(1000, 1059));
/// let clashes = bookings.search(wanted).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((clashes.len(), clashes[0].row), (1, 1));
/// # Ok(())
/// # }
/// ```
///
#[doc(inline)]
pub use rightlink_gist::Interval;

/// Indexes places by where they lie, and by how near they are.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::Point;
///
/// let wells = db.gist::<Point>("wells")?;
/// wells.insert(&Point::new(3.0, 4.0), 1)?;
/// wells.insert(&Point::new(-8.0, 6.0), 2)?;
///
/// let by_distance = wells.nearest(Point::new(0.0, 0.0)).map(|it| it.map(|it| it.distance));
/// assert_eq!(by_distance.collect::<Result<Vec<_>, _>>()?, [5.0, 10.0]);
/// # Ok(())
/// # }
/// ```
///
#[doc(inline)]
pub use rightlink_gist::Point;

/// Indexes areas, or the bounding boxes of other shapes.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::gist::{Point, Rect, SpatialQuery};
///
/// let plots = db.gist::<Rect>("plots")?;
/// plots.insert(&Rect::new(0.0, 0.0, 10.0, 10.0), 1)?;
/// plots.insert(&Rect::new(10.0, 0.0, 20.0, 10.0), 2)?;
///
/// let here = SpatialQuery::Contains(Point::new(12.0, 5.0).into());
/// let around = plots.search(here).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((around.len(), around[0].row), (1, 2));
/// # Ok(())
/// # }
/// ```
///
#[doc(inline)]
pub use rightlink_gist::Rect;
