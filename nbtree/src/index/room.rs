//! Clearing the way for an insert into an index.
//!
//! A full leaf is split only after the cheaper ways of making room have failed, in this order:
//! dropping entries that scans have marked dead; asking the user about repeated keys, if the new key
//! is one (bottom-up deletion); and merging repeated keys into posting lists.

use std::cmp::Ordering;

use rightlink_aio::{Point, Result};
use rightlink_bufmgr::{Driver, Exclusive, Stall, Step};

use super::{Insert, Inserted, Progress};
use crate::key::Item;
use crate::node::Node;
use crate::rewrite::{Copied, Doomed, Rewrite};
use crate::writer::{Attempt, Growth, Lack, Writer};
use crate::{Liveness, Seen, Tree, points};

/// Bottom-up deletion gives up on an entry after this many live rows in a row.
const PATIENCE: usize = 16;

/// How many times one insert asks about a full leaf that keeps changing meanwhile.
const MAX_INQUIRIES: u8 = 3;

impl Insert<'_> {
    /// A unique index has the key with another row. That gives way only if it is dead.
    pub(super) fn meet_rival(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        leaf: Exclusive<'_>,
        index: usize,
    ) -> Result<Attempt<Progress>, Stall> {
        match self
            .verdicts
            .as_ref()
            .filter(|(copy, doomed)| doomed.count() == 0 || copy.is_current(&leaf))
        {
            Some((_, doomed)) if doomed.count() > 0 => {
                self.prune(tree, step, leaf, doomed, points::BOTTOM_UP_DELETION)
            }
            None if self.liveness.is_some() => Ok(Attempt::Done(Progress::LacksVerdicts(
                Copied::of(step, leaf.page(), &leaf),
                vec![index],
            ))),
            _ => {
                let rival =
                    Node::new(&leaf).item(index).key.row.expect("the page has been verified");
                Ok(Attempt::Done(Progress::Ended(Seen {
                    value: Inserted::Conflict(rival),
                    lsn: tree.seen(&leaf),
                })))
            }
        }
    }

    /// For a leaf that `growth` does not fit. `host` is the entry that has the new key, if any.
    pub(super) fn make_room<'s>(
        &mut self,
        writer: &'s Writer<'_>,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        (index, growth): (usize, Growth<'_>),
        host: Option<usize>,
    ) -> Result<Attempt<Progress>, Stall> {
        let (tree, node) = (writer.tree, Node::new(&leaf));
        let is_worthwhile = |rewrite: &Rewrite| rewrite.gain >= tree.limits.worthwhile_gain();
        if node.has_dead_entries() {
            return self.prune(tree, step, leaf, &Doomed::default(), points::SIMPLE_DELETION);
        }
        // A key that is there already is the sign of a row's new version.
        let repeats = |index: usize| {
            index < node.count()
                && writer.key().is_some_and(|key| key.is_identical(node.item(index).key))
        };
        if self.liveness.is_some()
            && let Some(host) = host.or(repeats(index).then_some(index))
        {
            match self.verdicts.as_ref().filter(|(copy, _)| copy.is_current(&leaf)) {
                Some((_, doomed)) if is_worthwhile(&Rewrite::pruned(node, doomed)) => {
                    return self.prune(tree, step, leaf, doomed, points::BOTTOM_UP_DELETION);
                }
                None if self.inquiries < MAX_INQUIRIES => {
                    return Ok(Attempt::Done(Progress::LacksVerdicts(
                        Copied::of(step, leaf.page(), &leaf),
                        suspects(node, host),
                    )));
                }
                _ => {}
            }
        }
        let may_merge = tree.deduplicates() && !self.has_split_posting;
        if let Some(merged) = may_merge.then(|| Rewrite::deduplicated(node)).filter(is_worthwhile) {
            tree.rewrite(step, leaf, &merged)?;
            step.reach(points::DEDUPLICATED);
            return Ok(Attempt::Lacks(Lack::Retry));
        }
        writer.split(step, leaf, index, growth).map(Attempt::Lacks)
    }

    /// Removes what is doomed or marked dead, and has the insert tried again.
    pub(super) fn prune(
        &self,
        tree: &Tree,
        step: &Step<'_>,
        leaf: Exclusive<'_>,
        doomed: &Doomed,
        point: Point,
    ) -> Result<Attempt<Progress>, Stall> {
        let pruned = Rewrite::pruned(Node::new(&leaf), doomed);
        tree.rewrite(step, leaf, &pruned)?;
        step.reach(point);
        Ok(Attempt::Lacks(Lack::Retry))
    }

    /// Obtains the user's verdicts on the rows of the entries at `indices`. No latch is held.
    pub(super) async fn inquire(
        &mut self,
        tree: &Tree,
        driver: &mut Driver<'_>,
        leaf: Copied,
        indices: Vec<usize>,
    ) -> Result<()> {
        let Some(Liveness(is_live)) = self.liveness else { return Ok(()) };
        let judge = |key: &[u8], item: Item<'_>| {
            let (mut dead, mut patience) = (Vec::new(), PATIENCE);
            for row in item.rows() {
                match is_live(key, row) {
                    true if patience == 1 => break,
                    true => patience -= 1,
                    false => {
                        dead.push(row);
                        patience = PATIENCE;
                    }
                }
            }
            dead
        };
        let doomed = tree.judge(driver, &leaf, indices, judge).await?;
        tree.pool.disk().reach(points::JUDGED);
        self.inquiries = self.inquiries.saturating_add(1);
        self.verdicts = Some((leaf, doomed));
        Ok(())
    }
}

/// The entries that may hold old versions: those whose key has, or is getting, more than one row.
fn suspects(node: Node<'_>, host: usize) -> Vec<usize> {
    let may_equal = |a: usize, b: usize| {
        b < node.count()
            && node.item(a).key.order_without_rows(node.item(b).key).is_none_or(Ordering::is_eq)
    };
    let is_repeated = |index: usize| {
        node.item(index).entries() > 1
            || may_equal(index, index + 1)
            || (index > 0 && may_equal(index - 1, index))
    };
    (0..node.count()).filter(|index| *index == host || is_repeated(*index)).collect()
}
