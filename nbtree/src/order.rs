//! Key orders other than the bytewise one.

use std::cmp::Ordering;
use std::fmt;

/// A total order on keys, for a table or an index that is not to sort bytewise.
///
/// Give one to `Db::table_ordered_by` or `IndexOptions::ordered_by`.
///
/// [`compare`](Self::compare) runs while a page is latched, on the caller's thread or on the
/// database's own. It must be quick, and must not use the database. If it panics, the call that needed
/// it panics and the database is unharmed.
///
/// ```
/// # use rightlink_nbtree::KeyOrder;
/// use std::cmp::Ordering;
///
/// struct IgnoreCase;
///
/// impl KeyOrder for IgnoreCase {
///     fn name(&self) -> &str {
///         "example.ignore_case"
///     }
///
///     fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
///         a.iter().map(u8::to_ascii_lowercase).cmp(b.iter().map(u8::to_ascii_lowercase))
///     }
/// }
///
/// assert_eq!(IgnoreCase.compare(b"ada", b"Grace"), Ordering::Less);
/// assert_eq!(IgnoreCase.compare(b"ada", b"ADA"), Ordering::Equal);
/// ```
pub trait KeyOrder: Send + Sync + 'static {
    /// Stored with the tree, which cannot be opened with an order of another name. An order that
    /// comes to sort differently needs a new name.
    fn name(&self) -> &str;

    /// How `a` sorts against `b`. Keys that are `Equal` are the same key, whatever their bytes.
    ///
    /// It must accept any bytes, since it is also given the bounds of ranges.
    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering;

    /// Whether only identical bytes are ever `Equal`. If so, an index stores a repeated key once.
    fn equal_keys_are_identical(&self) -> bool {
        false
    }
}

impl fmt::Debug for dyn KeyOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyOrder").field(&self.name()).finish()
    }
}
