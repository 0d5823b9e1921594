//! Nearest-first search: always visit whatever may be closest.
//!
//! Most of what a page holds is never wanted, so its entries are not queued one by one. They form a
//! batch, and the queue knows only each batch's nearest.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fmt;

use rightlink_bufmgr::{Lsn, PageId, Step};

use crate::drain::Hold;
use crate::error::Halt;
use crate::layout::Node;
use crate::search::Tripwire;
use crate::walk::{Link, note_visit};
use crate::{Distance, Error, Hit, Match, Result, Traversal, Tree};

/// A batch is scanned for its nearest this many times, and then sorted.
const SCANS_BEFORE_SORTING: u32 = 16;

/// An entry that a nearest-first search has found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Neighbour<K> {
    /// The key, as it is stored.
    pub key: K,
    /// The row that it was inserted with.
    pub row: u64,
    /// How far it is from the origin.
    pub distance: f64,
    /// The key is lossy and only may satisfy the search's query: test the row itself.
    pub recheck: bool,
}

/// The entries, or those that satisfy a query, in order of distance.
pub struct Nearest<K: Distance> {
    origin: K::Origin,
    query: Option<K::Query>,
    // An entry goes before a page at the same distance, or ties would have every page read.
    entries: Queue<Hit<K>, ()>,
    /// A batch of children shares all of a link but the page.
    pages: Queue<PageId, Link>,
    hold: Hold,
    /// The end of the log when the search began.
    began: Lsn,
    /// Of the last result.
    reached: f64,
    lsn: Lsn,
    tripwire: Tripwire,
}

impl<K: Distance> Nearest<K> {
    /// Begins a search. Reads nothing.
    pub fn new(tree: &Tree, origin: K::Origin, query: Option<K::Query>) -> Result<Self> {
        K::validate_origin(&origin).map_err(Error::Invalid)?;
        query.as_ref().map_or(Ok(()), K::validate_query).map_err(Error::Invalid)?;
        let mut pages = Queue::new();
        pages.add(vec![f64::NEG_INFINITY], vec![tree.root], Link::root(tree));
        Ok(Self {
            origin,
            query,
            entries: Queue::new(),
            pages,
            hold: tree.drain.hold(),
            began: tree.pool.log_end(),
            reached: f64::NEG_INFINITY,
            lsn: Lsn::ZERO,
            tripwire: Tripwire::default(),
        })
    }

    /// The page to visit, if one may hold something nearer than every entry in hand.
    #[inline]
    fn next_page(&self) -> Option<(f64, Link)> {
        let batch = self.pages.0.peek()?;
        let nearer = self.entries.0.peek().is_none_or(|entries| batch.least < entries.least);
        nearer.then(|| (batch.least, Link { page: batch.items[batch.at], ..batch.common }))
    }

    fn read_pages(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        self.hold.check()?;
        while let Some((distance, link)) = self.next_page() {
            let page = step.shared(link.page)?;
            let node = tree.node(link, &page)?;
            self.pages.pop();
            self.lsn = self.lsn.max(node.lsn());
            // What moved there was covered by the same downlink.
            let sibling = link.onward(tree, node)?;
            if let Some(sibling) = sibling {
                self.pages.add(vec![distance], vec![sibling.page], sibling);
            }
            match node.is_leaf() {
                true => self.read_leaf(tree, node)?,
                false => self.read_inner(tree, node)?,
            }
            drop(page);
            note_visit(step, sibling.is_some());
        }
        Ok(())
    }

    fn read_inner(&mut self, tree: &Tree, node: Node<'_>) -> Result<()> {
        let mut distances = Vec::with_capacity(node.count());
        let mut children = Vec::with_capacity(node.count());
        for entry in tree.downlinks::<K>(node)? {
            let bound = tree.decode(node, entry)?;
            if self.query.as_ref().is_none_or(|query| K::may_match(&bound, query)) {
                // NaN says nothing of what lies below.
                distances.push(K::least_distance(&bound, &self.origin).max(f64::NEG_INFINITY));
                children.push(entry.child());
            }
        }
        self.pages.add(distances, children, Link::down(node, node.page()));
        Ok(())
    }

    fn read_leaf(&mut self, tree: &Tree, node: Node<'_>) -> Result<()> {
        // Only an entry that came after the search began can be nearer than the last result.
        let floor = if node.lsn() > self.began { self.reached } else { f64::NEG_INFINITY };
        let mut distances = Vec::with_capacity(node.count());
        let mut hits = Vec::with_capacity(node.count());
        for entry in tree.keys::<K>(node)? {
            let key: K = tree.decode(node, entry)?;
            let verdict = self.query.as_ref().map_or(Match::Yes, |query| key.matches(query));
            if verdict == Match::No {
                continue;
            }
            let distance = key.distance(&self.origin).min(f64::INFINITY);
            if distance >= floor {
                distances.push(distance);
                hits.push(Hit { key, row: entry.row(), recheck: verdict == Match::Maybe });
            }
        }
        self.entries.add(distances, hits, ());
        Ok(())
    }
}

impl<K: Distance> Traversal for Nearest<K> {
    type Item = Neighbour<K>;

    #[inline]
    fn needs_fetch(&self) -> bool {
        self.next_page().is_some() || self.tripwire.is_tripped()
    }

    #[inline]
    fn take(&mut self) -> Option<Neighbour<K>> {
        let (distance, Hit { key, row, recheck }) = self.entries.pop()?;
        self.reached = distance;
        Some(Neighbour { key, row, distance, recheck })
    }

    #[inline]
    fn lsn(&self) -> Lsn {
        self.lsn
    }

    fn advance(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        self.tripwire.arm()?;
        let outcome = self.read_pages(tree, step);
        self.tripwire.disarm();
        outcome
    }
}

impl<K: Distance> fmt::Debug for Nearest<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nearest").field("reached", &self.reached).finish_non_exhaustive()
    }
}

/// Items by distance, which is never NaN.
struct Queue<T, C>(BinaryHeap<Batch<T, C>>);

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
    fn new() -> Self {
        Self(BinaryHeap::new())
    }

    fn add(&mut self, distances: Vec<f64>, items: Vec<T>, common: C) {
        if !items.is_empty() {
            let mut batch = Batch { least: 0.0, at: 0, distances, items, common, scans: 0 };
            batch.find_least();
            self.0.push(batch);
        }
    }

    fn pop(&mut self) -> Option<(f64, T)> {
        let mut batch = self.0.peek_mut()?;
        let at = batch.at;
        let nearest = (batch.distances.swap_remove(at), batch.items.swap_remove(at));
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

/// Two passes that the compiler can vectorise are faster than one that it cannot.
fn position_of_least(distances: &[f64]) -> usize {
    const LANES: usize = 8;
    let lesser = |a: f64, b: f64| if b < a { b } else { a };
    let (chunks, rest) = distances.as_chunks::<LANES>();
    let lanes = chunks.iter().fold([f64::INFINITY; LANES], |lanes, chunk| {
        std::array::from_fn(|lane| lesser(lanes[lane], chunk[lane]))
    });
    let least = lanes.iter().chain(rest).copied().fold(f64::INFINITY, lesser);
    distances.iter().position(|distance| *distance == least).expect("none is NaN")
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
