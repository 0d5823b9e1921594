//! The second half of a split: one action that gives the new sibling its downlink and clears the flag.
//!
//! The splitter does this next, but it may be dropped, fail or crash first. So every writer that
//! meets the flag does the same, and whoever holds the flagged page's latch acts on what it finds.

use rightlink_aio::Result;
use rightlink_bufmgr::{Driver, Exclusive, PageId, Stall, Step};

use crate::change::{Change, Contents};
use crate::descend::Path;
use crate::edit::{self, Outline};
use crate::key::{Item, Key, OwnedKey};
use crate::layout::{Level, Root, Roots};
use crate::node::Node;
use crate::split_point::{Incoming, Separator, choose};
use crate::{Tree, points};

/// The outcome of looking for a page's parent.
pub(crate) enum Parent<'s> {
    /// It is latched, and this is the downlink's index.
    Found(Exclusive<'s>, usize),
    /// This page, on the parent's level, must have its own split finished first.
    Blocked(PageId),
    /// There is no level above.
    None,
}

impl Tree {
    /// Finishes the split of `page`, and any above that it causes or meets. `path` is empty, or from
    /// the descent that reached the page.
    pub(crate) async fn finish_split(
        &self,
        driver: &mut Driver<'_>,
        path: &mut Path,
        page: PageId,
        level: Level,
    ) -> Result<()> {
        let mut unfinished = vec![(page, level)];
        while let Some(&(page, level)) = unfinished.last() {
            match driver.run(|step| self.post(step, path, page, level)).await? {
                None => drop(unfinished.pop()),
                Some(blocker) => unfinished.push((blocker, level.above())),
            }
        }
        Ok(())
    }

