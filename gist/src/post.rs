//! The second half of a split: giving each new piece its downlink.
//!
//! Pieces are posted from right to left, one in each record, and the first piece's downlink is
//! narrowed only in the last. Until then that downlink covers every piece, and the flags lead from it
//! to all that have none of their own.

use rightlink_bufmgr::{Exclusive, Lsn, PageId, Step};
use smallvec::{SmallVec, smallvec};

use crate::change::{Edit, position};
use crate::error::Halt;
use crate::keys::{push_downlink, push_redirected};
use crate::layout::{Level, MAX_PIECES, Node};
use crate::parent::{AtFlag, Locate, Parent};
use crate::split::Placed;
use crate::walk::Link;
use crate::{Class, Result, Tree, points};

/// A parent is lost again only if the root has split or been compacted in between. This many times in
/// a row means that the links are wrong.
const MAX_LOSSES: u32 = 1000;

/// Pages that were seen flagged, and have downlinks. The last is dealt with first.
#[derive(Debug, Default)]
pub(crate) struct Unfinished {
    splits: Vec<Link>,
    /// The look for the last one's parent.
    locate: Option<Box<Locate>>,
    losses: u32,
}

/// The pieces that one posting concerns, latched from left to right.
struct Pieces<'s> {
    first: Exclusive<'s>,
    /// The last that is flagged, unless that is the first.
    flagged: Option<Exclusive<'s>>,
    /// The one that gets its downlink.
    last: Exclusive<'s>,
    pages: SmallVec<[PageId; MAX_PIECES]>,
}

impl Unfinished {
    pub(crate) fn push(&mut self, link: Link) {
        self.splits.push(link);
    }

    /// Finishes them all. `path` helps to find their ancestors. No latch is held.
    #[inline]
    pub(crate) fn finish<K: Class>(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        path: &[Link],
    ) -> Result<(), Halt> {
        while !self.splits.is_empty() {
            self.post_one::<K>(tree, step, path)?;
        }
        Ok(())
    }

    #[cold]
    fn post_one<K: Class>(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        path: &[Link],
    ) -> Result<(), Halt> {
        let child = self.splits.last_mut().expect("there is one");
        if let Some(locate) = &mut self.locate {
            locate.run(tree, step, child)?;
            self.locate = None;
        }
        // Only the flag as it is now counts: anybody may have posted some or all of the pieces.
        let Some(pieces) = tree.latch_pieces(step, *child)? else {
            self.splits.pop();
            step.reach(points::ALREADY_POSTED);
            return Ok(());
        };
        let (level, expected) = (child.level.map(Level::above), child.parent);
        match tree.latch_parent(step, child, &pieces.pages, AtFlag::Stop)? {
            Parent::Found(parent) => {
                let (page, is_last) = (parent.page(), pieces.flagged.is_none());
                let placed = tree.post::<K>(step, pieces, parent)?;
                self.losses = 0;
                if is_last {
                    self.splits.pop();
                }
                if placed.needs_posting() {
                    self.splits.push(ancestor(tree, path, page, level));
                }
                if page != expected {
                    step.reach(points::PARENT_MOVED);
                }
                placed.announce(step);
                if !is_last {
                    step.reach(points::HALF_POSTED);
                }
            }
            Parent::Flagged(page) => {
                drop(pieces);
                self.splits.push(ancestor(tree, path, page, level));
                step.reach(points::INCOMPLETE_SPLIT);
            }
            Parent::Lost if self.losses == MAX_LOSSES => {
                return Err(tree.corrupt(child.page, "its downlink cannot be found").into());
            }
            Parent::Lost => {
                drop(pieces);
                self.losses += 1;
                self.locate = Some(Locate::new(tree, step));
            }
        }
        Ok(())
    }
}

/// A link to `page`, whose parent is taken to be where `path` crossed the level above.
fn ancestor(tree: &Tree, path: &[Link], page: PageId, level: Option<Level>) -> Link {
    let crossing = path.iter().find(|link| link.level == level);
    let (parent, parent_lsn) =
        crossing.map_or((tree.root, Lsn::MAX), |link| (link.parent, link.parent_lsn));
    Link { page, level, parent, parent_lsn, hops: 0 }
}

impl Tree {
    /// `None` if the page is not flagged.
    fn latch_pieces<'s>(&self, step: &'s Step<'_>, link: Link) -> Result<Option<Pieces<'s>>, Halt> {
        let unposted_sibling = |page: &Exclusive<'_>| {
            self.node(Link { page: page.page(), ..link }, page)
                .map(|node| node.split_since(Lsn::MAX))
        };
        let mut pages: SmallVec<[PageId; MAX_PIECES]> = smallvec![link.page];
        let mut latch = |page: PageId| -> Result<_, Halt> {
            if pages.len() == MAX_PIECES || pages.contains(&page) || page == self.root {
                return Err(self.corrupt(link.page, "its split has no last piece").into());
            }
            pages.push(page);
            Ok(step.exclusive(page)?)
        };
        let first = step.exclusive(link.page)?;
        let Some(second) = unposted_sibling(&first)? else { return Ok(None) };
        let (mut flagged, mut last) = (None, latch(second)?);
        while let Some(next) = unposted_sibling(&last)? {
            let next = latch(next)?;
            flagged = Some(std::mem::replace(&mut last, next));
        }
        Ok(Some(Pieces { first, flagged, last, pages }))
    }

    /// Posts the last piece, and releases everything.
    fn post<'s, K: Class>(
        &self,
        step: &'s Step<'_>,
        pieces: Pieces<'s>,
        parent: Exclusive<'s>,
    ) -> Result<Placed, Halt> {
        let Pieces { first, flagged, last, .. } = pieces;
        let node = Node::new(&parent);
        self.downlinks::<K>(node)?;
        let (index, old) = node.downlink(first.page()).expect("the parent was found by it");
        let mut added = Vec::new();
        let mut add = |piece: &Exclusive<'_>| -> Result<()> {
            match self.bound_of::<K>(Node::new(piece))? {
                Some(bound) => push_downlink::<K>(&mut added, &bound, piece.page())?,
                // It has been emptied since the split, and any bound will do.
                None => push_redirected(&mut added, old, piece.page()),
            }
            Ok(())
        };
        add(&last)?;
        let narrowed = [position(index)];
        let removed = if flagged.is_none() { add(&first).map(|()| &narrowed[..])? } else { &[] };
        let edit = Edit::of(node, removed, &added);
        match flagged {
            Some(flagged) => self.place::<K>(step, parent, edit, Some(flagged)),
            None => self.place::<K>(step, parent, edit, Some(first)),
        }
    }
}
