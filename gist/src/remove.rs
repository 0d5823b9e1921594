//! Removing one entry: a search for it, with the leaves latched exclusively.
//!
//! Bounds are left as they are. One that is too wide costs time, and never a result.

use rightlink_bufmgr::{Lsn, Seen, Step};

use crate::change::{Change, Edit, position};
use crate::error::Halt;
use crate::keys::covers;
use crate::layout::{Level, Node, State};
use crate::walk::{Link, Walk, note_visit};
use crate::{Class, Error, Result, Tree, points};

struct Removal<'a, K: Class> {
    tree: &'a Tree,
    key: &'a K,
    row: u64,
    bound: K::Bound,
    walk: Walk,
    /// The end of the log when the walk last left the root.
    began: Lsn,
}

impl Tree {
    /// Removes one entry with this key and row, and says whether there was one.
    pub async fn remove<K: Class>(&self, key: &K, row: u64) -> Result<Seen<bool>> {
        key.validate().map_err(Error::Invalid)?;
        let (bound, walk, began) = (key.bound(), Walk::new(self), self.pool.log_end());
        let mut removal = Removal { tree: self, key, row, bound, walk, began };
        self.run(|step| removal.advance(step)).await
    }

    /// Fails if a traversal that left the root when the log ended at `began` cannot have found a
    /// link to the deleted `node`. Otherwise, starting again will lead elsewhere.
    pub(crate) fn check_deleted_since(&self, node: Node<'_>, began: Lsn) -> Result<()> {
        match node.lsn() > began {
            true => Ok(()),
            false => Err(self.corrupt(node.page(), "it is deleted, and the tree links to it")),
        }
    }
}

impl<K: Class> Removal<'_, K> {
    fn advance(&mut self, step: &Step<'_>) -> Result<Seen<bool>, Halt> {
        while let Some(link) = self.walk.next() {
            if link.level != Some(Level::LEAF) && self.visit_inner(step, link)? {
                continue;
            }
            if let Some(lsn) = self.visit_leaf(step, link)? {
                return Ok(Seen { value: true, lsn });
            }
        }
        Ok(Seen { value: false, lsn: self.walk.lsn() })
    }

    /// False if the page is the root, and that is a leaf.
    fn visit_inner(&mut self, step: &Step<'_>, link: Link) -> Result<bool, Halt> {
        let (tree, page) = (self.tree, self.walk.latch(step, link)?);
        let node = tree.node(link, &page)?;
        if node.is_leaf() {
            return Ok(false);
        }
        let moves_right = self.walk.pass(tree, node)?;
        for entry in tree.downlinks::<K>(node)? {
            if covers::<K>(&tree.decode(node, entry)?, &self.bound) {
                self.walk.push(Link::down(node, entry.child()));
            }
        }
        drop(page);
        note_visit(step, moves_right);
        Ok(true)
    }

    /// Gives the LSN of the removal, if the entry was here.
    fn visit_leaf(&mut self, step: &Step<'_>, link: Link) -> Result<Option<Lsn>, Halt> {
        let tree = self.tree;
        let page = step.exclusive(link.page).inspect_err(|_| self.walk.read_ahead(step))?;
        let node = tree.node(link, &page)?;
        if !node.is_leaf() {
            return Ok(None);
        }
        let Some(index) = self.find(node)? else {
            let moves_right = self.walk.pass(tree, node)?;
            drop(page);
            note_visit(step, moves_right);
            return Ok(None);
        };
        if node.is(State::Deleted) {
            tree.check_deleted_since(node, self.began)?;
            drop(page);
            self.began = tree.pool.log_end();
            self.walk.restart(tree);
            step.reach(points::RESTARTED);
            return Ok(None);
        }
        let removed = [position(index)];
        let (edit, mut action) = (Edit::of(node, &removed, &[]), step.action());
        action.change(page, |_, out| Change::Edit(edit).encode(out));
        let lsn = action.commit()?;
        step.reach(points::COMMITTED);
        Ok(Some(lsn))
    }

    fn find(&self, leaf: Node<'_>) -> Result<Option<usize>> {
        for (index, entry) in self.tree.keys::<K>(leaf)?.enumerate() {
            if entry.row() == self.row && self.tree.decode::<K>(leaf, entry)? == *self.key {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }
}
