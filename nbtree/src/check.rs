//! Checking what no single page can show: that a tree's pages agree with one another.
//!
//! The walk is depth first, and holds a copy of one page for each level. A downlink leads to a run
//! of siblings: usually one page, and more while splits are incomplete. The run must cover exactly
//! the keys between the downlink's separator and the next.

use std::cmp::Ordering;

use futures_util::future::BoxFuture;
use rightlink_aio::Result;
use rightlink_bufmgr::{Check, PageHeader, PageId};
use zerocopy::FromBytes;

use crate::Tree;
use crate::key::Key;
use crate::layout::{Blob, Level, Limits, MAX_LEVELS, Meta, kind};
use crate::node::Node;

/// What a parent says about the run under one of its downlinks.
#[derive(Clone, Copy)]
struct Downlink<'a> {
    parent: PageId,
    child: PageId,
    level: Level,
    /// `None` for minus infinity.
    low: Option<Key<'a>>,
    /// `None` for plus infinity.
    high: Option<Key<'a>>,
    /// The child of the parent's next downlink.
    next: Option<PageId>,
}

/// How far the walk has come on one level.
#[derive(Clone, Copy)]
enum Behind {
    Nothing,
    /// The last page, and its right-link.
    Page(PageId, Option<PageId>),
    /// Damage has made the walk leave pages out.
    Gap,
}

struct Walk<'c, 'p> {
    check: &'c mut Check<'p>,
    limits: Limits,
    behind: [Behind; MAX_LEVELS],
}

impl Tree {
    /// Claims the tree's pages in `check`, and reports there all that is wrong with them.
    pub async fn check(&self, check: &mut Check<'_>) -> Result<()> {
        let page = self.owner.0;
        if !check.claim(page, page) {
            return Ok(());
        }
        let read = |bytes: &[u8]| Meta::read_from_prefix(bytes).expect("a page holds them").0;
        let Some(meta) = check.look(page, read).await? else { return Ok(()) };
        let Some(root) = PageId::new(meta.root.get()).filter(|_| meta.page.kind == kind::META)
        else {
            check.report(page, "it is not a meta page");
            check.skip_links();
            return Ok(());
        };
        let level = Level(meta.level);
        let top = Downlink { parent: page, child: root, level, low: None, high: None, next: None };
        Walk { check, limits: self.limits, behind: [Behind::Nothing; _] }.run(top).await
    }
}

