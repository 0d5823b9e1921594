//! Range scans, from either end.
//!
//! A scan copies one leaf at a time and hands out entries from the copy, so it holds no latch, pin or
//! ticket between calls. What it remembers is the range of keys that it has not copied yet. A link to
//! the next leaf is only a shortcut to that range, and is dropped if any page may have been freed.

use std::mem;
use std::ops::{Bound, Range, RangeBounds};

use rightlink_aio::Result;
use rightlink_bufmgr::{Epoch, Lsn, PageId, Shared, Stall, Step};

use crate::descend::Probe;
use crate::layout::{Blob, Level, Limits, Slot};
use crate::node::Node;
use crate::read_ahead::ReadAhead;
use crate::search::Target;
use crate::{Tree, points};

/// How far a backward scan walks right to find its left neighbour before it starts again.
const MAX_CATCH_UP: usize = 4;

/// Which end of a range a scan takes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the smallest key up.
    Forward,
    /// From the largest key down.
    Backward,
}

/// A scan in progress. Each call is given the same tree.
#[derive(Debug)]
pub struct Scan {
    /// The keys that neither end has copied.
    uncopied: [Limit; 2],
    /// No key is left in `uncopied`.
    all_copied: bool,
    /// Indexed by [`Direction`].
    ends: [End; 2],
    key: Vec<u8>,
}

/// One bound of a range. It keeps its allocation as the scan moves.
#[derive(Debug)]
struct Limit {
    key: Vec<u8>,
    kind: Bound<()>,
}

#[derive(Debug, Default)]
struct End {
    copy: Vec<u8>,
    /// The entries of `copy` that are in range and have not been handed out.
    entries: Range<usize>,
    /// An entry with overflow pages, in place of `entries`.
    long: Option<(Vec<u8>, Vec<u8>)>,
    /// The long entry handed out last.
    current_long: (Vec<u8>, Vec<u8>),
    next: Option<(Resume, Epoch)>,
    leaves_passed: usize,
    read_ahead: ReadAhead,
    /// The newest LSN that this end has seen.
    lsn: Lsn,
}

#[derive(Clone, Copy, Debug)]
enum Resume {
    /// The next key is on this leaf, or to its right.
    At(PageId),
    /// The leaf `from` is finished, and `left` was its neighbour.
    LeftOf { left: PageId, from: PageId },
}

/// What a step found.
enum Fetched {
    Nothing,
    /// The entries are in the end's copy.
    Entries,
    /// One entry: the in-page part and the overflow of its key, and of its value.
    Long([(Vec<u8>, Option<Blob>); 2]),
}

impl Limit {
    fn new(bound: Bound<&[u8]>) -> Self {
        let key = match bound {
            Bound::Included(key) | Bound::Excluded(key) => key.to_vec(),
            Bound::Unbounded => Vec::new(),
        };
        Self { key, kind: bound.map(drop) }
    }

    fn bound(&self) -> Bound<&Vec<u8>> {
        self.kind.map(|()| &self.key)
    }

    fn exclude(&mut self, pieces: [&[u8]; 2]) {
        self.key.clear();
        pieces.into_iter().for_each(|piece| self.key.extend_from_slice(piece));
        self.kind = Bound::Excluded(());
    }
}

fn targets([low, high]: &[Limit; 2], limits: Limits) -> [Target<'_>; 2] {
    let high =
        if high.kind == Bound::Unbounded { Target::End } else { Target::key(&high.key, limits) };
    [Target::key(&low.key, limits), high]
}

impl End {
    fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.long.is_none()
    }
}

impl Scan {
    /// A scan of the keys between two bounds. If they are the wrong way round, there are none.
    pub fn new(low: Bound<&[u8]>, high: Bound<&[u8]>) -> Self {
        let uncopied = [low, high].map(Limit::new);
        Self { uncopied, all_copied: false, ends: Default::default(), key: Vec::new() }
    }

    /// Whether [`take`](Self::take) must be preceded by a fetch.
    #[inline]
    pub fn needs_fetch(&self, direction: Direction) -> bool {
        !self.all_copied && self.ends[direction as usize].is_empty()
    }

    /// The LSN of the newest change that anything fetched may depend on.
    #[inline]
    pub fn lsn(&self) -> Lsn {
        self.ends[0].lsn.max(self.ends[1].lsn)
    }

    /// The next key and value from one end, or `None` when the ends have met.
    #[inline]
    pub fn take(&mut self, direction: Direction) -> Option<(&[u8], &[u8])> {
        debug_assert!(!self.needs_fetch(direction));
        let own = direction as usize;
        let end = &mut self.ends[if self.ends[own].is_empty() { 1 - own } else { own }];
        if let Some(long) = end.long.take() {
            end.current_long = long;
            return Some((&end.current_long.0, &end.current_long.1));
        }
        let index = match direction {
            Direction::Forward => end.entries.next()?,
            Direction::Backward => end.entries.next_back()?,
        };
        let item = Node::new(&end.copy).item(index);
        self.key.clear();
        item.key.append_inline_to(&mut self.key);
        Some((&self.key, item.payload.bytes))
    }

