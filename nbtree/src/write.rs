//! Putting and deleting, with or without a condition.
//!
//! A write is one action on one leaf. Until that is possible, each attempt says what is missing
//! (overflow pages, a split, a look at a long value), which is seen to with no latch held. None of
//! that is visible to readers, so a write that is dropped half-way has simply not happened.

use std::sync::atomic::Ordering::Relaxed;

use rightlink_aio::Result;
use rightlink_bufmgr::{Driver, Exclusive, Lsn, PageHeader, PageId, Stall, Step};

use crate::change::Change;
use crate::descend::{Path, Place, Probe, Trail};
use crate::key::{Item, Key, Payload};
use crate::layout::{Blob, Level, PAYLOAD_LEN_LEN, kind};
use crate::node::Node;
use crate::overflow::Unlinked;
use crate::search::{Position, Target};
use crate::split::{Plan, SeparatorTail, Tails};
use crate::split_point::{Incoming, Separator, choose};
use crate::{MAX_KEY_LEN, MAX_VALUE_LEN, Seen, Tree, points};

/// What must be there for a write to happen.
#[derive(Clone, Copy, Debug)]
pub enum Expect<'a> {
    /// Whatever is.
    Anything,
    /// Exactly this value, or with `None` no value.
    Value(Option<&'a [u8]>),
}

/// How a write ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    /// It was done, and the key had a value before.
    OverValue,
    /// It was done, and the key had none.
    OverNothing,
    /// It was not done, because the key has this value.
    Refused(Option<Vec<u8>>),
}

enum Attempt {
    Done(Seen<Written>),
    Lacks(Lack),
}

enum Lack {
    ValuePages,
    KeyPages,
    SeparatorPages(Tails),
    /// The downlink for this page's right sibling.
    Downlink(PageId, Level),
    /// The present value, which starts with these bytes, seen at this LSN.
    Comparison(Vec<u8>, Blob, Lsn),
}

struct Write<'a> {
    tree: &'a Tree,
    probe: Probe<'a>,
    inline_key: &'a [u8],
    key_tail: &'a [u8],
    /// The value's bytes for the leaf, and those for overflow pages. `None` for a delete.
    value: Option<(&'a [u8], &'a [u8])>,
    expect: Expect<'a>,
    path: Path,
    key_pages: Option<Unlinked<'a>>,
    value_pages: Option<Unlinked<'a>>,
    separator: Option<SeparatorTail<'a>>,
    /// A long value that has been read and is the one expected.
    matched: Option<Blob>,
}

impl Tree {
    /// Gives `key` a value, or with `None` removes it. The write happens in the poll that returns,
    /// or not at all. The caller has checked the lengths.
    pub async fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        expect: Expect<'_>,
    ) -> Result<Seen<Written>> {
        assert!(key.len() <= MAX_KEY_LEN && value.is_none_or(|value| value.len() <= MAX_VALUE_LEN));
        let (inline_key, key_tail) = key.split_at(key.len().min(self.limits.inline_key()));
        let mut write = Write {
            tree: self,
            probe: Probe::new(Target::Key { inline: inline_key, tail: key_tail }),
            inline_key,
            key_tail,
            value: value.map(|value| value.split_at(self.inline_value_len(key, value))),
            expect,
            path: Path::default(),
            key_pages: None,
            value_pages: None,
            separator: None,
            matched: None,
        };
        let mut driver = self.pool.driver();
        loop {
            let lack = match driver.run(|step| write.attempt(step)).await? {
                Attempt::Done(written) => return Ok(written),
                Attempt::Lacks(lack) => lack,
            };
            if let Some(refused) = Box::pin(write.supply(&mut driver, lack)).await? {
                return Ok(refused);
            }
        }
    }

    /// How much of a value goes in the leaf: all of it, or what would barely start an overflow page.
    fn inline_value_len(&self, key: &[u8], value: &[u8]) -> usize {
        let limits = self.limits;
        let key_len = if key.len() > limits.inline_key() {
            limits.inline_key() + Blob::LEN
        } else {
            key.len()
        };
        if key_len + PAYLOAD_LEN_LEN + value.len() <= limits.cell() {
            return value.len();
        }
        Some(value.len() % limits.overflow()).filter(|odd| *odd <= limits.inline_key()).unwrap_or(0)
    }
}

