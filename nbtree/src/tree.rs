//! A tree's handle, and its beginning and end.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_utils::CachePadded;
use rightlink_aio::{Error, Result};
use rightlink_bufmgr::{Action, Exclusive, Lsn, Owner, PageHeader, PageId, Pool, Stall, Step};
use zerocopy::IntoBytes;

use crate::KeyOrder;
use crate::change::{Change, Contents};
use crate::edit::{self, Outline};
use crate::layout::{Level, Limits, Meta, Roots, Shape, kind};
use crate::node::Node;
use crate::reaper::Upkeep;
use crate::terms::Count;

/// What a tree maps its keys to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// One value each.
    Table,
    /// Any number of row ids each.
    Index,
    /// One row id each.
    UniqueIndex,
}

/// How a tree's keys sort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sorting {
    /// As byte strings.
    Bytewise,
    /// By a [`KeyOrder`], which must be [supplied](Tree::supply_order) before the tree is searched.
    Custom,
}

/// A B-link tree. There is one handle for each.
#[derive(Debug)]
pub struct Tree {
    pub(crate) pool: Arc<Pool>,
    pub(crate) owner: Owner,
    pub(crate) limits: Limits,
    pub(crate) purpose: Purpose,
    /// Those of [`Shape::OF_TREE`] that its nodes have.
    pub(crate) flags: u8,
    order: OnceLock<Arc<dyn KeyOrder>>,
    /// The fast root's level above its number, or zero. Only stored under the meta page's latch, and
    /// cleared before that page changes, so it never names a page that has been unlinked.
    root: AtomicU64,
    /// The rightmost leaf while keys arrive in ascending order, or zero. A page is only named here,
    /// and only deleted, under its latch.
    pub(crate) rightmost: AtomicU32,
    /// Keys have passed from one page to another up to this LSN, without a change to the other.
    handover: AtomicU64,
    dropped: AtomicBool,
    pub(crate) count: CachePadded<Count>,
    pub(crate) upkeep: CachePadded<Upkeep>,
    pub(crate) me: Weak<Self>,
}

