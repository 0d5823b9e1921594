//! Removing one entry: a search for it, with the leaves latched exclusively.
//!
//! Bounds are left as they are. One that is too wide costs time, and never a result.

use rightlink_bufmgr::{Admit, Lsn, Seen, Step};

use crate::change::{Change, Edit, position};
use crate::error::Halt;
use crate::keys::covers;
use crate::layout::{Level, Node, State};
use crate::walk::{Link, Walk, note_visit};
use crate::{Class, Error, Result, Tree, points};

struct Removal<'a, K: Class> {
    tree: &'a Tree,
    key: &'a K,
    /// The only bytes that will do, if an equal key will not.
    spelling: Option<&'a [u8]>,
    admit: Admit<'a>,
    row: u64,
    bound: K::Bound,
    walk: Walk,
    /// The end of the log when the walk last left the root.
    began: Lsn,
}

enum Visit {
    Removed(Lsn),
    NotAdmitted,
    NotHere,
}

impl Tree {
    /// Removes one entry with this key and row, and says whether there was one. `None` if there was,
    /// and its removal was not admitted.
    pub async fn remove<K: Class>(
        &self,
        key: &K,
        row: u64,
        admit: Admit<'_>,
    ) -> Result<Option<Seen<bool>>> {
        self.remove_spelt(key, None, row, admit).await
    }

    pub(crate) async fn remove_spelt<K: Class>(
        &self,
        key: &K,
        spelling: Option<&[u8]>,
        row: u64,
        admit: Admit<'_>,
    ) -> Result<Option<Seen<bool>>> {
        key.validate().map_err(Error::Invalid)?;
        let (bound, walk, began) = (key.bound(), Walk::new(self), self.pool.log_end());
        let mut removal = Removal { tree: self, key, spelling, admit, row, bound, walk, began };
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
    fn advance(&mut self, step: &Step<'_>) -> Result<Option<Seen<bool>>, Halt> {
        while let Some(link) = self.walk.next() {
            if link.level != Some(Level::LEAF) && self.visit_inner(step, link)? {
                continue;
            }
            match self.visit_leaf(step, link)? {
                Visit::Removed(lsn) => return Ok(Some(Seen { value: true, lsn })),
                Visit::NotAdmitted => return Ok(None),
                Visit::NotHere => {}
            }
        }
        Ok(Some(Seen { value: false, lsn: self.walk.lsn() }))
    }

    /// False if the page is the root, and that is a leaf.
    fn visit_inner(&mut self, step: &Step<'_>, link: Link) -> Result<bool, Halt> {
        let (tree, page) = (self.tree, self.walk.latch(step, link)?);
        let node = tree.node(link, &page)?;
        if node.is_leaf() {
            return Ok(false);
        }
        let moves_right = self.walk.pass(tree, node)?;
        self.walk.push_wanted::<K>(tree, node, |bound| covers::<K>(bound, &self.bound))?;
        drop(page);
        note_visit(step, moves_right);
        Ok(true)
    }

    fn visit_leaf(&mut self, step: &Step<'_>, link: Link) -> Result<Visit, Halt> {
        let tree = self.tree;
        let page = step.exclusive(link.page).inspect_err(|_| self.walk.read_ahead(step))?;
        let node = tree.node(link, &page)?;
        if !node.is_leaf() {
            return Ok(Visit::NotHere);
        }
        let Some(index) = self.find(node)? else {
            let moves_right = self.walk.pass(tree, node)?;
            drop(page);
            note_visit(step, moves_right);
            return Ok(Visit::NotHere);
        };
        if node.is(State::Deleted) {
            tree.check_deleted_since(node, self.began)?;
            drop(page);
            self.began = tree.pool.log_end();
            self.walk.restart(tree);
            step.reach(points::RESTARTED);
            return Ok(Visit::NotHere);
        }
        if !(self.admit)() {
            return Ok(Visit::NotAdmitted);
        }
        let removed = [position(index)];
        let (edit, mut action) = (Edit::of(node, &removed, &[]), step.action());
        action.change(page, |_, out| Change::Edit(edit).encode(out));
        let lsn = action.commit()?;
        step.reach(points::COMMITTED);
        Ok(Visit::Removed(lsn))
    }

    fn find(&self, leaf: Node<'_>) -> Result<Option<usize>> {
        for (index, entry) in self.tree.keys::<K>(leaf)?.enumerate() {
            if entry.row() == self.row
                && self.spelling.is_none_or(|bytes| bytes == entry.key)
                && self.tree.decode::<K>(leaf, entry)? == *self.key
            {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }
}
