//! Searching: a traversal that stops after each leaf with matches, and holds no latch meanwhile.

use std::sync::Arc;
use std::{fmt, mem};

use rightlink_bufmgr::{Lsn, Step};

use crate::drain::Hold;
use crate::error::Halt;
use crate::layout::Node;
use crate::walk::Walk;
use crate::{Class, Error, Match, Result, Tree};

/// An entry that a search has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Hit<K> {
    /// The key, as it is stored.
    pub key: K,
    /// The row that it was inserted with.
    pub row: u64,
    /// The key is lossy and only may match: test the row itself.
    pub recheck: bool,
}

/// Says what a search would make of an entry, given its encoded key and its row.
pub type Judge<I> = Arc<dyn Fn(&[u8], u64) -> Option<I> + Send + Sync>;

/// A search of either kind: it reads pages until it has results, which are then taken one by one.
pub trait Traversal: Send + 'static {
    /// One result.
    type Item: Send;

    /// Whether results come in order of distance.
    const IS_ORDERED: bool;

    /// Appends a result's encoded key to `out`, and gives its row.
    fn encode(item: &Self::Item, out: &mut Vec<u8>) -> u64;

    /// A result's distance. Zero if they come in no order.
    fn distance(item: &Self::Item) -> f64;

    /// For entries that are not in the tree.
    fn judge(&self) -> Judge<Self::Item>;

    /// Whether [`take`](Self::take) must wait for a fetch.
    fn needs_fetch(&self) -> bool;

    /// The next result. `None` at the end.
    fn take(&mut self) -> Option<Self::Item>;

    /// The LSN of the newest change that the results so far depend on.
    fn lsn(&self) -> Lsn;

    /// Reads pages for as long as [`needs_fetch`](Self::needs_fetch).
    #[doc(hidden)]
    fn advance(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt>;

    /// Fetches, if that needs no wait. After an error the search must not be used again.
    #[inline]
    fn fetch_cached(&mut self, tree: &Tree) -> Option<Result<()>> {
        tree.attempt(|step| self.advance(tree, step))
    }

    /// Fetches. After an error the search must not be used again.
    fn fetch(&mut self, tree: &Tree) -> impl Future<Output = Result<()>> + Send {
        tree.run(move |step| self.advance(tree, step))
    }
}

/// Notices that a panic in the class has left a page half read.
#[derive(Debug, Default)]
pub(crate) struct Tripwire {
    armed: bool,
}

impl Tripwire {
    #[inline]
    pub(crate) fn arm(&mut self) -> Result<()> {
        match mem::replace(&mut self.armed, true) {
            true => Err(Error::FaultyClass("it panicked earlier in this search")),
            false => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn disarm(&mut self) {
        self.armed = false;
    }

    #[inline]
    pub(crate) fn is_tripped(&self) -> bool {
        self.armed
    }
}

/// The entries that satisfy a query, in no order.
pub struct Search<K: Class> {
    query: Arc<K::Query>,
    walk: Walk,
    /// `None` once there are no pages left to visit.
    hold: Option<Hold>,
    /// All the matches of one leaf, copied under one latch, less those taken.
    hits: Vec<Hit<K>>,
    tripwire: Tripwire,
}

impl<K: Class> Search<K> {
    /// Begins a search. Reads nothing.
    #[inline]
    pub fn new(tree: &Tree, query: K::Query) -> Result<Self> {
        K::validate_query(&query).map_err(Error::Invalid)?;
        let (walk, hold) = (Walk::new(tree), Some(tree.hold()));
        Ok(Self {
            query: Arc::new(query),
            walk,
            hold,
            hits: Vec::new(),
            tripwire: Tripwire::default(),
        })
    }

    fn read_pages(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        let Self { query, walk, hold, hits, .. } = self;
        let query = &**query;
        hold.as_ref().map_or(Ok(()), Hold::check)?;
        while hits.is_empty() && walk.next().is_some() {
            walk.visit(tree, step, |walk, _, node| match node.is_leaf() {
                true => read_leaf(tree, node, query, hits),
                false => walk.push_wanted::<K>(tree, node, |bound| K::may_match(bound, query)),
            })?;
        }
        if walk.next().is_none() {
            *hold = None;
        }
        Ok(())
    }
}

/// Appends the matches on a leaf.
///
/// A branch on each verdict would often be mispredicted, which costs more than all the rest. So a
/// first pass notes every entry and counts only those that match, and a second copies them.
fn read_leaf<K: Class>(
    tree: &Tree,
    node: Node<'_>,
    query: &K::Query,
    hits: &mut Vec<Hit<K>>,
) -> Result<()> {
    const BATCH: usize = 256;
    let mut entries = tree.keys::<K>(node)?;
    hits.reserve(node.count());
    while !entries.is_empty() {
        let (mut noted, mut count, start) = ([(0, Match::No); BATCH], 0, entries.clone());
        let mut offset = 0;
        for entry in entries.by_ref().take(BATCH) {
            let verdict = tree.decode::<K>(node, entry)?.matches(query);
            noted[count % BATCH] = (offset as u16, verdict);
            count += usize::from(verdict != Match::No);
            offset += entry.bytes.len();
        }
        for (offset, verdict) in &noted[..count] {
            let entry = start.at(usize::from(*offset));
            let (key, recheck) = (tree.decode(node, entry)?, *verdict == Match::Maybe);
            hits.push(Hit { key, row: entry.row(), recheck });
        }
    }
    Ok(())
}

impl<K: Class> Traversal for Search<K> {
    type Item = Hit<K>;

    const IS_ORDERED: bool = false;

    fn encode(hit: &Hit<K>, out: &mut Vec<u8>) -> u64 {
        hit.key.encode(out);
        hit.row
    }

    fn distance(_: &Hit<K>) -> f64 {
        0.0
    }

    fn judge(&self) -> Judge<Hit<K>> {
        let query = Arc::clone(&self.query);
        Arc::new(move |bytes, row| {
            let key = K::decode(bytes)?;
            let verdict = key.matches(&query);
            (verdict != Match::No).then_some(Hit { key, row, recheck: verdict == Match::Maybe })
        })
    }

    #[inline]
    fn needs_fetch(&self) -> bool {
        (self.hits.is_empty() && self.hold.is_some()) || self.tripwire.is_tripped()
    }

    #[inline]
    fn take(&mut self) -> Option<Hit<K>> {
        self.hits.pop()
    }

    #[inline]
    fn lsn(&self) -> Lsn {
        self.walk.lsn()
    }

    fn advance(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        self.tripwire.arm()?;
        let outcome = self.read_pages(tree, step);
        self.tripwire.disarm();
        outcome
    }
}

impl<K: Class> fmt::Debug for Search<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("walk", &self.walk).finish_non_exhaustive()
    }
}
