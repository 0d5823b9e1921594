//! The names of a database's trees.
//!
//! The catalog is itself a tree, the first that a database makes. A tree exists for as long as the
//! catalog lists it: one that a crash left unlisted, half created or half dropped, is freed at open.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::Unbounded;
use std::sync::Arc;

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use rightlink_aio::{Access, Error, Result};
use rightlink_bufmgr::{Lsn, Owner, PageId, Pool};
use rightlink_nbtree::{Direction, Expect, Scan, Seen, Tree};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const CATALOG: Owner = Owner(PageId::FIRST);

/// The value under a tree's name.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Entry {
    kind: u8,
    meta_page: U32,
}

const TABLE: u8 = 1;

#[derive(Debug)]
pub(crate) struct Catalog {
    pool: Arc<Pool>,
    /// Held across a change, so that `listed` changes in the order of the log. Only background tasks
    /// take it, so a change is never abandoned half-way.
    tree: AsyncMutex<Tree>,
    listed: Mutex<Listed>,
}

#[derive(Debug, Default)]
struct Listed {
    trees: BTreeMap<String, Arc<Tree>>,
    /// Of the last change.
    lsn: Lsn,
}

impl Catalog {
    pub(crate) async fn open(pool: &Arc<Pool>) -> Result<Self> {
        let mut unlisted: BTreeSet<_> = pool.owners().into_iter().collect();
        let tree = Tree::open(pool, CATALOG);
        let mut listed = Listed::default();
        let corrupt = |problem| pool.corrupt(CATALOG.0, problem);
        if unlisted.remove(&CATALOG) {
            let mut scan = Scan::new(Unbounded, Unbounded);
            while let Some((name, entry)) = scan.next(&tree, Direction::Forward).await? {
                let (name, owner) =
                    parse(name, entry).ok_or_else(|| corrupt("a catalog entry is malformed"))?;
                if !unlisted.remove(&owner) {
                    return Err(corrupt(
                        "the catalog lists a tree that does not exist, or one twice",
                    ));
                }
                listed.trees.insert(name, Arc::new(Tree::open(pool, owner)));
            }
        } else if pool.page_bound() > 0 {
            return Err(corrupt("the database has pages, but no catalog"));
        }
        if pool.disk().access() == Access::ReadWrite {
            unlisted.into_iter().for_each(|owner| pool.retire_tree(owner));
        }
        Ok(Self { pool: Arc::clone(pool), tree: AsyncMutex::new(tree), listed: Mutex::new(listed) })
    }

    pub(crate) fn find(&self, name: &str) -> Result<Seen<Option<Arc<Tree>>>> {
        self.look(|trees| trees.get(name).cloned())
    }

    pub(crate) fn names(&self) -> Result<Seen<Vec<String>>> {
        self.look(|trees| trees.keys().cloned().collect())
    }

    pub(crate) async fn find_or_create(self: &Arc<Self>, name: &str) -> Result<Seen<Arc<Tree>>> {
        if let Seen { value: Some(value), lsn } = self.find(name)? {
            return Ok(Seen { value, lsn });
        }
        let (catalog, name) = (Arc::clone(self), name.to_owned());
        self.pool.in_background(|_| async move { catalog.create(name).await }).await
    }

    /// Says whether there was such a tree.
    pub(crate) async fn remove(self: &Arc<Self>, name: &str) -> Result<Seen<bool>> {
        self.pool.check_writable()?;
        let (catalog, name) = (Arc::clone(self), name.to_owned());
        self.pool.in_background(|_| async move { catalog.destroy(&name).await }).await
    }

    fn look<T>(
        &self,
        read: impl FnOnce(&BTreeMap<String, Arc<Tree>>) -> T,
    ) -> Result<Seen<T>, Error> {
        self.pool.check_open()?;
        let listed = self.listed.lock();
        Ok(Seen { value: read(&listed.trees), lsn: listed.lsn })
    }

    async fn create(&self, name: String) -> Result<Seen<Arc<Tree>>> {
        let catalog = self.tree.lock().await;
        if let Seen { value: Some(value), lsn } = self.find(&name)? {
            return Ok(Seen { value, lsn });
        }
        if self.pool.owner(CATALOG.0).is_none() {
            assert_eq!(Tree::create(&self.pool).await?.owner(), CATALOG);
        }
        let tree = Arc::new(Tree::create(&self.pool).await?);
        let entry = Entry { kind: TABLE, meta_page: tree.owner().0.get().into() };
        let written =
            catalog.write(name.as_bytes(), Some(entry.as_bytes()), Expect::Anything).await;
        let lsn = written.inspect_err(|_| tree.destroy())?.lsn;
        let mut listed = self.listed.lock();
        listed.trees.insert(name, Arc::clone(&tree));
        listed.lsn = lsn;
        Ok(Seen { value: tree, lsn })
    }

    async fn destroy(&self, name: &str) -> Result<Seen<bool>> {
        let catalog = self.tree.lock().await;
        let found = self.find(name)?;
        let Some(tree) = found.value else { return Ok(Seen { value: false, lsn: found.lsn }) };
        let lsn = catalog.write(name.as_bytes(), None, Expect::Anything).await?.lsn;
        tree.destroy();
        let mut listed = self.listed.lock();
        listed.trees.remove(name);
        listed.lsn = lsn;
        Ok(Seen { value: true, lsn })
    }
}

fn parse(name: &[u8], entry: &[u8]) -> Option<(String, Owner)> {
    let entry = Entry::ref_from_bytes(entry).ok().filter(|entry| entry.kind == TABLE)?;
    Some((str::from_utf8(name).ok()?.to_owned(), Owner(PageId::new(entry.meta_page.get())?)))
}
