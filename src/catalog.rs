//! The names of a database's trees.
//!
//! The catalog is itself a tree, the first that a database makes. A tree exists for as long as the
//! catalog lists it: one that a crash left unlisted, half created or half dropped, is freed at open.
//! The same tree holds the intents of commits, under keys that are no names.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::Unbounded;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rightlink_aio::sync::AsyncMutex;
use rightlink_aio::{Access, Result};
use rightlink_bufmgr::{Check, Lsn, Owner, PageId, Pool, Seen};
use rightlink_nbtree::{Direction, Entry, Expect, Purpose, Scan, Sorting, Tree};

use crate::Durability;
use crate::commit::{Commits, INTENT_PREFIX};
use crate::listing::{Listing, Spec};

pub(crate) const CATALOG: Owner = Owner(PageId::FIRST);

#[derive(Debug)]
pub(crate) struct Catalog {
    pool: Arc<Pool>,
    pub(crate) commits: Arc<Commits>,
    /// Held across a change, so that `listed` changes in the order of the log. Only background tasks
    /// take it, so a change is never abandoned half-way.
    tree: AsyncMutex<Arc<Tree>>,
    listed: Mutex<Listed>,
}

#[derive(Debug, Default)]
struct Listed {
    trees: BTreeMap<String, Listing>,
    /// Of the last change.
    lsn: Lsn,
}

impl Catalog {
    /// Also finishes the commits that a crash interrupted.
    pub(crate) async fn open(
        pool: &Arc<Pool>,
        durability: Durability,
        snapshot_memory: usize,
    ) -> crate::Result<Self> {
        let mut unlisted: BTreeSet<_> = pool.owners().into_iter().collect();
        let tree = Tree::open(pool, CATALOG, Purpose::Table, Sorting::Bytewise);
        let (mut listed, mut intents) = (Listed::default(), Vec::new());
        let corrupt = |problem| crate::Error::from(pool.corrupt(CATALOG.0, problem));
        if unlisted.remove(&CATALOG) {
            let mut scan = Scan::new(&tree, Unbounded, Unbounded, None);
            while let Some(Entry { key: name, value: entry, .. }) =
                scan.next(&tree, Direction::Forward).await?
            {
                if name.first() == Some(&INTENT_PREFIX) {
                    intents.push([name.to_vec(), entry.to_vec()]);
                    continue;
                }
                let parsed = str::from_utf8(name).ok().zip(Listing::decode(pool, entry));
                let (name, listing) =
                    parsed.ok_or_else(|| corrupt("a catalog entry is malformed"))?;
                if !unlisted.remove(&listing.space.handle.owner()) {
                    return Err(corrupt(
                        "the catalog lists a tree that does not exist, or one twice",
                    ));
                }
                listed.trees.insert(name.to_owned(), listing);
            }
        } else if pool.page_bound() > 0 {
            return Err(corrupt("the database has pages, but no catalog"));
        }
        if pool.disk().access() == Access::ReadWrite {
            unlisted.into_iter().for_each(|owner| pool.retire_tree(owner));
        }
        let commits = Commits::new(pool, &tree, durability, snapshot_memory);
        let spaces: BTreeMap<_, _> =
            listed.trees.values().map(|tree| (tree.space.id, &tree.space)).collect();
        let find = |id| spaces.get(&id).map(|space| Arc::clone(space));
        commits.recover(intents, find, corrupt).await?;
        Ok(Self {
            pool: Arc::clone(pool),
            commits,
            tree: AsyncMutex::new(tree),
            listed: Mutex::new(listed),
        })
    }

    pub(crate) fn find(&self, name: &str) -> Result<Seen<Option<Listing>>> {
        self.look(|trees| trees.get(name).cloned())
    }

    /// Every tree, in order of name.
    pub(crate) fn all(&self) -> Result<Seen<BTreeMap<String, Listing>>> {
        self.look(BTreeMap::clone)
    }

