//! The GiST classes that the command has the code of, and how their keys are typed and shown.

use std::str::FromStr;

use rightlink::Gist;
use rightlink::gist::{
    Class, IntSet, IntSetQuery, Interval, IntervalQuery, Nearest, Point, Rect, Sorted, SpatialQuery,
};
use serde_json::{Value, json};

use crate::Result;
use crate::text::Quoted;

/// Evaluates `$known` with `$class` as the type that `$name` names, or else `$unknown`.
macro_rules! with_class {
    ($name:expr, $class:ident => $known:expr, else $unknown:expr) => {
        with_class!($name, $class => $known, else $unknown, among Point Rect Interval IntSet)
    };
    ($name:expr, $class:ident => $known:expr, else $unknown:expr, among $($each:ident)*) => {
        match $name {
            $(<rightlink::gist::$each as rightlink::gist::Class>::NAME => {
                type $class = rightlink::gist::$each;
                $known
            })*
            _ => $unknown,
        }
    };
}
pub(crate) use with_class;

/// How a key must lie in relation to what was typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Overlaps,
    Inside,
    Contains,
}

/// A key, its row, and its distance if that was asked for.
pub(crate) struct Found<K> {
    pub(crate) key: K,
    pub(crate) row: u64,
    pub(crate) distance: Option<f64>,
    pub(crate) recheck: bool,
}

pub(crate) type Results<K> = Box<dyn Iterator<Item = rightlink::Result<Found<K>>>>;

pub(crate) trait BuiltIn: Sorted + Copy {
    /// What a key is called in JSON.
    const NOUN: &'static str;

    fn everything() -> Self::Query;

    fn query(relation: Relation, typed: &str) -> Result<Self::Query>;

    fn nearest(gist: &Gist<Self>, typed: &str, among: Self::Query) -> Result<Results<Self>>;

    /// The key's numbers, in the order in which they are typed. `None` if it is a lossy summary.
    fn numbers(&self) -> Option<Vec<Value>>;

    /// A query that this key satisfies, and few others.
    fn narrowest(&self) -> Self::Query;
}

/// The numbers of a list like `-3.5,40`.
fn list<N: FromStr + PartialOrd>(typed: &str, form: &str) -> Result<Vec<N>> {
    let number = |part: &str| {
        let number = part.trim().replace('\u{2212}', "-").parse::<N>().ok();
        number.filter(|number| number.partial_cmp(number).is_some())
    };
    typed.split(',').map(number).collect::<Option<_>>().ok_or_else(|| misformed(typed, form))
}

fn misformed(typed: &str, form: &str) -> crate::Error {
    format!("{} is not {form}", Quoted(typed.as_bytes())).into()
}

/// JSON has no number for an infinity.
pub(crate) fn real(number: f64) -> Value {
    if number.is_finite() { json!(number) } else { json!(number.to_string()) }
}

fn neighbours<K: rightlink::gist::Distance>(nearest: Nearest<K>) -> Results<K> {
    Box::new(nearest.map(|found| {
        found.map(|it| Found {
            key: it.key,
            row: it.row,
            distance: Some(it.distance),
            recheck: it.recheck,
        })
    }))
}

