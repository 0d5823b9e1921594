//! A key order of a program's own.

use std::cmp::Ordering;

use rightlink::KeyOrder;

/// The reverse of the bytewise order.
#[derive(Debug)]
pub struct Backwards;

impl KeyOrder for Backwards {
    fn name(&self) -> &str {
        "backwards"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        b.cmp(a)
    }
}
