//! Creating, opening, listing and dropping indexes.

use std::sync::Arc;

use rightlink_nbtree::Liveness;

use crate::btree::BTree;
use crate::listing::{Kind, Spec};
use crate::versions::Space;
use crate::{Db, Error, Index, KeyOrder, Result};

/// What [`Db::index_with`] opens.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::{Error, IndexOptions};
///
/// let by_badge = db.index_with("by_badge", &IndexOptions::new().unique(true))?;
/// by_badge.insert("B-17", 1)?;
/// assert!(matches!(by_badge.insert("B-17", 2), Err(Error::Duplicate { row: 1, .. })));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct IndexOptions {
    unique: bool,
    order: Option<Arc<dyn KeyOrder>>,
    liveness: Option<Liveness>,
}

impl IndexOptions {
    /// Not unique, sorted bytewise, and with every row taken to be live.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a key may have only one row. This is stored, and must be the same at every opening.
    pub fn unique(mut self, unique: bool) -> Self {
        self.unique = unique;
        self
    }

    /// Sorts keys by `order`. Its name is stored, and must be the same at every opening.
    pub fn ordered_by(mut self, order: impl KeyOrder) -> Self {
        self.order = Some(Arc::new(order));
        self
    }

    /// Lets the index ask whether anybody may still need a row under a key, so that it can drop old
    /// versions by itself. This belongs to the handle, and is not stored.
    ///
    /// Once `is_live` has said no, it must go on doing so until that entry is inserted again. Scans
    /// then leave the entry out, an insert may drop it instead of splitting a page, and it does not
    /// count against uniqueness. It may be asked about an entry whose insert has not returned yet.
    /// Its word holds for snapshots too, so it must not call dead what one of them still needs.
    /// `is_live` runs on the caller's thread with no lock held, so it may use
    /// the database.
    pub fn liveness(
        mut self,
        is_live: impl Fn(&[u8], u64) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.liveness = Some(Liveness(Arc::new(is_live)));
        self
    }

    fn spec(&self) -> Spec {
        Spec::ordered(
            if self.unique { Kind::UniqueIndex } else { Kind::Index },
            self.order.as_deref(),
        )
    }

    fn wrap(&self, db: &Db, name: &str, tree: Arc<Space>) -> Index {
        Index {
            tree: BTree::new(db, name, tree, self.order.as_ref()),
            liveness: self.liveness.clone(),
        }
    }
}

impl Db {
    /// The index called `name`, created empty if there is none. It has the default [`IndexOptions`].
    pub fn index(&self, name: &str) -> Result<Index> {
        self.index_with(name, &IndexOptions::new())
    }

    /// The async twin of [`index`](Self::index).
    pub async fn index_async(&self, name: &str) -> Result<Index> {
        self.index_with_async(name, &IndexOptions::new()).await
    }

    /// The index called `name`, created empty if there is none.
    pub fn index_with(&self, name: &str, options: &IndexOptions) -> Result<Index> {
        self.engine.block_on(self.index_with_async(name, options))
    }

    /// The async twin of [`index_with`](Self::index_with).
    pub async fn index_with_async(&self, name: &str, options: &IndexOptions) -> Result<Index> {
        Ok(options.wrap(self, name, self.tree(name, &options.spec()).await?))
    }

    /// The index called `name`, unique or not, if there is one. Its keys must sort bytewise.
    pub fn open_index(&self, name: &str) -> Result<Option<Index>> {
        self.engine.block_on(self.open_index_async(name))
    }

    /// The async twin of [`open_index`](Self::open_index).
    pub async fn open_index_async(&self, name: &str) -> Result<Option<Index>> {
        let tree = match self.existing_tree(name, &Spec::plain(Kind::Index)).await {
            Err(Error::WrongKind { .. }) => {
                self.existing_tree(name, &Spec::plain(Kind::UniqueIndex)).await
            }
            other => other,
        };
        Ok(tree?.map(|tree| IndexOptions::new().wrap(self, name, tree)))
    }

    /// The names of the indexes, in order.
    pub fn indexes(&self) -> Result<Vec<String>> {
        self.engine.block_on(self.indexes_async())
    }

    /// The async twin of [`indexes`](Self::indexes).
    pub async fn indexes_async(&self) -> Result<Vec<String>> {
        self.tree_names(is_index).await
    }

    /// Like [`drop_table`](Self::drop_table), for an index.
    pub fn drop_index(&self, name: &str) -> Result<bool> {
        self.engine.block_on(self.drop_index_async(name))
    }

    /// The async twin of [`drop_index`](Self::drop_index).
    pub async fn drop_index_async(&self, name: &str) -> Result<bool> {
        self.drop_tree(name, is_index).await
    }
}

fn is_index(spec: &Spec) -> bool {
    matches!(spec.kind, Kind::Index | Kind::UniqueIndex)
}
