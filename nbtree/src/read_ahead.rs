//! Reading a scan's next leaves before it asks for them.
//!
//! Sibling links give one leaf at a time, so the numbers come from the level above. A scan that
//! never misses the cache never looks there.

use rightlink_aio::Scope;
use rightlink_bufmgr::{PageId, Stall, Step};

use crate::layout::Level;
use crate::probe::Probe;
use crate::search::Target;
use crate::{Direction, Tree};

/// Leaves read ahead after the first miss in a range that has an end. The window then doubles as it
/// is used.
const FIRST_WINDOW: usize = 8;

/// A scan without an end stops when its caller has had enough, and what it has read ahead is then
/// wasted. So it reads no further ahead than this part of the way that it has come.
const OPEN_SHARE: usize = 4;

/// But leaves that follow the last one wanted in the file cost little, and are read up to this much.
const CHEAP_BYTES: usize = 32 << 10;

/// Beyond this window a scan is limited by the bytes that it moves, not by waiting for one read.
const LONG_WINDOW: usize = 32;

/// One more parent is read ahead for each so many leaves.
const PARENT_SHARE: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct ReadAhead {
    /// Zero until the scan misses.
    window: usize,
    /// Leaves asked for that the scan has not reached.
    lead: usize,
    /// More are asked for when the lead has fallen to this.
    low_lead: usize,
    /// The last leaf that the scan has finished with. It may have left the cache already.
    behind: Option<PageId>,
}

impl ReadAhead {
    pub(crate) fn note_miss(&mut self) {
        self.window = self.window.max(FIRST_WINDOW / 2);
    }

    pub(crate) fn note_leaf(&mut self, leaf: Option<PageId>) {
        self.behind = leaf;
        self.lead = self.lead.saturating_sub(1);
    }

    /// Asks for more leaves once some of the last lot are used. The scan has `passed` so many, and
    /// holds no latch.
    #[inline]
    pub(crate) fn keep_up(&mut self, step: &Step<'_>, course: Course<'_>, passed: usize) {
        if self.window == 0 || self.lead > self.low_lead {
            return;
        }
        let widest = if course.has_end() { usize::MAX } else { 1 + passed / OPEN_SHARE };
        self.window = (self.window * 2).min(widest).min(step.pool().read_ahead_limit());
        self.request_leaves(step, course);
        // A long scan asks for the parents before it needs them too, or its reads would run dry.
        if self.window > LONG_WINDOW {
            self.request_parents(step, course);
        }
    }

    fn request_leaves(&mut self, step: &Step<'_>, course: Course<'_>) {
        let leaves = self.next_leaves(step, course);
        // A lone leaf is read when the scan gets to it, by whoever drives that.
        if leaves.len() > 1 || self.window > 1 {
            self.lead = step.read_ahead(leaves, Scope::Engine);
            // Reading, checking and scanning each need a lot to work on, if they are to overlap.
            let lead = self.lead.min(self.window);
            self.low_lead = lead - lead.div_ceil(if self.window > LONG_WINDOW { 4 } else { 2 });
        }
    }

    /// The window's leaves, the cheap ones beyond it, and the page that is needed to list more.
    fn next_leaves(&self, step: &Step<'_>, course: Course<'_>) -> Vec<PageId> {
        let most = self.window.max(CHEAP_BYTES / course.tree.limits.page);
        let mut leaves = Vec::with_capacity(most + 2);
        let listed = course.list(step, Level::LEAF, most + 1, &mut leaves);
        let done = leaves.iter().take(2).position(|leaf| Some(*leaf) == self.behind);
        leaves.drain(..done.map_or(0, |index| index + 1));
        let beyond = leaves.windows(2).skip(self.window - 1).take(most - self.window);
        let cheap = beyond.take_while(|pair| step.pool().are_stored_together(pair[0], pair[1]));
        leaves.truncate(self.window + cheap.count());
        leaves.extend(missing(listed));
        leaves
    }

    fn request_parents(&self, step: &Step<'_>, course: Course<'_>) {
        let (mut parents, count) = (Vec::new(), 3 + self.window / PARENT_SHARE);
        let listed = course.list(step, Level::LEAF.above(), count, &mut parents);
        step.read_ahead(parents.into_iter().chain(missing(listed)), Scope::Engine);
    }
}

/// The page that a listing stopped at. Errors are left for the scan itself to meet.
fn missing(listed: Result<(), Stall>) -> Option<PageId> {
    if let Err(Stall::Page(page)) = listed { Some(page) } else { None }
}

/// Where a scan has yet to go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Course<'a> {
    pub(crate) tree: &'a Tree,
    pub(crate) direction: Direction,
    /// The low end, and the high one.
    pub(crate) range: [Target<'a>; 2],
}

impl Course<'_> {
    #[inline]
    fn has_end(self) -> bool {
        matches!(self.range[self.direction.reversed() as usize], Target::Key(_))
    }

    /// Adds the first pages on the way that are of level `of`, until there are `limit`.
    fn list(
        self,
        step: &Step<'_>,
        of: Level,
        limit: usize,
        pages: &mut Vec<PageId>,
    ) -> Result<(), Stall> {
        let Self { tree, direction, range } = self;
        let level = of.above();
        if tree.root(step)?.1 < level {
            return Ok(());
        }
        let [mut low, mut high] = range.map(Probe::new);
        let start = if direction == Direction::Forward { &mut low } else { &mut high };
        let mut next = Some(tree.descend(step, start, level, &mut ())?);
        while let Some(page) = next.filter(|_| pages.len() < limit) {
            let guard = step.shared(page)?;
            let node = tree.node(page, &guard, level)?;
            if node.shape().is_dead() {
                break;
            }
            let first = low.search(tree, step, node)?.after() - 1;
            let end = high.search(tree, step, node)?.after();
            let children = (first..end).map(|index| node.child(index));
            let room = limit - pages.len();
            if direction == Direction::Forward {
                pages.extend(children.take(room));
                next = node.right().filter(|_| first < end && end == node.count());
            } else {
                pages.extend(children.rev().take(room));
                next = node.left().filter(|_| first == 0);
            }
        }
        Ok(())
    }
}
