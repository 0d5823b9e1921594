//! Point reads of several keys, whose misses in the processor's cache overlap.
//!
//! A cached get spends its time waiting for memory: for each page on the way, and then for the cell.
//! So a group of keys goes down a level at a time, each asking for what it will need next. All but the
//! last pass only give hints, and that one is an ordinary get which starts at the leaf.

use rightlink_bufmgr::{Glance, PageId, Seen, Stall, Step};
use smallvec::SmallVec;

use crate::descend::glide;
use crate::get::Value;
use crate::layout::Level;
use crate::node::Node;
use crate::probe::Probe;
use crate::search::{HeadSearch, Row, Source, Target, expect_cell};
use crate::{Sorting, Tree};

/// About as many misses as a core can have outstanding.
pub const GROUP: usize = 16;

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
                    let pages = places.iter().map(|(page, _)| *page);
                    expect_downlinks(glance, pages.zip(keys.iter().map(|key| target(key))));
                }
                for (key, place) in keys.iter().zip(&mut places) {
                    *place = glide::<false>(glance, *place, target(key), level, &mut ());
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

/// Searches inner pages in step, so that each touches only the lines it needs and their misses overlap.
fn expect_downlinks<'k>(glance: &Glance<'_>, searches: impl Iterator<Item = (PageId, Target<'k>)>) {
    let begin = |(page, target)| {
        let node = glance.page(page)?;
        Some((HeadSearch::guess(node.shape(), target)?, node))
    };
    let mut searches: SmallVec<[_; GROUP]> = searches.filter_map(begin).collect();
    for _ in 0..searches.iter().map(|(search, _)| search.steps()).max().unwrap_or(0) {
        searches.iter_mut().for_each(|(search, node)| search.halve(node));
    }
    for (search, node) in &searches {
        search.finish(node);
    }
}
