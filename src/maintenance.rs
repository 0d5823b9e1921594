//! Giving space back: vacuum and compaction of a whole database.

use crate::listing::Handle;
use crate::{Db, Error, Result};

impl Db {
    /// Makes the pages that hold nothing available for reuse, and tidies up after crashes. Reads and
    /// writes go on meanwhile.
    ///
    /// Tables and indexes give up emptied pages by themselves, but GiSTs do not. It does not
    /// shorten the file: [`compact`](Self::compact) does. A tree that sorts by a
    /// [`KeyOrder`](crate::KeyOrder) keeps its empty pages unless it has been opened.
    pub fn vacuum(&self) -> Result<()> {
        self.engine.block_on(self.vacuum_async())
    }

    /// The async twin of [`vacuum`](Self::vacuum).
    pub async fn vacuum_async(&self) -> Result<()> {
        for tree in self.trees_to_maintain()? {
            unless_dropped(tree.vacuum().await)?;
        }
        Ok(self.engine.pool.collect_now().await?)
    }

    /// Brings the data file down to the size of what it holds. Reads and writes go on meanwhile.
    ///
    /// It vacuums, packs half-empty pages together, moves pages towards the start of the file, and
    /// cuts off the rest. It works in place, so it needs no free space, and a crash or a dropped future
    /// leaves the work so far. The log's files shrink when the database is closed.
    pub fn compact(&self) -> Result<()> {
        self.engine.block_on(self.compact_async())
    }

    /// The async twin of [`compact`](Self::compact).
    pub async fn compact_async(&self) -> Result<()> {
        for tree in self.trees_to_maintain()? {
            unless_dropped(tree.compact().await)?;
        }
        Ok(self.engine.pool.shrink().await?)
    }

    fn trees_to_maintain(&self) -> Result<Vec<Handle>> {
        self.engine.pool.check_writable()?;
        Ok(self.engine.catalog.all()?.value.into_values().map(|listing| listing.handle).collect())
    }
}

fn unless_dropped(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if matches!(error, Error::Dropped) { Ok(()) } else { Err(error) })
}