impl<'a> Write<'a> {
    fn attempt(&mut self, step: &Step<'_>) -> Result<Attempt, Stall> {
        let attempt = self.find_and_change(step)?;
        if matches!(attempt, Attempt::Lacks(_)) {
            step.keep_links();
        }
        Ok(attempt)
    }

    /// Returns the write's outcome if it turns out to be refused.
    async fn supply(
        &mut self,
        driver: &mut Driver<'a>,
        lack: Lack,
    ) -> Result<Option<Seen<Written>>> {
        let tree = self.tree;
        match lack {
            Lack::ValuePages => {
                let (_, rest) = self.value.unwrap_or_default();
                self.value_pages = Some(tree.write_blob(driver, rest).await?);
            }
            Lack::KeyPages => self.key_pages = Some(tree.write_blob(driver, self.key_tail).await?),
            Lack::SeparatorPages(between) => {
                self.separator = Some(tree.write_separator_tail(driver, between).await?)
            }
            Lack::Downlink(page, level) => {
                tree.finish_split(driver, &mut self.path, page, level).await?
            }
            Lack::Comparison(mut present, rest, lsn) => {
                tree.read_blob(driver, rest, &mut present).await?;
                if !matches!(self.expect, Expect::Value(Some(expected)) if expected == present) {
                    return Ok(Some(Seen { value: Written::Refused(Some(present)), lsn }));
                }
                self.matched = Some(rest);
            }
        }
        Ok(None)
    }

    fn find_and_change(&mut self, step: &Step<'_>) -> Result<Attempt, Stall> {
        let tree = self.tree;
        tree.check_alive()?;
        if let Some((leaf, position)) = self.rightmost_leaf(step) {
            return self.change_leaf(step, leaf, position);
        }
        let mut next = None;
        self.path.incomplete = None;
        loop {
            let page = match next {
                Some(page) => page,
                None => tree.descend(step, &mut self.probe, Level::LEAF, &mut self.path)?,
            };
            let leaf = step.exclusive(page)?;
            let node = tree.node(page, &leaf, Level::LEAF)?;
            self.path.pass(page, Level::LEAF, node.shape().has_incomplete_split());
            // A delete leaves repairs to others, so that it works on a full disk.
            if let Some((page, level)) = self.path.incomplete.filter(|_| self.value.is_some()) {
                drop(leaf);
                step.reach(points::INCOMPLETE_SPLIT);
                return Ok(Attempt::Lacks(Lack::Downlink(page, level)));
            }
            match self.probe.place(tree, step, &leaf)? {
                Place::Here(position) => return self.change_leaf(step, leaf, position),
                Place::Right(right) => {
                    drop(leaf);
                    next = self.probe.may_hop(tree, step, right)?.then_some(right);
                }
            }
        }
    }

