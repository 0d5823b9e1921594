//! One tree as one reader sees it.
//!
//! From the top, the layers are the reader's own writes, the commits that were published at its
//! moment, the images that have been spilled, those in memory, and the tree. Facts pass upwards from
//! the tree to memory to the spill, and are written above before they leave below. So the layers are
//! read in that order.

use std::collections::BTreeMap;
use std::sync::Arc;

use rightlink_bufmgr::{Lsn, Seen};
use rightlink_nbtree::Direction;

use super::access::Stored;
use super::{Address, Content, Moment, OwnedAddress, Part, Space, Span, Stamp, spill};
use crate::{Error, Result};

/// A transaction's writes to one tree.
pub(crate) type OwnWrites = BTreeMap<OwnedAddress, Content>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct View<'a> {
    pub(crate) space: &'a Arc<Space>,
    pub(crate) moment: &'a Moment,
    pub(crate) own: Option<&'a OwnWrites>,
}

#[derive(Debug)]
pub(crate) struct OwnedView {
    pub(crate) space: Arc<Space>,
    pub(crate) moment: Arc<Moment>,
    pub(crate) own: Option<Arc<OwnWrites>>,
}

impl OwnedView {
    pub(crate) fn get(&self) -> View<'_> {
        View { space: &self.space, moment: &self.moment, own: self.own.as_deref() }
    }
}

/// What the view has at an address, in place of what the tree has.
#[derive(Debug)]
pub(super) struct Amendment {
    pub(super) stored: Stored,
    /// It is a write, which leaves the bytes of an equal key as they are.
    pub(super) is_write: bool,
}

/// What the before-images say of a span.
#[derive(Debug, Default)]
pub(crate) struct Past {
    /// The first address there that has been written since the snapshot, as it was.
    pub(crate) first: Option<Stored>,
    /// The tree has been bulk loaded since. It then has nothing for the view but its images.
    pub(crate) is_loaded: bool,
}

impl<'a> View<'a> {
    pub(crate) fn check_alive(self) -> Result<()> {
        self.moment.history.pool.check_open()?;
        let dropped_at = self.space.dropped_at();
        let is_alive =
            dropped_at == Stamp::NEVER || self.moment.at.is_some_and(|at| at < dropped_at);
        if is_alive { Ok(()) } else { Err(Error::Dropped) }
    }

    /// For an error from the tree, after [`check_alive`](Self::check_alive). A dropped tree is freed
    /// under a snapshot only if that has expired, which is then what went wrong.
    pub(crate) fn explain(self, error: impl Into<Error>) -> Error {
        let may_have_expired = |at| self.moment.history.may_have_expired(at);
        match error.into() {
            Error::Dropped if self.moment.at.is_some_and(may_have_expired) => {
                Error::SnapshotExpired
            }
            error => error,
        }
    }

    /// Whether the view may differ from the tree anywhere in `span`, now or later.
    pub(crate) fn may_amend(self, span: Span<'_>) -> bool {
        self.moment.at.is_some() || self.first_write(span, Direction::Forward).is_some()
    }

    pub(crate) async fn read(self, address: Address<'_>) -> Result<Seen<Content>> {
        self.check_alive()?;
        let seen = |Stored { content, lsn, .. }| Seen { value: content, lsn };
        if let Some(written) = self.first_write(Span::only(address), Direction::Forward) {
            return Ok(seen(written));
        }
        let stored = self.space.read(address).await.map_err(|error| self.explain(error))?;
        Ok(match self.past(Span::only(address), Direction::Forward).await? {
            Past { first: Some(before), .. } => seen(before),
            Past { is_loaded: true, .. } => stored.map(|_| None),
            Past { .. } => stored,
        })
    }

    /// The first amendment in `span`, and whether the tree's own entries count for nothing.
    pub(super) async fn first_amendment(
        self,
        span: Span<'_>,
        direction: Direction,
    ) -> Result<(Option<Amendment>, bool)> {
        let written = self.first_write(span, direction);
        let span = span.up_to(written.as_ref().map(|first| &first.address), direction);
        let Past { first, is_loaded } = self.past(span, direction).await?;
        let amendment = match (written, first) {
            (Some(written), Some(before)) if written.address == before.address => {
                let is_write = before.content.is_none();
                let address = if is_write { written.address } else { before.address };
                Some(Amendment { stored: Stored { address, ..written }, is_write })
            }
            (_, Some(stored)) => Some(Amendment { stored, is_write: false }),
            (written, None) => written.map(|stored| Amendment { stored, is_write: true }),
        };
        Ok((amendment, is_loaded))
    }

    /// The amended addresses in `span`, for a span that has few.
    pub(crate) async fn amended_in(self, span: Span<'_>) -> Result<Vec<OwnedAddress>> {
        let mut found = Vec::<OwnedAddress>::new();
        loop {
            match self.first_amendment(span.after(found.last()), Direction::Forward).await?.0 {
                Some(next) => found.push(next.stored.address),
                None => return Ok(found),
            }
        }
    }

    pub(crate) async fn past(self, span: Span<'_>, direction: Direction) -> Result<Past> {
        let may_differ = |at: &Stamp| {
            self.space.has_changed_since(*at) || self.moment.history.may_have_expired(*at)
        };
        let Some(at) = self.moment.at.filter(may_differ) else {
            return Ok(Past::default());
        };
        let (image, spilled, is_loaded) = {
            let images = &self.moment.history.state.lock().images;
            let keep = images.snapshots.get(&at).ok_or(Error::SnapshotExpired)?;
            let image = images.first_in((at, keep), self.space, span, direction);
            (image, keep.spilled.get(&self.space.id).cloned(), keep.is_loaded(self.space.id))
        };
        let mut first = None;
        if let Some(tree) = spilled {
            let span = span.up_to(image.as_ref().map(|image| &image.before.address), direction);
            first = match Box::pin(spill::first_in(&tree, self.space, span, direction)).await {
                Err(Error::Dropped) => return Err(Error::SnapshotExpired),
                other => other?,
            };
        }
        Ok(Past { first: first.or_else(|| image.map(|image| image.before.clone())), is_loaded })
    }

    /// The first address in `span` that the reader or a published commit writes.
    fn first_write(self, span: Span<'_>, direction: Direction) -> Option<Stored> {
        if self.own.is_none() && self.moment.published.is_empty() {
            return None;
        }
        let order = self.space.order();
        let own = self.own.and_then(|own| span.within(&order, own, direction).next());
        let own = own.map(|(address, content)| (address.get(), content.as_deref(), Lsn::ZERO));
        let published = self.published().filter_map(|(part, lsn)| {
            part.first_in(span, direction).map(|change| (change.address, change.content, lsn))
        });
        // Among equals the first wins.
        let (address, content, lsn) = own
            .into_iter()
            .chain(published)
            .min_by(|a, b| order.compare_going(direction, a.0, b.0))?;
        Some(Stored { address: order.own(address), content: content.map(<[u8]>::to_vec), lsn })
    }

    fn published(self) -> impl Iterator<Item = (Part<'a>, Lsn)> {
        let commits = self.moment.published.iter();
        commits.filter_map(move |commit| Some((commit.writes.part(self.space.id)?, commit.lsn)))
    }
}
