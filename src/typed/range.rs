//! Typed scans: an iterator and a stream that filter and decode those of the tree.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use futures_util::StreamExt;

use super::codec::Encoded;
use super::plan::{Filter, Plan};
use super::value::decode_value;
use super::{CodecError, Key, Value, Where, decode_key};
use crate::Result;

/// How many entries a stream rejects before it lets other tasks run.
const REJECTIONS_PER_POLL: usize = 1024;

/// Decodes a stored key and what goes with it, unless the filter rejects the key.
type Sift<P, E> = fn(&Filter, (Vec<u8>, P)) -> Result<Option<E>>;

fn sift_key<K: Key>(filter: &Filter, key: &[u8]) -> Result<Option<K>> {
    filter.admits(key).map_err(CodecError::decoding::<K>)?.then(|| decode_key(key)).transpose()
}

fn sift_table_entry<K: Key, V: Value>(
    filter: &Filter,
    (key, value): (Vec<u8>, Vec<u8>),
) -> Result<Option<(K, V::Owned)>> {
    sift_key(filter, &key)?.map(|key| Ok((key, decode_value::<V>(value)?))).transpose()
}

fn sift_index_entry<K: Key>(
    filter: &Filter,
    (key, row): (Vec<u8>, u64),
) -> Result<Option<(K, u64)>> {
    Ok(sift_key(filter, &key)?.map(|key| (key, row)))
}

/// An iterator over the entries `E` of a typed table or index, in key order, from either end.
///
/// It shows of concurrent writes what an untyped [`Range`](crate::Range) does. It ends after an error,
/// such as an entry that cannot be decoded.
#[must_use]
pub struct Range<E> {
    /// `None` if nothing is left.
    source: Option<Source<E>>,
    filter: Filter,
}

enum Source<E> {
    Table(crate::Range, Sift<Vec<u8>, E>),
    Index(crate::Range<(Vec<u8>, u64)>, Sift<u64, E>),
}

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

impl End {
    fn take<I: DoubleEndedIterator>(self, entries: &mut I) -> Option<I::Item> {
        match self {
            Self::Front => entries.next(),
            Self::Back => entries.next_back(),
        }
    }
}

impl<K: Key, T> Range<(K, T)> {
    pub(super) fn of_table<V: Value<Owned = T>>(entries: crate::Range, filter: Filter) -> Self {
        Self { source: Some(Source::Table(entries, sift_table_entry::<K, V>)), filter }
    }
}

impl<K: Key> Range<(K, u64)> {
    pub(super) fn of_index(entries: crate::Range<(Vec<u8>, u64)>, filter: Filter) -> Self {
        Self { source: Some(Source::Index(entries, sift_index_entry)), filter }
    }
}

impl<E> Range<E> {
    /// Has `scan` read the part of a tree that `conditions` leave, unless they leave none.
    pub(super) fn selected<K>(
        conditions: impl FnOnce(Where<K>) -> Where<K>,
        scan: impl FnOnce((Bound<Encoded>, Bound<Encoded>), Filter) -> Self,
    ) -> Self {
        match conditions(Where::new()).plan() {
            Some(Plan { range, filter }) => scan(range, filter),
            None => Self { source: None, filter: Filter::default() },
        }
    }

    fn advance(&mut self, end: End) -> Option<Result<E>> {
        loop {
            let sifted = match self.source.as_mut()? {
                Source::Table(entries, sift) => {
                    end.take(entries)?.and_then(|entry| sift(&self.filter, entry))
                }
                Source::Index(entries, sift) => {
                    end.take(entries)?.and_then(|entry| sift(&self.filter, entry))
                }
            };
            if let Some(entry) = sifted.inspect_err(|_| self.source = None).transpose() {
                return Some(entry);
            }
        }
    }
}

impl<E> Iterator for Range<E> {
    type Item = Result<E>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(End::Front)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<E> DoubleEndedIterator for Range<E> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(End::Back)
    }
}

impl<E> FusedIterator for Range<E> {}

impl<E> fmt::Debug for Range<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").finish_non_exhaustive()
    }
}

/// The async twin of [`Range`]: a [`Stream`] of entries.
#[must_use]
pub struct RangeStream<E> {
    /// `None` if nothing is left.
    source: Option<StreamSource<E>>,
    filter: Filter,
}

enum StreamSource<E> {
    Table(crate::RangeStream, Sift<Vec<u8>, E>),
    Index(crate::RangeStream<(Vec<u8>, u64)>, Sift<u64, E>),
}

impl<E> RangeStream<E> {
    pub(super) fn new(Range { source, filter }: Range<E>) -> Self {
        let source = source.map(|source| match source {
            Source::Table(entries, sift) => {
                StreamSource::Table(crate::RangeStream::new(entries), sift)
            }
            Source::Index(entries, sift) => {
                StreamSource::Index(crate::RangeStream::new(entries), sift)
            }
        });
        Self { source, filter }
    }

    /// Takes the remaining entries from the other end.
    pub fn rev(self) -> Self {
        let source = self.source.map(|source| match source {
            StreamSource::Table(entries, sift) => StreamSource::Table(entries.rev(), sift),
            StreamSource::Index(entries, sift) => StreamSource::Index(entries.rev(), sift),
        });
        Self { source, filter: self.filter }
    }
}

impl<E> Stream for RangeStream<E> {
    type Item = Result<E>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { source, filter } = self.get_mut();
        for _ in 0..REJECTIONS_PER_POLL {
            let sifted = match source {
                Some(StreamSource::Table(entries, sift)) => {
                    ready!(entries.poll_next_unpin(context)).map(|entry| sift(filter, entry?))
                }
                Some(StreamSource::Index(entries, sift)) => {
                    ready!(entries.poll_next_unpin(context)).map(|entry| sift(filter, entry?))
                }
                None => None,
            };
            match sifted.map(Result::transpose) {
                Some(None) => {}
                Some(Some(Ok(entry))) => return Poll::Ready(Some(Ok(entry))),
                last => {
                    *source = None;
                    return Poll::Ready(last.flatten());
                }
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl<E> FusedStream for RangeStream<E> {
    fn is_terminated(&self) -> bool {
        self.source.is_none()
    }
}

impl<E> fmt::Debug for RangeStream<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RangeStream").finish_non_exhaustive()
    }
}
