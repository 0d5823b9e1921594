//! One operation's search for one target, in latched nodes.
//!
//! This is where comparisons that need more than the page are made: those with a long key's tail, and
//! those by the user's order. How far each has got is remembered, and a retried step resumes from
//! there, so a comparison never needs more than one overflow page in memory.

use std::cmp::Ordering;

use rightlink_bufmgr::{PageId, Stall, Step};

use crate::key::Key;
use crate::layout::{Blob, Shape};
use crate::node::Node;
use crate::search::{Position, Sought, Target, bisect, search, sibling_for};
use crate::{KeyOrder, Tree, points};

/// After this many right-links in a row it is quicker to start again from the root.
const HOPS_BEFORE_RESTART: u32 = 64;
/// Only a loop of links keeps an operation from arriving after this many.
const MAX_HOPS: u32 = 1 << 16;

#[derive(Debug)]
pub(crate) struct Probe<'k> {
    pub(crate) target: Target<'k>,
    tails: Vec<(Blob, Progress)>,
    hops: u32,
}

#[derive(Debug)]
enum Progress {
    /// This many of the tail's pages have been seen. For the user's order, the key so far.
    Begun(u32, Vec<u8>),
    Decided(Ordering),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Place {
    Here(Position),
    Right(PageId),
}

impl<'k> Probe<'k> {
    #[inline]
    pub(crate) fn new(target: Target<'k>) -> Self {
        Self { target, tails: Vec::new(), hops: 0 }
    }

    #[inline]
    pub(crate) fn search(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        node: Node<'_>,
    ) -> Result<Position, Stall> {
        let shape = node.shape();
        match self.target {
            Target::Key(sought) if shape.has(Shape::CUSTOM_ORDER) => {
                bisect(shape.first_keyed()..shape.count(), |index| {
                    self.compare(tree, step, sought, node.item(index).key)
                })
            }
            target => search(node.bytes, shape, target, &mut |blob| {
                self.compare_tail(tree, step, None, blob)
            }),
        }
    }

    /// The node's right sibling, if the target belongs there or further on.
    #[inline]
    pub(crate) fn sibling(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        node: Node<'_>,
    ) -> Result<Option<PageId>, Stall> {
        match self.target {
            _ if node.shape().is_dead() => {
                tree.note_handover(node.header.page.lsn());
                Ok(node.right())
            }
            Target::Key(sought) if node.shape().has(Shape::CUSTOM_ORDER) => {
                let order =
                    node.high_key().map(|key| self.compare(tree, step, sought, key)).transpose()?;
                Ok(node.right().filter(|_| order.is_some_and(Ordering::is_ge)))
            }
            target => sibling_for(node.bytes, target, &mut |blob| {
                self.compare_tail(tree, step, None, blob)
            }),
        }
    }

    /// Searches a node, unless the target has moved to the right of it.
    #[inline]
    pub(crate) fn place(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        node: Node<'_>,
    ) -> Result<Place, Stall> {
        let position = self.search(tree, step, node)?;
        let beyond =
            if position.index < node.count() { None } else { self.sibling(tree, step, node)? };
        Ok(beyond.map_or(Place::Here(position), Place::Right))
    }

    /// Whether the target has the key of a latched entry, whatever their rows.
    pub(crate) fn has_key(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        key: Key<'_>,
    ) -> Result<bool, Stall> {
        let Target::Key(sought) = self.target else { return Ok(false) };
        Ok(self.compare_keys(tree, step, sought, key)?.is_eq())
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

    fn compare(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        sought: Sought<'_>,
        key: Key<'_>,
    ) -> Result<Ordering, Stall> {
        Ok(self.compare_keys(tree, step, sought, key)?.then_with(|| sought.row.compare(|| key.row)))
    }

    fn compare_keys(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        sought: Sought<'_>,
        key: Key<'_>,
    ) -> Result<Ordering, Stall> {
        if let Some(order) = tree.order() {
            // Such a tree has no prefixes.
            return match key.tail {
                None => Ok(order.compare(sought.whole, key.suffix)),
                Some(tail) => self.compare_tail(tree, step, Some((order, key.suffix)), tail),
            };
        }
        let inline = Key::new(sought.inline(), None).order_without_rows(Key { tail: None, ..key });
        match (inline.expect("neither has a tail"), !sought.tail().is_empty(), key.tail) {
            (Ordering::Equal, true, Some(tail)) => self.compare_tail(tree, step, None, tail),
            (order, ours, theirs) => Ok(order.then(ours.cmp(&theirs.is_some()))),
        }
    }

    /// How the target compares with the key that `tail` ends. Either their in-page parts tie, or
    /// `custom` has the user's order and the key's in-page part. The key's page is latched.
    #[cold]
    fn compare_tail(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        custom: Option<(&dyn KeyOrder, &[u8])>,
        tail: Blob,
    ) -> Result<Ordering, Stall> {
        let Target::Key(sought) = self.target else { unreachable!("only a key ties") };
        step.reach(points::TAIL_COMPARED);
        // What is remembered about the blob holds only while its numbers cannot be reused.
        step.keep_links();
        let known = self.tails.iter().position(|(other, _)| *other == tail).unwrap_or_else(|| {
            self.tails.push((
                tail,
                Progress::Begun(0, custom.map_or(Vec::new(), |(_, inline)| inline.to_vec())),
            ));
            self.tails.len() - 1
        });
        let progress = &mut self.tails[known].1;
        loop {
            let (seen, whole) = match progress {
                Progress::Decided(order) => return Ok(*order),
                Progress::Begun(seen, whole) => (seen, whole),
            };
            let page =
                tail.extent(tree.limits).page(*seen).map(|page| step.shared(page)).transpose()?;
            let theirs = page.as_ref().map(|page| tree.blob_part(page, tail, *seen)).transpose()?;
            let decided = match (custom, theirs) {
                (Some((order, _)), None) => Some(order.compare(sought.whole, whole)),
                (Some(_), Some(theirs)) => {
                    whole.extend_from_slice(theirs);
                    None
                }
                (None, theirs) => {
                    let ours = sought.tail().chunks(tree.limits.overflow()).nth(*seen as usize);
                    Some(ours.cmp(&theirs)).filter(|order| order.is_ne() || ours.is_none())
                }
            };
            *seen += 1;
            if let Some(order) = decided {
                *progress = Progress::Decided(order);
            }
        }
    }
}
