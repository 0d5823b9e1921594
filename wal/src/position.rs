//! Positions in the log.

use std::fmt;

/// A log sequence number: the count of record bytes appended since the database was created.
///
/// A record's LSN is that of its end, so it is durable exactly when the durable LSN has reached it.
/// Block headers and padding are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

impl Lsn {
    /// Before every record.
    pub const ZERO: Self = Self(0);
    /// After every record.
    pub const MAX: Self = Self(u64::MAX);
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A boundary between two flushes, where reading may start and writing may resume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// The number of the block after the boundary, counted since the database was created.
    pub block: u64,
    /// The LSN of the record before the boundary.
    pub lsn: Lsn,
}
