//! What every change to a leaf has in common: getting there, and making room.
//!
//! A change is one action on one leaf. Until that is possible, each attempt says what is missing,
//! and that is seen to with no latch held. None of it is visible to readers, so a write that is
//! dropped half-way has simply not happened.

use std::sync::atomic::Ordering::Relaxed;

use rightlink_aio::Result;
use rightlink_bufmgr::{Action, Admit, Driver, Exclusive, PageId, Stall, Step};

use crate::descend::{Path, Trail};
use crate::key::{Item, Key, Payload};
use crate::layout::{Level, Shape};
use crate::node::Node;
use crate::overflow::Unlinked;
use crate::probe::Probe;
use crate::search::{Position, Source, Target};
use crate::split::{SeparatorTail, Tails};
use crate::split_point::{Incoming, Separator, Strategy, choose};
use crate::{Tree, points};

/// How an attempt on a leaf ended.
pub(crate) enum Attempt<T> {
    Done(T),
    Lacks(Lack),
}

pub(crate) enum Lack {
    /// Nothing: the leaf has been rearranged, and the next attempt may succeed.
    Retry,
    KeyPages,
    SeparatorPages(Tails),
    /// The downlink for this page's right sibling.
    Downlink(PageId, Level),
}

/// What the writer is going to do.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Intent<'a> {
    /// Take entries away. It leaves repairs to others, so that it works on a full disk.
    Remove,
    /// Something that may need the leaf's parent.
    Reshape,
    /// Add an entry that has no overflow pages, which may well belong at the very end of the tree.
    Append(Item<'a>),
}

