//! The bounds of a range, and which of a leaf's entries lie between them.

use std::cmp::Ordering;
use std::ops::{Bound, Range};

use rightlink_bufmgr::{Stall, Step};

use crate::layout::Limits;
use crate::node::Node;
use crate::probe::Probe;
use crate::search::{Row, Target};
use crate::{Purpose, Tree};

/// The two bounds of a range. They keep their allocations as the range is used up.
#[derive(Debug)]
pub(crate) struct Bounds(pub(crate) [Limit; 2]);

#[derive(Debug)]
pub(crate) struct Limit {
    pub(crate) key: Vec<u8>,
    pub(crate) row: Row,
    pub(crate) kind: Bound<()>,
}

impl Bounds {
    pub(crate) fn new(tree: &Tree, low: Bound<&[u8]>, high: Bound<&[u8]>) -> Self {
        // A bound in an index lies before all of its key's rows, or after them all.
        let limit = |bound: Bound<&[u8]>, after_rows: bool| Limit {
            key: if let Bound::Included(key) | Bound::Excluded(key) = bound {
                key.to_vec()
            } else {
                Vec::new()
            },
            row: match tree.purpose {
                Purpose::Index if after_rows => Row::Last,
                Purpose::Index => Row::At(None),
                Purpose::Table | Purpose::UniqueIndex => Row::Any,
            },
            kind: bound.map(drop),
        };
        Self([
            limit(low, matches!(low, Bound::Excluded(_))),
            limit(high, matches!(high, Bound::Included(_))),
        ])
    }

    /// Whether `key`, or in an index one of its rows, lies between the bounds.
    pub(crate) fn admit(&self, tree: &Tree, key: &[u8]) -> bool {
        self.0.iter().zip([Ordering::Greater, Ordering::Less]).all(|(limit, inside)| {
            match limit.kind {
                Bound::Unbounded => true,
                Bound::Excluded(()) if limit.row == Row::Any => {
                    tree.compare(key, &limit.key) == inside
                }
                Bound::Excluded(()) | Bound::Included(()) => {
                    tree.compare(key, &limit.key) != inside.reverse()
                }
            }
        })
    }

    pub(crate) fn targets(&self, limits: Limits) -> [Target<'_>; 2] {
        let target = |side: usize, open| {
            let limit = &self.0[side];
            if limit.kind == Bound::Unbounded {
                open
            } else {
                Target::key(&limit.key, limit.row, limits)
            }
        };
        [target(0, Target::Start), target(1, Target::End)]
    }
}

/// Searches for both bounds of a range.
#[derive(Debug)]
pub(crate) struct Survey<'a> {
    pub(crate) bounds: &'a Bounds,
    pub(crate) low: Probe<'a>,
    pub(crate) high: Probe<'a>,
}

/// How a range lies over one leaf.
#[derive(Clone, Debug)]
pub(crate) struct Overlap {
    /// The entries whose first rows are in range.
    pub(crate) entries: Range<usize>,
    /// Nothing on the leaf is below the range.
    pub(crate) reaches_left: bool,
    /// Nothing on the leaf is above it.
    pub(crate) reaches_right: bool,
}

impl<'a> Survey<'a> {
    #[inline]
    pub(crate) fn new(tree: &Tree, bounds: &'a Bounds) -> Self {
        let [low, high] = bounds.targets(tree.limits).map(Probe::new);
        Self { bounds, low, high }
    }

    #[inline]
    pub(crate) fn overlap(
        &mut self,
        tree: &Tree,
        step: &Step<'_>,
        leaf: Node<'_>,
    ) -> Result<Overlap, Stall> {
        let (low, high) = (self.low.search(tree, step, leaf)?, self.high.search(tree, step, leaf)?);
        let [low_kind, high_kind] = self.bounds.0.each_ref().map(|limit| limit.kind);
        let start = if low_kind == Bound::Excluded(()) { low.after() } else { low.index };
        let end = if high_kind == Bound::Included(()) { high.after() } else { high.index };
        Ok(Overlap {
            entries: start..end,
            reaches_left: low.after() == 0,
            reaches_right: high.index == leaf.count(),
        })
    }
}
