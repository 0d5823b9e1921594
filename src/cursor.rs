//! The borrowing cursor, and the moves that every kind of scan shares.

use std::fmt;

use rightlink_nbtree::{Direction, Scan, Seen};

use crate::{Result, Table};

/// A scan that lends each entry until the next call, and so allocates nothing for it.
///
/// It sees what a [`Range`](crate::Range) would. A call that fails, or whose future is dropped, loses
/// no entry and may be made again.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let table = rightlink::Db::open(directory.path())?.table("t")?;
/// # table.put("key", "value")?;
/// let mut bytes = 0;
/// let mut cursor = table.cursor("k"..);
/// while let Some((key, value)) = cursor.next()? {
///     bytes += key.len() + value.len();
/// }
/// assert_eq!(bytes, 8);
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct Cursor<'t> {
    table: &'t Table,
    scan: Scan,
}

impl<'t> Cursor<'t> {
    pub(crate) fn new(table: &'t Table, scan: Scan) -> Self {
        Self { table, scan }
    }

    /// The smallest key not yet returned from either end, and its value.
    #[expect(clippy::should_implement_trait, reason = "`Iterator` cannot lend its items")]
    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.table.prepare_blocking(&mut self.scan, Direction::Forward)?;
        Ok(self.scan.take(Direction::Forward))
    }

    /// The async twin of [`next`](Self::next).
    pub async fn next_async(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.table.prepare(&mut self.scan, Direction::Forward).await?;
        Ok(self.scan.take(Direction::Forward))
    }

    /// The largest key not yet returned from either end, and its value.
    #[inline]
    pub fn next_back(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.table.prepare_blocking(&mut self.scan, Direction::Backward)?;
        Ok(self.scan.take(Direction::Backward))
    }

    /// The async twin of [`next_back`](Self::next_back).
    pub async fn next_back_async(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.table.prepare(&mut self.scan, Direction::Backward).await?;
        Ok(self.scan.take(Direction::Backward))
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cursor").field(self.table).finish()
    }
}

/// Getting a scan ready for [`Scan::take`].
impl Table {
    /// Says whether that could be done without waiting.
    #[inline]
    pub(crate) fn prepare_at_once(&self, scan: &mut Scan, direction: Direction) -> bool {
        (!scan.needs_fetch(direction) || scan.fetch_cached(&self.tree, direction))
            && self.engine.is_settled(scan.lsn())
    }

    #[inline]
    pub(crate) fn prepare_blocking(&self, scan: &mut Scan, direction: Direction) -> Result<()> {
        if self.prepare_at_once(scan, direction) {
            return Ok(());
        }
        self.engine.block_on(self.prepare(scan, direction))
    }

    pub(crate) async fn prepare(&self, scan: &mut Scan, direction: Direction) -> Result<()> {
        if scan.needs_fetch(direction) {
            scan.fetch(&self.tree, direction).await?;
        }
        Ok(self.engine.settle(Seen { value: (), lsn: scan.lsn() }).await?)
    }
}
