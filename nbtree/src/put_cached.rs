//! The usual put, which is one action on a cached leaf and so needs no driver.
//!
//! Several keys can find their leaves together first, as those of a [`get_many`](crate::get_many) do.

use std::sync::atomic::Ordering::Relaxed;

use rightlink_bufmgr::{Epoch, Lsn, PageId, Stall, Step};

use crate::descend::Trail;
use crate::key::{Item, Key, Payload};
use crate::layout::{Level, Shape};
use crate::node::Node;
use crate::probe::Probe;
use crate::search::{Row, Source, Target, expect_cell};
use crate::writer::Growth;
use crate::{GROUP, Purpose, Terms, Tree, points};

/// Whether the way has been free of what only a [`Writer`](crate::writer::Writer) deals with.
struct Plain(bool);

impl Trail for Plain {
    #[inline]
    fn pass(&mut self, _: PageId, shape: Shape) {
        self.0 &= !shape.has_incomplete_split() && !shape.is_dead();
    }
}

/// A leaf that was at or to the left of some key's own.
#[derive(Clone, Copy, Debug)]
pub struct Lead {
    leaf: PageId,
    found: Epoch,
}

impl Tree {
    /// For up to [`GROUP`] keys that are about to be written: has the processor fetch what that will
    /// touch, and says where to start.
    pub fn expect_writes(&self, keys: &[&[u8]]) -> [Option<Lead>; GROUP] {
        let expect = |leaf: Node<'_>, target| {
            expect_cell(leaf.bytes, leaf.shape(), target);
            let heap = leaf.shape().slot_offset(leaf.count()) + leaf.gap();
            let len = leaf.bytes.usual_cell_len(leaf.count().max(1));
            leaf.bytes.expect(heap.saturating_sub(len), len);
        };
        let leads = |step: &Step<'_>| {
            let leaves = self.approach(step, keys, expect)?;
            Ok(leaves.map(|leaf| Some(Lead { leaf: leaf?, found: step.epoch() })))
        };
        self.pool.attempt(leads).unwrap_or_default()
    }

    /// Like [`write_on`](Self::write_on) with a value and no condition, but gives up at anything that
    /// takes more than one step. Then nothing has changed.
    #[inline]
    pub fn put_cached(
        &self,
        terms: Terms<'_>,
        lead: Option<Lead>,
        key: &[u8],
        value: &[u8],
    ) -> Option<Lsn> {
        let item = Item::new(Key::new(key, None), Payload::new(value));
        let is_short =
            key.len() <= self.limits.inline_key() && self.split_value(key, value).1.is_empty();
        // While keys ascend, a writer knows a shorter way.
        let has_way = lead.is_some() || self.rightmost.load(Relaxed) == 0;
        let put = |step: &Step<'_>| self.put_short(step, terms, lead, item);
        (self.purpose == Purpose::Table && is_short && has_way)
            .then(|| self.pool.attempt(put).ok())??
    }

    fn put_short(
        &self,
        step: &Step<'_>,
        terms: Terms<'_>,
        lead: Option<Lead>,
        item: Item<'_>,
    ) -> Result<Option<Lsn>, Stall> {
        self.check_alive()?;
        let (mut probe, mut way) =
            (Probe::new(Target::key(item.key.suffix, Row::Any, self.limits)), Plain(true));
        let start = match lead.filter(|lead| step.links_survive_from(lead.found)) {
            Some(lead) => lead.leaf,
            None => self.descend(step, &mut probe, Level::LEAF, &mut way)?,
        };
        let may_enter = |page, shape| {
            way.pass(page, shape);
            way.0
        };
        let Some((leaf, position)) = self.latch_leaf_from(step, &mut probe, start, may_enter)?
        else {
            return Ok(None);
        };
        let growth =
            if position.found { Growth::Payload(item.payload) } else { Growth::Entry(item) };
        if !growth.fits(Node::new(&leaf), position.index) || !(terms.admit)() {
            return Ok(None);
        }
        let lsn = self.grow(step.action(), leaf, position.index, growth, terms.tally)?;
        step.reach(points::COMMITTED);
        Ok(Some(lsn))
    }
}
