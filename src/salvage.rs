//! Saving what is intact of a damaged database, for the `rightlink` command. Not part of the stable
//! API.
//!
//! The page map says which tree each page belongs to, so no link is needed to find a leaf, and no
//! user code to read it. Nothing is given out that has not passed its checksum.

mod pages;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rightlink_aio::Access;
use rightlink_aio::os::OsHost;
use rightlink_bufmgr::{Config, Owner, PageHeader, PageId, Pool};
use rightlink_nbtree::salvage::Remnant;
use rightlink_nbtree::{Entry, Purpose, Sorting};

use self::pages::Pages;
use crate::catalog::CATALOG;
use crate::commit::{INTENT_PREFIX, MALFORMED_INTENT};
use crate::handle::FORMAT;
use crate::inventory::{self, TreeInfo, TreeKind};
use crate::listing::{Kind, Listing, Spec};
use crate::versions::{Unapplied, WriteSet};
use crate::{Db, Error, IoPolicy, Options, PageSize, Result};

/// Stands for the name of a class or an order that was lost with the catalog.
pub const UNKNOWN_CODE: &str = "unknown";

/// What reading a tree comes upon.
#[derive(Debug)]
pub enum Finding<'a> {
    /// A table's key and value.
    Value(&'a [u8], &'a [u8]),
    /// An index's key, or the encoding of a GiST's, and a row.
    Row(&'a [u8], u64),
    /// Damage.
    Loss(Loss),
}

/// One piece of damage, and its cost.
#[derive(Debug)]
pub struct Loss {
    /// What is wrong.
    pub cause: Error,
    /// The entries that went with it, which may be none.
    pub entries: u64,
    /// Which they were.
    pub whose: Whose,
}

/// What is known of the keys of lost entries.
#[derive(Debug)]
pub enum Whose {
    /// They had this key, or a long one that starts so.
    Key(Vec<u8>),
    /// They came next after this key.
    After(Vec<u8>),
    /// Nothing.
    Unknown,
}

/// A database that is open for reading only, as far as it can be.
#[derive(Debug)]
pub struct Salvage {
    /// What was wrong before any tree was read.
    pub damage: Vec<Error>,
    /// Whether each lost entry is counted in a [`Loss`].
    pub is_count_exact: bool,
    /// The trees, in order of name.
    pub trees: Vec<TreeInfo>,
    /// Those of trees that the catalog no longer names.
    pub made_up_names: Vec<String>,
    pool: Arc<Pool>,
    pages: BTreeMap<Owner, Vec<PageId>>,
    /// Commits that a crash interrupted.
    intents: Vec<Arc<WriteSet>>,
    /// `None` if it would not open in the ordinary way.
    db: Option<Db>,
}

impl Salvage {
    /// Fails if the control block is lost.
    pub fn open(path: &Path) -> Result<Self> {
        match Options::new().read_only(true).open(path) {
            Ok(db) => Self::of(&db),
            Err(cause @ (Error::Corrupt(_) | Error::Io { .. })) => Self::force_open(path, cause),
            Err(error) => Err(error),
        }
    }

    /// For a database that is open for reading only.
    pub fn of(db: &Db) -> Result<Self> {
        let mut salvage = Self::new(Arc::clone(&db.engine.pool), Some(db.clone()));
        // Counting what an interrupted commit adds would read pages, which may be the damaged ones.
        salvage.trees = inventory::trees_as_stored(db)?;
        salvage.intents = db.engine.commits.history.published();
        Ok(salvage)
    }

    /// In bytes.
    pub fn page_size(&self) -> u64 {
        self.pool.page_size().bytes() as u64
    }

    /// Gives `each` all that is left of `tree`. A sound table or index comes in its own order,
    /// and then come the entries of any commit that a crash interrupted.
    pub fn read<E: From<Error>>(
        &self,
        tree: &TreeInfo,
        mut each: impl FnMut(Finding<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let unapplied = Unapplied::of(&self.intents, tree.owner);
        let unless_overridden = |finding: Finding<'_>| match (&unapplied, &finding) {
            (Some(unapplied), Finding::Value(key, _)) if unapplied.overrides(key, 0) => Ok(()),
            (Some(unapplied), Finding::Row(key, row)) if unapplied.overrides(key, *row) => Ok(()),
            _ => each(finding),
        };
        self.pool
            .disk()
            .block_on(Pages::new(self, tree.owner, tree.kind, unless_overridden).read())?;
        for Entry { key, value, row } in unapplied.iter().flat_map(Unapplied::entries) {
            each(if tree.kind == TreeKind::Table {
                Finding::Value(key, value)
            } else {
                Finding::Row(key, row)
            })?;
        }
        // Only the order knows whether such a commit meant a key that is spelt otherwise.
        if unapplied.is_some() && tree.kind != TreeKind::Gist && !tree.code.is_empty() {
            let actual = "in the middle of a commit that only its key order can finish: open it once with your program".into();
            let cause = Error::WrongKind { name: tree.name.clone(), actual };
            each(Finding::Loss(Loss { cause, entries: 0, whose: Whose::Unknown }))?;
        }
        Ok(())
    }

