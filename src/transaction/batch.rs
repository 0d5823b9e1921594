//! Write batches.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rightlink_nbtree::Liveness;

use super::retry::Attempts;
use super::{RowTree, Target, Transaction};
use crate::btree::checked_key;
use crate::commit::{Caller, Proposal};
use crate::engine::Engine;
use crate::table::checked_value;
use crate::versions::{Address, Change, Changes, Space, WriteSet};
use crate::{Db, Error, MAX_TRANSACTION_LEN, Result, Table};

/// Writes to any trees that take effect all at once, as if made in order. It reads nothing, and so
/// never conflicts.
///
/// A write that cannot be made, such as one with too long a key, is reported by
/// [`commit`](Self::commit), which then changes nothing.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let (users, by_year) = (db.table("users")?, db.index("by_year")?);
/// let mut batch = db.batch();
/// batch.put(&users, 7u64.to_be_bytes(), "ada");
/// batch.insert(&by_year, "1815", 7);
/// batch.commit()?;
/// # assert_eq!((users.len()?, by_year.len()?), (1, 1));
/// # Ok(())
/// # }
/// ```
#[must_use = "a batch that is dropped has no effect"]
pub struct WriteBatch {
    engine: Arc<Engine>,
    /// Or the first reason to refuse them.
    trees: Result<Vec<TreeWrites>>,
    len: usize,
}

/// In an index or a GiST, a change with content inserts its entry, and one without removes it.
struct TreeWrites {
    space: Arc<Space>,
    liveness: Option<Liveness>,
    changes: Changes,
}

impl Db {
    /// Begins an empty batch.
    pub fn batch(&self) -> WriteBatch {
        WriteBatch { engine: Arc::clone(&self.engine), trees: Ok(Vec::new()), len: 0 }
    }
}

impl WriteBatch {
    /// Like [`Table::put`].
    pub fn put(&mut self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let checked =
            checked_key(key.as_ref()).and_then(|key| Ok((key, checked_value(value.as_ref())?)));
        self.push(table.0.target(), checked.map(|(key, value)| change(key, 0, Some(value))));
    }

    /// Like [`Table::delete`].
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) {
        self.push(table.0.target(), checked_key(key.as_ref()).map(|key| change(key, 0, None)));
    }

    /// Like [`Index::insert`](crate::Index::insert) or [`Gist::insert`](crate::Gist::insert).
    pub fn insert<K>(&mut self, tree: &impl RowTree<K>, key: K, row: u64) {
        self.push_row(tree, key, row, Some(&[]));
    }

    /// Like [`Index::remove`](crate::Index::remove) or [`Gist::remove`](crate::Gist::remove).
    pub fn remove<K>(&mut self, tree: &impl RowTree<K>, key: K, row: u64) {
        self.push_row(tree, key, row, None);
    }

    /// What the writes so far count for against [`MAX_TRANSACTION_LEN`].
    pub fn size(&self) -> usize {
        self.len
    }

    /// Like [`Transaction::commit`](crate::Transaction::commit).
    pub fn commit(self) -> Result<()> {
        Arc::clone(&self.engine).block_on(self.commit_as(Caller::Blocking))
    }

    /// The async twin of [`commit`](Self::commit). If the future is dropped, the batch takes effect
    /// whole or not at all.
    pub async fn commit_async(self) -> Result<()> {
        self.commit_as(Caller::Async).await
    }

    fn push_row<K>(&mut self, tree: &impl RowTree<K>, key: K, row: u64, content: Option<&[u8]>) {
        let key = tree.encode(&key);
        self.push(
            tree.target(),
            key.as_ref().map(|key| change(key, row, content)).map_err(Error::clone),
        );
    }

    fn push(&mut self, target: Target<'_>, change: Result<Change<'_>>) {
        let Ok(trees) = &mut self.trees else { return };
        self.len += change.as_ref().map_or(0, |change| change.cost());
        let change = match target.check_belongs_to(&self.engine).and(change) {
            Ok(change) if self.len <= MAX_TRANSACTION_LEN => change,
            refused => {
                return self.trees = Err(refused.err().unwrap_or(Error::TransactionTooLarge));
            }
        };
        let Target { space, liveness, .. } = target;
        let index = trees.iter().position(|tree| tree.space.id == space.id).unwrap_or_else(|| {
            trees.push(TreeWrites {
                space: Arc::clone(space),
                liveness: liveness.cloned(),
                changes: Changes::default(),
            });
            trees.len() - 1
        });
        trees[index].changes.push(change);
    }

    fn commit_as(self, caller: Caller) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let (engine, trees) = (self.engine, self.trees?);
            engine.check_access()?;
            let (dependent, blind): (Vec<_>, Vec<_>) =
                trees.into_iter().partition(|tree| tree.space.writes_need_reads());
            if dependent.is_empty() {
                let writes = sort(&blind);
                drop(blind);
                let committed = engine.propose(Proposal::blind(writes), caller).await?;
                return Ok(engine.settle(committed.map(drop)).await?);
            }
            let mut attempts = Attempts::new(&engine, caller);
            loop {
                let mut tx = attempts.begin().await?;
                let replayed = replay(&dependent, &mut tx).await;
                if let Some(done) = attempts.conclude(tx, replayed, sort(&blind)).await? {
                    return Ok(engine.settle(done).await?);
                }
            }
        })
    }
}

/// Makes in `tx` the writes that depend on what is there.
async fn replay(trees: &[TreeWrites], tx: &mut Transaction) -> Result<()> {
    for TreeWrites { space, liveness, changes } in trees {
        for index in 0..changes.len() {
            let Change { address: Address { key, row }, content } = changes.get(index);
            match content {
                Some(_) => tx.add(space, liveness.as_ref(), key, row).await?,
                None => tx.take(space, key, row).await?,
            };
        }
    }
    Ok(())
}

fn change<'a>(key: &'a [u8], row: u64, content: Option<&'a [u8]>) -> Change<'a> {
    Change { address: Address { key, row }, content }
}

fn sort(trees: &[TreeWrites]) -> WriteSet {
    let mut writes = WriteSet::default();
    for TreeWrites { space, changes, .. } in trees {
        writes.add(space, changes.sorted(space).iter().copied());
    }
    writes
}

impl fmt::Debug for WriteBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriteBatch").field("size", &self.len).finish_non_exhaustive()
    }
}