    /// Fetches if need be, and takes.
    pub async fn next(
        &mut self,
        tree: &Tree,
        direction: Direction,
    ) -> Result<Option<(&[u8], &[u8])>> {
        if self.needs_fetch(direction) {
            self.fetch(tree, direction).await?;
        }
        Ok(self.take(direction))
    }

    /// Like [`fetch`](Self::fetch), but gives up at anything that takes more than one step.
    #[inline]
    pub fn fetch_cached(&mut self, tree: &Tree, direction: Direction) -> bool {
        let mut fetch = self.begin_fetch(tree, direction);
        let fetched = tree.pool.attempt(|step| fetch.step(step));
        match fetched {
            Ok(Fetched::Long(_)) | Err(_) => return false,
            Ok(fetched) => self.finish_fetch(direction, &fetched),
        }
        true
    }

    /// Copies more entries for one end. If it fails or is dropped, no entry is lost.
    pub async fn fetch(&mut self, tree: &Tree, direction: Direction) -> Result<()> {
        let mut driver = tree.pool.driver();
        let mut fetch = self.begin_fetch(tree, direction);
        let mut fetched = driver.run(|step| fetch.step(step)).await?;
        if let Fetched::Long(parts) = &mut fetched {
            for (bytes, rest) in parts.iter_mut() {
                if let Some(rest) = *rest {
                    tree.read_blob(&mut driver, rest, bytes).await?;
                }
            }
            let [key, value] = parts.each_mut().map(|(bytes, _)| mem::take(bytes));
            // Reading a page shows its keys to be in order, but not their tails. One that is out of
            // order would take the scan back to where it has been, for ever.
            let uncopied: (_, _) = self.uncopied.each_ref().map(Limit::bound).into();
            let in_range = RangeBounds::<Vec<u8>>::contains(&uncopied, &key);
            if let Some(tail) = parts[0].1.filter(|_| !in_range) {
                let page = tail.extent(tree.limits).first();
                return Err(tree
                    .pool
                    .corrupt(page, "the long key that ends in it is out of order"));
            }
            self.ends[direction as usize].long = Some((key, value));
        }
        self.finish_fetch(direction, &fetched);
        Ok(())
    }

    fn begin_fetch<'a>(&'a mut self, tree: &'a Tree, direction: Direction) -> Fetch<'a> {
        let [low, high] = targets(&self.uncopied, tree.limits).map(Probe::new);
        let end = &mut self.ends[direction as usize];
        end.current_long = Default::default();
        Fetch {
            tree,
            direction,
            uncopied: &self.uncopied,
            low,
            high,
            end,
            retrying: false,
            leaves: 0,
        }
    }

    /// Takes what was fetched out of the uncopied range.
    fn finish_fetch(&mut self, direction: Direction, fetched: &Fetched) {
        let (end, limit) = (&self.ends[direction as usize], &mut self.uncopied[direction as usize]);
        match (fetched, &end.long) {
            (Fetched::Nothing, _) => self.all_copied = true,
            (_, Some((key, _))) => limit.exclude([key, &[]]),
            (_, None) => {
                let furthest = if direction == Direction::Forward {
                    end.entries.end - 1
                } else {
                    end.entries.start
                };
                limit.exclude(Node::new(&end.copy).item(furthest).key.after(0));
                self.all_copied = end.next.is_none();
            }
        }
    }
}

/// One fetch, which may take several steps.
struct Fetch<'a> {
    tree: &'a Tree,
    direction: Direction,
    uncopied: &'a [Limit; 2],
    low: Probe<'a>,
    high: Probe<'a>,
    end: &'a mut End,
    /// An earlier step of this fetch stalled, so the driver keeps our links good.
    retrying: bool,
    leaves: u32,
}

