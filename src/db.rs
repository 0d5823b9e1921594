//! The database handle.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::btree::BTree;
use crate::engine::Engine;
use crate::listing::{Kind, Spec};
use crate::{Backend, KeyOrder, Options, Result, Stats, Table};

/// An open database. Clones are cheap, and share it.
///
/// It stays open until [`close`](Self::close) is called, or until the last handle to it or to any of
/// its tables is dropped. That drop closes it too, but blocks, and cannot report a failure.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let path = directory.path();
/// let db = rightlink::Db::open(path)?;
/// db.table("born")?.put("ada", "1815")?;
/// db.close()?;
///
/// let db = rightlink::Db::open(path)?;
/// assert_eq!(db.tables()?, ["born"]);
/// assert!(db.open_table("died")?.is_none());
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Db {
    pub(crate) engine: Arc<Engine>,
}

impl Db {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { engine: Arc::new(engine) }
    }

    /// Opens the database in the directory `path` with the default [`Options`]. It is created if the
    /// directory is missing or empty, and recovered if it was not closed.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// The async twin of [`open`](Self::open).
    pub async fn open_async(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_async(path).await
    }

    /// The table called `name`, created empty if there is none.
    pub fn table(&self, name: &str) -> Result<Table> {
        self.engine.block_on(self.table_async(name))
    }

    /// The async twin of [`table`](Self::table).
    pub async fn table_async(&self, name: &str) -> Result<Table> {
        let tree = self.tree(name, &Spec::plain(Kind::Table)).await?;
        Ok(Table(BTree::new(self, name, tree, None)))
    }

    /// Like [`table`](Self::table), for one whose keys sort by `order`. It can only ever be opened
    /// with an order of the same name.
    pub fn table_ordered_by(&self, name: &str, order: impl KeyOrder) -> Result<Table> {
        self.engine.block_on(self.table_ordered_by_async(name, order))
    }

    /// The async twin of [`table_ordered_by`](Self::table_ordered_by).
    pub async fn table_ordered_by_async(&self, name: &str, order: impl KeyOrder) -> Result<Table> {
        let tree = self.tree(name, &Spec::ordered(Kind::Table, Some(&order))).await?;
        Ok(Table(BTree::new(self, name, tree, Some(&(Arc::new(order) as _)))))
    }

    /// The table called `name`, if there is one.
    pub fn open_table(&self, name: &str) -> Result<Option<Table>> {
        self.engine.block_on(self.open_table_async(name))
    }

    /// The async twin of [`open_table`](Self::open_table).
    pub async fn open_table_async(&self, name: &str) -> Result<Option<Table>> {
        let tree = self.existing_tree(name, &Spec::plain(Kind::Table)).await?;
        Ok(tree.map(|tree| Table(BTree::new(self, name, tree, None))))
    }

    /// The names of the tables, in order.
    pub fn tables(&self) -> Result<Vec<String>> {
        self.engine.block_on(self.tables_async())
    }

    /// The async twin of [`tables`](Self::tables).
    pub async fn tables_async(&self) -> Result<Vec<String>> {
        self.tree_names(is_table).await
    }

    /// Removes a table and all that is in it, and says whether there was one.
    ///
    /// Its handles then give [`Dropped`](crate::Error::Dropped), even if the name is used again. Snapshots
    /// that are older can still read it. Once they have ended, its space is made available for reuse.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.engine.block_on(self.drop_table_async(name))
    }

    /// The async twin of [`drop_table`](Self::drop_table).
    pub async fn drop_table_async(&self, name: &str) -> Result<bool> {
        self.drop_tree(name, is_table).await
    }

    /// Makes every write that has returned durable. Only
    /// [`Deferred`](crate::Durability::Deferred) writes can need it.
    #[doc(alias("persist", "sync"))]
    pub fn flush(&self) -> Result<()> {
        self.engine.block_on(self.flush_async())
    }

    /// The async twin of [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<()> {
        Ok(self.engine.pool.flush_all().await?)
    }

    /// Writes the changed pages out, so that recovery would not have to replay what is in the log
    /// now. Reads and writes go on meanwhile. It also happens by itself as the log fills.
    pub fn checkpoint(&self) -> Result<()> {
        self.engine.block_on(self.checkpoint_async())
    }

    /// The async twin of [`checkpoint`](Self::checkpoint).
    pub async fn checkpoint_async(&self) -> Result<()> {
        Ok(self.engine.pool.checkpoint().await?)
    }

    /// Counters and sizes. It looks at every frame of the cache, so do not call it in a hot loop.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.engine)
    }

    /// How the database reaches its files, and why if that is not io_uring with `O_DIRECT`.
    pub fn backend(&self) -> Backend {
        self.engine.pool.disk().backend()
    }

    /// Makes every write durable, leaves nothing to recover, and releases the directory.
    ///
    /// It closes the database for all its handles: their calls, including those in progress, give
    /// [`Closed`](crate::Error::Closed). The directory is released even if it fails.
    pub fn close(self) -> Result<()> {
        Ok(self.engine.block_on(self.engine.close())?)
    }

    /// The async twin of [`close`](Self::close).
    pub async fn close_async(self) -> Result<()> {
        Ok(self.engine.close().await?)
    }
}

fn is_table(spec: &Spec) -> bool {
    spec.kind == Kind::Table
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db").field("backend", &self.backend()).finish_non_exhaustive()
    }
}
