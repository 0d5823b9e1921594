//! Conditions on the columns of a key, as callers write them.

use std::fmt;
use std::marker::PhantomData;

use super::codec::Encoded;
use super::key::encoded;
use super::plan::{Cut, Interval, Plan};
use super::{Column, Key};

/// The borrowed form of column `N` of the key `K`.
type Operand<'a, K, const N: usize> = <<K as Column<N>>::Type as Key>::Ref<'a>;

/// Conditions on the columns of the key `K`, all of which an entry must meet. They may come in any
/// order, and any number may concern one column.
///
/// The leading columns that are held to one value, and the column after them, decide which part of the
/// tree is read. Conditions on later columns filter that part. If the conditions on any column exclude
/// each other, nothing is read at all.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// // The shop, the day, and the coupon if there was one.
/// let sales = db.table("sales")?.typed::<(String, u32, Option<u16>), u64>();
/// sales.put(("north", 12, None), 950)?;
/// sales.put(("north", 14, Some(7)), 120)?;
///
/// let fortnight = sales.select(|key| key.eq::<0>("north").ge::<1>(1).lt::<1>(15));
/// assert_eq!(fortnight.count(), 2);
/// let with_coupon = sales.select(|key| key.eq::<0>("north").gt::<2>(None));
/// assert_eq!(with_coupon.count(), 1);
/// # Ok(())
/// # }
/// ```
///
/// Columns compare as their types do. `None` is less than every `Some`, so `eq(None)` asks for a missing
/// value and `gt(None)` for a present one; and `Reverse(3)` is greater than `Reverse(5)`.
///
/// A column that the key lacks, or an operand of the wrong type, does not compile:
///
/// ```compile_fail,E0277
/// rightlink::typed::Where::<(String, u32)>::new().eq::<2>(5);
/// ```
///
/// ```compile_fail,E0308
/// rightlink::typed::Where::<(String, u32)>::new().eq::<0>(5);
/// ```
#[must_use]
pub struct Where<K> {
    /// One for each column, as far as the last that has a condition.
    intervals: Vec<Interval>,
    key: PhantomData<fn() -> K>,
}

impl<K> Where<K> {
    /// No conditions, which every entry meets.
    pub fn new() -> Self {
        Self { intervals: Vec::new(), key: PhantomData }
    }

    /// Column `N` equals `value`.
    pub fn eq<const N: usize>(self, value: Operand<'_, K, N>) -> Self
    where
        K: Column<N>,
    {
        self.starts_with_bytes::<N>(encoded::<K::Type>(value))
    }

    /// Column `N` is less than `value`.
    pub fn lt<const N: usize>(self, value: Operand<'_, K, N>) -> Self
    where
        K: Column<N>,
    {
        self.between::<N>(Cut::start(), Cut::Before(encoded::<K::Type>(value)))
    }

    /// Column `N` is less than or equal to `value`.
    pub fn le<const N: usize>(self, value: Operand<'_, K, N>) -> Self
    where
        K: Column<N>,
    {
        self.between::<N>(Cut::start(), Cut::after(encoded::<K::Type>(value)))
    }

    /// Column `N` is greater than `value`.
    pub fn gt<const N: usize>(self, value: Operand<'_, K, N>) -> Self
    where
        K: Column<N>,
    {
        self.between::<N>(Cut::after(encoded::<K::Type>(value)), Cut::End)
    }

    /// Column `N` is greater than or equal to `value`.
    pub fn ge<const N: usize>(self, value: Operand<'_, K, N>) -> Self
    where
        K: Column<N>,
    {
        self.between::<N>(Cut::Before(encoded::<K::Type>(value)), Cut::End)
    }

    /// Column `N`, a `String`, starts with `prefix`.
    pub fn starts_with<const N: usize>(self, prefix: &str) -> Self
    where
        K: Column<N, Type = String>,
    {
        let mut unterminated = encoded::<String>(prefix);
        unterminated.pop();
        self.starts_with_bytes::<N>(unterminated)
    }

    fn starts_with_bytes<const N: usize>(self, bytes: Encoded) -> Self
    where
        K: Column<N>,
    {
        self.between::<N>(Cut::Before(bytes.clone()), Cut::after(bytes))
    }

    fn between<const N: usize>(mut self, low: Cut, high: Cut) -> Self
    where
        K: Column<N>,
    {
        let unmentioned = K::SKIPS[..=N].iter().skip(self.intervals.len());
        self.intervals.extend(unmentioned.copied().map(Interval::everything));
        self.intervals[N].narrow(low, high);
        self
    }

    /// `None` if no key can meet the conditions.
    pub(super) fn plan(self) -> Option<Plan> {
        Plan::new(self.intervals)
    }
}

impl<K> Default for Where<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K> Clone for Where<K> {
    fn clone(&self) -> Self {
        Self { intervals: self.intervals.clone(), key: PhantomData }
    }
}

impl<K> fmt::Debug for Where<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Where").field(&self.intervals).finish()
    }
}
