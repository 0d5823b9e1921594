//! Point reads of several keys, whose misses in the processor's cache overlap.
//!
//! A cached get spends its time waiting for memory: for each page on the way, and then for the cell.
//! So a group of keys goes down a level at a time, each asking for what it will need next. All but the
//! last pass only give hints, and that one is an ordinary get which starts at the leaf.

use rightlink_bufmgr::{PageId, Seen, Stall, Step};

use crate::descend::{Trail, glide};
use crate::get::Value;
use crate::layout::{Level, Shape};
use crate::node::Node;
use crate::probe::Probe;
use crate::search::{Row, Source, Target, expect_cell};
use crate::{Sorting, Tree};

/// About as many misses as a core can have outstanding.
pub const GROUP: usize = 16;

/// The header and slots of a usual inner page.
const PARENT_GUESS: usize = 1536;

struct InGroup;

impl Trail for InGroup {
    const LOOKS_AHEAD: bool = true;

    #[inline]
    fn pass(&mut self, _: PageId, _: Shape) {}
}

impl Tree {
    /// Gives `found` the position and value of each of up to [`GROUP`] keys, leaving out those that
    /// [`get_cached`](Self::get_cached) would give up on.
    pub fn get_many_cached(
        &self,
        keys: &[&[u8]],
        mut found: impl FnMut(usize, Seen<Option<Vec<u8>>>),
    ) {
        let target = |key| Target::key(key, Row::Any, self.limits);
        let _ = self.pool.attempt(|step| {
            let leaves = self.approach(step, keys, |leaf, target| {
                expect_cell(leaf.bytes, leaf.shape(), target)
            })?;
            for (index, (key, leaf)) in keys.iter().zip(leaves).enumerate() {
                let mut bytes = Vec::new();
                match self.look_up(step, &mut Probe::new(target(key)), leaf, &mut bytes) {
                    Ok(Seen { value: Value::Absent, lsn }) => {
                        found(index, Seen { value: None, lsn })
                    }
                    Ok(Seen { value: Value::Copied, lsn }) => {
                        found(index, Seen { value: Some(bytes), lsn })
                    }
                    Ok(Seen { value: Value::Begun(_), .. }) | Err(_) => {}
                }
            }
            Ok(())
        });
    }

    /// For each key, a leaf at or to the left of its own, if the way there is plain. `expect` is
    /// shown those that are at hand.
    pub(crate) fn approach<'k>(
        &self,
        step: &Step<'_>,
        keys: &[&'k [u8]],
        expect: impl Fn(Node<'_>, Target<'k>),
    ) -> Result<[Option<PageId>; GROUP], Stall> {
        let target = |key| Target::key(key, Row::Any, self.limits);
        let root = self.root(step)?;
        if self.sorting() == Sorting::Custom {
            return Ok([None; GROUP]);
        }
        let mut places = [root; GROUP];
        for level in (0..root.1.0).rev().map(Level) {
            step.glance(|glance| {
                // Only the lowest inner pages are too many for the processor's cache.
                if level == Level::LEAF {
                    let parents =
                        || places[..keys.len()].iter().map(|(page, _)| glance.page(*page));
                    parents().flatten().for_each(|node| node.expect(0, PARENT_GUESS));
                    for (key, node) in keys.iter().zip(parents()) {
                        node.inspect(|node| expect_cell(node, node.shape(), target(key)));
                    }
                }
                for (key, place) in keys.iter().zip(&mut places) {
                    *place = glide(glance, *place, target(key), level, &mut InGroup);
                }
            });
            places[..keys.len()].iter().for_each(|(page, _)| step.expect(*page));
        }
        let leaves = places.map(|(page, level)| (level == Level::LEAF).then_some(page));
        for (key, leaf) in keys.iter().zip(leaves) {
            if let Some(leaf) = leaf
                && let Some(guard) = step.peek(leaf)
                && let Ok(node) = self.node(leaf, &guard, Level::LEAF)
            {
                expect(node, target(key));
            }
        }
        Ok(leaves)
    }
}
