//! Scanning a view of a B-tree: the tree's own scan, merged with the amendments an entry at a time.

use std::ops::Bound;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rightlink_bufmgr::Lsn;
use rightlink_nbtree::{Direction, Entry, Liveness, Scan, Tree};

use super::access::Stored;
use super::view::Amendment;
use super::{OwnedAddress, OwnedSpan, OwnedView, Span};
use crate::Result;

/// How much of its span a scan has shown.
#[derive(Debug, Default)]
pub(crate) struct Passed {
    /// By [`Direction`], the last entry given out.
    pub(crate) last: [Option<OwnedAddress>; 2],
    pub(crate) all: bool,
}

type Item = (OwnedAddress, Vec<u8>);

#[derive(Debug)]
pub(crate) struct AmendedScan {
    view: OwnedView,
    /// `None` once the tree's own entries count for nothing.
    scan: Option<Scan>,
    /// By [`Direction`], the tree's next entry. Amendments up to it are looked for after it was read.
    heads: [Option<Item>; 2],
    /// What neither end has passed.
    rest: OwnedSpan,
    /// The answer to the next [`take`](Self::take) from that end, or to the last one.
    next: Option<Item>,
    ready: Option<Direction>,
    lsn: Lsn,
    liveness: Option<Liveness>,
    passed: Option<Arc<Mutex<Passed>>>,
    enrolment: Option<Arc<()>>,
}

impl AmendedScan {
    /// It keeps `passed` up to date.
    pub(crate) fn new(
        view: OwnedView,
        tree: &Tree,
        bounds: [Bound<&[u8]>; 2],
        liveness: Option<Liveness>,
        passed: Option<Arc<Mutex<Passed>>>,
    ) -> Self {
        let scan = Scan::new(tree, bounds[0], bounds[1], None);
        Self {
            scan: Some(if view.moment.at.is_some() { scan.without_bookmarks() } else { scan }),
            heads: [None, None],
            rest: Span::of_keys(bounds).to_owned(&view.space.order()),
            next: None,
            ready: None,
            lsn: Lsn::ZERO,
            view,
            liveness,
            passed,
            enrolment: None,
        }
    }

    /// Keeps `enrolment` until it has nothing more to hand out.
    pub(crate) fn enrolled(self, enrolment: Arc<()>) -> Self {
        Self { enrolment: Some(enrolment), ..self }
    }

    pub(crate) fn is_ready(&self, direction: Direction) -> bool {
        self.ready == Some(direction)
    }

    /// The LSN of the newest change that anything fetched may depend on.
    pub(crate) fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Finds the next entry from one end. If this fails or is dropped, none is lost.
    pub(crate) fn fetch<'a>(
        &'a mut self,
        tree: &'a Tree,
        direction: Direction,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            while !self.is_ready(direction) {
                self.read_head(tree, direction).await?;
                let (rest, head) = (self.rest.get(), &self.heads[direction as usize]);
                let span = rest.up_to(head.as_ref().map(|(head, _)| head), direction);
                let (amendment, is_loaded) =
                    self.view.get().first_amendment(span, direction).await?;
                if is_loaded && self.scan.take().is_some() {
                    self.heads = [None, None];
                    continue;
                }
                let (address, content) = match (amendment, head) {
                    (None, None) => {
                        (self.next, self.ready) = (None, Some(direction));
                        break;
                    }
                    (None, Some((address, content))) => (address.clone(), Some(content.clone())),
                    (
                        Some(Amendment { stored: Stored { address, content, lsn }, is_write }),
                        head,
                    ) => {
                        self.lsn = self.lsn.max(lsn);
                        let spelling =
                            head.as_ref().filter(|(head, _)| is_write && *head == address);
                        (spelling.map_or(address, |(head, _)| head.clone()), content)
                    }
                };
                match content.filter(|content| self.is_live(&address, content)) {
                    Some(content) => {
                        (self.next, self.ready) = (Some((address, content)), Some(direction))
                    }
                    None => self.pass(address, direction),
                }
            }
            Ok(())
        })
    }

    /// The next entry from the end that is [ready](Self::is_ready), or `None` when the ends have met.
    pub(crate) fn take(&mut self, direction: Direction) -> Option<Entry<'_>> {
        debug_assert!(self.is_ready(direction));
        let address = self.next.as_ref().map(|(address, _)| address.clone());
        if let Some(passed) = &self.passed {
            let mut passed = passed.lock();
            passed.all |= address.is_none();
            passed.last[direction as usize].clone_from(&address);
        }
        self.enrolment.take_if(|_| address.is_none());
        self.pass(address?, direction);
        self.next.as_ref().map(|(address, content)| self.view.space.entry(address.get(), content))
    }

    async fn read_head(&mut self, tree: &Tree, direction: Direction) -> Result<()> {
        if let (Some(scan), None) = (&mut self.scan, &self.heads[direction as usize]) {
            let entry = scan.next(tree, direction).await;
            let entry = entry.map_err(|error| self.view.get().explain(error))?;
            let head = entry.map(|entry| self.view.space.dissect(entry));
            // The tree's last entry may be waiting at the other end.
            self.heads[direction as usize] =
                head.or_else(|| self.heads[1 - direction as usize].take());
            self.lsn = self.lsn.max(scan.lsn());
        }
        Ok(())
    }

    fn is_live(&self, address: &OwnedAddress, content: &[u8]) -> bool {
        let Entry { key, row, .. } = self.view.space.entry(address.get(), content);
        self.liveness.as_ref().is_none_or(|Liveness(is_live)| is_live(key, row))
    }

    fn pass(&mut self, address: OwnedAddress, direction: Direction) {
        for head in &mut self.heads {
            head.take_if(|(head, _)| *head == address);
        }
        self.rest.0[direction as usize] = Bound::Excluded(address);
        self.ready = None;
    }
}
