//! The queue of a nearest-first search.
//!
//! Most of what a page holds is never wanted, so its items are not queued one by one. They form a
//! batch, and the heap knows only each batch's nearest.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::hint::select_unpredictable;

/// A batch is scanned for its nearest this many times, and then sorted.
const SCANS_BEFORE_SORTING: u32 = 16;

/// Items by distance, which is never NaN.
pub(crate) struct Queue<T, C>(BinaryHeap<Batch<T, C>>);

/// What is left of one page's items. Never empty.
struct Batch<T, C> {
    least: f64,
    /// The position of the item at that distance.
    at: usize,
    distances: Vec<f64>,
    items: Vec<T>,
    common: C,
    scans: u32,
}

impl<T, C> Queue<T, C> {
    pub(crate) fn new() -> Self {
        Self(BinaryHeap::new())
    }

    pub(crate) fn add(&mut self, distances: Vec<f64>, items: Vec<T>, common: C) {
        if !items.is_empty() {
            let mut batch = Batch { least: 0.0, at: 0, distances, items, common, scans: 0 };
            batch.find_least();
            self.0.push(batch);
        }
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<(f64, &T, &C)> {
        self.0.peek().map(|batch| (batch.least, &batch.items[batch.at], &batch.common))
    }

    /// Takes out the nearest item, and shows it to `read` with what its batch has in common.
    pub(crate) fn pop<R>(&mut self, read: impl FnOnce(f64, T, &C) -> R) -> Option<R> {
        let mut batch = self.0.peek_mut()?;
        let at = batch.at;
        let nearest =
            read(batch.distances.swap_remove(at), batch.items.swap_remove(at), &batch.common);
        if batch.items.is_empty() {
            PeekMut::pop(batch);
        } else {
            batch.find_least();
        }
        Some(nearest)
    }
}

impl<T, C> Batch<T, C> {
    fn find_least(&mut self) {
        self.scans += 1;
        if self.scans == SCANS_BEFORE_SORTING {
            let mut all: Vec<_> = self.distances.drain(..).zip(self.items.drain(..)).collect();
            all.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            (self.distances, self.items) = all.into_iter().unzip();
        }
        let sorted = self.scans >= SCANS_BEFORE_SORTING;
        self.at = if sorted { self.items.len() - 1 } else { position_of_least(&self.distances) };
        self.least = self.distances[self.at];
    }
}

/// Finds the least of each few, which the compiler can vectorise, and looks closer only at the best.
fn position_of_least(distances: &[f64]) -> usize {
    const FEW: usize = 8;
    let lesser = |a: f64, b: f64| if b < a { b } else { a };
    let (chunks, rest) = distances.as_chunks::<FEW>();
    let (mut best, mut least) = (chunks.len(), rest.iter().copied().fold(f64::INFINITY, lesser));
    for (index, chunk) in chunks.iter().enumerate() {
        let four: [f64; 4] = std::array::from_fn(|at| lesser(chunk[at], chunk[at + 4]));
        let own = lesser(lesser(four[0], four[2]), lesser(four[1], four[3]));
        best = select_unpredictable(own <= least, index, best);
        least = lesser(least, own);
    }
    let closer = distances[best * FEW..].iter().position(|distance| *distance == least);
    best * FEW + closer.expect("none is NaN")
}

/// The nearest batch is the greatest.
impl<T, C> Ord for Batch<T, C> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.least.total_cmp(&self.least)
    }
}

impl<T, C> PartialOrd for Batch<T, C> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T, C> PartialEq for Batch<T, C> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T, C> Eq for Batch<T, C> {}
