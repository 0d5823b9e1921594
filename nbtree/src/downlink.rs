//! The second half of a split: one action that gives the new sibling its downlink and clears the flag.
//!
//! The splitter does this next, but it may be dropped, fail or crash first. So every writer that
//! meets the flag does the same, and whoever holds the flagged page's latch acts on what it finds.

use rightlink_aio::Result;
use rightlink_bufmgr::{Driver, Exclusive, PageId, Stall, Step};
use zerocopy::IntoBytes;

use crate::change::Change;
use crate::descend::Path;
use crate::edit::{self, Outline};
use crate::key::{Item, Key, Payload};
use crate::layout::Level;
use crate::node::Node;
use crate::split::Plan;
use crate::split_point::{Incoming, Separator, choose};
use crate::{Tree, points};

enum Posted {
    Done,
    /// This page, on the level above, must have its own split finished first.
    Blocked(PageId),
}

impl Tree {
    /// Finishes the split of `page`, and any above that it causes or meets. `path` is from the
    /// descent that reached the page.
    pub(crate) async fn finish_split(
        &self,
        driver: &mut Driver<'_>,
        path: &mut Path,
        page: PageId,
        level: Level,
    ) -> Result<()> {
        let mut unfinished = vec![(page, level)];
        let mut hops = 0;
        while let Some(&(page, level)) = unfinished.last() {
            match driver.run(|step| self.post(step, path, (page, level), &mut hops)).await? {
                Posted::Done => drop(unfinished.pop()),
                Posted::Blocked(parent) => unfinished.push((parent, level.above())),
            }
        }
        Ok(())
    }

    /// Latches the child, then its parent, then the parent's right sibling if the parent splits.
    fn post(
        &self,
        step: &Step<'_>,
        path: &mut Path,
        (page, level): (PageId, Level),
        hops: &mut u32,
    ) -> Result<Posted, Stall> {
        let child = step.exclusive(page)?;
        let node = self.node(page, &child, level)?;
        let halves = node.right().zip(node.high_key());
        let Some((right, separator)) = halves.filter(|_| node.shape().has_incomplete_split())
        else {
            step.reach(points::ALREADY_POSTED);
            return Ok(Posted::Done);
        };
        let (inline, right) = (separator.after(0).concat(), PageId::encode(Some(right)));
        let downlink = Item {
            key: Key::new(&inline, separator.tail),
            payload: Payload::new(right.as_bytes()),
        };

        let too_tall = || self.pool.corrupt(page, "the tree is impossibly tall");
        let start = path.at(level.above()).ok_or_else(too_tall)?;
        let mut candidate = match *start {
            Some(known) => known,
            None => match self.leftmost(step, level.above())? {
                Some(leftmost) => leftmost,
                None => return self.add_root(step, child, downlink),
            },
        };
        // The parent is known by its downlink's page number: the key there may be any separator.
        let (parent, index) = loop {
            *start = Some(candidate);
            let parent = step.exclusive(candidate)?;
            let node = self.node(candidate, &parent, level.above())?;
            if node.shape().has_incomplete_split() {
                return Ok(Posted::Blocked(candidate));
            }
            if let Some(index) = (0..node.count()).position(|index| node.child(index) == page) {
                break (parent, index + 1);
            }
            step.reach(points::PARENT_MOVED);
            *hops += 1;
            let next = node.right().filter(|_| *hops < self.pool.page_bound());
            candidate =
                next.ok_or_else(|| self.pool.corrupt(page, "no page has a downlink to it"))?;
        };

        let node = Node::new(&parent);
        if !node.is_place_for(index, downlink.key) || downlink.payload.child() == Some(candidate) {
            return Err(self
                .pool
                .corrupt(page, format!("it disagrees with its parent, page {candidate}"))
                .into());
        }
        if !node.has_room_for(downlink) {
            drop(child);
            self.split_inner(step, parent, index)?;
            return Ok(Posted::Blocked(candidate));
        }
        let mut action = step.action();
        action.change(child, |_, out| Change::FinishSplit.encode(out));
        action.change(parent, |_, out| Change::Insert { index, item: downlink }.encode(out));
        action.commit().map(|_| Posted::Done)
    }

    fn split_inner<'s>(
        &self,
        step: &'s Step<'_>,
        page: Exclusive<'s>,
        index: usize,
    ) -> Result<(), Stall> {
        let plan = match choose(Node::new(&page), Incoming::Downlink(index))
            .map(|point| (point.keep, point.separator))
        {
            Some((keep, Separator::Known(separator))) => Plan::new(keep, separator),
            _ => return Err(self.pool.corrupt(page.page(), "it cannot be split").into()),
        };
        self.split(step, page, &plan, None)?;
        step.reach(points::INNER_SPLIT);
        Ok(())
    }

    /// The first page of `level`, or `None` if the tree is not that tall. While the caller holds the
    /// root's latch, it cannot become so.
    fn leftmost(&self, step: &Step<'_>, level: Level) -> Result<Option<PageId>, Stall> {
        let (mut page, mut at) = self.read_root(&step.shared(self.owner.0)?)?;
        if at < level {
            return Ok(None);
        }
        step.reach(points::PARENT_ABOVE_PATH);
        while at > level {
            page = self.node(page, &step.shared(page)?, at)?.child(0);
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
    ) -> Result<Posted, Stall> {
        let meta = step.exclusive(self.owner.0)?;
        let (root, level) = self.read_root(&meta)?;
        if root != old.page() {
            return Err(self
                .pool
                .corrupt(old.page(), "it is on the top level, and is not the root")
                .into());
        }
        let left = PageId::encode(Some(root));
        let items =
            [Item { key: Key::default(), payload: Payload::new(left.as_bytes()) }, downlink];
        let mut image = vec![0; self.limits.page];
        edit::build(&mut image, Outline::root(level.above()), items.into_iter())
            .expect("two downlinks fit");

        let [fresh] = step.allocate()?;
        let new_root = fresh.page();
        let mut action = step.action();
        action.change(old, |_, out| Change::FinishSplit.encode(out));
        action.create(fresh, self.owner, |out| Change::format_node(Node::new(&image)).encode(out));
        action.change(meta, |_, out| Change::SetRoot(new_root, level.above()).encode(out));
        action.commit()?;
        self.remember_root(new_root, level.above());
        step.reach(points::NEW_ROOT);
        Ok(Posted::Done)
    }
}
