//! Keeping writes out of a range while it is being deleted.
//!
//! The engine says only that one more entry has gone. That tells which one as long as nobody else
//! changes the range. Reads go on inside it, and everything goes on beside it.

use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, Weak};

use futures_channel::oneshot::{self, Receiver, Sender};
use futures_util::FutureExt;
use futures_util::future::Shared;

use super::model::{Cell, Tree};

/// Cells of one tree, without that of its existence.
#[derive(Clone, Debug)]
pub(super) struct Span {
    pub(super) tree: Tree,
    pub(super) cells: (Bound<Cell>, Bound<Cell>),
}

impl Span {
    pub(super) fn contains(&self, cell: &Cell) -> bool {
        cell.tree == self.tree && cell.key.is_some() && self.cells.contains(cell)
    }

    pub(super) fn start(&self) -> Bound<Cell> {
        match self.cells.0.clone() {
            Bound::Unbounded => Bound::Excluded(self.tree.existence()),
            start => start,
        }
    }
}

#[derive(Debug)]
pub(super) enum Subject {
    Write(Vec<Cell>),
    Deletion(Span),
}

impl Subject {
    fn clashes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Write(_), Self::Write(_)) => false,
            (Self::Deletion(one), Self::Deletion(other)) => one.tree == other.tree,
            (Self::Write(cells), Self::Deletion(span))
            | (Self::Deletion(span), Self::Write(cells)) => {
                cells.iter().any(|cell| span.contains(cell))
            }
        }
    }
}

/// Lasts until it is dropped.
#[derive(Debug)]
pub(super) struct Claim {
    subject: Subject,
    ended: Shared<Receiver<()>>,
    _ends: Sender<()>,
}

#[derive(Debug, Default)]
pub(super) struct Claims(Vec<Weak<Claim>>);

impl Claims {
    /// Joins the queue at once. The future waits for the earlier claims that clash.
    pub(super) fn claim(&mut self, subject: Subject) -> impl Future<Output = Arc<Claim>> + use<> {
        self.0.retain(|claim| claim.strong_count() > 0);
        let others = self.0.iter().filter_map(Weak::upgrade);
        let clashing = others.filter(|other| other.subject.clashes(&subject));
        let earlier: Vec<_> = clashing.map(|other| other.ended.clone()).collect();
        let (sender, receiver) = oneshot::channel();
        let claim = Arc::new(Claim { subject, ended: receiver.shared(), _ends: sender });
        self.0.push(Arc::downgrade(&claim));
        async move {
            for ended in earlier {
                let _ = ended.await;
            }
            claim
        }
    }
}
