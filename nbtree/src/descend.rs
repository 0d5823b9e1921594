//! From the root to the page where a key belongs, moving right past any split on the way.
//!
//! Inner pages are only glimpsed. One that cannot be, because it is absent, being changed or has
//! long keys that tie, is latched instead. No two latches are held at once.

use std::cmp::Ordering;

use rightlink_bufmgr::{Glance, PageId, Shared, Stall, Step};

use crate::layout::{Blob, Level, MAX_LEVELS};
use crate::overflow::Comparisons;
use crate::search::{Position, Source, Target, search, sibling_for};
use crate::{Tree, points};

/// After this many right-links in a row it is quicker to start again from the root.
const HOPS_BEFORE_RESTART: u32 = 64;
/// Only a loop of links keeps an operation from arriving after this many.
const MAX_HOPS: u32 = 1 << 16;

/// One operation's search for one target.
#[derive(Debug)]
pub(crate) struct Probe<'k> {
    pub(crate) target: Target<'k>,
    comparisons: Comparisons,
    hops: u32,
}

impl<'k> Probe<'k> {
    #[inline]
    pub(crate) fn new(target: Target<'k>) -> Self {
        Self { target, comparisons: Comparisons::default(), hops: 0 }
    }

    /// Searches a latched node.
    #[inline]
    pub(crate) fn search(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        node: &[u8],
    ) -> Result<Position, Stall> {
        search(node, node.shape(), self.target, &mut self.tails(tree, step))
    }

    /// The right sibling of a latched node, if the target is not below its high key.
    #[inline]
    pub(crate) fn sibling(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        node: &[u8],
    ) -> Result<Option<PageId>, Stall> {
        sibling_for(node, self.target, &mut self.tails(tree, step))
    }

    /// Searches a latched leaf, unless the target has moved to the right of it.
    #[inline]
    pub(crate) fn place(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        leaf: &[u8],
    ) -> Result<Place, Stall> {
        let position = self.search(tree, step, leaf)?;
        let beyond = if position.index < leaf.shape().count() {
            None
        } else {
            self.sibling(tree, step, leaf)?
        };
        Ok(beyond.map_or(Place::Here(position), Place::Right))
    }

    /// Counts a move to the right, and says whether to make it rather than start again.
    pub(crate) fn may_hop(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        to: PageId,
    ) -> Result<bool, Stall> {
        step.reach(points::MOVED_RIGHT);
        self.hops += 1;
        if self.hops > MAX_HOPS {
            return Err(tree.pool.corrupt(to, "the links that lead to it form a loop").into());
        }
        Ok(!self.hops.is_multiple_of(HOPS_BEFORE_RESTART))
    }

    #[inline]
    fn tails(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
    ) -> impl FnMut(Blob) -> Result<Ordering, Stall> {
        move |blob| match self.target {
            Target::Key { tail, .. } => tree.compare_tail(step, &mut self.comparisons, tail, blob),
            Target::End => Ok(Ordering::Greater),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Place {
    Here(Position),
    Right(PageId),
}

/// What a descent tells of the pages that it passes.
pub(crate) trait Trail {
    /// The descent has read `page`, whose split may be `incomplete`.
    fn pass(&mut self, page: PageId, level: Level, incomplete: bool);
}

/// A reader needs to remember nothing.
impl Trail for () {
    #[inline]
    fn pass(&mut self, _: PageId, _: Level, _: bool) {}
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
    fn pass(&mut self, page: PageId, level: Level, incomplete: bool) {
        // From here on the path must lead to that page, wherever the descent goes next.
        if self.incomplete.is_none() {
            self.pages[usize::from(level.0)] = Some(page);
            self.incomplete = incomplete.then_some((page, level));
        }
    }
}

/// Where to go from an inner page.
#[derive(Clone, Copy)]
enum Turn {
    Down(PageId),
    Right(PageId),
}

/// Also says whether the page's split is incomplete. `None` if the page makes no sense.
#[inline]
fn choose<S: Source + ?Sized, E>(
    node: &S,
    level: Level,
    target: Target<'_>,
    tails: &mut impl FnMut(Blob) -> Result<Ordering, E>,
) -> Result<Option<(Turn, bool)>, E> {
    let shape = node.shape();
    if shape.level() != level || shape.count() == 0 {
        return Ok(None);
    }
    let after = search(node, shape, target, tails)?.after();
    let beyond = if after < shape.count() { None } else { sibling_for(node, target, tails)? };
    let turn = beyond.map(Turn::Right).or_else(|| node.child(shape, after - 1).map(Turn::Down));
    Ok(turn.map(|turn| (turn, shape.has_incomplete_split())))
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
            at = step.glance(|glance| glide(glance, at, probe.target, goal, trail));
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
            self.node(page, &leaf, Level::LEAF)?;
            match probe.place(self, step, &leaf)? {
                Place::Here(position) => return Ok((leaf, position)),
                Place::Right(right) => {
                    drop(leaf);
                    start = probe.may_hop(self, step, right)?.then_some(right);
                }
            }
        }
    }

    #[cold]
    fn take_latched_turn(
        &self,
        step: &Step<'_>,
        probe: &mut Probe<'_>,
        (page, level): (PageId, Level),
        trail: &mut impl Trail,
    ) -> Result<(PageId, Level), Stall> {
        let guard = step.shared(page)?;
        self.node(page, &guard, level)?;
        let chosen = choose(&*guard, level, probe.target, &mut probe.tails(self, step))?;
        let (turn, incomplete) = chosen.expect("the page has been verified");
        drop(guard);
        trail.pass(page, level, incomplete);
        match turn {
            Turn::Down(child) => Ok((child, level.below())),
            Turn::Right(right) if probe.may_hop(self, step, right)? => Ok((right, level)),
            Turn::Right(_) => self.root(step),
        }
    }
}

/// Goes straight down for as long as the pages can be glimpsed.
#[inline]
fn glide(
    glance: &Glance<'_>,
    (mut page, mut level): (PageId, Level),
    target: Target<'_>,
    goal: Level,
    trail: &mut impl Trail,
) -> (PageId, Level) {
    while level > goal
        && let Some(node) = glance.page(page)
        && let Ok(Some((Turn::Down(child), incomplete))) =
            choose(&node, level, target, &mut |_| Err(()))
        && node.is_valid()
    {
        trail.pass(page, level, incomplete);
        (page, level) = (child, level.below());
    }
    (page, level)
}
