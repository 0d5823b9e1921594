//! Proving a tree valid, while its writers wait.
//!
//! The walk follows downlinks, and right-links only from flagged pages. So it reaches exactly the
//! pages that a new search can, and the buffer manager reports any others that the tree owns.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rightlink_aio as aio;
use rightlink_bufmgr::{Check, PageId};

use crate::keys::covers;
use crate::layout::{MAX_PIECES, Node, State};
use crate::walk::Link;
use crate::{Class, Encode, Error, Result, Tree};

/// An encoded bound on the way down, and the page that it is on.
pub(crate) type Ancestor = (PageId, Vec<u8>);

struct Pending {
    link: Link,
    /// The page that links to it.
    from: PageId,
    /// How many of the ancestors it shares with that page.
    shared: usize,
    /// Its downlink's bound. A piece of an unfinished split shares the first piece's.
    bound: Option<Vec<u8>>,
}

impl Tree {
    /// Checks that every page is reached once, on its own level, and that every key is covered by
    /// all the bounds above it. Keys are only looked at if the class is [known](Self::learn).
    pub async fn check(&self, check: &mut Check<'_>) -> aio::Result<()> {
        let root = Pending { link: Link::root(self), from: self.root, shared: 0, bound: None };
        let (mut pending, mut ancestors, mut image) = (vec![root], Vec::new(), Vec::new());
        check.findings.trees_without_code += u64::from(self.code.get().is_none());
        while let Some(Pending { link, from, shared, bound }) = pending.pop() {
            check.read_ahead(pending.iter().rev().map(|next| next.link.page));
            if !check.claim(link.page, from)
                || check.look(link.page, |page| page.clone_into(&mut image)).await?.is_none()
            {
                continue;
            }
            let node = match self.node(link, &image) {
                Ok(node) => node,
                Err(error) => {
                    report(check, link.page, error);
                    check.skip_links();
                    continue;
                }
            };
            ancestors.truncate(shared);
            ancestors.extend(bound.map(|bound| (from, bound)));
            self.check_node(check, link, node, &ancestors);

            let (from, shared) = (link.page, ancestors.len());
            if let Some(page) = node.right().filter(|_| node.is(State::FollowRight)) {
                let link = Link { page, hops: link.hops + 1, ..link };
                pending.push(Pending { link, from, shared, bound: None });
            }
            for entry in node.entries().filter(|_| !node.is_leaf()) {
                let (link, bound) = (Link::down(node, entry.child()), Some(entry.key.to_vec()));
                pending.push(Pending { link, from, shared, bound });
            }
        }
        Ok(())
    }

    fn check_node(&self, check: &mut Check<'_>, link: Link, node: Node<'_>, above: &[Ancestor]) {
        if node.is(State::Deleted) {
            check.report(link.page, "it is deleted, and the tree links to it");
        }
        if link.parent_lsn < node.nsn() {
            check.report(link.page, "its NSN is later than the last change to its parent");
        }
        if link.hops as usize == MAX_PIECES {
            check.report(link.page, "it is a piece of a split that has too many");
        }
        if node.is(State::FollowRight) && link.hops == 0 {
            check.findings.incomplete_splits += 1;
        }
        if node.is_leaf() {
            check.findings.entries += node.count() as u64;
        }
        let Some(code) = self.code.get() else { return };
        // This is the engine's own thread, which has no caller to unwind to.
        match catch_unwind(AssertUnwindSafe(|| (code.check_keys)(self, node, above))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => report(check, link.page, error),
            Err(_) => check.report(link.page, "the operator class panics on its keys"),
        }
    }

    /// Checks that the keys of `node` decode, and if it is a leaf that `ancestors` cover them.
    pub(crate) fn check_keys<K: Class>(
        &self,
        node: Node<'_>,
        ancestors: &[Ancestor],
    ) -> Result<()> {
        self.entries::<K>(node)?;
        let bounds = self.bounds::<K>(node.page(), node.level(), node.entries())?;
        for (page, bytes) in ancestors.iter().filter(|_| node.is_leaf()) {
            // One that does not decode has been reported on its own page.
            let Some(outer) = K::Bound::decode(bytes) else { continue };
            if let Some(at) = bounds.iter().position(|bound| !covers::<K>(&outer, bound)) {
                let problem = format!("the bound on page {page} does not cover its entry {at}");
                return Err(self.corrupt(node.page(), problem));
            }
        }
        Ok(())
    }
}

fn report(check: &mut Check<'_>, page: PageId, error: Error) {
    match error {
        Error::Engine(aio::Error::Corrupt(damage)) => check.report(page, &damage.problem),
        other => unreachable!("looking at a page finds only damage, not {other:?}"),
    }
}

#[cfg(test)]
mod tests;
