//! Scans that give out owned entries: an iterator and a stream.

use std::iter::FusedIterator;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use futures_core::future::BoxFuture;
use futures_core::{FusedStream, Stream};
use rightlink_nbtree::{Direction, Scan};

use crate::{Result, Table};

type Entry = (Vec<u8>, Vec<u8>);

pub(crate) fn to_owned((key, value): (&[u8], &[u8])) -> Entry {
    (key.to_vec(), value.to_vec())
}

/// An iterator over a table's entries in key order, from either end. It ends after an error.
///
/// It is not a snapshot. Keys come in strict order, and every key that nobody writes during the scan
/// comes exactly once; one that is written meanwhile may come with its old value, its new one, or
/// not at all. Between calls it holds no lock, so an idle or forgotten one hinders nobody.
#[must_use]
pub struct Range {
    table: Table,
    /// `None` after an error.
    scan: Option<Scan>,
}

impl Range {
    pub(crate) fn new(table: &Table, scan: Scan) -> Self {
        Self { table: table.clone(), scan: Some(scan) }
    }

    fn advance(&mut self, direction: Direction) -> Option<Result<Entry>> {
        if let Err(error) = self.table.prepare_blocking(self.scan.as_mut()?, direction) {
            self.scan = None;
            return Some(Err(error));
        }
        self.scan.as_mut()?.take(direction).map(to_owned).map(Ok)
    }
}

impl Iterator for Range {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Forward)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Range {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Backward)
    }
}

impl FusedIterator for Range {}

impl fmt::Debug for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Range").field(&self.table).finish()
    }
}

/// The async twin of [`Range`]: a [`Stream`] of entries.
#[must_use]
pub struct RangeStream {
    state: State,
    direction: Direction,
}

enum State {
    Idle(Box<Range>),
    Waiting(BoxFuture<'static, (Box<Range>, Result<()>)>),
    Ended,
}

impl RangeStream {
    pub(crate) fn new(range: Range) -> Self {
        Self { state: State::Idle(Box::new(range)), direction: Direction::Forward }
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

impl Stream for RangeStream {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let direction = self.direction;
        loop {
            if let State::Waiting(future) = &mut self.state {
                let (range, prepared) = ready!(future.as_mut().poll(context));
                self.state = if prepared.is_ok() { State::Idle(range) } else { State::Ended };
                prepared?;
            }
            let State::Idle(mut range) = mem::replace(&mut self.state, State::Ended) else {
                return Poll::Ready(None);
            };
            let Range { table, scan: Some(scan) } = &mut *range else { return Poll::Ready(None) };
            if table.prepare_at_once(scan, direction) {
                let entry = scan.take(direction).map(to_owned);
                if entry.is_some() {
                    self.state = State::Idle(range);
                }
                return Poll::Ready(entry.map(Ok));
            }
            self.state = State::Waiting(Box::pin(async move {
                let scan = range.scan.as_mut().expect("it was there a moment ago");
                let prepared = range.table.prepare(scan, direction).await;
                (range, prepared)
            }));
        }
    }
}

impl FusedStream for RangeStream {
    fn is_terminated(&self) -> bool {
        matches!(self.state, State::Ended)
    }
}

impl fmt::Debug for RangeStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RangeStream").field("direction", &self.direction).finish_non_exhaustive()
    }
}
