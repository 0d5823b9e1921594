//! Deleting empty leaves. It needs no operator class.

use futures_core::future::BoxFuture;
use rightlink_bufmgr::{Action, Exclusive, Step};

use crate::change::{Change, Edit, position};
use crate::error::Halt;
use crate::layout::{Node, State};
use crate::parent::{AtFlag, Locate, Parent};
use crate::walk::{Link, Walk};
use crate::{Error, Result, Tree, points};

/// A leaf whose parent is lost this many times is left for the next vacuum.
const MAX_LOSSES: u32 = 4;

/// The deletion of one leaf that was seen empty.
struct Deletion {
    leaf: Link,
    locate: Option<Box<Locate>>,
    losses: u32,
}

impl Tree {
    /// Deletes the empty leaves, but for the last child of each parent.
    pub fn vacuum(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.pool.check_writable()?;
            self.drain.note_size(self.count_pages());
            loop {
                match self.vacuum_once().await {
                    Err(Error::Expired) => {}
                    outcome => return outcome,
                }
            }
        })
    }

    async fn vacuum_once(&self) -> Result<()> {
        let (hold, mut walk) = (self.hold(), Walk::in_passing(self));
        while walk.next().is_some() {
            let visit = |step: &Step<'_>| {
                hold.check()?;
                walk.visit(self, step, |walk, link, node| {
                    if !node.is_leaf() {
                        walk.push_children(node);
                    }
                    Ok((is_deletable(node) && link.level.is_some()).then_some(link))
                })
            };
            self.pool.note_tended();
            let Some(leaf) = self.run(visit).await?.flatten() else { continue };
            self.pool.disk().reach(points::EMPTY_LEAF);
            let mut deletion = Deletion { leaf, locate: None, losses: 0 };
            let delete = |step: &Step<'_>| {
                hold.check()?;
                deletion.advance(self, step)
            };
            self.run(delete).await?;
        }
        Ok(())
    }
}

/// A flagged leaf is the only way to its sibling. That sibling is spared too, for having no downlink.
fn is_deletable(node: Node<'_>) -> bool {
    node.count() == 0 && node.is(State::Whole)
}

impl Deletion {
    /// Deletes the leaf, unless that turns out to be impossible.
    fn advance(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        while self.losses < MAX_LOSSES {
            if let Some(locate) = &mut self.locate
                && !locate.run(tree, step, &mut self.leaf)?
            {
                break;
            }
            self.locate = None;
            let (page, leaf) = (self.leaf.page, step.exclusive(self.leaf.page)?);
            if !is_deletable(tree.node(self.leaf, &leaf)?) {
                break;
            }
            let Parent::Found(parent) =
                tree.latch_parent(step, &mut self.leaf, &[page], AtFlag::GoOn)?
            else {
                drop(leaf);
                self.losses += 1;
                self.locate = Some(Locate::new(tree, step));
                continue;
            };
            let node = Node::new(&parent);
            if node.count() == 1 {
                break;
            }
            let removed = [position(node.downlink(page).expect("the parent was found by it").0)];
            let (edit, mut action) = (Edit::of(node, &removed, &[]), step.action());
            action.change(parent, |_, out| Change::Edit(edit).encode(out));
            tree.delete_page(&mut action, leaf)?;
            action.commit()?;
            tree.drain.retire(page);
            step.reach(points::LEAF_DELETED);
            break;
        }
        Ok(())
    }
}

impl Tree {
    /// Adds to `action`, which removes its downlink, that `page` is deleted. Once that has committed,
    /// the page goes to the drain.
    pub(crate) fn delete_page<'s>(
        &self,
        action: &mut Action<'s>,
        page: Exclusive<'s>,
    ) -> Result<()> {
        let extent = page.page().into();
        if !self.pool.is_linked(extent, self.owner()) {
            return Err(self.corrupt(page.page(), "it has a downlink, and the page map says not"));
        }
        action.change(page, |_, out| Change::Delete.encode(out));
        action.detach(extent);
        Ok(())
    }
}
