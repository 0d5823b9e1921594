//! The first half of a split: one action that moves a node's upper entries to a new right sibling.
//!
//! The node keeps its number and is flagged, and from that moment searches reach the sibling by the
//! right-link. The change that did not fit is not part of it; its writer simply tries again.

use rightlink_aio::Result;
use rightlink_bufmgr::{Driver, Exclusive, Loose, Stall, Step};

use crate::change::Change;
use crate::edit::{self, Outline};
use crate::key::Key;
use crate::layout::Blob;
use crate::node::Node;
use crate::overflow::Unlinked;
use crate::{Tree, points};

/// The tails of two neighbouring keys that agree in their in-page parts. The left key may have none.
pub(crate) type Tails = (Option<Blob>, Blob);

/// The tail of a separator. The leaf whose high key it becomes owns its pages; the copies of that
/// key in the levels above only refer to them.
#[derive(Debug)]
pub(crate) struct SeparatorTail<'p> {
    pub(crate) between: Tails,
    pub(crate) tail: Unlinked<'p>,
}

/// A split that has been worked out, and borrows nothing from its page.
#[derive(Debug)]
pub(crate) struct Plan {
    keep: usize,
    separator: Vec<u8>,
    separator_tail: Option<Blob>,
}

impl Plan {
    pub(crate) fn new(keep: usize, separator: Key<'_>) -> Self {
        Self { keep, separator: separator.after(0).concat(), separator_tail: separator.tail }
    }
}

impl Tree {
    /// Splits a node that is not flagged. `new_tail` holds the separator's tail, if that is new.
    ///
    /// Latches the right sibling, and releases everything.
    pub(crate) fn split<'s>(
        &self,
        step: &'s Step<'_>,
        left: Exclusive<'s>,
        plan: &Plan,
        new_tail: Option<&'s Loose<'s>>,
    ) -> Result<(), Stall> {
        let (page, node) = (left.page(), Node::new(&left));
        assert!(!node.shape().has_incomplete_split());
        let sibling = node.right().map(|right| step.exclusive(right)).transpose()?;
        if let Some(sibling) = &sibling
            && self.node(sibling.page(), sibling, node.level())?.left() != Some(page)
        {
            let problem = format!("its left-link does not lead back to page {page}");
            return Err(self.pool.corrupt(sibling.page(), problem).into());
        }
        let [fresh] = step.allocate()?;
        let (keep, right) = (plan.keep, fresh.page());
        let mut image = vec![0; self.limits.page];
        let outline = Outline { left: Some(page), ..Outline::of(node) };
        edit::build(&mut image, outline, node.items(keep..node.count())).expect("the half fits");

        let high_key = Key::new(&plan.separator, plan.separator_tail);
        let mut action = step.action();
        action.change(left, |_, out| Change::Split { keep, right, high_key }.encode(out));
        action.create(fresh, self.owner, |out| Change::format_node(Node::new(&image)).encode(out));
        if let Some(sibling) = sibling {
            action.change(sibling, |_, out| Change::SetLeft(right).encode(out));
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
        let common = Key::new(&left, None).common_len(Key::new(&right, None));
        right.truncate(common + 1);
        Ok(SeparatorTail { between, tail: self.write_blob(driver, &right).await? })
    }
}
