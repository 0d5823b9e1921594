//! A tree's handle, and its beginning and end.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use futures_core::future::BoxFuture;
use rightlink_aio::{self as aio, StripedArc};
use rightlink_bufmgr::{Owner, PageHeader, PageId, Pool, Stall, Step};

use crate::change::{Change, Image};
use crate::check::Ancestor;
use crate::drain::Drain;
use crate::error::Halt;
use crate::layout::{HEADER_LEN, Level, Node, State, Width};
use crate::walk::Link;
use crate::{Class, Encoded, Error, IntSet, Interval, PAGE_KIND, Point, Rect, Result};

/// A generalized search tree. There is one handle for each tree.
///
/// The root never changes its number, so it also serves as the meta page that names the tree.
#[derive(Debug)]
pub struct Tree {
    pub(crate) pool: Arc<Pool>,
    pub(crate) root: PageId,
    pub(crate) drain: StripedArc<Drain>,
    pub(crate) code: OnceLock<Code>,
    dropped: AtomicBool,
}

/// What work on a whole database needs of a tree's class, without knowing its type.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Code {
    pub(crate) compact: for<'a> fn(&'a Tree) -> BoxFuture<'a, Result<()>>,
    pub(crate) check_keys: fn(&Tree, Node<'_>, &[Ancestor]) -> Result<()>,
    pub(crate) encoded: Encoded,
}

impl Tree {
    /// The tree whose root `owner` names, and whose class is called `class`. Reads nothing.
    pub fn open(pool: &Arc<Pool>, owner: Owner, class: &str) -> Self {
        let tree = Self {
            pool: Arc::clone(pool),
            root: owner.0,
            drain: StripedArc::new(Drain::new(pool)),
            code: OnceLock::new(),
            dropped: AtomicBool::new(false),
        };
        match class {
            Point::NAME => tree.learn::<Point>(),
            Rect::NAME => tree.learn::<Rect>(),
            Interval::NAME => tree.learn::<Interval>(),
            IntSet::NAME => tree.learn::<IntSet>(),
            _ => {}
        }
        tree
    }

    /// Makes an empty tree. It happens in the poll that returns it, or not at all.
    pub async fn create(pool: &Arc<Pool>, class: &str) -> aio::Result<Self> {
        let empty = Image::new(Level::LEAF, Width::VARYING);
        let create = |step: &Step<'_>| {
            let [root] = step.allocate()?;
            let (owner, mut action) = (Owner(root.page()), step.action());
            action.create(root, owner, |out| Change::Format(&empty).encode(out));
            action.commit().map(|_| owner)
        };
        Ok(Self::open(pool, pool.driver().run(create).await?, class))
    }

    /// Tells the tree its class, which [`compact`](Self::compact) and [`check`](Self::check) do
    /// less without. The built-in classes are known by their names.
    pub fn learn<K: Class>(&self) {
        self.code.get_or_init(|| Code {
            compact: |tree| Box::pin(tree.compact_as::<K>()),
            check_keys: Self::check_keys::<K>,
            encoded: Encoded::of::<K>(),
        });
    }

    /// What the page map knows the tree's pages by.
    pub fn owner(&self) -> Owner {
        Owner(self.root)
    }

    /// Ends the tree: operations fail from their next step on, and its pages are freed.
    pub fn destroy(&self) {
        // SeqCst pairs with `if_alive`, which a step calls after its own fence.
        if !self.dropped.swap(true, SeqCst) {
            self.drain.expire_all();
            self.pool.retire_tree(self.owner());
        }
    }

    /// Does the `work` of one step, unless the tree has been destroyed.
    #[inline]
    fn if_alive<T>(&self, work: impl FnOnce() -> Result<T, Halt>) -> Result<Result<T>, Stall> {
        if self.dropped.load(SeqCst) {
            return Ok(Err(aio::Error::Dropped.into()));
        }
        Halt::sort(work())
    }

    /// Runs `step` until it gets through. The links that it finds stay good for that long.
    #[inline]
    pub(crate) async fn run<T>(
        &self,
        mut step: impl FnMut(&Step<'_>) -> Result<T, Halt>,
    ) -> Result<T> {
        self.pool.driver().run(|at| self.if_alive(|| step(at))).await?
    }

    /// Runs `step` once. `None` if it has to wait.
    #[inline]
    pub(crate) fn attempt<T>(
        &self,
        step: impl FnOnce(&Step<'_>) -> Result<T, Halt>,
    ) -> Option<Result<T>> {
        self.pool.attempt(|at| self.if_alive(|| step(at))).ok()
    }

    /// The latched `page` as a node, if it is what `link` takes it for.
    #[inline]
    pub(crate) fn node<'a>(&self, link: Link, page: &'a [u8]) -> Result<Node<'a>> {
        let node = Node::new(page);
        let is_ours = PageHeader::of(page).kind == PAGE_KIND
            && self.pool.owner(link.page) == Some(self.owner());
        let in_place = match link.level {
            Some(level) => level == node.level() && link.page != self.root,
            None => node.right().is_none() && node.is(State::Whole),
        };
        if is_ours && in_place { Ok(node) } else { Err(self.misplaced(link)) }
    }

    #[cold]
    pub(crate) fn misplaced(&self, link: Link) -> Error {
        let Some(Level(level)) = link.level else {
            return self.corrupt(link.page, "it is not the root of a GiST");
        };
        self.corrupt(link.page, format!("a link takes it for a page on level {level} of its GiST"))
    }

    #[cold]
    pub(crate) fn corrupt(&self, page: PageId, problem: impl Into<String>) -> Error {
        self.pool.corrupt(page, problem).into()
    }

    /// The bytes of a page that entries may take.
    pub(crate) fn capacity(&self) -> usize {
        self.pool.page_size().bytes() - HEADER_LEN
    }

    /// How many pages the page map counts as part of the tree.
    pub(crate) fn count_pages(&self) -> usize {
        let all = (1..self.pool.page_bound()).filter_map(PageId::new);
        all.filter(|page| self.pool.is_linked((*page).into(), self.owner())).count()
    }
}
