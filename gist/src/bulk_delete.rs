//! Removing all the entries that a caller condemns, in one traversal.
//!
//! The caller's code runs with no latch held, on a copy of a leaf. Its verdicts are applied only if
//! nothing has left the leaf meanwhile, so they never strike an entry that was put back.

use rightlink_bufmgr::{Admit, Lsn, Seen, Step};
use zerocopy::little_endian::{U16, U32};

use crate::change::{Change, Edit, position};
use crate::drain::Hold;
use crate::error::Halt;
use crate::layout::State;
use crate::walk::{Link, Walk, note_visit};
use crate::{Class, Error, Result, Tree, points};

/// A bulk delete in progress.
#[derive(Debug)]
pub struct Sweep<'a> {
    tree: &'a Tree,
    walk: Walk,
    hold: Hold,
    /// The end of the log when the walk last left the root.
    began: Lsn,
    removed: Seen<u64>,
}

/// A leaf as it was read. It is still its turn in the walk.
struct Copied<K> {
    link: Link,
    shuffles: U32,
    lsn: Lsn,
    entries: Vec<(K, u64)>,
}

impl Tree {
    /// Begins a bulk delete.
    pub fn sweep(&self) -> Sweep<'_> {
        let (hold, began) = (self.hold(), self.pool.log_end());
        let removed = Seen { value: 0, lsn: Lsn::ZERO };
        Sweep { tree: self, walk: Walk::in_passing(self), hold, began, removed }
    }
}

impl Sweep<'_> {
    /// Removes from the next leaf the entries for which `condemn` is true. If that is not admitted,
    /// it gives them to the caller instead. `None` if there are no more leaves.
    pub async fn next<K: Class>(
        &mut self,
        condemn: &mut impl FnMut(&K, u64) -> bool,
        admit: Admit<'_>,
    ) -> Result<Option<Vec<(K, u64)>>> {
        loop {
            match self.sweep_leaf(condemn, admit).await {
                Err(Error::Expired) => self.restart(),
                outcome => return outcome,
            }
        }
    }

    /// How many entries it has removed.
    pub fn removed(&self) -> Seen<u64> {
        Seen { lsn: self.removed.lsn.max(self.walk.lsn()), ..self.removed }
    }

    fn restart(&mut self) {
        (self.hold, self.began) = (self.tree.hold(), self.tree.pool.log_end());
        self.walk.restart(self.tree);
    }

    async fn sweep_leaf<K: Class>(
        &mut self,
        condemn: &mut impl FnMut(&K, u64) -> bool,
        admit: Admit<'_>,
    ) -> Result<Option<Vec<(K, u64)>>> {
        let tree = self.tree;
        let Some(leaf) = tree.run(|step| self.copy_leaf::<K>(step)).await? else {
            return Ok(None);
        };
        // The user is shown nothing that a crash could take back.
        tree.pool.flush(leaf.lsn).await?;
        let verdicts = leaf.entries.iter().map(|(key, row)| condemn(key, *row));
        let condemned: Vec<_> =
            verdicts.enumerate().filter(|(_, dies)| *dies).map(|(at, _)| position(at)).collect();
        let was_refused = tree.run(|step| self.carry_out(step, &leaf, &condemned, admit)).await?;
        let is_left = |at: usize| was_refused && condemned.contains(&position(at));
        let entries = leaf.entries.into_iter().enumerate();
        Ok(Some(entries.filter(|(at, _)| is_left(*at)).map(|(_, entry)| entry).collect()))
    }

    fn copy_leaf<K: Class>(&mut self, step: &Step<'_>) -> Result<Option<Copied<K>>, Halt> {
        let tree = self.tree;
        self.hold.check()?;
        while let Some(link) = self.walk.next() {
            let page = self.walk.latch(step, link)?;
            let node = tree.node(link, &page)?;
            if node.is_leaf() {
                let decode = |entry| Ok((tree.decode(node, entry)?, entry.row()));
                let entries = tree.keys::<K>(node)?.map(decode).collect::<Result<_>>()?;
                let (shuffles, lsn) = (node.fields().shuffles, node.lsn());
                return Ok(Some(Copied { link, shuffles, lsn, entries }));
            }
            let moves_right = self.walk.pass(tree, node)?;
            self.walk.push_children(node);
            drop(page);
            note_visit(step, moves_right);
        }
        Ok(None)
    }

    /// Says whether the leaf was passed with the condemned entries still on it.
    fn carry_out<K>(
        &mut self,
        step: &Step<'_>,
        leaf: &Copied<K>,
        condemned: &[U16],
        admit: Admit<'_>,
    ) -> Result<bool, Halt> {
        let tree = self.tree;
        self.hold.check()?;
        let page = step.exclusive(leaf.link.page)?;
        let node = tree.node(leaf.link, &page)?;
        if node.fields().shuffles != leaf.shuffles {
            drop(page);
            step.reach(points::VERDICT_STALE);
            return Ok(false);
        }
        if condemned.is_empty() || !admit() {
            let moves_right = self.walk.pass(tree, node)?;
            drop(page);
            note_visit(step, moves_right);
            return Ok(!condemned.is_empty());
        }
        if node.is(State::Deleted) {
            tree.check_deleted_since(node, self.began)?;
            drop(page);
            self.restart();
            step.reach(points::RESTARTED);
            return Ok(false);
        }
        // The leaf keeps its turn unless the action commits.
        let sibling = leaf.link.onward(tree, node)?;
        let (edit, mut action) = (Edit::of(node, condemned, &[]), step.action());
        action.change(page, |_, out| Change::Edit(edit).encode(out));
        let lsn = action.commit()?;
        step.reach(points::COMMITTED);
        self.removed = Seen { value: self.removed.value + condemned.len() as u64, lsn };
        self.walk.replace(sibling);
        note_visit(step, sibling.is_some());
        Ok(false)
    }
}
