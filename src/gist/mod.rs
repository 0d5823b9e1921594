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
    Class, Distance, Encode, Hit, IntSet, IntSetQuery, Interval, IntervalQuery, MAX_KEY_LEN, Match,
    Neighbour, Point, Rect, Signature, Sorted, SpatialQuery,
};
