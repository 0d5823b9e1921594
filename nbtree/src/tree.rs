//! A tree's handle, and its beginning and end.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rightlink_aio::{Error, Result};
use rightlink_bufmgr::{Owner, PageHeader, PageId, Pool, Stall, Step};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::change::Change;
use crate::edit::{self, Outline};
use crate::layout::{Level, Limits, Meta, kind};
use crate::node::Node;

/// A tree from unique keys to values. There is one handle for each tree.
#[derive(Debug)]
pub struct Tree {
    pub(crate) pool: Arc<Pool>,
    pub(crate) owner: Owner,
    pub(crate) limits: Limits,
    /// The root's level above its number, or zero until the meta page has been read. An old root
    /// does no harm: it is the leftmost page of its level.
    root: AtomicU64,
    /// The rightmost leaf while keys arrive in ascending order, or zero. Only a hint.
    pub(crate) rightmost: AtomicU32,
    dropped: AtomicBool,
}

impl Tree {
    /// The tree whose meta page `owner` names. Reads nothing.
    pub fn open(pool: &Arc<Pool>, owner: Owner) -> Self {
        Self {
            pool: Arc::clone(pool),
            owner,
            limits: Limits { page: pool.page_size().bytes() },
            root: AtomicU64::new(0),
            rightmost: AtomicU32::new(0),
            dropped: AtomicBool::new(false),
        }
    }

    /// Makes an empty tree. It happens in the poll that returns it, or not at all.
    pub async fn create(pool: &Arc<Pool>) -> Result<Self> {
        let mut image = vec![0; pool.page_size().bytes()];
        edit::build(&mut image, Outline::root(Level::LEAF), std::iter::empty())
            .expect("nothing fits");
        let create = |step: &Step<'_>| {
            let [meta_page, root] = step.allocate()?;
            let owner = Owner(meta_page.page());
            let meta = Meta { root: root.page().get().into(), ..Meta::new_zeroed() };
            let front = &meta.as_bytes()[size_of::<PageHeader>()..];
            let mut action = step.action();
            let format = Change::Format { kind: kind::META, flags: 0, front, back: &[] };
            action.create(meta_page, owner, |out| format.encode(out));
            action.create(root, owner, |out| Change::format_node(Node::new(&image)).encode(out));
            action.commit().map(|_| owner)
        };
        Ok(Self::open(pool, pool.driver().run(create).await?))
    }

    /// What the page map knows the tree's pages by.
    pub fn owner(&self) -> Owner {
        self.owner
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

    /// A page to start a descent from, and its level.
    #[inline]
    pub(crate) fn root(&self, step: &Step<'_>) -> Result<(PageId, Level), Stall> {
        self.check_alive()?;
        // Pairs with `remember_root`.
        let cached = self.root.load(Acquire);
        match PageId::new(cached as u32) {
            Some(root) => Ok((root, Level((cached >> 32) as u8))),
            None => self.read_root(&step.shared(self.owner.0)?),
        }
    }

    /// The root that the latched meta page names.
    pub(crate) fn read_root(&self, page: &[u8]) -> Result<(PageId, Level), Stall> {
        let (meta, _) = Meta::ref_from_prefix(page).expect("a page holds a meta page's fields");
        let root = PageId::new(meta.root.get()).filter(|_| meta.page.kind == kind::META);
        let root = root.ok_or_else(|| self.pool.corrupt(self.owner.0, "it is not a meta page"))?;
        self.remember_root(root, Level(meta.level));
        Ok((root, Level(meta.level)))
    }

    pub(crate) fn remember_root(&self, root: PageId, level: Level) {
        self.root.fetch_max(u64::from(level.0) << 32 | u64::from(root.get()), Release);
    }

    pub(crate) fn remember_rightmost(&self, leaf: Option<PageId>) {
        let stored = PageId::encode(leaf).get();
        if self.rightmost.load(Relaxed) != stored {
            self.rightmost.store(stored, Relaxed);
        }
    }

    /// `bytes` as a node, if it is one of `level`.
    #[inline]
    pub(crate) fn node<'a>(&self, page: PageId, bytes: &'a [u8], level: Level) -> Result<Node<'a>> {
        let node = Node::new(bytes);
        if node.header.page.kind == kind::NODE && node.level() == level {
            return Ok(node);
        }
        Err(self.pool.corrupt(page, format!("a link takes it for a node of level {}", level.0)))
    }
}
