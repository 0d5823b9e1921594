//! The results of searches, as iterators and as streams.

use std::iter::FusedIterator;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use futures_core::future::BoxFuture;
use futures_core::{FusedStream, Stream};
use rightlink_bufmgr::Seen;
use rightlink_gist::{self as gist, Traversal};

use super::handle::Opened;
use super::{Class, Distance, Hit, Neighbour};
use crate::{Error, Result};

/// A traversal whose results in hand have all been settled.
struct Results<T> {
    /// The error is one that has yet to be reported. Declared first, so that the pages it holds are
    /// let go before the database may close.
    traversal: Result<T, Option<Error>>,
    opened: Arc<Opened>,
}

impl<T: Traversal> Results<T> {
    #[inline]
    fn new(opened: &Arc<Opened>, traversal: gist::Result<T>) -> Self {
        Self {
            traversal: traversal.map_err(|error| Some(error.into())),
            opened: Arc::clone(opened),
        }
    }

    /// Gets ready for [`take`](Self::take), and says whether that could be done without waiting.
    #[inline]
    fn prepare_at_once(&mut self) -> bool {
        !self.traversal.as_ref().is_ok_and(T::needs_fetch) || self.fetch_at_once()
    }

    #[inline(never)]
    fn fetch_at_once(&mut self) -> bool {
        let Ok(traversal) = &mut self.traversal else { return true };
        match traversal.fetch_cached(&self.opened.tree) {
            None => return false,
            Some(Ok(())) => return self.opened.engine.is_settled(traversal.lsn()),
            Some(Err(error)) => self.traversal = Err(Some(error.into())),
        }
        true
    }

    async fn prepare(&mut self) {
        let (Ok(traversal), Opened { tree, engine, .. }) = (&mut self.traversal, &*self.opened)
        else {
            return;
        };
        let prepared = async {
            traversal.fetch(tree).await?;
            Ok(engine.settle(Seen { value: (), lsn: traversal.lsn() }).await?)
        };
        if let Err(error) = prepared.await {
            self.traversal = Err(Some(error));
        }
    }

    #[cold]
    fn prepare_blocking(&mut self) {
        Arc::clone(&self.opened).engine.block_on(self.prepare());
    }

    #[inline]
    fn take(&mut self) -> Option<Result<T::Item>> {
        match &mut self.traversal {
            Ok(traversal) => traversal.take().map(Ok),
            Err(error) => error.take().map(Err),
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

enum Streamed<T> {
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
/// It is not a snapshot. Every match that is there from its start to its end comes exactly once; one
/// that is inserted or removed meanwhile may come or not.
///
/// Between calls it holds no lock, and hinders no writer. It does keep the pages that vacuum and
/// compaction take from its GiST from being reused. If those reach four times the size of the GiST,
/// and 1,024 pages, they are reused anyway, and the search gives
/// [`SearchExpired`](Error::SearchExpired).
#[must_use]
pub struct Search<K: Class>(Results<gist::Search<K>>);

/// The async twin of [`Search`]: a [`Stream`] of entries.
#[must_use]
pub struct SearchStream<K: Class>(Streamed<gist::Search<K>>);

/// An iterator over entries whose distance never decreases. Ties come in no order. Otherwise it is
/// like a [`Search`].
#[must_use]
pub struct Nearest<K: Distance>(Results<gist::Nearest<K>>);

/// The async twin of [`Nearest`]: a [`Stream`] of entries.
#[must_use]
pub struct NearestStream<K: Distance>(Streamed<gist::Nearest<K>>);

macro_rules! results {
    ($iterator:ident, $stream:ident, $class:ident, $item:ident) => {
        impl<K: $class> $iterator<K> {
            #[inline]
            pub(crate) fn new(
                opened: &Arc<Opened>,
                begun: gist::Result<gist::$iterator<K>>,
            ) -> Self {
                Self(Results::new(opened, begun))
            }
        }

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
