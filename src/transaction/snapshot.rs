//! The snapshot handle.

use std::fmt;
use std::sync::Arc;

use super::reader::{Reader, reads};
use crate::Db;

/// Every tree of a database as it was at one moment. Clones are cheap, and share it.
///
/// It hinders no writer and no checkpoint. While it lives, or any range or search made from it,
/// writers keep what they overwrite for it: in [memory](crate::Options::snapshot_memory) at first,
/// and then in the data file. That is at most one old version of each entry. If the disk has no room
/// for them, the snapshot gives [`SnapshotExpired`](crate::Error::SnapshotExpired).
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let prices = db.table("prices")?;
/// prices.put("tea", "3")?;
/// let before = db.snapshot();
/// prices.put("tea", "4")?;
/// prices.put("cake", "5")?;
/// assert_eq!(before.get(&prices, "tea")?.as_deref(), Some(&b"3"[..]));
/// assert_eq!(before.range(&prices, ..).count(), 1);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Snapshot(Arc<Reader>);

impl Db {
    /// Takes a snapshot, which has every write that has returned. It never waits.
    #[doc(alias("begin_read", "read_tx"))]
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(Arc::new(Reader::new(&self.engine)))
    }
}

reads!(Snapshot, 0);

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
