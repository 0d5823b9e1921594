//! From the root to the page where a key belongs, moving right past splits and dead pages.
//!
//! Inner pages are only glimpsed. One that cannot be, because it is absent, being changed, has long
//! keys that tie or sorts by the user's order, is latched instead, or if it is the root copied.
//! No two latches are held at once.

use rightlink_bufmgr::{Exclusive, Glance, Glimpse, PageId, PageSize, Shared, Stall, Step};

use crate::layout::{Level, MAX_LEVELS, Shape};
use crate::probe::{Place, Probe};
use crate::search::{Position, Source, Target, search, sibling_for};
use crate::{Tree, points};

/// What a descent tells of the pages that it passes.
pub(crate) trait Trail {
    /// The descent has read `page`.
    fn pass(&mut self, page: PageId, shape: Shape);
}

/// A reader needs to remember nothing.
impl Trail for () {
    #[inline]
    fn pass(&mut self, _: PageId, _: Shape) {}
}

/// A writer's way down.
#[derive(Debug, Default)]
pub(crate) struct Path {
    /// By level: a page at or to the left of the one that has the downlink for the level below.
    pages: [Option<PageId>; MAX_LEVELS],
    /// The first page passed whose split is incomplete.
    pub(crate) incomplete: Option<(PageId, Level)>,
}

impl Path {
    pub(crate) fn at(&mut self, level: Level) -> Option<&mut Option<PageId>> {
        self.pages.get_mut(usize::from(level.0))
    }
}

impl Trail for Path {
    #[inline]
    fn pass(&mut self, page: PageId, shape: Shape) {
        // From there on the path must lead to the incomplete split, wherever the descent goes next.
        if self.incomplete.is_none() {
            self.pages[usize::from(shape.level)] = Some(page);
            self.incomplete = shape.has_incomplete_split().then_some((page, shape.level()));
        }
    }
}

impl Tree {
    /// A page of level `goal` at or to the left of the one where the target belongs, or the root if
    /// the tree is not that tall.
    #[inline]
    pub(crate) fn descend(
        &self,
        step: &Step<'_>,
        probe: &mut Probe<'_>,
        goal: Level,
        trail: &mut impl Trail,
    ) -> Result<PageId, Stall> {
        let mut at = self.root(step)?;
        while at.1 > goal {
            if self.flags & Shape::CUSTOM_ORDER == 0 {
                at = step.glance(|glance| glide::<true>(glance, at, probe.target, goal, trail));
            }
            if at.1 > goal {
                at = self.take_latched_turn(step, probe, at, trail)?;
            }
        }
        step.reach(points::DESCENDED);
        Ok(at.0)
    }

    /// The leaf where the target belongs, and its position there. `start` is a leaf known to be at
    /// or to the left of it.
    #[inline]
    pub(crate) fn find_leaf<'s>(
        &self,
        step: &'s Step<'_>,
        probe: &mut Probe<'_>,
        mut start: Option<PageId>,
    ) -> Result<(Shared<'s>, Position), Stall> {
        loop {
            let page = match start {
                Some(page) => page,
                None => self.descend(step, probe, Level::LEAF, &mut ())?,
            };
            let leaf = step.shared(page)?;
            match probe.place(self, step, self.node(page, &leaf, Level::LEAF)?)? {
                Place::Here(position) => return Ok((leaf, position)),
                Place::Right(right) => {
                    drop(leaf);
                    start = probe.may_hop(self, step, right)?.then_some(right);
                }
            }
        }
    }

    /// Latches the target's leaf exclusively, going right from `page`. `None`, with no latch held, at
    /// a leaf that `may_enter` refuses, or where it is better to start again from the root.
    #[inline]
    pub(crate) fn latch_leaf_from<'s>(
        &self,
        step: &'s Step<'_>,
        probe: &mut Probe<'_>,
        mut page: PageId,
        mut may_enter: impl FnMut(PageId, Shape) -> bool,
    ) -> Result<Option<(Exclusive<'s>, Position)>, Stall> {
        loop {
            let leaf = step.exclusive(page)?;
            let node = self.node(page, &leaf, Level::LEAF)?;
            if !may_enter(page, node.shape()) {
                return Ok(None);
            }
            page = match probe.place(self, step, node)? {
                Place::Here(position) => return Ok(Some((leaf, position))),
                Place::Right(right) => right,
            };
            // After a bulk load, the pages that led to a dead leaf are not above those to its right.
            let is_dead = node.shape().is_dead();
            drop(leaf);
            if !probe.may_hop(self, step, page)? || is_dead {
                return Ok(None);
            }
        }
    }

    #[inline(never)]
    fn take_latched_turn(
        &self,
        step: &Step<'_>,
        probe: &mut Probe<'_>,
        (page, level): (PageId, Level),
        trail: &mut impl Trail,
    ) -> Result<(PageId, Level), Stall> {
        let is_root = self.is_cached_root(page);
        let guard =
            if is_root { step.view(page, |_| usize::MAX)? } else { step.shared(page)?.into() };
        let node = self.node(page, &guard, level)?;
        trail.pass(page, node.shape());
        match probe.place(self, step, node)? {
            Place::Here(position) => Ok((node.child(position.after() - 1), level.below())),
            Place::Right(right) => {
                drop(guard);
                if probe.may_hop(self, step, right)? { Ok((right, level)) } else { self.root(step) }
            }
        }
    }
}

/// Goes straight down for as long as the pages can be glimpsed. `PREFETCH` is false if the caller has
/// already asked the processor for what this will read.
#[inline]
pub(crate) fn glide<const PREFETCH: bool>(
    glance: &Glance<'_>,
    (mut page, mut level): (PageId, Level),
    target: Target<'_>,
    goal: Level,
    trail: &mut impl Trail,
) -> (PageId, Level) {
    while level > goal
        && let Some(node) = glance.page(page)
        && let shape = shape_of::<PREFETCH>(&node, level)
        && shape.level() == level
        && let Some(child) = child_for(&node, shape, target)
        && node.is_valid()
    {
        trail.pass(page, shape);
        (page, level) = (child, level.below());
    }
    (page, level)
}

/// The leaves' parents are too many for the processor's cache. Asking for all of one at once makes
/// one wait out of three: for the header, the slots and the cell.
#[inline]
fn shape_of<const PREFETCH: bool>(node: &Glimpse<'_>, level: Level) -> Shape {
    if PREFETCH && level == Level::LEAF.above() {
        node.expect(0, PageSize::KiB4.bytes());
    }
    node.shape()
}

/// `None` unless the way is plainly down.
#[inline]
fn child_for(node: &Glimpse<'_>, shape: Shape, target: Target<'_>) -> Option<PageId> {
    let no_tails = &mut |_| Err(());
    let after = search(node, shape, target, no_tails).ok()?.after();
    if after >= shape.count()
        && (shape.is_dead() || sibling_for(node, target, no_tails) != Ok(None))
    {
        return None;
    }
    node.child(shape, after.checked_sub(1)?)
}
