//! Scans that lend their entries.

use std::fmt;

use rightlink_nbtree::{Direction, Entry};

use crate::Result;
use crate::btree::{BTree, Reading};

/// A scan of a table that lends each entry until the next call, and so allocates nothing for it.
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
    tree: &'t BTree,
    scan: Reading,
}

/// A [`Cursor`] for an index: it lends each key, with a row id.
#[must_use]
pub struct IndexCursor<'t> {
    tree: &'t BTree,
    scan: Reading,
}

macro_rules! cursor {
    ($cursor:ident lends $lent:ty, as $lend:expr) => {
        impl<'t> $cursor<'t> {
            pub(crate) fn new(tree: &'t BTree, scan: Reading) -> Self {
                Self { tree, scan }
            }

            /// The smallest entry not yet returned from either end.
            #[allow(clippy::should_implement_trait, reason = "`Iterator` cannot lend its items")]
            #[inline]
            pub fn next(&mut self) -> Result<Option<$lent>> {
                self.scan.prepare_blocking(self.tree, Direction::Forward)?;
                Ok(self.scan.take(Direction::Forward).map($lend))
            }

            /// The async twin of [`next`](Self::next).
            pub async fn next_async(&mut self) -> Result<Option<$lent>> {
                self.scan.prepare(self.tree, Direction::Forward).await?;
                Ok(self.scan.take(Direction::Forward).map($lend))
            }

            /// The largest entry not yet returned from either end.
            #[inline]
            pub fn next_back(&mut self) -> Result<Option<$lent>> {
                self.scan.prepare_blocking(self.tree, Direction::Backward)?;
                Ok(self.scan.take(Direction::Backward).map($lend))
            }

            /// The async twin of [`next_back`](Self::next_back).
            pub async fn next_back_async(&mut self) -> Result<Option<$lent>> {
                self.scan.prepare(self.tree, Direction::Backward).await?;
                Ok(self.scan.take(Direction::Backward).map($lend))
            }
        }

        impl fmt::Debug for $cursor<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($cursor)).field(&self.tree.name).finish()
            }
        }
    };
}

cursor!(Cursor lends (&[u8], &[u8]), as |Entry { key, value, .. }| (key, value));
cursor!(IndexCursor lends (&[u8], u64), as |Entry { key, row, .. }| (key, row));
