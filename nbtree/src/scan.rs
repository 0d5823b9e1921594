//! Range scans, from either end.
//!
//! A scan copies one leaf at a time and hands out entries from the copy, so it holds no latch or ticket
//! between calls. What it remembers is the range that it has not copied yet. In an index it also keeps
//! a bookmark on the leaf, so that bulk deletion cannot finish while its rows are being handed out.

use std::ops::{Bound, Range};

use rightlink_aio::Result;
use rightlink_bufmgr::{Bookmark, Lsn};

use crate::fetch::{Fetch, Fetched, Trek};
use crate::layout::Slot;
use crate::limit::Bounds;
use crate::liveness::weed;
use crate::node::Node;
use crate::search::Row;
use crate::{Liveness, Purpose, Tree};

/// Room for this much spares most scans a second allocation for their keys.
const USUAL_KEY_LEN: usize = 32;

/// Which end of a range a scan takes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the smallest key up.
    Forward,
    /// From the largest key down.
    Backward,
}

impl Direction {
    /// The other one.
    #[inline]
    pub fn reversed(self) -> Self {
        if self == Self::Forward { Self::Backward } else { Self::Forward }
    }
}

/// What a scan lends.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// The whole key.
    pub key: &'a [u8],
    /// Empty in an index.
    pub value: &'a [u8],
    /// Zero in a table.
    pub row: u64,
}

/// A scan in progress. Each call is given the tree that it was made for.
#[derive(Debug)]
pub struct Scan {
    /// What neither end has copied.
    uncopied: Bounds,
    all_copied: bool,
    /// Indexed by [`Direction`].
    ends: [End; 2],
    liveness: Option<Liveness>,
    keeps_bookmarks: bool,
}

#[derive(Debug, Default)]
struct End {
    trek: Trek,
    copy: Vec<u8>,
    /// The prefix of `copy`, and the rest of the key last handed out.
    key: Vec<u8>,
    /// What has not been handed out: entries of `copy` in a table, and of `rows` in an index.
    batch: Range<usize>,
    /// Each row, after the index of its entry in `copy`.
    rows: Vec<(u16, u64)>,
    /// An entry with overflow pages makes a batch by itself. These are its key and value.
    long: Option<[Vec<u8>; 2]>,
    bookmark: Option<Bookmark>,
}

impl Scan {
    /// A scan of the keys between two bounds. If they are the wrong way round, there are none.
    ///
    /// With `liveness`, it leaves out dead rows, and marks their entries so that others need not ask.
    pub fn new(
        tree: &Tree,
        low: Bound<&[u8]>,
        high: Bound<&[u8]>,
        liveness: Option<Liveness>,
    ) -> Self {
        Self {
            uncopied: Bounds::new(tree, low, high),
            all_copied: false,
            ends: Default::default(),
            liveness,
            keeps_bookmarks: true,
        }
    }

    /// For a scan that bulk deletion need not wait for.
    pub fn without_bookmarks(self) -> Self {
        Self { keeps_bookmarks: false, ..self }
    }

    /// Whether [`take`](Self::take) must be preceded by a fetch.
    #[inline]
    pub fn needs_fetch(&self, direction: Direction) -> bool {
        !self.all_copied && self.ends[direction as usize].batch.is_empty()
    }

    /// The LSN of the newest change that anything fetched may depend on.
    #[inline]
    pub fn lsn(&self) -> Lsn {
        self.ends[0].trek.lsn.max(self.ends[1].trek.lsn)
    }