pub(crate) struct Writer<'a> {
    pub(crate) tree: &'a Tree,
    pub(crate) probe: Probe<'a>,
    pub(crate) path: Path,
    intent: Intent<'a>,
    key_pages: Option<Unlinked<'a>>,
    separator: Option<SeparatorTail<'a>>,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(crate) fn new(tree: &'a Tree, target: Target<'a>, intent: Intent<'a>) -> Self {
        Self {
            tree,
            probe: Probe::new(target),
            path: Path::default(),
            intent,
            key_pages: None,
            separator: None,
        }
    }

    /// Calls `attempt` with the target's leaf, latched, until it is done.
    #[inline]
    pub(crate) async fn run<'p: 'a, T>(
        &mut self,
        driver: &mut Driver<'p>,
        mut attempt: impl FnMut(
            &mut Self,
            &Step<'_>,
            Exclusive<'_>,
            Position,
        ) -> Result<Attempt<T>, Stall>,
    ) -> Result<T> {
        loop {
            let step = |step: &Step<'_>| {
                let attempt = match self.latch_leaf(step)? {
                    Attempt::Done((leaf, position)) => attempt(self, step, leaf, position)?,
                    Attempt::Lacks(lack) => Attempt::Lacks(lack),
                };
                if matches!(attempt, Attempt::Lacks(_)) {
                    step.keep_links();
                }
                Ok(attempt)
            };
            match driver.run(step).await? {
                Attempt::Done(done) => return Ok(done),
                Attempt::Lacks(lack) => Box::pin(self.supply(driver, lack)).await?,
            }
        }
    }

    /// Like [`run`](Self::run), but gives `None` as soon as `admit` refuses.
    #[inline]
    pub(crate) fn run_admitted<'p: 'a, T>(
        &mut self,
        driver: &mut Driver<'p>,
        admit: Admit<'_>,
        mut attempt: impl FnMut(
            &mut Self,
            &Step<'_>,
            Exclusive<'_>,
            Position,
        ) -> Result<Attempt<T>, Stall>,
    ) -> impl Future<Output = Result<Option<T>>> {
        self.run(driver, move |writer, step, leaf, position| {
            if !admit() {
                return Ok(Attempt::Done(None));
            }
            Ok(match attempt(writer, step, leaf, position)? {
                Attempt::Done(done) => Attempt::Done(Some(done)),
                Attempt::Lacks(lack) => Attempt::Lacks(lack),
            })
        })
    }

    /// The target's key, for a new entry. `None` until its tail has been stored.
    #[inline]
    pub(crate) fn key(&self) -> Option<Key<'a>> {
        let Target::Key(sought) = self.probe.target else { return None };
        let tail = self.key_pages.as_ref().filter(|key| !key.pages.is_linked()).map(|key| key.blob);
        (tail.is_some() || sought.tail().is_empty()).then(|| Key::new(sought.inline(), tail))
    }

    /// For the action that stores [`key`](Self::key).
    #[inline]
    pub(crate) fn link_key<'s>(&'s self, action: &mut Action<'s>) {
        self.key_pages.iter().for_each(|key| action.link(&key.pages));
    }

    /// Splits the leaf so that `incoming` will fit.
    pub(crate) fn split<'s>(
        &'s self,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        index: usize,
        change: Growth<'_>,
    ) -> Result<Lack, Stall> {
        let (page, node) = (leaf.page(), Node::new(&leaf));
        node.bytes.expect(0, node.bytes.len().min(4096));
        let incoming = match change {
            Growth::Entry(item) => Incoming::Insert(index, item),
            Growth::Payload(payload) => {
                Incoming::Replace(index, Item { payload, ..node.item(index) })
            }
        };
        let unsplittable = || self.tree.pool.corrupt(page, "it cannot be split");
        let point = choose(node, incoming).ok_or_else(unsplittable)?;
        let (separator, new_tail) = match point.separator {
            Separator::Known(separator) => (separator, None),
            Separator::InTails { last_left, first_right } => {
                let between = (last_left.tail, first_right.tail.ok_or_else(unsplittable)?);
                let ready = self
                    .separator
                    .as_ref()
                    .filter(|ready| ready.between == between && !ready.tail.pages.is_linked());
                let Some(SeparatorTail { tail, needs_row, .. }) = ready else {
                    return Ok(Lack::SeparatorPages(between));
                };
                (
                    Key {
                        tail: Some(tail.blob),
                        row: first_right.row.filter(|_| *needs_row),
                        ..first_right
                    },
                    Some(&tail.pages),
                )
            }
        };
        let (cut, strategy) = ((point.keep, separator.into()), point.strategy);
        self.tree.split(step, leaf, cut, new_tail)?;
        match strategy {
            Strategy::Default => {}
            Strategy::ManyDuplicates => step.reach(points::SPLIT_BETWEEN_KEYS),
            Strategy::SingleValue => step.reach(points::SPLIT_SINGLE_VALUE),
        }
        step.reach(points::LEAF_SPLIT);
        Ok(Lack::Downlink(page, Level::LEAF))
    }

    async fn supply<'p: 'a>(&mut self, driver: &mut Driver<'p>, lack: Lack) -> Result<()> {
        let tree = self.tree;
        match (lack, self.probe.target) {
            (Lack::KeyPages, Target::Key(sought)) => {
                self.key_pages = Some(tree.write_blob(driver, sought.tail()).await?)
            }
            (Lack::Retry | Lack::KeyPages, _) => {}
            (Lack::SeparatorPages(between), _) => {
                self.separator = Some(tree.write_separator_tail(driver, between).await?)
            }
            (Lack::Downlink(page, level), _) => {
                tree.finish_split(driver, &mut self.path, page, level).await?
            }
        }
        Ok(())
    }

    /// Unless it is only removing, a writer passes no incomplete split. So the leaf that it gets has a
    /// downlink, as has every page on its path.
    #[inline]
    fn latch_leaf<'s>(
        &mut self,
        step: &'s Step<'_>,
    ) -> Result<Attempt<(Exclusive<'s>, Position)>, Stall> {
        let tree = self.tree;
        tree.check_alive()?;
        if let Some(found) = self.rightmost_leaf(step) {
            return Ok(Attempt::Done(found));
        }
        let repairs = !matches!(self.intent, Intent::Remove);
        let (probe, path) = (&mut self.probe, &mut self.path);
        loop {
            // An earlier descent may have come through pages that a bulk load has since replaced.
            *path = Path::default();
            let start = tree.descend(step, probe, Level::LEAF, path)?;
            let may_enter = |page, shape| {
                path.pass(page, shape);
                !repairs || path.incomplete.is_none()
            };
            if let Some(found) = tree.latch_leaf_from(step, probe, start, may_enter)? {
                return Ok(Attempt::Done(found));
            }
            if let Some((page, level)) = path.incomplete.filter(|_| repairs) {
                step.reach(points::INCOMPLETE_SPLIT);
                return Ok(Attempt::Lacks(Lack::Downlink(page, level)));
            }
        }
    }

    /// While keys ascend, skips the descent. Only for an entry that fits: a split needs the path.
    #[inline]
    fn rightmost_leaf<'s>(&self, step: &'s Step<'_>) -> Option<(Exclusive<'s>, Position)> {
        let Intent::Append(item) = self.intent else { return None };
        let hint = PageId::new(self.tree.rightmost.load(Relaxed))
            .filter(|_| self.tree.flags & Shape::CUSTOM_ORDER == 0)?;
        let leaf = step.try_exclusive(hint)?;
        let node = Node::new(&leaf);
        let last = node.count().checked_sub(1).filter(|_| node.right().is_none())?;
        if !node.item(last).key.order_without_rows(item.key)?.is_lt() || !node.has_room_for(item) {
            return None;
        }
        step.reach(points::FAST_PATH);
        Some((leaf, Position { index: last + 1, found: false }))
    }
}

/// What a leaf needs room for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Growth<'a> {
    Entry(Item<'a>),
    /// In place of the one that an entry has.
    Payload(Payload<'a>),
}

impl Growth<'_> {
    #[inline]
    pub(crate) fn fits(self, node: Node<'_>, index: usize) -> bool {
        match self {
            Self::Entry(item) => node.has_room_for(item),
            Self::Payload(payload) => node.has_room_to_replace(index, payload.stored_len()),
        }
    }
}
