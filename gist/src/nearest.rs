//! Nearest-first search: always visit whatever may be closest.

use std::fmt;
use std::sync::Arc;

use rightlink_bufmgr::{Lsn, PageId, Step};

use crate::drain::Hold;
use crate::error::Halt;
use crate::layout::{Entries, Level, Node, Width};
use crate::queue::Queue;
use crate::search::Tripwire;
use crate::walk::{Link, note_visit};
use crate::{Distance, Error, Judge, Match, Result, Traversal, Tree};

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

/// An entry in the copy of its leaf that its batch has.
struct Candidate {
    offset: u16,
    recheck: bool,
}

/// The entries, or those that satisfy a query, in order of distance.
pub struct Nearest<K: Distance> {
    sought: Arc<(K::Origin, Option<K::Query>)>,
    // An entry goes before a page at the same distance, or ties would have every page read.
    entries: Queue<Candidate, Vec<u8>>,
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
            sought: Arc::new((origin, query)),
            entries: Queue::new(),
            pages,
            hold: tree.hold(),
            began: tree.pool.log_end(),
            reached: f64::NEG_INFINITY,
            lsn: Lsn::ZERO,
            tripwire: Tripwire::default(),
        })
    }

    /// The page to visit, if one may hold something nearer than every entry in hand.
    #[inline]
    fn next_page(&self) -> Option<(f64, Link)> {
        let (distance, &page, &link) = self.pages.peek()?;
        let nearer = self.entries.peek().is_none_or(|(entry, ..)| distance < entry);
        nearer.then_some((distance, Link { page, ..link }))
    }

    fn read_pages(&mut self, tree: &Tree, step: &Step<'_>) -> Result<(), Halt> {
        self.hold.check()?;
        while let Some((distance, link)) = self.next_page() {
            let page = link.view(step, || step.shared(link.page))?;
            let node = tree.node(link, &page)?;
            self.pages.pop(|_, _, _| ());
            self.lsn = self.lsn.max(node.lsn());
            // What moved there was covered by the same downlink.
            let sibling = link.onward(tree, node)?;
            if let Some(sibling) = sibling {
                self.pages.add(vec![distance], vec![sibling.page], sibling);
            }
            // Each has a loop of its own, so that the one without a query tests nothing.
            let ((origin, query), pages, entries) =
                (&*self.sought, &mut self.pages, &mut self.entries);
            // Only an entry that came after the search began can be nearer than the last result.
            let floor = if node.lsn() > self.began { self.reached } else { f64::NEG_INFINITY };
            match (node.is_leaf(), query) {
                (true, None) => entries.add_leaf(tree, node, origin, floor, |_: &K| Match::Yes),
                (true, Some(query)) => {
                    entries.add_leaf(tree, node, origin, floor, |key: &K| key.matches(query))
                }
                (false, None) => pages.add_inner::<K>(tree, node, origin, |_| true),
                (false, Some(query)) => {
                    pages.add_inner::<K>(tree, node, origin, |bound| K::may_match(bound, query))
                }
            }?;
            drop(page);
            note_visit(step, sibling.is_some());
        }
        Ok(())
    }
}

impl Queue<PageId, Link> {
    #[inline(never)]
    fn add_inner<K: Distance>(
        &mut self,
        tree: &Tree,
        node: Node<'_>,
        origin: &K::Origin,
        may_match: impl Fn(&K::Bound) -> bool,
    ) -> Result<()> {
        let mut distances = Vec::with_capacity(node.count());
        let mut children = Vec::with_capacity(node.count());
        for entry in tree.downlinks::<K>(node)? {
            let bound = tree.decode(node, entry)?;
            if may_match(&bound) {
                // NaN says nothing of what lies below.
                distances.push(K::least_distance(&bound, origin).max(f64::NEG_INFINITY));
                children.push(entry.child());
            }
        }
        self.add(distances, children, Link::down(node, node.page()));
        Ok(())
    }
}

impl Queue<Candidate, Vec<u8>> {
    /// Leaves out the entries that are nearer than `floor`.
    #[inline(never)]
    fn add_leaf<K: Distance>(
        &mut self,
        tree: &Tree,
        node: Node<'_>,
        origin: &K::Origin,
        floor: f64,
        matches: impl Fn(&K) -> Match,
    ) -> Result<()> {
        // Copying first has all of the page's cache misses overlap.
        let (body, mut offset) = (node.body().to_vec(), 0);
        let mut distances = Vec::with_capacity(node.count());
        let mut candidates = Vec::with_capacity(node.count());
        for entry in tree.keys::<K>(node)? {
            let key: K = tree.decode(node, entry)?;
            let verdict = matches(&key);
            if verdict != Match::No
                && let distance = key.distance(origin).min(f64::INFINITY)
                && distance >= floor
            {
                distances.push(distance);
                candidates.push(Candidate { offset, recheck: verdict == Match::Maybe });
            }
            offset += entry.bytes.len() as u16;
        }
        self.add(distances, candidates, body);
        Ok(())
    }
}

impl<K: Distance> Traversal for Nearest<K> {
    type Item = Neighbour<K>;

    const IS_ORDERED: bool = true;

    fn encode(neighbour: &Neighbour<K>, out: &mut Vec<u8>) -> u64 {
        neighbour.key.encode(out);
        neighbour.row
    }

    fn distance(neighbour: &Neighbour<K>) -> f64 {
        neighbour.distance
    }

    fn judge(&self) -> Judge<Neighbour<K>> {
        let sought = Arc::clone(&self.sought);
        Arc::new(move |bytes, row| {
            let ((origin, query), key) = (&*sought, K::decode(bytes)?);
            let verdict = query.as_ref().map_or(Match::Yes, |query| key.matches(query));
            let (distance, recheck) =
                (key.distance(origin).min(f64::INFINITY), verdict == Match::Maybe);
            (verdict != Match::No).then_some(Neighbour { key, row, distance, recheck })
        })
    }

    #[inline]
    fn needs_fetch(&self) -> bool {
        self.tripwire.is_tripped() || self.next_page().is_some()
    }

    #[inline]
    fn take(&mut self) -> Option<Neighbour<K>> {
        self.tripwire.arm().ok()?;
        let nearest = self.entries.pop(|distance, Candidate { offset, recheck }, body| {
            let entry = Entries::new(body, Width::of::<K>(), Level::LEAF).at(offset.into());
            let key = K::decode(entry.key).expect("the class has decoded these bytes before");
            Neighbour { key, row: entry.row(), distance, recheck }
        });
        self.tripwire.disarm();
        nearest.inspect(|nearest| self.reached = nearest.distance)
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
