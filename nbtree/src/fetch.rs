//! Getting one end of a scan to its next leaf, and copying that.
//!
//! A link to the next leaf is only a shortcut to the keys not yet copied. It is dropped, and the leaf
//! found from the root, if any page may have been freed or entries may have moved the wrong way.

use std::mem;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rightlink_bufmgr::{Bookmark, Epoch, Lsn, PageId, Shared, Stall, Step};

use crate::layout::{Level, Shape, Slot};
use crate::limit::{Bounds, Survey};
use crate::node::Node;
use crate::read_ahead::{Course, ReadAhead};
use crate::search::Row;
use crate::{Direction, Purpose, Tree, points};

/// How far a backward scan walks right to find its left neighbour before it starts again.
const MAX_CATCH_UP: usize = 4;

/// A fetch that passes more empty leaves than this has them deleted. One or two may be unavoidable.
const TOLERATED_EMPTY_LEAVES: u32 = 2;

/// What one end of a scan keeps from one fetch to the next.
#[derive(Debug, Default)]
pub(crate) struct Trek {
    pub(crate) next: Option<(Resume, Epoch)>,
    /// The newest LSN that it has seen.
    pub(crate) lsn: Lsn,
    leaves_passed: usize,
    read_ahead: ReadAhead,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Resume {
    /// The next key is on this leaf, or to its right.
    At(PageId),
    /// The leaf `from` is finished. `left` was its neighbour, when the tree had seen so many `shifts`.
    LeftOf { left: PageId, from: PageId, shifts: u32 },
}

/// Entries of the copied leaf. They are either all short, or one with overflow pages.
pub(crate) struct Fetched {
    pub(crate) entries: Range<usize>,
    pub(crate) cuts: RowCuts,
    pub(crate) is_long: bool,
    /// Where to go once these have been accepted.
    pub(crate) next: Option<(Resume, Epoch)>,
    pub(crate) bookmark: Option<Bookmark>,
}

/// Where the bounds of a range fall inside the posting lists of some entries.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowCuts {
    /// The first entry's rows are in range only above this one.
    pub(crate) above: Option<u64>,
    /// The last entry's rows are in range only below this one.
    pub(crate) below: Option<u64>,
}

/// One fetch, which may take several steps.
pub(crate) struct Fetch<'a> {
    tree: &'a Tree,
    direction: Direction,
    survey: Survey<'a>,
    trek: &'a mut Trek,
    copy: &'a mut Vec<u8>,
    /// An earlier step of this fetch stalled, so the driver keeps our links good.
    retrying: bool,
    empty_leaves: u32,
}

impl<'a> Fetch<'a> {
    #[inline]
    pub(crate) fn new(
        tree: &'a Tree,
        direction: Direction,
        range: &'a Bounds,
        trek: &'a mut Trek,
        copy: &'a mut Vec<u8>,
    ) -> Self {
        Self {
            tree,
            direction,
            survey: Survey::new(tree, range),
            trek,
            copy,
            retrying: false,
            empty_leaves: 0,
        }
    }

    /// `None` if the range has nothing left.
    pub(crate) fn step(&mut self, step: &Step<'_>) -> Result<Option<Fetched>, Stall> {
        self.tree.check_alive()?;
        if !mem::replace(&mut self.retrying, true) {
            self.trek.next.take_if(|(_, epoch)| !step.links_survive_from(*epoch));
        }
        let fetched = self.walk(step);
        if matches!(fetched, Err(Stall::Page(_))) {
            self.trek.read_ahead.note_miss();
        }
        if matches!(fetched, Ok(Some(Fetched { next: Some(_), .. })) | Err(Stall::Page(_))) {
            let range = [self.survey.low.target, self.survey.high.target];
            let course = Course { tree: self.tree, direction: self.direction, range };
            self.trek.read_ahead.keep_up(step, course, self.trek.leaves_passed);
        }
        fetched
    }

    /// Goes from leaf to leaf until one has something in range, or the range ends.
    fn walk(&mut self, step: &Step<'_>) -> Result<Option<Fetched>, Stall> {
        loop {
            let leaf = self.next_leaf(step)?;
            let (page, is_empty) = (leaf.page(), Node::new(&leaf).count() == 0);
            let (mut fetched, is_finished) = self.take_from(step, &leaf)?;
            self.trek.lsn = self.trek.lsn.max(self.tree.seen(&leaf));
            if let Some((Resume::At(next) | Resume::LeftOf { left: next, .. }, _)) = fetched.next {
                step.expect(next);
            }
            if !fetched.entries.is_empty() {
                Node::new(&leaf).copy_to(self.copy);
                fetched.bookmark = (self.tree.purpose != Purpose::Table).then(|| leaf.bookmark());
            }
            drop(leaf);
            if is_finished {
                self.pass_leaf(step, page);
            }
            if !fetched.entries.is_empty() {
                return Ok(Some(fetched));
            }
            self.trek.next = fetched.next;
            if fetched.next.is_none() {
                return Ok(None);
            }
            self.count_fruitless_leaf(page, is_empty)?;
        }
    }

