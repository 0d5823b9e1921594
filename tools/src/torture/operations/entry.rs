//! An index's entries as cells, and the kinds of index that a run uses.
//!
//! The engine drops dead rows when it likes, and does not say which. So a row is dead from its birth
//! or never, and the model leaves the dead ones out: no way of dropping them may touch a live one.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use rightlink::IndexOptions;

use crate::torture::Backwards;
use crate::torture::claims::Span;
use crate::torture::model::{Bytes, Cell, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flavour {
    Plain,
    Unique,
    /// Sorted by [`Backwards`], and so without posting lists.
    Ordered,
}

impl Flavour {
    pub(super) fn of(tree: Tree) -> Self {
        [Self::Plain, Self::Unique, Self::Ordered][usize::from(tree.number) % 3]
    }

    pub(super) fn options(self) -> IndexOptions {
        match self {
            Self::Plain => IndexOptions::new(),
            Self::Unique => IndexOptions::new().unique(true),
            Self::Ordered => IndexOptions::new().ordered_by(Backwards),
        }
    }
}

/// Far apart, so that a few dozen fill a posting list.
pub(super) fn live_row(number: u8) -> u64 {
    u64::from(number) << 56
}

pub(super) fn dead_row(noise: u64) -> u64 {
    noise | 1
}

pub(super) fn is_live(row: u64) -> bool {
    row & 1 == 0
}

/// What each byte of a cell's key part is flipped by.
fn mask(tree: Tree) -> u8 {
    if Flavour::of(tree) == Flavour::Ordered { 0xff } else { 0 }
}

/// Cells sort as their entries do. A zero in the key is followed by a one, and two zeros end it.
pub(super) fn cell(tree: Tree, key: &[u8], row: u64) -> Cell {
    let mut bytes = key.split(|byte| *byte == 0).collect::<Vec<_>>().join(&[0, 1][..]);
    bytes.extend([0, 0]);
    let mask = mask(tree);
    bytes.iter_mut().for_each(|byte| *byte ^= mask);
    bytes.extend(row.to_be_bytes());
    tree.cell(bytes)
}

/// The cells of the entries whose keys are in `range`.
pub(super) fn span(tree: Tree, (low, high): &(Bound<Bytes>, Bound<Bytes>)) -> Span {
    let bound = |bound: &Bound<Bytes>, outer_row: u64| match bound {
        Included(key) => Included(cell(tree, key, outer_row)),
        Excluded(key) => Excluded(cell(tree, key, !outer_row)),
        Unbounded => Unbounded,
    };
    Span { tree, cells: (bound(low, 0), bound(high, u64::MAX)) }
}

/// The cells of one key.
pub(super) fn span_of_key(tree: Tree, key: &Bytes) -> Span {
    span(tree, &(Included(key.clone()), Included(key.clone())))
}