    /// While keys ascend, skips the descent. Only for an entry that fits: a split needs the path.
    fn rightmost_leaf<'s>(&self, step: &'s Step<'_>) -> Option<(Exclusive<'s>, Position)> {
        let hint = PageId::new(self.tree.rightmost.load(Relaxed))?;
        let (value, _) =
            self.value.filter(|(_, rest)| rest.is_empty() && self.key_tail.is_empty())?;
        let item = Item { key: Key::new(self.inline_key, None), payload: Payload::new(value) };
        let leaf = step.try_exclusive(hint)?;
        let node = Node::new(&leaf);
        let is_rightmost = PageHeader::of(&leaf).kind == kind::NODE
            && node.level() == Level::LEAF
            && node.right().is_none();
        let last = node.count().checked_sub(1).filter(|_| is_rightmost)?;
        if !node.item(last).key.may_precede(item.key) || !node.has_room_for(item) {
            return None;
        }
        step.reach(points::FAST_PATH);
        Some((leaf, Position { index: last + 1, found: false }))
    }

    fn change_leaf<'s>(
        &'s self,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        position: Position,
    ) -> Result<Attempt, Stall> {
        let (node, index) = (Node::new(&leaf), position.index);
        let present = position.found.then(|| node.item(index));
        if let Some(unmet) = self.check_expectation(present.map(|item| item.payload), leaf.lsn()) {
            return Ok(unmet);
        }
        let value = if position.found { Written::OverValue } else { Written::OverNothing };
        let mut action = step.action();
        let change = match (self.value, present) {
            (None, None) => return Ok(Attempt::Done(Seen { value, lsn: leaf.lsn() })),
            (None, Some(old)) => {
                old.blobs().try_for_each(|blob| self.tree.unlink_blob(&mut action, blob))?;
                Change::Remove { index }
            }
            (Some((_, [_, ..])), _) if self.value_pages.is_none() => {
                return Ok(Attempt::Lacks(Lack::ValuePages));
            }
            (Some(_), None) if !self.key_tail.is_empty() && self.key_pages.is_none() => {
                return Ok(Attempt::Lacks(Lack::KeyPages));
            }
            (Some((bytes, _)), present) => {
                let payload =
                    Payload { rest: self.value_pages.as_ref().map(|pages| pages.blob), bytes };
                let item = Item {
                    key: Key::new(self.inline_key, self.key_pages.as_ref().map(|pages| pages.blob)),
                    payload,
                };
                let fits = match present {
                    Some(_) => node.has_room_to_replace(index, payload),
                    None => node.has_room_for(item),
                };
                if !fits {
                    drop(action);
                    return self.split_leaf(step, leaf, position, item);
                }
                self.value_pages.iter().for_each(|value| action.link(&value.pages));
                let appending = node.right().is_none() && index == node.count();
                self.tree.remember_rightmost(appending.then_some(leaf.page()));
                match present {
                    Some(Item { payload: old, .. }) => {
                        old.rest
                            .into_iter()
                            .try_for_each(|blob| self.tree.unlink_blob(&mut action, blob))?;
                        replacement(index, old, payload)
                    }
                    None => {
                        self.key_pages.iter().for_each(|key| action.link(&key.pages));
                        Change::Insert { index, item }
                    }
                }
            }
        };
        action.change(leaf, |_, out| change.encode(out));
        let lsn = action.commit()?;
        step.reach(points::COMMITTED);
        Ok(Attempt::Done(Seen { value, lsn }))
    }

    /// `None` if the write may go ahead.
    fn check_expectation(&self, present: Option<Payload<'_>>, lsn: Lsn) -> Option<Attempt> {
        let Expect::Value(expected) = self.expect else { return None };
        match present {
            Some(Payload { rest: Some(rest), bytes }) => (self.matched != Some(rest))
                .then(|| Attempt::Lacks(Lack::Comparison(bytes.to_vec(), rest, lsn))),
            _ => {
                let present = present.map(|payload| payload.bytes);
                let refused = || Written::Refused(present.map(<[u8]>::to_vec));
                (present != expected).then(|| Attempt::Done(Seen { value: refused(), lsn }))
            }
        }
    }

    fn split_leaf<'s>(
        &'s self,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        position: Position,
        item: Item<'_>,
    ) -> Result<Attempt, Stall> {
        let (page, node, index) = (leaf.page(), Node::new(&leaf), position.index);
        let incoming = match position.found {
            true => Incoming::Replace(index, Item { payload: item.payload, ..node.item(index) }),
            false => Incoming::Insert(index, item),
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
                let Some(SeparatorTail { tail, .. }) = ready else {
                    return Ok(Attempt::Lacks(Lack::SeparatorPages(between)));
                };
                (Key { tail: Some(tail.blob), ..first_right }, Some(&tail.pages))
            }
        };
        let plan = Plan::new(point.keep, separator);
        self.tree.split(step, leaf, &plan, new_tail)?;
        step.reach(points::LEAF_SPLIT);
        Ok(Attempt::Lacks(Lack::Downlink(page, Level::LEAF)))
    }
}

/// The shortest change that turns one payload into another.
fn replacement<'a>(index: usize, old: Payload<'_>, new: Payload<'a>) -> Change<'a> {
    if old.rest.is_some() || new.rest.is_some() || old.bytes.len() != new.bytes.len() {
        return Change::Replace { index, payload: new };
    }
    let (old_words, new_words) = (old.bytes.as_chunks::<16>().0, new.bytes.as_chunks::<16>().0);
    let offset = 16 * old_words.iter().zip(new_words).take_while(|(old, new)| old == new).count();
    let (old_words, new_words) =
        (old.bytes[offset..].as_rchunks::<16>().1, new.bytes[offset..].as_rchunks::<16>().1);
    let same_at_end = old_words
        .iter()
        .rev()
        .zip(new_words.iter().rev())
        .take_while(|(old, new)| old == new)
        .count();
    Change::Patch { index, offset, bytes: &new.bytes[offset..new.bytes.len() - 16 * same_at_end] }
}
