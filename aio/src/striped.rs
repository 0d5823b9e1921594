//! State that is spread over cache lines by thread, so that readers do not write to the same one.

use std::cell::Cell;
use std::fmt;
use std::ops::{Deref, Index};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

/// Threads take the stripes in turn. Loom's locks are dear.
const STRIPES: usize = if cfg!(loom) { 2 } else { 64 };

/// One of the parts of a [`Striped`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe(usize);

impl Stripe {
    /// That of the calling thread.
    #[inline]
    pub fn own() -> Self {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static OWN: Cell<Option<Stripe>> = const { Cell::new(None) };
        }
        OWN.get().unwrap_or_else(|| {
            // Relaxed: any stripe will do.
            let own = Self(THREADS.fetch_add(1, Relaxed) % STRIPES);
            OWN.set(Some(own));
            own
        })
    }
}

/// A `T` for each [`Stripe`]. One that is written often should be padded to a cache line.
#[derive(Debug)]
pub struct Striped<T>([T; STRIPES]);

impl<T> Striped<T> {
    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T> Index<Stripe> for Striped<T> {
    type Output = T;

    #[inline]
    fn index(&self, Stripe(index): Stripe) -> &T {
        &self.0[index % STRIPES]
    }
}

/// An `Arc` that can also give out references which are counted in the caller's [`Stripe`].
pub struct StripedArc<T> {
    value: Arc<T>,
    locals: Arc<Striped<OnceLock<LocalArc<T>>>>,
}

/// A reference from [`StripedArc::local`]. It may go to any thread, and outlive its source.
pub struct LocalArc<T>(Arc<CachePadded<Arc<T>>>);

impl<T> StripedArc<T> {
    /// Takes `value` to the heap.
    pub fn new(value: T) -> Self {
        Self { value: Arc::new(value), locals: Arc::default() }
    }

    /// A reference that only the threads of the caller's stripe count on the same cache line.
    #[inline]
    pub fn local(&self) -> LocalArc<T> {
        let first = || LocalArc(Arc::new(Arc::clone(&self.value).into()));
        self.locals[Stripe::own()].get_or_init(first).clone()
    }
}

impl<T> Clone for StripedArc<T> {
    fn clone(&self) -> Self {
        Self { value: Arc::clone(&self.value), locals: Arc::clone(&self.locals) }
    }
}

impl<T> Clone for LocalArc<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for StripedArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Deref for LocalArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for StripedArc<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.fmt(f)
    }
}

impl<T: fmt::Debug> fmt::Debug for LocalArc<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn local_references_share_no_count_and_the_last_of_any_kind_drops_the_value() {
        let witness = Arc::new(());
        let striped = StripedArc::new(Arc::clone(&witness));
        let here = [striped.local(), striped.local()];
        let there = thread::scope(|scope| scope.spawn(|| striped.local()).join().unwrap());
        assert!(Arc::ptr_eq(&here[0].0, &here[1].0) && !Arc::ptr_eq(&here[0].0, &there.0));
        assert_eq!(Arc::strong_count(&striped.value), 3);
        drop((striped, here));
        assert_eq!(Arc::strong_count(&witness), 2);
        drop(there);
        assert_eq!(Arc::strong_count(&witness), 1);
    }
}