/// Points and rectangles are asked about alike.
macro_rules! planar {
    ($class:ty, $noun:literal, |$key:ident| $numbers:expr) => {
        impl BuiltIn for $class {
            const NOUN: &'static str = $noun;

            fn everything() -> SpatialQuery {
                const FAR: f64 = f64::INFINITY;
                SpatialQuery::Overlaps(Rect::new(-FAR, -FAR, FAR, FAR))
            }

            fn query(relation: Relation, typed: &str) -> Result<SpatialQuery> {
                const FORM: &str = "a box x1,y1,x2,y2 or a point x,y, such as -10,35,30.5,70";
                let rect = match list(typed, FORM)?[..] {
                    [x, y] => Point::new(x, y).into(),
                    [x1, y1, x2, y2] => Rect::new(x1, y1, x2, y2),
                    _ => return Err(misformed(typed, FORM)),
                };
                Ok(match relation {
                    Relation::Overlaps => SpatialQuery::Overlaps(rect),
                    Relation::Inside => SpatialQuery::Inside(rect),
                    Relation::Contains => SpatialQuery::Contains(rect),
                })
            }

            fn nearest(
                gist: &Gist<Self>,
                typed: &str,
                among: SpatialQuery,
            ) -> Result<Results<Self>> {
                const FORM: &str = "a point x,y, such as -3.7,40.4";
                let [x, y] = list(typed, FORM)?[..] else { return Err(misformed(typed, FORM)) };
                Ok(neighbours(gist.nearest_matching(Point::new(x, y), among)))
            }

            fn numbers(&self) -> Option<Vec<Value>> {
                let $key = self;
                Some($numbers.map(real).into())
            }

            fn narrowest(&self) -> SpatialQuery {
                // Corners that are the wrong way round do not satisfy it.
                let (min, max) = (self.bound().min(), self.bound().max());
                SpatialQuery::Same(Rect::new(min.x, min.y, max.x, max.y))
            }
        }
    };
}

planar!(Point, "point", |point| [point.x, point.y]);
planar!(Rect, "box", |rect| [rect.min().x, rect.min().y, rect.max().x, rect.max().y]);

impl BuiltIn for Interval {
    const NOUN: &'static str = "interval";

    fn everything() -> IntervalQuery {
        IntervalQuery::Overlaps(Self::new(i64::MIN, i64::MAX))
    }

    fn query(relation: Relation, typed: &str) -> Result<IntervalQuery> {
        const FORM: &str = "an interval first,last or one integer, such as -5,20";
        let interval = match list(typed, FORM)?[..] {
            [only] => Self::new(only, only),
            [first, last] => Self::new(first, last),
            _ => return Err(misformed(typed, FORM)),
        };
        Ok(match relation {
            Relation::Overlaps => IntervalQuery::Overlaps(interval),
            Relation::Inside => IntervalQuery::Inside(interval),
            Relation::Contains => IntervalQuery::Contains(interval),
        })
    }

    fn nearest(gist: &Gist<Self>, typed: &str, among: IntervalQuery) -> Result<Results<Self>> {
        const FORM: &str = "one integer";
        let [origin] = list(typed, FORM)?[..] else { return Err(misformed(typed, FORM)) };
        Ok(neighbours(gist.nearest_matching(origin, among)))
    }

    fn numbers(&self) -> Option<Vec<Value>> {
        Some(vec![self.first().into(), self.last().into()])
    }

    fn narrowest(&self) -> IntervalQuery {
        IntervalQuery::Same(*self)
    }
}

const SET_QUERIES: &str = "sets can only be searched with --overlaps and --contains";

impl BuiltIn for IntSet {
    const NOUN: &'static str = "set";

    fn everything() -> IntSetQuery {
        IntSetQuery::contains([])
    }

    fn query(relation: Relation, typed: &str) -> Result<IntSetQuery> {
        let members = list(typed, "a list of integers, such as 3,5,8")?;
        match relation {
            Relation::Overlaps => Ok(IntSetQuery::overlaps(members)),
            Relation::Contains => Ok(IntSetQuery::contains(members)),
            Relation::Inside => Err(SET_QUERIES.into()),
        }
    }

    fn nearest(_: &Gist<Self>, _: &str, _: IntSetQuery) -> Result<Results<Self>> {
        Err(SET_QUERIES.into())
    }

    fn numbers(&self) -> Option<Vec<Value>> {
        Some(self.members()?.iter().map(|member| json!(member)).collect())
    }

    fn narrowest(&self) -> IntSetQuery {
        IntSetQuery::contains(self.members().unwrap_or_default().iter().copied())
    }
}
