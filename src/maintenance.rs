//! Giving space back: vacuum and compaction of a whole database.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use rightlink_bufmgr::{Gauge, Pool};

use crate::handle::Handle;
use crate::{Db, Error, Result, Task};

/// Compaction visits each page of a tree about this often: to vacuum it, and to pack it.
const VISITS_PER_PAGE: u64 = 2;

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
        let (pool, trees) = (&self.engine.pool, self.trees_to_maintain()?);
        let (pages, gauge) = (pool.pages_by_owner(), Arc::new(Gauge::default()));
        let visits = |tree: &Handle| VISITS_PER_PAGE * pages.get(&tree.owner()).unwrap_or(&0);
        // How many pages will have to move is not known until the trees have been packed.
        let moves = pages.values().sum::<u64>() / 2 + 1;
        gauge.expect(trees.iter().map(visits).sum::<u64>() + moves);
        let work = async {
            for tree in &trees {
                unless_dropped(gauged(pool, &gauge, visits(tree), tree.compact()).await)?;
            }
            Ok(pool.shrink(Arc::clone(&gauge)).await?)
        };
        self.engine.reporter.watch(Task::Compact, &gauge, work).await
    }

    fn trees_to_maintain(&self) -> Result<Vec<Handle>> {
        self.engine.pool.check_writable()?;
        Ok(self
            .engine
            .catalog
            .all()?
            .value
            .into_values()
            .map(|listing| listing.space.handle.clone())
            .collect())
    }
}

fn unless_dropped(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if matches!(error, Error::Dropped) { Ok(()) } else { Err(error) })
}

/// Runs `work`, and advances `gauge` by `share` in all as the work tends pages.
async fn gauged<T>(pool: &Pool, gauge: &Gauge, mut share: u64, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    poll_fn(|context| {
        let before = pool.tended();
        let outcome = work.as_mut().poll(context);
        let done = if outcome.is_ready() { share } else { share.min(pool.tended() - before) };
        share -= done;
        gauge.advance(done);
        outcome
    })
    .await
}
