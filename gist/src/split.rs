//! Editing a page, and splitting it in the same record if the result does not fit.
//!
//! The page keeps its number and becomes the first piece. Every piece keeps the old NSN, and all but
//! the last are flagged, so from that moment searches reach them all by right-links. The root instead
//! moves all of its entries to new pages, and links to them at once.

use rightlink_bufmgr::{Action, Exclusive, Fresh, Lsn, Step};

use crate::change::{Change, Edit, Image};
use crate::divide::divide;
use crate::error::Halt;
use crate::keys::{push_downlink, union_of};
use crate::layout::{Entries, Level, Node, State, Width};
use crate::{Class, Result, Tree, points};

/// What became of an edit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placed {
    pub(crate) lsn: Lsn,
    pub(crate) split: Option<Split>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Split {
    /// `None` for the root.
    level: Option<Level>,
    pieces: usize,
    repaired: bool,
}

impl Placed {
    /// Whether the page is now flagged.
    #[inline]
    pub(crate) fn needs_posting(self) -> bool {
        self.split.is_some_and(|split| split.level.is_some())
    }

    #[inline]
    pub(crate) fn announce(self, step: &Step<'_>) {
        let Some(split) = self.split else { return };
        if split.repaired {
            step.reach(points::SPLIT_REPAIRED);
        }
        if split.pieces > 2 {
            step.reach(points::MULTI_WAY_SPLIT);
        }
        step.reach(match split.level {
            None => points::ROOT_SPLIT,
            Some(Level::LEAF) => points::LEAF_SPLIT,
            Some(_) => points::INNER_SPLIT,
        });
    }
}

struct Piece<B> {
    image: Image,
    bound: B,
}

impl Tree {
    /// Applies `edit` to a whole page that has a downlink or is the root. If the edit posts a
    /// downlink, `posted` is the flagged page to the left of its child. Releases both.
    #[inline]
    pub(crate) fn place<'s, K: Class>(
        &self,
        step: &'s Step<'_>,
        page: Exclusive<'s>,
        edit: Edit<'_>,
        posted: Option<Exclusive<'s>>,
    ) -> Result<Placed, Halt> {
        let mut action = step.action();
        if let Some(child) = posted {
            action.change(child, |_, out| Change::Posted.encode(out));
        }
        let mut split = None;
        if edit.fits(Node::new(&page)) {
            action.change(page, |_, out| Change::Edit(edit).encode(out));
        } else {
            split = Some(self.split::<K>(step, &mut action, page, edit)?);
        }
        Ok(Placed { lsn: action.commit()?, split })
    }

    /// The class has had its last say before any page is created.
    #[cold]
    fn split<'s, K: Class>(
        &self,
        step: &'s Step<'_>,
        action: &mut Action<'s>,
        page: Exclusive<'s>,
        edit: Edit<'_>,
    ) -> Result<Split, Halt> {
        let node = Node::new(&page);
        assert!(node.is(State::Whole));
        let is_root = page.page() == self.root;
        let (pieces, repaired) = self.pieces::<K>(node, edit)?;
        let split =
            Split { level: (!is_root).then(|| node.level()), pieces: pieces.len(), repaired };
        let fresh = step.allocate_several(pieces.len() - usize::from(!is_root))?;
        let (mut own, others) = match is_root {
            true => self.new_root::<K>(node, pieces, &fresh)?,
            false => chain(node, pieces, &fresh),
        };
        own.succeed(node);
        action.change(page, |_, out| Change::Format(&own).encode(out));
        for (fresh, image) in fresh.into_iter().zip(&others) {
            action.create(fresh, self.owner(), |out| Change::Format(image).encode(out));
        }
        Ok(split)
    }

    fn pieces<K: Class>(
        &self,
        node: Node<'_>,
        edit: Edit<'_>,
    ) -> Result<(Vec<Piece<K::Bound>>, bool)> {
        let added = Entries::new(edit.added, edit.width, node.level());
        let entries: Vec<_> = edit.kept(node).chain(added).collect();
        let bounds = self.bounds::<K>(node.page(), node.level(), entries.iter().copied())?;
        let sizes: Vec<_> = entries.iter().map(|entry| entry.bytes.len()).collect();
        let division = divide::<K>(&bounds, &sizes, node.capacity());
        let piece = |members: &Vec<usize>| {
            let mut image = Image::new(node.level(), edit.width);
            members.iter().for_each(|index| image.push(entries[*index].bytes));
            let bound = union_of::<K>(members.iter().map(|index| &bounds[*index]))?;
            let bound = bound.expect("no piece is empty");
            // A split whose downlinks could never be posted is refused now.
            push_downlink::<K>(&mut Vec::new(), &bound, node.page())?;
            Ok(Piece { image, bound })
        };
        Ok((division.pieces.iter().map(piece).collect::<Result<_>>()?, division.repaired))
    }

    fn new_root<K: Class>(
        &self,
        old: Node<'_>,
        pieces: Vec<Piece<K::Bound>>,
        fresh: &[Fresh<'_>],
    ) -> Result<(Image, Vec<Image>)> {
        if old.level() == Level::MAX {
            return Err(self.corrupt(self.root, "its level is impossible"));
        }
        let mut root = Image::new(old.level().above(), Width::of::<K::Bound>());
        for (piece, fresh) in pieces.iter().zip(fresh) {
            let mut downlink = Vec::new();
            push_downlink::<K>(&mut downlink, &piece.bound, fresh.page())?;
            root.push(&downlink);
        }
        Ok((root, pieces.into_iter().map(|piece| piece.image).collect()))
    }
}

/// Links the pieces from left to right, in the place of `old`. Gives the first, and the others.
fn chain<B>(old: Node<'_>, pieces: Vec<Piece<B>>, fresh: &[Fresh<'_>]) -> (Image, Vec<Image>) {
    let mut images: Vec<_> = pieces.into_iter().map(|piece| piece.image).collect();
    for (index, image) in images.iter_mut().enumerate() {
        image.fields.nsn = old.fields().nsn;
        match fresh.get(index) {
            Some(next) => image.lead_to(next.page()),
            None => image.fields.right = old.fields().right,
        }
    }
    (images.remove(0), images)
}