impl Fetch<'_> {
    fn step(&mut self, step: &Step<'_>) -> Result<Fetched, Stall> {
        self.tree.check_alive()?;
        if !mem::replace(&mut self.retrying, true) {
            self.end.next.take_if(|(_, epoch)| !step.links_survive_from(*epoch));
        }
        let fetched = self.walk(step);
        if matches!(fetched, Err(Stall::Page(_))) {
            self.end.read_ahead.note_miss();
        }
        if self.end.next.is_some() || fetched.is_err() {
            self.end.read_ahead.keep_up(
                self.tree,
                step,
                self.direction,
                [self.low.target, self.high.target],
            );
        }
        fetched
    }

    /// Goes from leaf to leaf until one has something in range, or the range ends.
    fn walk(&mut self, step: &Step<'_>) -> Result<Fetched, Stall> {
        loop {
            let leaf = self.next_leaf(step)?;
            let (page, node) = (leaf.page(), Node::new(&leaf));
            let (in_range, beyond) = self.survey(step, &leaf)?;
            self.end.lsn = self.end.lsn.max(leaf.lsn());

            let is_short =
                |index: &usize| !node.slots()[*index].has(Slot::LONG_KEY | Slot::LONG_VALUE);
            let (entries, nearest) = match self.direction {
                Direction::Forward => {
                    let short = in_range.clone().take_while(is_short).count();
                    (in_range.start..in_range.start + short, in_range.clone().next())
                }
                Direction::Backward => {
                    let short = in_range.clone().rev().take_while(is_short).count();
                    (in_range.end - short..in_range.end, in_range.clone().next_back())
                }
            };
            // A long entry is not finished with until it has been read, which may fail.
            let finished = entries == in_range;
            self.end.next = if finished { beyond } else { Some(Resume::At(page)) }
                .map(|next| (next, step.epoch()));
            let fetched = match nearest {
                None => Fetched::Nothing,
                Some(index) if entries.is_empty() => {
                    step.keep_links();
                    let item = node.item(index);
                    Fetched::Long([
                        (item.key.after(0).concat(), item.key.tail),
                        (item.payload.bytes.to_vec(), item.payload.rest),
                    ])
                }
                Some(_) => {
                    self.end.copy.clear();
                    self.end.copy.extend_from_slice(&leaf);
                    self.end.entries = entries;
                    Fetched::Entries
                }
            };
            drop(leaf);
            if finished {
                self.pass_leaf(step, page);
            }
            if nearest.is_some() || beyond.is_none() {
                return Ok(fetched);
            }
            self.count_empty_leaf(page)?;
        }
    }

    /// The entries of `leaf` that are in range, and where the range goes on.
    fn survey(
        &mut self,
        step: &Step<'_>,
        leaf: &Shared<'_>,
    ) -> Result<(Range<usize>, Option<Resume>), Stall> {
        let (tree, node) = (self.tree, Node::new(leaf));
        let [low_kind, high_kind] = self.uncopied.each_ref().map(|limit| limit.kind);
        let (low, high) = (self.low.search(tree, step, leaf)?, self.high.search(tree, step, leaf)?);
        let start = if low_kind == Bound::Excluded(()) { low.after() } else { low.index };
        let end = if high_kind == Bound::Included(()) { high.after() } else { high.index };
        let beyond = match self.direction {
            Direction::Forward if high.index == node.count() => {
                self.high.sibling(tree, step, leaf)?.map(Resume::At)
            }
            Direction::Backward if low.after() == 0 => {
                node.left().map(|left| Resume::LeftOf { left, from: leaf.page() })
            }
            _ => None,
        };
        Ok((start..end.max(start), beyond))
    }

    fn next_leaf<'s>(&mut self, step: &'s Step<'_>) -> Result<Shared<'s>, Stall> {
        let (tree, in_passing) = (self.tree, self.is_long());
        let latch = |page| {
            let leaf = if in_passing { step.shared_in_passing(page)? } else { step.shared(page)? };
            tree.node(page, &leaf, Level::LEAF)?;
            Ok::<_, Stall>(leaf)
        };
        let start = match (self.direction, self.end.next.map(|(next, _)| next)) {
            (Direction::Forward, Some(Resume::At(page))) => return latch(page),
            (Direction::Forward, _) => return Ok(tree.find_leaf(step, &mut self.low, None)?.0),
            (Direction::Backward, Some(Resume::At(page))) => Some(page),
            (Direction::Backward, Some(Resume::LeftOf { mut left, from })) => {
                for _ in 0..MAX_CATCH_UP {
                    let leaf = latch(left)?;
                    match Node::new(&leaf).right() {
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
        Ok(tree.find_leaf(step, &mut self.high, start)?.0)
    }

    fn pass_leaf(&mut self, step: &Step<'_>, page: PageId) {
        if self.is_long() {
            step.leave_behind(page);
        }
        self.end.leaves_passed += 1;
        self.end.read_ahead.note_leaf();
    }

    /// Only empty leaves keep a fetch going, and there are not more of them than pages.
    fn count_empty_leaf(&mut self, page: PageId) -> Result<(), Stall> {
        self.leaves += 1;
        if self.leaves.is_multiple_of(1024) && self.leaves / 4 > self.tree.pool.page_bound() {
            return Err(self.tree.pool.corrupt(page, "its sibling links form a loop").into());
        }
        Ok(())
    }

    /// Whether the scan has covered so much that it would flush the cache.
    fn is_long(&self) -> bool {
        self.end.leaves_passed > (self.tree.pool.capacity() / 4).min(1024)
    }
}