impl Tree {
    /// The tree whose meta page `owner` names. Reads nothing.
    pub fn open(pool: &Arc<Pool>, owner: Owner, purpose: Purpose, sorting: Sorting) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            pool: Arc::clone(pool),
            owner,
            limits: Limits { page: pool.page_size().bytes() },
            purpose,
            flags: flags_for(purpose, sorting),
            order: OnceLock::new(),
            root: AtomicU64::new(0),
            rightmost: AtomicU32::new(0),
            handover: AtomicU64::new(0),
            dropped: AtomicBool::new(false),
            count: Count::new(pool.take_entry_count(owner)).into(),
            upkeep: CachePadded::default(),
            me: me.clone(),
        })
    }

    /// Makes an empty tree. It happens in the poll that returns it, or not at all.
    pub async fn create(pool: &Arc<Pool>, purpose: Purpose, sorting: Sorting) -> Result<Arc<Self>> {
        let (limits, outline) = (
            Limits { page: pool.page_size().bytes() },
            Outline::root(Level::LEAF, flags_for(purpose, sorting)),
        );
        let image = edit::image(limits, outline, std::iter::empty()).expect("an empty page fits");
        let create = |step: &Step<'_>| {
            let [meta, root] = step.allocate()?;
            let (owner, roots) = (Owner(meta.page()), Roots::both(root.page(), Level::LEAF));
            let mut action = step.action();
            action.create(meta, owner, |out| {
                Change::Format(Contents::plain(kind::META, roots.as_bytes())).encode(out)
            });
            action.create(root, owner, |out| Change::Format(Contents::of_node(&image)).encode(out));
            action.commit().map(|_| owner)
        };
        let owner = pool.driver().run(create).await?;
        // The number may have been that of a tree which a crash left half dropped, and nobody opened.
        pool.take_entry_count(owner);
        Ok(Self::open(pool, owner, purpose, sorting))
    }

    /// What the page map knows the tree's pages by.
    pub fn owner(&self) -> Owner {
        self.owner
    }

    /// What the tree maps its keys to.
    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// How its keys sort.
    pub fn sorting(&self) -> Sorting {
        if self.flags & Shape::CUSTOM_ORDER == 0 { Sorting::Bytewise } else { Sorting::Custom }
    }

    /// Gives a tree of [`Sorting::Custom`] its order. The first one stays.
    pub fn supply_order(&self, order: &Arc<dyn KeyOrder>) {
        assert_eq!(self.sorting(), Sorting::Custom);
        self.order.get_or_init(|| Arc::clone(order));
    }

    /// The order that has been supplied, if any.
    #[inline]
    pub fn supplied_order(&self) -> Option<&Arc<dyn KeyOrder>> {
        self.order.get()
    }

    /// Ends the tree: operations fail from their next step on, and its pages are freed.
    pub fn destroy(&self) {
        // SeqCst pairs with `check_alive`, which a step calls after its own fence.
        if !self.dropped.swap(true, SeqCst) {
            self.pool.retire_tree(self.owner);
        }
    }

    /// Fails if the tree has been destroyed. Every step calls this before it follows a link that
    /// it did not get from an earlier step of the same operation.
    #[inline]
    pub fn check_alive(&self) -> Result<()> {
        if self.dropped.load(SeqCst) { Err(Error::Dropped) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn order(&self) -> Option<&dyn KeyOrder> {
        self.order.get().map(Arc::as_ref)
    }

    /// How two whole keys sort.
    pub(crate) fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        self.order().map_or_else(|| a.cmp(b), |order| order.compare(a, b))
    }

    /// Whether keys can be compared. They cannot until a custom order has been supplied.
    pub fn is_searchable(&self) -> bool {
        self.sorting() == Sorting::Bytewise || self.order().is_some()
    }

    /// Whether a key's rows may share one entry.
    pub(crate) fn deduplicates(&self) -> bool {
        self.purpose == Purpose::Index
            && self
                .order()
                .map_or(self.sorting() == Sorting::Bytewise, KeyOrder::equal_keys_are_identical)
    }

    /// The newest change that what a latched leaf holds, or lacks, may depend on.
    #[inline]
    pub(crate) fn seen(&self, leaf: &[u8]) -> Lsn {
        // The store comes before the release of a latch that led the caller here.
        PageHeader::of(leaf).lsn().max(Lsn(self.handover.load(Relaxed)))
    }

    pub(crate) fn note_handover(&self, lsn: Lsn) {
        if self.handover.load(Relaxed) < lsn.0 {
            self.handover.fetch_max(lsn.0, Relaxed);
        }
    }

    /// A page to start a descent from, and its level.
    #[inline]
    pub(crate) fn root(&self, step: &Step<'_>) -> Result<(PageId, Level), Stall> {
        self.check_alive()?;
        // Pairs with the store in `load_root`.
        let cached = self.root.load(Acquire);
        match PageId::new(cached as u32) {
            Some(root) => Ok((root, Level((cached >> 32) as u8))),
            None => self.load_root(step),
        }
    }

    /// Whether descents have been starting at `page`.
    pub(crate) fn is_cached_root(&self, page: PageId) -> bool {
        self.root.load(Relaxed) as u32 == page.get()
    }

    #[cold]
    fn load_root(&self, step: &Step<'_>) -> Result<(PageId, Level), Stall> {
        let meta = step.shared(self.owner.0)?;
        let (root, level) = self.roots(&meta)?.fast.get();
        self.note_handover(meta.lsn());
        self.root.store(u64::from(level.0) << 32 | u64::from(root.get()), Release);
        Ok((root, level))
    }

    /// What the latched meta page says.
    pub(crate) fn roots(&self, meta: &[u8]) -> Result<Roots> {
        let meta = Meta::of(meta);
        if meta.page.kind == kind::META {
            Ok(meta.roots)
        } else {
            Err(self.pool.corrupt(self.owner.0, "it is not a meta page"))
        }
    }

    pub(crate) fn set_roots<'s>(&self, action: &mut Action<'s>, meta: Exclusive<'s>, roots: Roots) {
        self.root.store(0, SeqCst);
        action.change(meta, |_, out| Change::SetRoots(roots).encode(out));
    }

    /// Keeps the way to the rightmost leaf for as long as entries go to its end.
    #[inline]
    pub(crate) fn note_position(&self, leaf: &Exclusive<'_>, index: usize) {
        let node = Node::new(leaf);
        let is_last = node.right().is_none() && index == node.count();
        let stored = PageId::encode(is_last.then_some(leaf.page())).get();
        if self.rightmost.load(Relaxed) != stored {
            self.rightmost.store(stored, Relaxed);
        }
    }

    /// Adds the death of a latched page to `action`: its keys pass to its right sibling.
    pub(crate) fn kill<'s>(&self, action: &mut Action<'s>, page: Exclusive<'s>, flag: u8) {
        self.forget_page(&page);
        action.change(page, |_, out| Change::Kill { flag }.encode(out));
    }

    /// For a latched page that is about to die.
    pub(crate) fn forget_page(&self, page: &Exclusive<'_>) {
        let _ = self.rightmost.compare_exchange(page.page().get(), 0, SeqCst, Relaxed);
        self.note_handover(page.lsn());
    }

    /// `bytes` as a node, if it is one of `level` in this kind of tree.
    #[inline]
    pub(crate) fn node<'a>(&self, page: PageId, bytes: &'a [u8], level: Level) -> Result<Node<'a>> {
        let node = Node::new(bytes);
        let shape = node.shape();
        if node.header.page.kind == kind::NODE
            && shape.level() == level
            && shape.flags & Shape::OF_TREE == self.flags
        {
            return Ok(node);
        }
        Err(self.misplaced(page, level))
    }

    /// Latches a node of `level` while `held` are latched. A damaged link may name one of those.
    pub(crate) fn latch_beside<'s>(
        &self,
        step: &'s Step<'_>,
        page: PageId,
        level: Level,
        held: &[PageId],
    ) -> Result<Exclusive<'s>, Stall> {
        if held.contains(&page) {
            return Err(self.misplaced(page, level).into());
        }
        let guard = step.exclusive(page)?;
        self.node(page, &guard, level)?;
        Ok(guard)
    }

    #[cold]
    pub(crate) fn misplaced(&self, page: PageId, level: Level) -> Error {
        self.pool.corrupt(page, format!("a link wrongly takes it for a node of level {}", level.0))
    }
}

fn flags_for(purpose: Purpose, sorting: Sorting) -> u8 {
    let rows = if purpose == Purpose::Table { 0 } else { Shape::ROWS };
    rows | if sorting == Sorting::Custom { Shape::CUSTOM_ORDER } else { 0 }
}
