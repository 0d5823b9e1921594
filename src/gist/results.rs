//! The results of searches, as iterators and as streams.

use std::iter::FusedIterator;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use futures_core::future::BoxFuture;
use futures_core::{FusedStream, Stream};
use rightlink_aio::{LocalArc, StripedArc};
use rightlink_bufmgr::Seen;
use rightlink_gist::{self as gist, Traversal};

use super::handle::Opened;
use super::{Class, Distance, Hit, Neighbour};
use crate::versions::AmendedSearch;
use crate::{Error, Result};

/// A traversal whose results in hand have all been settled.
pub(crate) struct Results<T: Traversal> {
    /// Declared first, so that the pages it holds are let go before the database may close.
    state: State<T>,
    opened: LocalArc<Opened>,
}

enum State<T: Traversal> {
    Direct(T),
    Amended(Box<AmendedSearch<T>>),
    /// With the error, until that has been reported.
    Failed(Option<Error>),
}

impl<T: Traversal> Results<T> {
    /// Results that include at least every commit so far.
    #[inline]
    pub(super) fn new(opened: &StripedArc<Opened>, begun: gist::Result<T>) -> Self {
        match begun {
            Ok(traversal) if opened.space.is_plain() => {
                Self { state: State::Direct(traversal), opened: opened.local() }
            }
            _ => Self::of_present(opened, begun),
        }
    }

    #[cold]
    fn of_present(opened: &StripedArc<Opened>, begun: gist::Result<T>) -> Self {
        let view = opened.target().present();
        Self::amended(
            opened,
            view.get().check_alive().and_then(|()| Ok(AmendedSearch::new(view, begun?, None))),
        )
    }

    pub(crate) fn amended(opened: &StripedArc<Opened>, search: Result<AmendedSearch<T>>) -> Self {
        let state = search.map_or_else(
            |error| State::Failed(Some(error)),
            |search| State::Amended(Box::new(search)),
        );
        Self { state, opened: opened.local() }
    }

    /// Gets ready for [`take`](Self::take), and says whether that could be done without waiting.
    #[inline]
    fn prepare_at_once(&mut self) -> bool {
        matches!(&self.state, State::Direct(traversal) if !traversal.needs_fetch())
            || self.fetch_at_once()
    }

    #[inline(never)]
    fn fetch_at_once(&mut self) -> bool {
        match &mut self.state {
            State::Direct(traversal) => match traversal.fetch_cached(&self.opened.tree) {
                None => return false,
                Some(Ok(())) => return self.opened.engine.is_settled(traversal.lsn()),
                Some(Err(error)) => self.state = State::Failed(Some(error.into())),
            },
            State::Amended(search) => return !search.needs_fetch(),
            State::Failed(_) => {}
        }
        true
    }

    async fn prepare(&mut self) {
        let Opened { tree, engine, .. } = &*self.opened;
        let prepared = async {
            let lsn = match &mut self.state {
                State::Direct(traversal) => {
                    traversal.fetch(tree).await.map(|()| traversal.lsn())?
                }
                State::Amended(search) => {
                    Box::pin(search.fetch(tree)).await.map(|()| search.lsn())?
                }
                State::Failed(_) => return Ok(()),
            };
            Ok(engine.settle(Seen { value: (), lsn }).await?)
        };
        if let Err(error) = prepared.await {
            self.state = State::Failed(Some(error));
        }
    }

    #[cold]
    fn prepare_blocking(&mut self) {
        self.opened.clone().engine.block_on(self.prepare());
    }

    #[inline]
    fn take(&mut self) -> Option<Result<T::Item>> {
        match &mut self.state {
            State::Direct(traversal) => traversal.take().map(Ok),
            State::Amended(search) => search.take().map(Ok),
            State::Failed(error) => error.take().map(Err),
        }
    }

    #[inline]
    fn next(&mut self) -> Option<Result<T::Item>> {
        if !self.prepare_at_once() {
            self.prepare_blocking();
        }
        self.take()
    }
}

enum Streamed<T: Traversal> {
    Idle(Box<Results<T>>),
    Waiting(BoxFuture<'static, Box<Results<T>>>),
    Ended,
}

impl<T: Traversal> Streamed<T> {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<T::Item>>> {
        loop {
            let mut results = match self {
                Self::Waiting(future) => ready!(future.as_mut().poll(context)),
                _ => {
                    let Self::Idle(mut results) = mem::replace(self, Self::Ended) else {
                        return Poll::Ready(None);
                    };
                    if !results.prepare_at_once() {
                        *self = Self::Waiting(Box::pin(async move {
                            results.prepare().await;
                            results
                        }));
                        continue;
                    }
                    results
                }
            };
            let item = results.take();
            *self = if item.is_some() { Self::Idle(results) } else { Self::Ended };
            return Poll::Ready(item);
        }
    }
}

/// An iterator over the entries that satisfy a query. It ends after an error.
///
/// One that is made from a [`Snapshot`](crate::Snapshot) or a transaction shows exactly what that
/// holds. Any other is not a snapshot: every match that is there from its start to its end comes exactly once; one
/// that is inserted or removed meanwhile may come or not.
///
/// Between calls it holds no lock, and hinders no writer. It does keep the pages that vacuum and
/// compaction take from its GiST from being reused. If those reach four times the size of the GiST,
/// and 1,024 pages, they are reused anyway, and the search gives
/// [`SearchExpired`](Error::SearchExpired).
#[must_use]
pub struct Search<K: Class>(pub(crate) Results<gist::Search<K>>);

/// The async twin of [`Search`]: a [`Stream`] of entries.
#[must_use]
pub struct SearchStream<K: Class>(Streamed<gist::Search<K>>);

/// An iterator over entries whose distance never decreases. Ties come in no order. Otherwise it is
/// like a [`Search`].
#[must_use]
pub struct Nearest<K: Distance>(pub(crate) Results<gist::Nearest<K>>);

/// The async twin of [`Nearest`]: a [`Stream`] of entries.
#[must_use]
pub struct NearestStream<K: Distance>(Streamed<gist::Nearest<K>>);

macro_rules! results {
    ($iterator:ident, $stream:ident, $class:ident, $item:ident) => {
        impl<K: $class> Iterator for $iterator<K> {
            type Item = Result<$item<K>>;

            #[inline]
            fn next(&mut self) -> Option<Self::Item> {
                self.0.next()
            }
        }

        impl<K: $class> FusedIterator for $iterator<K> {}

        impl<K: $class> fmt::Debug for $iterator<K> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($iterator)).finish_non_exhaustive()
            }
        }

        impl<K: $class> $stream<K> {
            pub(crate) fn new(iterator: $iterator<K>) -> Self {
                Self(Streamed::Idle(Box::new(iterator.0)))
            }
        }

        impl<K: $class> Stream for $stream<K> {
            type Item = Result<$item<K>>;

            fn poll_next(
                mut self: Pin<&mut Self>,
                context: &mut Context<'_>,
            ) -> Poll<Option<Self::Item>> {
                self.0.poll_next(context)
            }
        }

        impl<K: $class> FusedStream for $stream<K> {
            fn is_terminated(&self) -> bool {
                matches!(self.0, Streamed::Ended)
            }
        }

        impl<K: $class> fmt::Debug for $stream<K> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($stream)).finish_non_exhaustive()
            }
        }
    };
}

results!(Search, SearchStream, Class, Hit);
results!(Nearest, NearestStream, Distance, Neighbour);
