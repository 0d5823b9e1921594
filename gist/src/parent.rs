//! Finding the downlink to a page: where it was, then to the right of there, then from the root.

use rightlink_bufmgr::{Exclusive, PageId, Step};

use crate::error::Halt;
use crate::layout::{Level, State};
use crate::walk::{Link, Walk};
use crate::{Tree, points};

/// What to do at a page whose split is not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AtFlag {
    /// For a caller that may split the parent, which a flagged page and its sibling must not do.
    Stop,
    GoOn,
}

#[derive(Debug)]
pub(crate) enum Parent<'s> {
    /// It holds the downlink.
    Found(Exclusive<'s>),
    Flagged(PageId),
    /// The root has split, or compaction has replaced the parent.
    Lost,
}

impl Tree {
    /// Latches the page with the downlink to `child`, and notes it in `child` for the next time.
    /// `latched` are the pages that the caller holds, all on the child's level.
    pub(crate) fn latch_parent<'s>(
        &self,
        step: &'s Step<'_>,
        child: &mut Link,
        latched: &[PageId],
        at_flag: AtFlag,
    ) -> Result<Parent<'s>, Halt> {
        let level = child.level.expect("the root has no parent").above();
        let mut link = Link { page: child.parent, level: Some(level), hops: 0, ..*child };
        if link.page == self.root {
            link.level = None;
        }
        loop {
            if latched.contains(&link.page) {
                return Err(self.misplaced(link).into());
            }
            let page = step.exclusive(link.page)?;
            let node = self.node(link, &page)?;
            if node.level() != level || node.is(State::Deleted) {
                return Ok(Parent::Lost);
            }
            if node.is(State::FollowRight) && at_flag == AtFlag::Stop {
                return Ok(Parent::Flagged(link.page));
            }
            if node.downlink(child.page).is_some() {
                return Ok(Parent::Found(page));
            }
            let Some(sibling) = link.onward(self, node)? else { return Ok(Parent::Lost) };
            link = sibling;
            child.parent = link.page;
        }
    }
}

/// A look for a downlink through all the pages above its child. It asks nothing of the class, so it
/// does not depend on the bounds being right.
#[derive(Debug)]
pub(crate) struct Locate {
    walk: Walk,
    /// The last page that was reached by a downlink, and so is sure to have one.
    head: Link,
}

impl Locate {
    pub(crate) fn new(tree: &Tree, step: &Step<'_>) -> Box<Self> {
        step.reach(points::PARENT_LOST);
        Box::new(Self { walk: Walk::new(tree), head: Link::root(tree) })
    }

    /// Notes in `child` where [`Tree::latch_parent`] should start. False if there is no downlink.
    /// No latch is held.
    pub(crate) fn run(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        child: &mut Link,
    ) -> Result<bool, Halt> {
        let level = child.level.map_or(Level::MAX, Level::above);
        loop {
            let found = self.walk.visit(tree, step, |walk, link, node| {
                if link.hops == 0 {
                    self.head = link;
                }
                if node.level() > level {
                    walk.push_children(node);
                }
                Ok(node.level() == level && node.downlink(child.page).is_some())
            })?;
            match found {
                Some(false) => {}
                Some(true) => {
                    (child.parent, child.parent_lsn) = (self.head.page, self.head.parent_lsn);
                    return Ok(true);
                }
                None => return Ok(false),
            }
        }
    }
}
