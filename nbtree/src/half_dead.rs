//! Deleting an empty leaf, in two stages.
//!
//! First one action takes away its downlink, so that its keys pass to the right, and marks it
//! half-dead. If it is an only child its parent goes with it, and so on up. Then each of those pages
//! is unlinked from its siblings by an action of its own, and freed once it has drained.
//!
//! A parent's last child is deleted only when it is the only one, since its keys would have to pass
//! to another parent. So the rightmost page of a level never is.

use rightlink_aio::{Error, Result};
use rightlink_bufmgr::{Driver, Exclusive, PageHeader, PageId, Shared, Stall, Step};

use crate::change::Change;
use crate::descend::Path;
use crate::downlink::Parent;
use crate::key::OwnedKey;
use crate::layout::{Level, Root, Roots, Shape, kind};
use crate::node::Node;
use crate::reaper::Licence;
use crate::search::{Row, Target};
use crate::writer::{Attempt, Intent, Lack, Writer};
use crate::{Purpose, Tree, points};

/// How an attempt to delete a page ended.
pub(crate) enum Deletion {
    /// `heir` is the leaf that has its keys now, and may itself have become deletable.
    Done { heir: Option<PageId> },
    /// A cursor is on it.
    Pinned,
    /// It is not one that can be deleted.
    Declined,
}

enum Found {
    EmptyLeaf(OwnedKey),
    HalfDead(Level),
    Other,
}

impl Tree {
    /// `page` may be any number at all.
    pub(crate) async fn delete_page(&self, _: &Licence<'_>, page: PageId) -> Result<Deletion> {
        let mut driver = self.pool.driver();
        let dying = match driver.run(|step| self.look_at(step, page)).await? {
            Found::HalfDead(level) => vec![(page, level)],
            Found::EmptyLeaf(high_key) if self.is_searchable() => {
                // A writer's descent finishes the splits on its way, so all it passes have downlinks.
                let row = Row::Below(high_key.row);
                let key = self.read_key(&mut driver, high_key).await?;
                let mut writer =
                    Writer::new(self, Target::key(&key, row, self.limits), Intent::Reshape);
                match writer
                    .run(&mut driver, |writer, step, leaf, _| {
                        self.detach(step, &mut writer.path, leaf)
                    })
                    .await
                {
                    Ok(Ok(dying)) => dying,
                    Ok(Err(refusal)) => return Ok(refusal),
                    Err(Error::NoSpace { .. }) => return Ok(Deletion::Declined),
                    Err(error) => return Err(error),
                }
            }
            Found::EmptyLeaf(_) | Found::Other => return Ok(Deletion::Declined),
        };
        let mut heir = None;
        for &(page, level) in dying.iter().rev() {
            heir =
                Some(self.unlink(&mut driver, page, level).await?).filter(|_| level == Level::LEAF);
        }
        self.lower_fast_root(&mut driver).await?;
        Ok(Deletion::Done { heir })
    }

