//! Links, and the depth-first traversal that misses nothing when pages split.

use rightlink_aio::Scope;
use rightlink_bufmgr::{Lsn, PageId, Shared, Stall, Step, View};
use smallvec::{SmallVec, smallvec};

use crate::error::Halt;
use crate::layout::{Level, Node, used_len};
use crate::{Class, Result, Tree, points};

/// The most pending pages that one miss reads ahead.
const READ_AHEAD: usize = 64;

/// A run of right-links is checked for being a circle each time that it has grown by this many.
const HOPS_PER_CHECK: u32 = 1024;

/// A page to visit, and where the way to it was found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) page: PageId,
    /// `None` for the root, whose level changes.
    pub(crate) level: Option<Level>,
    /// The page that held the downlink.
    pub(crate) parent: PageId,
    /// Its LSN at the time.
    pub(crate) parent_lsn: Lsn,
    /// The right-links followed since the downlink.
    pub(crate) hops: u32,
}

impl Link {
    pub(crate) fn root(tree: &Tree) -> Self {
        Self { page: tree.root, level: None, parent: tree.root, parent_lsn: Lsn::MAX, hops: 0 }
    }

    /// The link to a child of the inner page `parent`.
    #[inline]
    pub(crate) fn down(parent: Node<'_>, page: PageId) -> Self {
        let level = parent.level().below();
        Self { page, level, parent: parent.page(), parent_lsn: parent.lsn(), hops: 0 }
    }

    /// Its page, to be read. The root is copied, so that searches write to nothing that all share,
    /// and any other page is got by `latch`.
    #[inline]
    pub(crate) fn view<'s>(
        self,
        step: &'s Step<'_>,
        latch: impl FnOnce() -> Result<Shared<'s>, Stall>,
    ) -> Result<View<'s>, Stall> {
        match self.level {
            None => step.view(self.page, used_len),
            Some(_) => latch().map(View::from),
        }
    }

    /// The link to the right sibling of `node`, where this link led, if that has to be visited too.
    #[inline]
    pub(crate) fn onward(self, tree: &Tree, node: Node<'_>) -> Result<Option<Self>> {
        let Some(page) = node.split_since(self.parent_lsn) else { return Ok(None) };
        let hops = self.hops + 1;
        if hops.is_multiple_of(HOPS_PER_CHECK) && hops > tree.pool.page_bound() {
            return Err(tree.corrupt(page, "its right-link leads round in a circle"));
        }
        Ok(Some(Self { page, hops, ..self }))
    }
}

/// The pages that a traversal has yet to visit. Something else must keep them from being freed.
#[derive(Debug)]
pub(crate) struct Walk {
    pending: SmallVec<[Link; 16]>,
    /// Of the newest page visited.
    lsn: Lsn,
    /// Whether the visits should not help the leaves to stay cached.
    in_passing: bool,
}

impl Walk {
    #[inline]
    pub(crate) fn new(tree: &Tree) -> Self {
        Self { pending: smallvec![Link::root(tree)], lsn: Lsn::ZERO, in_passing: false }
    }

    /// For work that reads every leaf once.
    pub(crate) fn in_passing(tree: &Tree) -> Self {
        Self { in_passing: true, ..Self::new(tree) }
    }

    /// Goes back to the root, as if nothing had been visited.
    pub(crate) fn restart(&mut self, tree: &Tree) {
        self.pending = smallvec![Link::root(tree)];
    }

    /// The page whose turn it is.
    #[inline]
    pub(crate) fn next(&self) -> Option<Link> {
        self.pending.last().copied()
    }

    #[inline]
    pub(crate) fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Latches the page of `link`, whose turn it is. A miss also starts reading those after it.
    #[inline]
    pub(crate) fn latch<'s>(&self, step: &'s Step<'_>, link: Link) -> Result<Shared<'s>, Stall> {
        let passing = self.in_passing && link.level == Some(Level::LEAF);
        let latched =
            if passing { step.shared_in_passing(link.page) } else { step.shared(link.page) };
        latched.inspect_err(|_| self.read_ahead(step))
    }

    #[cold]
    pub(crate) fn read_ahead(&self, step: &Step<'_>) {
        let window = READ_AHEAD.min(step.pool().read_ahead_limit());
        let after_next = self.pending.iter().rev().skip(1).take(window);
        step.read_ahead(after_next.map(|link| link.page), Scope::Engine);
    }

    /// Is done with `node`, whose turn it was. Says whether its right sibling takes its place.
    #[inline]
    pub(crate) fn pass(&mut self, tree: &Tree, node: Node<'_>) -> Result<bool> {
        let sibling = self.next().expect("it was the page's turn").onward(tree, node)?;
        self.lsn = self.lsn.max(node.lsn());
        self.replace(sibling);
        Ok(sibling.is_some())
    }

    /// Is done with the page whose turn it was, and gives the turn to its `sibling`, if any.
    #[inline]
    pub(crate) fn replace(&mut self, sibling: Option<Link>) {
        self.pending.pop();
        if let Some(sibling) = sibling {
            self.pending.push(sibling);
        }
    }

    /// Adds those children of the page just passed whose bounds are `wanted`.
    #[inline]
    pub(crate) fn push_wanted<K: Class>(
        &mut self,
        tree: &Tree,
        inner: Node<'_>,
        wanted: impl Fn(&K::Bound) -> bool,
    ) -> Result<()> {
        for entry in tree.downlinks::<K>(inner)? {
            if wanted(&tree.decode(inner, entry)?) {
                self.pending.push(Link::down(inner, entry.child()));
            }
        }
        Ok(())
    }

    /// Adds all the children of the page just passed.
    pub(crate) fn push_children(&mut self, inner: Node<'_>) {
        self.pending.extend(inner.entries().map(|entry| Link::down(inner, entry.child())));
    }

    /// Shows `read` the next page as it is at one moment, having passed it. `None` at the end.
    #[inline]
    pub(crate) fn visit<T>(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        read: impl FnOnce(&mut Self, Link, Node<'_>) -> Result<T>,
    ) -> Result<Option<T>, Halt> {
        let Some(link) = self.next() else { return Ok(None) };
        let page = link.view(step, || self.latch(step, link))?;
        let node = tree.node(link, &page)?;
        let moves_right = self.pass(tree, node)?;
        let value = read(self, link, node)?;
        drop(page);
        note_visit(step, moves_right);
        Ok(Some(value))
    }
}

#[inline]
pub(crate) fn note_visit(step: &Step<'_>, moves_right: bool) {
    if moves_right {
        step.reach(points::MOVED_RIGHT);
    }
    step.reach(points::VISITED);
}