    /// The next entry from one end, or `None` when the ends have met.
    #[inline]
    pub fn take(&mut self, direction: Direction) -> Option<Entry<'_>> {
        debug_assert!(!self.needs_fetch(direction));
        let own = direction as usize;
        let Some(side) = [own, 1 - own].into_iter().find(|side| !self.ends[*side].batch.is_empty())
        else {
            self.ends.iter_mut().for_each(|end| end.bookmark = None);
            return None;
        };
        let end = &mut self.ends[side];
        let at =
            if direction == Direction::Forward { end.batch.next() } else { end.batch.next_back() }?;
        let (index, row) = end.rows.get(at).map_or((at, 0), |&(index, row)| (index.into(), row));
        if let Some([key, value]) = &end.long {
            return Some(Entry { key, value, row });
        }
        let node = Node::new(&end.copy);
        let (suffix, value) = match end.rows.is_empty() {
            true => node.short_entry(index),
            false => (node.item(index).key.suffix, &[][..]),
        };
        end.key.truncate(node.shape().prefix_len());
        end.key.extend_from_slice(suffix);
        Some(Entry { key: &end.key, value, row })
    }

    /// Fetches if need be, and takes.
    pub async fn next(&mut self, tree: &Tree, direction: Direction) -> Result<Option<Entry<'_>>> {
        self.fetch(tree, direction).await?;
        Ok(self.take(direction))
    }

    /// Like [`fetch`](Self::fetch), but gives up at anything that takes more than one step.
    #[inline]
    pub fn fetch_cached(&mut self, tree: &Tree, direction: Direction) -> bool {
        if self.needs_fetch(direction) {
            let end = &mut self.ends[direction as usize];
            let mut fetch =
                Fetch::new(tree, direction, &self.uncopied, &mut end.trek, &mut end.copy);
            match tree.pool.attempt(|step| fetch.step(step)) {
                Ok(fetched) if fetched.as_ref().is_none_or(|fetched| !fetched.is_long) => {
                    self.accept(tree, direction, fetched, None)
                }
                _ => return false,
            }
        }
        !self.needs_fetch(direction)
    }

    /// Copies more entries for one end, if it needs them. If this fails or is dropped, none is lost.
    pub async fn fetch(&mut self, tree: &Tree, direction: Direction) -> Result<()> {
        while self.needs_fetch(direction) {
            let (mut driver, end) = (tree.pool.driver(), &mut self.ends[direction as usize]);
            let mut fetch =
                Fetch::new(tree, direction, &self.uncopied, &mut end.trek, &mut end.copy);
            let fetched = driver.run(|step| fetch.step(step)).await?;
            let mut long = None;
            if let Some(fetched) = fetched.as_ref().filter(|fetched| fetched.is_long) {
                let item = Node::new(&end.copy).item(fetched.entries.start);
                let mut value =
                    if item.key.row.is_some() { Vec::new() } else { item.payload.bytes.to_vec() };
                if let Some(rest) = item.payload.rest {
                    tree.read_blob(&mut driver, rest, &mut value).await?;
                }
                let key = tree.read_key(&mut driver, item.key.into()).await?;
                // Reading a page shows its keys to be in order, but not their tails. One that is out of
                // order would take the scan back to where it has been, for ever.
                if let Some(tail) = item.key.tail.filter(|_| !self.uncopied.admit(tree, &key)) {
                    return Err(tree.pool.corrupt(
                        tail.extent(tree.limits).first(),
                        "the long key that ends in it is out of order",
                    ));
                }
                long = Some([key, value]);
            }
            self.accept(tree, direction, fetched, long);
        }
        Ok(())
    }

    /// Makes a batch of what was fetched, and takes it out of the uncopied range.
    #[inline]
    fn accept(
        &mut self,
        tree: &Tree,
        direction: Direction,
        fetched: Option<Fetched>,
        long: Option<[Vec<u8>; 2]>,
    ) {
        let Some(Fetched { entries, cuts, next, bookmark, .. }) = fetched else {
            return self.all_copied = true;
        };
        let (end, limit) =
            (&mut self.ends[direction as usize], &mut self.uncopied.0[direction as usize]);
        (end.long, end.bookmark) = (long, bookmark.filter(|_| self.keeps_bookmarks));
        let node = Node::new(&end.copy);
        end.key.clear();
        end.key.reserve(node.prefix().len() + USUAL_KEY_LEN);
        end.key.extend_from_slice(node.prefix());
        let furthest = node.item(if direction == Direction::Forward {
            entries.end - 1
        } else {
            entries.start
        });
        let mut furthest_row = None;
        if tree.purpose == Purpose::Table {
            end.batch = entries;
        } else {
            let in_range = |index: usize| {
                let (above, below) = (
                    cuts.above.filter(|_| index == entries.start),
                    cuts.below.filter(|_| index + 1 == entries.end),
                );
                node.item(index).rows().filter(move |row| {
                    above.is_none_or(|above| *row > above) && below.is_none_or(|below| *row < below)
                })
            };
            furthest_row = if direction == Direction::Forward {
                in_range(entries.end - 1).last()
            } else {
                in_range(entries.start).next()
            };
            end.rows.clear();
            for index in entries.clone().filter(|index| !node.slots()[*index].has(Slot::DEAD)) {
                end.rows.extend(in_range(index).map(|row| (index as u16, row)));
            }
            if let Some(liveness) = &self.liveness {
                weed(
                    tree,
                    liveness,
                    node,
                    end.long.as_ref().map(|[key, _]| &key[..]),
                    &mut end.rows,
                );
            }
            end.batch = 0..end.rows.len();
        }

        limit.key.clear();
        match &end.long {
            Some([key, _]) => limit.key.extend_from_slice(key),
            None => furthest.key.append_inline_to(&mut limit.key),
        }
        limit.kind = Bound::Excluded(());
        if tree.purpose == Purpose::Index {
            limit.row = Row::At(furthest_row);
        }
        // With no row left in the furthest entry, both bounds lie inside it.
        self.all_copied =
            next.is_none() || (tree.purpose == Purpose::Index && furthest_row.is_none());
        end.trek.next = next;
    }
}