    fn new(pool: Arc<Pool>, db: Option<Db>) -> Self {
        let mut pages = BTreeMap::<_, Vec<_>>::new();
        pool.linked_pages().for_each(|(page, owner)| pages.entry(owner).or_default().push(page));
        let (damage, trees, made_up_names, intents) = Default::default();
        Self { damage, is_count_exact: true, trees, made_up_names, pool, pages, intents, db }
    }

    /// `cause` is why the ordinary opening failed.
    fn force_open(path: &Path, cause: Error) -> Result<Self> {
        let disk =
            OsHost::open(path, Access::ReadOnly, IoPolicy::default()).map_err(|_| cause.clone())?;
        let config =
            Config { cache_bytes: 256 << 20, page_size: PageSize::default(), log_limit: 256 << 20 };
        let mut damage = Vec::new();
        let pool = disk.block_on(Pool::open_damaged(&disk, &config, FORMAT, &mut damage));
        let mut salvage = Self::new(pool.inspect_err(|_| disk.shut_down())?, None);
        salvage.is_count_exact = damage.is_empty();
        salvage.damage = damage.into_iter().map(Error::from).collect();
        disk.block_on(salvage.list_trees())?;
        if salvage.damage.is_empty() {
            salvage.damage.push(cause);
        }
        Ok(salvage)
    }

    async fn list_trees(&mut self) -> Result<()> {
        let (mut listed, mut damage, mut intents) = (BTreeMap::new(), Vec::new(), Vec::new());
        let mut is_whole = true;
        let note = |finding: Finding<'_>| {
            match finding {
                Finding::Value([INTENT_PREFIX, ..], stored) => intents.push(stored.to_vec()),
                Finding::Value(name, stored) => {
                    match str::from_utf8(name).ok().zip(Listing::decode(&self.pool, stored)) {
                        Some((name, listing)) => _ = listed.insert(name.to_owned(), listing),
                        None => is_whole = false,
                    }
                }
                Finding::Loss(loss) => {
                    is_whole &= loss.entries == 0;
                    damage.push(loss.cause);
                }
                Finding::Row(..) => {}
            }
            Ok::<_, Error>(())
        };
        Pages::new(self, CATALOG, TreeKind::Table, note).read().await?;
        self.damage.append(&mut damage);
        let find = |id| listed.values().map(|it| &it.space).find(|space| space.id == id).cloned();
        for intent in intents {
            match WriteSet::decode(intent, find) {
                Some(writes) => self.intents.push(Arc::new(writes)),
                None => {
                    is_whole = false;
                    self.damage.push(self.pool.corrupt(CATALOG.0, MALFORMED_INTENT).into());
                }
            }
        }
        // An entry of the catalog may be an intent, or say which tree an intent means. Without it a
        // commit's changes are lost, and nothing tells how many.
        self.is_count_exact &= is_whole;
        let mut trees: BTreeMap<_, _> = listed
            .into_iter()
            .map(|(name, it)| (it.space.handle.owner(), (name, it.spec)))
            .collect();
        // Which of these were being dropped, nobody can say. It is better to save too much.
        for (owner, pages) in self.pages.iter().filter(|(owner, _)| **owner != CATALOG) {
            if !trees.contains_key(owner) {
                let mut name = format!("lost+found.{}", owner.0);
                while trees.values().any(|(taken, _)| *taken == name) {
                    name.push('+');
                }
                self.made_up_names.push(name.clone());
                trees.insert(*owner, (name, self.infer_spec(pages).await));
            }
        }
        let trees = trees.into_iter().map(|(owner, (name, spec))| (name, spec, owner));
        self.trees = inventory::describe(&self.pool, trees);
        self.trees.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(())
    }

    /// What the first page that can tell says of its tree.
    async fn infer_spec(&self, pages: &[PageId]) -> Spec {
        for page in pages {
            let Ok(page) = self.pool.copy_page(*page, &[]).await else { continue };
            if PageHeader::of(&page).kind == rightlink_gist::PAGE_KIND {
                return Spec { kind: Kind::Gist, code: UNKNOWN_CODE.into() };
            }
            if let Remnant::Leaf(leaf) = Remnant::of(&page) {
                let (purpose, sorting) = leaf.tree();
                let kind = if purpose == Purpose::Table { Kind::Table } else { Kind::Index };
                let code = if sorting == Sorting::Custom { UNKNOWN_CODE } else { "" };
                return Spec { kind, code: code.into() };
            }
        }
        Spec::plain(Kind::Table)
    }
}

impl Drop for Salvage {
    fn drop(&mut self) {
        if self.db.is_none() {
            // A pool that only reads has nothing to lose in closing.
            let _ = self.pool.disk().block_on(self.pool.close());
            self.pool.disk().shut_down();
        }
    }
}