    /// The tree called `name`, whatever it is, or else a new one made to `spec`.
    pub(crate) fn find_or_create<'a>(
        self: &'a Arc<Self>,
        name: &'a str,
        spec: &'a Spec,
    ) -> BoxFuture<'a, Result<Seen<Listing>>> {
        Box::pin(async move {
            if let Seen { value: Some(value), lsn } = self.find(name)? {
                return Ok(Seen { value, lsn });
            }
            let (catalog, name, spec) = (Arc::clone(self), name.to_owned(), spec.clone());
            self.pool.in_background(|_| async move { catalog.create(name, spec).await }).await
        })
    }

    /// Drops the tree called `name` if it is `wanted`. Returns it whether it was or not.
    pub(crate) fn remove<'a>(
        self: &'a Arc<Self>,
        name: &'a str,
        wanted: fn(&Spec) -> bool,
    ) -> BoxFuture<'a, Result<Seen<Option<Listing>>>> {
        Box::pin(async move {
            self.pool.check_writable()?;
            let (catalog, name) = (Arc::clone(self), name.to_owned());
            self.pool.in_background(|_| async move { catalog.destroy(&name, wanted).await }).await
        })
    }

    /// Walks the catalog's own tree and every tree that it lists. For background tasks.
    pub(crate) async fn check(&self, check: &mut Check<'_>) -> Result<()> {
        // Before the pause, which would keep a change that holds this lock from ending.
        let catalog = self.tree.lock().await;
        check.pause_writers().await;
        if self.pool.owner(CATALOG.0).is_some() {
            check.begin_tree(CATALOG, "the catalog".into());
            catalog.check(check).await?;
        }
        // Names are not the user's entries.
        let found = &mut check.findings;
        (found.entries, found.leaves, found.free_bytes_in_leaves) = (0, 0, 0);
        for (name, Listing { space, .. }) in self.all()?.value {
            check.begin_tree(space.handle.owner(), format!("`{name}`"));
            space.handle.check(check).await?;
            check.findings.trees += 1;
        }
        Ok(())
    }

    fn look<T>(&self, read: impl FnOnce(&BTreeMap<String, Listing>) -> T) -> Result<Seen<T>> {
        self.pool.check_open()?;
        let listed = self.listed.lock();
        Ok(Seen { value: read(&listed.trees), lsn: listed.lsn })
    }

    async fn create(&self, name: String, spec: Spec) -> Result<Seen<Listing>> {
        let catalog = self.tree.lock().await;
        if let Seen { value: Some(value), lsn } = self.find(&name)? {
            return Ok(Seen { value, lsn });
        }
        if self.pool.owner(CATALOG.0).is_none() {
            assert_eq!(
                Tree::create(&self.pool, Purpose::Table, Sorting::Bytewise).await?.owner(),
                CATALOG
            );
        }
        let listing = Listing::create(&self.pool, spec).await?;
        let written =
            catalog.write(name.as_bytes(), Some(&listing.encode()), Expect::Anything).await;
        let lsn = written.inspect_err(|_| listing.space.handle.destroy())?.lsn;
        let mut listed = self.listed.lock();
        listed.trees.insert(name, listing.clone());
        listed.lsn = lsn;
        Ok(Seen { value: listing, lsn })
    }

    async fn destroy(
        &self,
        name: &str,
        wanted: fn(&Spec) -> bool,
    ) -> Result<Seen<Option<Listing>>> {
        let catalog = self.tree.lock().await;
        let found = self.find(name)?;
        let Some(listing) = found.value.as_ref().filter(|listing| wanted(&listing.spec)) else {
            return Ok(found);
        };
        let lsn = catalog.write(name.as_bytes(), None, Expect::Anything).await?.lsn;
        // Its handles are about to say that it is gone, and a crash must not bring it back.
        let flushed = self.pool.flush(lsn).await;
        let mut listed = self.listed.lock();
        if flushed.is_ok() {
            self.commits.history.drop_tree(&listing.space);
            self.commits.reconsider(&listing.space);
        }
        listed.trees.remove(name);
        listed.lsn = lsn;
        flushed.map(|()| Seen { lsn, ..found })
    }
}