    /// The next batch from `leaf`, which may be empty, and whether the leaf has nothing more.
    fn take_from(&mut self, step: &Step<'_>, leaf: &Shared<'_>) -> Result<(Fetched, bool), Stall> {
        let (tree, node) = (self.tree, Node::new(leaf));
        let overlap = self.survey.overlap(tree, step, node)?;
        let beyond = match self.direction {
            Direction::Forward if overlap.reaches_right => {
                self.survey.high.sibling(tree, step, node)?.map(Resume::At)
            }
            Direction::Backward if overlap.reaches_left => {
                let shifts = tree.upkeep.shifts.load(Relaxed);
                node.left().map(|left| Resume::LeftOf { left, from: leaf.page(), shifts })
            }
            _ => None,
        };
        let (in_range, cuts) = self.straddle(step, node, overlap.entries)?;

        let is_short = |index: &usize| !node.slots()[*index].has(Slot::LONG_KEY | Slot::LONG_VALUE);
        let (short, entries) = match self.direction {
            Direction::Forward => {
                let short = in_range.clone().take_while(is_short).count();
                (short, in_range.start..in_range.end.min(in_range.start + short.max(1)))
            }
            Direction::Backward => {
                let short = in_range.clone().rev().take_while(is_short).count();
                (short, in_range.start.max(in_range.end.saturating_sub(short.max(1)))..in_range.end)
            }
        };
        let (is_long, is_finished) =
            (short == 0 && !entries.is_empty(), entries.len() == in_range.len());
        if is_long {
            step.keep_links();
        }
        let cuts = RowCuts {
            above: cuts.above.filter(|_| entries.start == in_range.start),
            below: cuts.below.filter(|_| entries.end == in_range.end),
        };
        let next = if is_finished { beyond } else { Some(Resume::At(leaf.page())) }
            .map(|next| (next, step.epoch()));
        Ok((Fetched { entries, cuts, is_long, next, bookmark: None }, is_finished))
    }

    /// A bound that is one of an index's rows may fall inside a posting list, if the leaf has changed
    /// since that row was copied. Widens `entries` to take such a list in, and says where to cut it.
    fn straddle(
        &mut self,
        step: &Step<'_>,
        node: Node<'_>,
        mut entries: Range<usize>,
    ) -> Result<(Range<usize>, RowCuts), Stall> {
        let [low_row, high_row] = self
            .survey
            .bounds
            .0
            .each_ref()
            .map(|limit| if let Row::At(row) = limit.row { row } else { None });
        let mut cuts = RowCuts::default();
        if low_row.is_some()
            && let Some(item) = entries.start.checked_sub(1).map(|index| node.item(index))
            && item.rows().last() > low_row
            && self.survey.low.has_key(self.tree, step, item.key)?
        {
            (entries.start, cuts.above) = (entries.start - 1, low_row);
        }
        if high_row.is_some()
            && let Some(item) = entries.clone().next_back().map(|index| node.item(index))
            && item.rows().last() >= high_row
            && self.survey.high.has_key(self.tree, step, item.key)?
        {
            cuts.below = high_row;
        }
        Ok((entries.start..entries.end.max(entries.start), cuts))
    }

    fn next_leaf<'s>(&mut self, step: &'s Step<'_>) -> Result<Shared<'s>, Stall> {
        let (tree, in_passing) = (self.tree, self.is_long());
        let latch = |page| {
            let leaf = if in_passing { step.shared_in_passing(page)? } else { step.shared(page)? };
            tree.node(page, &leaf, Level::LEAF)?;
            Ok::<_, Stall>(leaf)
        };
        let start = match (self.direction, self.trek.next.map(|(next, _)| next)) {
            (Direction::Forward, Some(Resume::At(page))) => return latch(page),
            (Direction::Forward, _) => {
                return Ok(tree.find_leaf(step, &mut self.survey.low, None)?.0);
            }
            (Direction::Backward, Some(Resume::At(page))) => Some(page),
            (Direction::Backward, Some(Resume::LeftOf { mut left, from, shifts })) => {
                step.reach(points::STEPPING_LEFT);
                for _ in 0..MAX_CATCH_UP {
                    let leaf = latch(left)?;
                    let node = Node::new(&leaf);
                    // Its links are frozen, or entries that we need may have moved behind us.
                    if node.shape().has(Shape::DELETED)
                        || tree.upkeep.shifts.load(Relaxed) != shifts
                    {
                        step.reach(points::LEFT_SIBLING_GONE);
                        break;
                    }
                    match node.right() {
                        Some(right) if right == from => return Ok(leaf),
                        Some(right) => left = right,
                        None => break,
                    }
                    step.reach(points::LEFT_SIBLING_SPLIT);
                }
                None
            }
            (Direction::Backward, None) => None,
        };
        Ok(tree.find_leaf(step, &mut self.survey.high, start)?.0)
    }

    fn pass_leaf(&mut self, step: &Step<'_>, page: PageId) {
        if self.is_long() {
            step.leave_behind(page);
        }
        self.trek.leaves_passed += 1;
        self.trek.read_ahead.note_leaf(Some(page));
    }

    /// Only leaves with nothing in range keep a fetch going, and there are not more of them than pages.
    fn count_fruitless_leaf(&mut self, page: PageId, is_empty: bool) -> Result<(), Stall> {
        self.empty_leaves += 1;
        if is_empty && self.empty_leaves > TOLERATED_EMPTY_LEAVES {
            self.tree.reap_later(page);
        }
        if self.empty_leaves.is_multiple_of(1024)
            && self.empty_leaves / 4 > self.tree.pool.page_bound()
        {
            return Err(self.tree.pool.corrupt(page, "its sibling links form a loop").into());
        }
        Ok(())
    }

    /// Whether the scan has covered so much that it would flush the cache.
    fn is_long(&self) -> bool {
        self.trek.leaves_passed > (self.tree.pool.capacity() / 4).min(1024)
    }
}
