//! Key orders other than the bytewise one.

use std::cmp::Ordering;
use std::fmt;

/// A total order on keys, for a table or an index that is not to sort bytewise.
///
/// `compare` runs while a page is latched, on the caller's thread or on the database's own. It must
/// be quick, and must not use the database. If it panics, the call that needed it panics and the
/// database is unharmed.
pub trait KeyOrder: Send + Sync + 'static {
    /// Stored with the tree, which cannot be opened with an order of another name. An order that
    /// comes to sort differently needs a new name.
    fn name(&self) -> &str;

    /// How `a` sorts against `b`. Keys that are `Equal` are the same key, whatever their bytes.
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
