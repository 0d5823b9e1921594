//! The first half of a split: one action that moves a node's upper entries to a new right sibling.
//!
//! The node keeps its number and is flagged, and from that moment searches reach the sibling by the
//! right-link. The change that did not fit is not part of it; its writer simply tries again.

use rightlink_aio::Result;
use rightlink_bufmgr::{Driver, Exclusive, Loose, Stall, Step};

use crate::change::{Change, Contents, Edge};
use crate::edit::{self, Outline};
use crate::key::{OwnedKey, common_len};
use crate::layout::{Blob, Shape};
use crate::node::Node;
use crate::overflow::Unlinked;
use crate::{Sorting, Tree, points};

/// The tails of two neighbouring keys. The left key may have none.
pub(crate) type Tails = (Option<Blob>, Blob);

/// The tail of a separator. The leaf whose high key it becomes owns its pages; the copies of that
/// key in the levels above only refer to them.
#[derive(Debug)]
pub(crate) struct SeparatorTail<'p> {
    pub(crate) between: Tails,
    pub(crate) tail: Unlinked<'p>,
    /// The keys may be equal, so the separator needs the right one's row id too.
    pub(crate) needs_row: bool,
}

impl Tree {
    /// Splits a node that is not flagged, after its first `keep` entries. `new_tail` holds the
    /// separator's tail, if that is new.
    ///
    /// Latches the right sibling, and releases everything.
    pub(crate) fn split<'s>(
        &self,
        step: &'s Step<'_>,
        left: Exclusive<'s>,
        (keep, separator): (usize, OwnedKey),
        new_tail: Option<&'s Loose<'s>>,
    ) -> Result<(), Stall> {
        let (page, node) = (left.page(), Node::new(&left));
        assert!(!node.shape().has_incomplete_split());
        let sibling = node
            .right()
            .map(|right| self.latch_beside(step, right, node.level(), &[page]))
            .transpose()?;
        if let Some(sibling) =
            sibling.as_ref().filter(|sibling| Node::new(sibling).left() != Some(page))
        {
            let problem = format!("its left-link does not lead back to page {page}");
            return Err(self.pool.corrupt(sibling.page(), problem).into());
        }
        let [fresh] = step.allocate()?;
        let (right, cycle) = (fresh.page(), self.upkeep.cycle());
        let ends_run =
            sibling.as_ref().is_some_and(|sibling| Node::new(sibling).shape().cycle != cycle);
        let flags = self.flags | if ends_run { Shape::SPLIT_END } else { 0 };
        let outline = Outline { left: Some(page), flags, cycle, ..Outline::of(node) };
        let image = edit::image(self.limits, outline, node.items(keep..node.count()))
            .expect("the half fits");

        let edge = Edge {
            right: right.get().into(),
            flags: self.flags | Shape::INCOMPLETE_SPLIT,
            cycle: cycle.into(),
        };
        let mut action = step.action();
        action.change(left, |_, out| {
            Change::Truncate { keep, high_key: separator.borrow(), edge }.encode(out)
        });
        action
            .create(fresh, self.owner, |out| Change::Format(Contents::of_node(&image)).encode(out));
        if let Some(sibling) = sibling {
            action.change(sibling, |_, out| Change::SetLeft(Some(right)).encode(out));
        }
        new_tail.into_iter().for_each(|pages| action.link(pages));
        action.commit().map(drop)
    }

    /// Stores the shortest tail that parts two keys.
    pub(crate) async fn write_separator_tail<'p>(
        &self,
        driver: &mut Driver<'p>,
        between: Tails,
    ) -> Result<SeparatorTail<'p>> {
        self.pool.disk().reach(points::LONG_SEPARATOR);
        let (mut left, mut right) = (Vec::new(), Vec::new());
        if let Some(tail) = between.0 {
            self.read_blob(driver, tail, &mut left).await?;
        }
        self.read_blob(driver, between.1, &mut right).await?;
        let (len, needs_row) = self.shortest_separator(&left, &right);
        Ok(SeparatorTail {
            between,
            tail: self.write_blob(driver, &right[..len]).await?,
            needs_row,
        })
    }

    /// How much of `right` parts it from `left`, and whether its row id is needed as well.
    pub(crate) fn shortest_separator(&self, left: &[u8], right: &[u8]) -> (usize, bool) {
        let common = common_len(left, right);
        if self.sorting() == Sorting::Custom || common == right.len() {
            (right.len(), true)
        } else {
            (common + 1, false)
        }
    }
}
