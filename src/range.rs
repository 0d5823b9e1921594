//! Scans that give out owned entries: an iterator and a stream.

use std::iter::FusedIterator;
use std::ops::Bound;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use futures_core::future::BoxFuture;
use futures_core::{FusedStream, Stream};
use rightlink_aio::{LocalArc, StripedArc};
use rightlink_nbtree::{Direction, Entry, Sorting};

use crate::btree::{BTree, Reading};
use crate::{Result, bounds};

/// An iterator over a table's or an index's entries in order, from either end. It ends after an error.
///
/// One that is made from a [`Snapshot`](crate::Snapshot) or a transaction shows exactly what that
/// holds. Any other is not a snapshot. Entries come in strict order, and every one that nobody writes
/// during the scan comes exactly once, with all of every commit that had taken effect at its start. One
/// that is written meanwhile may come as it was, as it is, or not at all, so the scan may show a part
/// of a later commit.
///
/// It reads a page's worth at a time, and hands those out even if the database has been closed since.
///
/// Between calls it holds no lock, so an idle or forgotten one hinders no reader or writer. One over
/// an index, outside a snapshot, does hold up [`Index::bulk_delete`](crate::Index::bulk_delete).
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// let events = db.table("events")?;
/// events.bulk_load([("09:00", "open"), ("12:00", "lunch"), ("17:00", "close")])?;
///
/// let (_, latest) = events.range(.."13:00").next_back().unwrap()?;
/// assert_eq!(latest, b"lunch");
/// let all = events.range(..).collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(all.len(), 3);
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct Range<E = (Vec<u8>, Vec<u8>)> {
    source: Source,
    to_owned: fn(Entry<'_>) -> E,
}

struct Source {
    /// `None` after an error. Declared first, so that it ends before the database may close.
    scan: Option<Reading>,
    tree: LocalArc<BTree>,
    /// Entries whose keys do not start with this are passed over.
    prefix: Vec<u8>,
}

impl<E> Range<E> {
    pub(crate) fn new(
        tree: &StripedArc<BTree>,
        scan: Reading,
        to_owned: fn(Entry<'_>) -> E,
    ) -> Self {
        Self {
            source: Source { tree: tree.local(), scan: Some(scan), prefix: Vec::new() },
            to_owned,
        }
    }

    pub(crate) fn with_prefix(
        tree: &StripedArc<BTree>,
        prefix: &[u8],
        scan: impl FnOnce([Bound<&[u8]>; 2]) -> Reading,
        to_owned: fn(Entry<'_>) -> E,
    ) -> Self {
        if tree.tree.sorting() == Sorting::Custom {
            let mut range = Self::new(tree, scan([Bound::Unbounded; 2]), to_owned);
            range.source.prefix = prefix.to_vec();
            return range;
        }
        let after = bounds::after_prefix(prefix);
        let bounds =
            [Bound::Included(prefix), after.as_deref().map_or(Bound::Unbounded, Bound::Excluded)];
        Self::new(tree, scan(bounds), to_owned)
    }

    fn advance(&mut self, direction: Direction) -> Option<Result<E>> {
        let Source { tree, scan, prefix } = &mut self.source;
        loop {
            if let Err(error) = scan.as_mut()?.prepare_blocking(tree, direction) {
                *scan = None;
                return Some(Err(error));
            }
            let entry = scan.as_mut()?.take(direction)?;
            if entry.key.starts_with(prefix) {
                return Some(Ok((self.to_owned)(entry)));
            }
        }
    }
}

impl<E> Iterator for Range<E> {
    type Item = Result<E>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Forward)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<E> DoubleEndedIterator for Range<E> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Backward)
    }
}

impl<E> FusedIterator for Range<E> {}

impl<E> fmt::Debug for Range<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Range").field(&self.source.tree.name).finish()
    }
}

/// The async twin of [`Range`]: a [`Stream`] of entries.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use futures_util::TryStreamExt;
///
/// let events = db.table_async("events").await?;
/// events.put_async("09:00", "open").await?;
/// events.put_async("17:00", "close").await?;
///
/// let mut newest_first = events.range_async(..).rev();
/// let (time, _) = newest_first.try_next().await?.unwrap();
/// assert_eq!(time, b"17:00");
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct RangeStream<E = (Vec<u8>, Vec<u8>)> {
    state: State,
    direction: Direction,
    to_owned: fn(Entry<'_>) -> E,
}

enum State {
    Idle(Box<Source>),
    Waiting(BoxFuture<'static, (Box<Source>, Result<()>)>),
    Ended,
}

impl<E> RangeStream<E> {
    pub(crate) fn new(Range { source, to_owned }: Range<E>) -> Self {
        Self { state: State::Idle(Box::new(source)), direction: Direction::Forward, to_owned }
    }

    /// Takes the remaining entries from the other end.
    pub fn rev(mut self) -> Self {
        self.direction = match self.direction {
            Direction::Forward => Direction::Backward,
            Direction::Backward => Direction::Forward,
        };
        self
    }
}

impl<E> Stream for RangeStream<E> {
    type Item = Result<E>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let direction = self.direction;
        loop {
            if let State::Waiting(future) = &mut self.state {
                let (source, prepared) = ready!(future.as_mut().poll(context));
                self.state = if prepared.is_ok() { State::Idle(source) } else { State::Ended };
                prepared?;
            }
            let State::Idle(mut source) = mem::replace(&mut self.state, State::Ended) else {
                return Poll::Ready(None);
            };
            let Source { tree, scan: Some(scan), prefix } = &mut *source else {
                return Poll::Ready(None);
            };
            while scan.prepare_at_once(tree, direction) {
                let Some(entry) = scan.take(direction) else { return Poll::Ready(None) };
                if entry.key.starts_with(prefix) {
                    let entry = (self.to_owned)(entry);
                    self.state = State::Idle(source);
                    return Poll::Ready(Some(Ok(entry)));
                }
            }
            self.state = State::Waiting(Box::pin(async move {
                let scan = source.scan.as_mut().expect("it was there a moment ago");
                let prepared = scan.prepare(&source.tree, direction).await;
                (source, prepared)
            }));
        }
    }
}

impl<E> FusedStream for RangeStream<E> {
    fn is_terminated(&self) -> bool {
        matches!(self.state, State::Ended)
    }
}

impl<E> fmt::Debug for RangeStream<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RangeStream").field("direction", &self.direction).finish_non_exhaustive()
    }
}