impl Walk<'_, '_> {
    fn run<'a>(&'a mut self, link: Downlink<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (mut from, mut page) = (link.parent, link.child);
            let mut left: Option<Vec<u8>> = None;
            while let Some(bytes) = self.enter(page, from, link.level).await? {
                let node = Node::new(&bytes);
                let low = left.as_deref().map_or(link.low, |left| Node::new(left).high_key());
                self.check_siblings(page, node);
                self.check_order(page, node, low).await?;
                if link.level == Level::LEAF {
                    self.claim_overflow(page, node).await?;
                    self.check.findings.entries += node.count() as u64;
                } else {
                    self.descend(page, node, low).await?;
                }
                let Some(right) = self.next_in_run(page, node, link).await? else { break };
                (from, page, left) = (page, right, Some(bytes));
            }
            Ok(())
        })
    }

    /// Claims and copies `page`, if it is a node of `level`.
    async fn enter(&mut self, page: PageId, from: PageId, level: Level) -> Result<Option<Vec<u8>>> {
        if self.check.claim(page, from)
            && let Some(bytes) = self.check.look(page, <[u8]>::to_vec).await?
        {
            if PageHeader::of(&bytes).kind == kind::NODE && Node::new(&bytes).level() == level {
                return Ok(Some(bytes));
            }
            self.check
                .report(page, format!("page {from} takes it for a node of level {}", level.0));
            self.check.skip_links();
        }
        self.behind[..=level.0.into()].fill(Behind::Gap);
        Ok(None)
    }

    fn check_siblings(&mut self, page: PageId, node: Node<'_>) {
        let behind = &mut self.behind[usize::from(node.level().0)];
        match std::mem::replace(behind, Behind::Page(page, node.right())) {
            Behind::Nothing if node.left().is_some() => {
                self.check.report(page, "it is the first of its level, but has a left-link");
            }
            Behind::Page(left, its_right) => {
                if its_right != Some(page) {
                    self.check.report(left, format!("its right-link does not lead to page {page}"));
                }
                if node.left() != Some(left) {
                    self.check.report(page, format!("its left-link does not lead to page {left}"));
                }
            }
            Behind::Nothing | Behind::Gap => {}
        }
    }

    /// The keys, and then the high key, must ascend from `low`.
    async fn check_order(
        &mut self,
        page: PageId,
        node: Node<'_>,
        low: Option<Key<'_>>,
    ) -> Result<()> {
        let (first, count) = (node.shape().first_keyed(), node.count());
        let mut before = low;
        for index in first..=count {
            let key = if index < count { Some(node.item(index).key) } else { node.high_key() };
            if let Some((before, key)) = before.zip(key) {
                // Only a leaf's first entry may be the very key that the page starts at.
                let may_equal = index == 0 && count > 0;
                let order = self.order(before, key).await?;
                if order.is_some_and(|order| order.is_gt() || (order.is_eq() && !may_equal)) {
                    let problem = match index == first {
                        true => "it has a key that belongs further left",
                        false => "its long keys are out of order",
                    };
                    self.check.report(page, problem);
                    break;
                }
            }
            before = key;
        }
        Ok(())
    }

    async fn descend(&mut self, page: PageId, node: Node<'_>, low: Option<Key<'_>>) -> Result<()> {
        let (count, level) = (node.count(), node.level().below());
        for index in 0..count {
            if level == Level::LEAF {
                self.check.read_ahead((index..count).map(|index| node.child(index)));
            }
            let next = (index + 1 < count).then(|| node.item(index + 1));
            let link = Downlink {
                parent: page,
                child: node.child(index),
                level,
                low: if index == 0 { low } else { Some(node.item(index).key) },
                high: next.map_or(node.high_key(), |next| Some(next.key)),
                next: next.and_then(|next| next.payload.child()),
            };
            self.run(link).await?;
        }
        Ok(())
    }

    /// The right sibling, if it is under the same downlink.
    async fn next_in_run(
        &mut self,
        page: PageId,
        node: Node<'_>,
        link: Downlink<'_>,
    ) -> Result<Option<PageId>> {
        let flagged = node.shape().has_incomplete_split();
        let order = match (node.high_key(), link.high) {
            // A long separator's copies must refer to the very pages that the leaf owns.
            (Some(ours), Some(theirs)) => match self.order(ours, theirs).await? {
                Some(Ordering::Equal) if ours.tail != theirs.tail => Ordering::Greater,
                Some(order) => order,
                None => Ordering::Less,
            },
            (ours, theirs) => ours.is_none().cmp(&theirs.is_none()),
        };
        match (order, flagged) {
            (Ordering::Equal, false) => {}
            (Ordering::Less, true) => self.check.findings.incomplete_splits += 1,
            (Ordering::Equal, true) => {
                self.check
                    .report(page, "it is marked as half split, but its parent knows the rest");
            }
            _ => {
                let problem =
                    format!("its high key disagrees with its parent, page {}", link.parent);
                self.check.report(page, problem);
            }
        }
        Ok(node.right().filter(|right| order.is_lt() && (flagged || Some(*right) != link.next)))
    }

    /// A leaf owns the overflow pages of its entries and of its high key.
    async fn claim_overflow(&mut self, leaf: PageId, node: Node<'_>) -> Result<()> {
        let blobs = node.items(0..node.count()).flat_map(|item| item.blobs());
        let blobs = blobs.chain(node.high_key().and_then(|key| key.tail));
        let extents: Vec<_> = blobs.map(|blob| blob.extent(self.limits)).collect();
        for (at, extent) in extents.iter().enumerate() {
            for index in 0..extent.count() {
                let page = extent.page(index).expect("the index is inside the extent");
                if !self.check.claim(page, leaf) {
                    break;
                }
                let rest = (index..).map_while(|index| extent.page(index));
                self.check.read_ahead(rest.chain(extents[at + 1..].iter().flat_map(|e| e.pages())));
                let found = self.check.look(page, |bytes| PageHeader::of(bytes).kind).await?;
                if found.is_some_and(|found| found != kind::OVERFLOW) {
                    self.check.report(page, format!("page {leaf} takes it for an overflow page"));
                }
            }
        }
        Ok(())
    }

    /// `None` if it depends on a tail that cannot be read.
    async fn order(&mut self, a: Key<'_>, b: Key<'_>) -> Result<Option<Ordering>> {
        match (a.order(b), a.tail.zip(b.tail)) {
            (None, Some((a, b))) if a == b => Ok(Some(Ordering::Equal)),
            (None, Some((a, b))) => {
                Ok(self.tail(a).await?.zip(self.tail(b).await?).map(|(a, b)| a.cmp(&b)))
            }
            (order, _) => Ok(order),
        }
    }

    /// Whoever owns the pages reports it if they are not overflow pages.
    async fn tail(&mut self, blob: Blob) -> Result<Option<Vec<u8>>> {
        let (extent, mut tail) = (blob.extent(self.limits), Vec::new());
        for index in 0..extent.count() {
            let page = extent.page(index).expect("the index is inside the extent");
            let append = |bytes: &[u8]| {
                tail.extend_from_slice(&bytes[size_of::<PageHeader>()..]);
                PageHeader::of(bytes).kind
            };
            if self.check.look(page, append).await? != Some(kind::OVERFLOW) {
                return Ok(None);
            }
        }
        tail.truncate(blob.len());
        Ok(Some(tail))
    }
}

#[cfg(test)]
mod tests;