    /// Latches the parent of the last of `held`, which is on `level` and has a downlink or is the
    /// root. The parent is known by the downlink's page number, since the key there may change.
    pub(crate) fn find_parent<'s>(
        &self,
        step: &'s Step<'_>,
        path: &mut Path,
        held: &[PageId],
        level: Level,
    ) -> Result<Parent<'s>, Stall> {
        let child = *held.last().expect("the child is latched");
        let start = path
            .at(level.above())
            .ok_or_else(|| self.pool.corrupt(child, "the tree is impossibly tall"))?;
        if start.is_none() {
            *start = self.leftmost(step, level.above(), held)?;
        }
        let mut hops = 0;
        while let Some(candidate) = *start {
            let parent = self.latch_beside(step, candidate, level.above(), held)?;
            let node = Node::new(&parent);
            if node.shape().has_incomplete_split() {
                return Ok(Parent::Blocked(candidate));
            }
            let live = if node.shape().is_dead() { 0 } else { node.count() };
            if let Some(index) = (0..live).position(|index| node.child(index) == child) {
                return Ok(Parent::Found(parent, index));
            }
            step.reach(points::PARENT_MOVED);
            hops += 1;
            let next = node.right().filter(|_| hops < 64 || hops < self.pool.page_bound());
            *start =
                Some(next.ok_or_else(|| self.pool.corrupt(child, "no page has a downlink to it"))?);
        }
        Ok(Parent::None)
    }

    /// Latches the child, then its parent, then the meta page or the parent's right sibling. Returns
    /// a page on the parent's level whose split must be finished first, if there is one.
    fn post(
        &self,
        step: &Step<'_>,
        path: &mut Path,
        page: PageId,
        level: Level,
    ) -> Result<Option<PageId>, Stall> {
        let child = self.latch_beside(step, page, level, &[])?;
        let node = Node::new(&child);
        let Some(separator) = node.high_key().filter(|_| node.shape().has_incomplete_split())
        else {
            step.reach(points::ALREADY_POSTED);
            return Ok(None);
        };
        let (separator, right) = (OwnedKey::from(separator), PageId::encode(node.right()));
        let downlink = Item::downlink(separator.borrow(), &right);
        let (parent, index) = match self.find_parent(step, path, &[page], level)? {
            Parent::Found(parent, index) => (parent, index + 1),
            Parent::Blocked(blocker) => return Ok(Some(blocker)),
            Parent::None => return self.add_root(step, child, downlink).map(|()| None),
        };

        let (above, node) = (parent.page(), Node::new(&parent));
        if !node.is_place_for(index, downlink.key) || downlink.payload.child() == Some(above) {
            return Err(self
                .pool
                .corrupt(page, format!("it disagrees with its parent, page {above}"))
                .into());
        }
        if !node.has_room_for(downlink) {
            drop(child);
            return self.split_inner(step, parent, index).map(|()| Some(above));
        }
        // An only child may be the fast root, and is about to have a sibling.
        let meta = (node.count() == 1 && node.right().is_none())
            .then(|| step.exclusive(self.owner.0))
            .transpose()?;
        let mut action = step.action();
        let mut raised = false;
        if let Some(meta) = meta
            && let roots = self.roots(&meta)?
            && roots.fast.get().0 == page
        {
            self.set_roots(
                &mut action,
                meta,
                Roots { fast: Root::new(above, level.above()), ..roots },
            );
            raised = true;
        }
        action.change(child, |_, out| Change::FinishSplit.encode(out));
        action.change(parent, |_, out| Change::Insert { index, item: downlink }.encode(out));
        action.commit()?;
        if raised {
            step.reach(points::FAST_ROOT_RAISED);
        }
        Ok(None)
    }

    fn split_inner<'s>(
        &self,
        step: &'s Step<'_>,
        page: Exclusive<'s>,
        index: usize,
    ) -> Result<(), Stall> {
        let cut = match choose(Node::new(&page), Incoming::Downlink(index))
            .map(|point| (point.keep, point.separator))
        {
            Some((keep, Separator::Known(separator))) => (keep, separator.into()),
            _ => return Err(self.pool.corrupt(page.page(), "it cannot be split").into()),
        };
        self.split(step, page, cut, None)?;
        step.reach(points::INNER_SPLIT);
        Ok(())
    }

    /// The first page of `level`, or `None` if the tree is not that tall. While the caller holds the
    /// root's latch, it cannot become so.
    fn leftmost(
        &self,
        step: &Step<'_>,
        level: Level,
        held: &[PageId],
    ) -> Result<Option<PageId>, Stall> {
        let (mut page, mut at) = self.roots(&step.shared(self.owner.0)?)?.top.get();
        if at < level {
            return Ok(None);
        }
        step.reach(points::PARENT_ABOVE_PATH);
        while at > level {
            page = Node::new(&self.latch_beside(step, page, at, held)?).child(0);
            at = at.below();
        }
        Ok(Some(page))
    }

    /// Finishes the root's split by putting a new root above it. Latches the meta page last.
    fn add_root<'s>(
        &self,
        step: &'s Step<'_>,
        old: Exclusive<'s>,
        downlink: Item<'_>,
    ) -> Result<(), Stall> {
        let meta = step.exclusive(self.owner.0)?;
        let (root, level) = self.roots(&meta)?.top.get();
        if (root, level) != (old.page(), Node::new(&old).level()) {
            return Err(self
                .pool
                .corrupt(old.page(), "it is on the top level, and is not the root")
                .into());
        }
        let left = PageId::encode(Some(root));
        let items = [Item::downlink(Key::default(), &left), downlink].into_iter();
        let image = edit::image(self.limits, Outline::root(level.above(), self.flags), items)
            .expect("two downlinks fit");

        let [fresh] = step.allocate()?;
        let mut action = step.action();
        self.set_roots(&mut action, meta, Roots::both(fresh.page(), level.above()));
        action.change(old, |_, out| Change::FinishSplit.encode(out));
        action
            .create(fresh, self.owner, |out| Change::Format(Contents::of_node(&image)).encode(out));
        action.commit()?;
        step.reach(points::NEW_ROOT);
        Ok(())
    }
}