    /// Latches `page` if it is one of this tree's nodes. No link has led here, but a page that the map
    /// has as linked during this step is not freed before the step ends.
    pub(crate) fn own_node<'s>(
        &self,
        step: &'s Step<'_>,
        page: PageId,
    ) -> Result<Option<Shared<'s>>, Stall> {
        self.check_alive()?;
        if !self.pool.is_linked(page.into(), self.owner) {
            return Ok(None);
        }
        step.keep_links();
        let guard = step.shared_in_passing(page)?;
        if PageHeader::of(&guard).kind != kind::NODE {
            return Ok(None);
        }
        self.node(page, &guard, Node::new(&guard).level())?;
        Ok(Some(guard))
    }

    fn look_at(&self, step: &Step<'_>, page: PageId) -> Result<Found, Stall> {
        let Some(guard) = self.own_node(step, page)? else { return Ok(Found::Other) };
        let node = Node::new(&guard);
        Ok(match node.high_key() {
            Some(_) if node.shape().has(Shape::HALF_DEAD) => Found::HalfDead(node.level()),
            Some(high_key) if node.count() == 0 && !node.shape().is_dead() => {
                Found::EmptyLeaf(high_key.into())
            }
            _ => Found::Other,
        })
    }

    /// The first stage. Latches the leaf's ancestors, upwards. Returns the pages that are now
    /// half-dead, from the leaf up.
    fn detach<'s>(
        &self,
        step: &'s Step<'_>,
        path: &mut Path,
        leaf: Exclusive<'s>,
    ) -> Result<Attempt<Detached>, Stall> {
        let refuse = |refusal| Ok(Attempt::Done(Err(refusal)));
        if Node::new(&leaf).count() > 0 || Node::new(&leaf).right().is_none() {
            return refuse(Deletion::Declined);
        }
        let Some(leaf) = self.without_cursors(leaf) else { return refuse(Deletion::Pinned) };
        let (mut held, mut chain) = (vec![leaf.page()], vec![leaf]);
        let (parent, index) = loop {
            let level = Level(chain.len() as u8 - 1);
            match self.find_parent(step, path, &held, level)? {
                Parent::Found(parent, index) if index + 1 < Node::new(&parent).count() => {
                    break (parent, index);
                }
                Parent::Found(parent, 0) if Node::new(&parent).right().is_some() => {
                    held.push(parent.page());
                    chain.push(parent);
                }
                Parent::Found(..) | Parent::None => return refuse(Deletion::Declined),
                Parent::Blocked(blocker) => {
                    return Ok(Attempt::Lacks(Lack::Downlink(blocker, level.above())));
                }
            }
        };
        let mut action = step.action();
        chain.into_iter().for_each(|page| self.kill(&mut action, page, Shape::HALF_DEAD));
        action.change(parent, |_, out| Change::DropDownlink { index }.encode(out));
        action.commit()?;
        step.keep_links();
        if held.len() > 1 {
            step.reach(points::HALF_DEAD_CHAIN);
        }
        step.reach(points::HALF_DEAD);
        Ok(Attempt::Done(Ok(held.into_iter().zip((0..).map(Level)).collect())))
    }

    /// An index's leaf must not die under a cursor: bulk deletion would never see its pin.
    pub(crate) fn without_cursors<'s>(&self, leaf: Exclusive<'s>) -> Option<Exclusive<'s>> {
        Some(leaf).filter(|leaf| self.purpose == Purpose::Table || !leaf.is_bookmarked())
    }

    /// The second stage, for one half-dead page. Returns its right sibling.
    pub(crate) async fn unlink(
        &self,
        driver: &mut Driver<'_>,
        page: PageId,
        level: Level,
    ) -> Result<PageId> {
        driver.run(|step| self.unlink_now(step, page, level)).await
    }

    /// Latches the left sibling, the page and the right sibling, in that order.
    fn unlink_now(&self, step: &Step<'_>, page: PageId, level: Level) -> Result<PageId, Stall> {
        self.check_alive()?;
        let disagree = || self.pool.corrupt(page, "it and its siblings disagree about their links");
        let mut named = Node::new(&self.latch_beside(step, page, level, &[])?).left();
        let (left, dead) = loop {
            step.reach(points::UNLINKING);
            let left = named.map(|left| self.latch_beside(step, left, level, &[])).transpose()?;
            let dead = self.latch_beside(step, page, level, named.as_slice())?;
            // The left sibling may have split since we read the link.
            if std::mem::replace(&mut named, Node::new(&dead).left()) == named {
                break (left, dead);
            }
        };
        let node = Node::new(&dead);
        let heir =
            node.right().filter(|_| node.shape().has(Shape::HALF_DEAD)).ok_or_else(disagree)?;
        let right = self.latch_beside(step, heir, level, &[page, named.unwrap_or(page)])?;
        if Node::new(&right).left() != Some(page)
            || left.as_ref().is_some_and(|left| Node::new(left).right() != Some(page))
        {
            return Err(disagree().into());
        }

        let mut action = step.action();
        let owned_tail = node.high_key().and_then(|key| key.tail).filter(|_| level == Level::LEAF);
        self.unlink_blobs(&mut action, owned_tail)?;
        action.unlink(page.into());
        if let Some(left) = left {
            action.change(left, |_, out| Change::SetRight(heir).encode(out));
        }
        self.kill(&mut action, dead, Shape::DELETED);
        action.change(right, |_, out| Change::SetLeft(named).encode(out));
        action.commit()?;
        step.reach(points::UNLINKED);
        Ok(heir)
    }

    /// Moves the fast root down for as long as it has one child.
    pub(crate) async fn lower_fast_root(&self, driver: &mut Driver<'_>) -> Result<()> {
        let lower = |step: &Step<'_>| {
            let (page, level) = self.root(step)?;
            let guard = step.shared(page)?;
            let node = self.node(page, &guard, level)?;
            if level == Level::LEAF || node.count() > 1 || node.right().is_some() {
                return Ok(false);
            }
            if node.child(0) == self.owner.0 {
                return Err(self.misplaced(self.owner.0, level.below()).into());
            }
            // Our latch keeps a second downlink out, and whoever adds one later raises it again.
            let meta = step.exclusive(self.owner.0)?;
            let roots = self.roots(&meta)?;
            if roots.fast.get().0 == page {
                let mut action = step.action();
                self.set_roots(
                    &mut action,
                    meta,
                    Roots { fast: Root::new(node.child(0), level.below()), ..roots },
                );
                action.commit()?;
                step.reach(points::FAST_ROOT_LOWERED);
            }
            Ok(true)
        };
        while driver.run(lower).await? {}
        Ok(())
    }
}

/// The half-dead pages with their levels, or why there are none.
type Detached = Result<Vec<(PageId, Level)>, Deletion>;
