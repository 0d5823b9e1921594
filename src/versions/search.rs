//! Searching a view of a GiST.
//!
//! A result from the tree stands if its address has no amendment, since nobody has touched it. The
//! amendments are judged afterwards, one by one. An address can gain its amendment after it has been
//! given out, so the search remembers what it has given.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink_bufmgr::Lsn;
use rightlink_gist::{Judge, Traversal, Tree};
use rightlink_nbtree::Direction::Forward;

use super::{Address, OwnedAddress, OwnedView, Span, decode_number};
use crate::{Error, Result};

/// The results taken from the tree for the first round. A nearest-first search goes through the
/// amendments once a round, so its rounds double.
const FIRST_ROUND: usize = 16;

/// The distance up to which a search has shown what there is.
pub(crate) type Reach = Arc<Mutex<f64>>;

pub(crate) struct AmendedSearch<T: Traversal> {
    view: OwnedView,
    /// `None` once it has ended.
    traversal: Option<T>,
    judge: Judge<T::Item>,
    given: Given,
    /// The farthest first.
    ready: Vec<T::Item>,
    round: usize,
    lsn: Lsn,
    reach: Option<Reach>,
    /// Still set after a panic in the class, which has lost results.
    is_fetching: bool,
}

/// The addresses of the results so far, once for each.
#[derive(Default)]
struct Given {
    keys: Vec<u8>,
    entries: Vec<(u64, Range<usize>)>,
    /// How many of the entries are in order.
    sorted: usize,
}

impl Given {
    fn add(&mut self, Address { key, row }: Address<'_>) {
        self.entries.push((row, self.keys.len()..self.keys.len() + key.len()));
        self.keys.extend_from_slice(key);
    }

    fn sort(&mut self) {
        self.entries.sort_by_key(|(row, key)| (*row, &self.keys[key.clone()]));
        self.sorted = self.entries.len();
    }

    /// Among those that have been sorted.
    fn count(&self, Address { key, row }: Address<'_>) -> u64 {
        let order =
            |entry: &(u64, Range<usize>)| (entry.0, &self.keys[entry.1.clone()]).cmp(&(row, key));
        let entries = &self.entries[..self.sorted];
        let after = entries.partition_point(|entry| order(entry).is_le());
        (after - entries.partition_point(|entry| order(entry).is_lt())) as u64
    }
}

impl<T: Traversal> AmendedSearch<T> {
    /// It keeps `reach` up to date.
    pub(crate) fn new(view: OwnedView, traversal: T, reach: Option<Reach>) -> Self {
        Self {
            view,
            judge: traversal.judge(),
            traversal: Some(traversal),
            given: Given::default(),
            ready: Vec::new(),
            round: FIRST_ROUND,
            lsn: Lsn::ZERO,
            reach,
            is_fetching: false,
        }
    }

    pub(crate) fn needs_fetch(&self) -> bool {
        self.is_fetching || (self.ready.is_empty() && self.traversal.is_some())
    }

    /// The LSN of the newest change that the results so far depend on.
    pub(crate) fn lsn(&self) -> Lsn {
        self.lsn
    }

    pub(crate) fn take(&mut self) -> Option<T::Item> {
        let item = self.ready.pop();
        if let Some(reach) = &self.reach {
            *reach.lock() = item.as_ref().map_or(f64::INFINITY, T::distance);
        }
        item
    }

    /// After an error the search must not be used again.
    pub(crate) async fn fetch(&mut self, tree: &Tree) -> Result<()> {
        if mem::replace(&mut self.is_fetching, true) {
            return Err(Error::FaultyClass { fault: "it panicked earlier in this search" });
        }
        while self.ready.is_empty() && self.traversal.is_some() {
            let reached = self.read_tree(tree).await?;
            if T::IS_ORDERED || self.traversal.is_none() {
                self.read_amendments(reached).await?;
            }
            if T::IS_ORDERED {
                self.ready.sort_by(|a, b| T::distance(b).total_cmp(&T::distance(a)));
                self.round *= 2;
            }
        }
        self.is_fetching = false;
        Ok(())
    }

    /// Takes one round of results from the tree, and gives the distance that it has got to.
    async fn read_tree(&mut self, tree: &Tree) -> Result<f64> {
        let (mut reached, mut key) = (f64::NEG_INFINITY, Vec::new());
        for _ in 0..self.round {
            let Some(traversal) = &mut self.traversal else { break };
            if traversal.needs_fetch() {
                traversal.fetch(tree).await.map_err(|error| self.view.get().explain(error))?;
                self.lsn = self.lsn.max(traversal.lsn());
            }
            let Some(item) = traversal.take() else {
                self.traversal = None;
                break;
            };
            reached = T::distance(&item);
            key.clear();
            let address = Address { row: T::encode(&item, &mut key), key: &key };
            match self.view.get().first_amendment(Span::only(address), Forward).await? {
                (_, true) => self.traversal = None,
                (Some(_), _) => {}
                (None, _) => {
                    self.given.add(address);
                    self.ready.push(item);
                }
            }
        }
        Ok(if self.traversal.is_some() { reached } else { f64::INFINITY })
    }

    /// Adds what the amendments have within `distance`, and has not been given.
    async fn read_amendments(&mut self, distance: f64) -> Result<()> {
        let (mut last, mut is_sorted) = (None::<OwnedAddress>, false);
        loop {
            let rest = Span::ALL.after(last.as_ref());
            let Some(next) = self.view.get().first_amendment(rest, Forward).await?.0 else {
                return Ok(());
            };
            let address = last.insert(next.stored.address).get();
            let judge = || (self.judge)(address.key, address.row);
            if judge().is_some_and(|item| T::distance(&item) <= distance) {
                if !mem::replace(&mut is_sorted, true) {
                    self.given.sort();
                }
                self.lsn = self.lsn.max(next.stored.lsn);
                for _ in self.given.count(address)..decode_number(next.stored.content.as_deref()) {
                    self.given.add(address);
                    self.ready.extend(judge());
                }
            }
        }
    }
}
