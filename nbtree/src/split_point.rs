//! Choosing where to split a node.
//!
//! The halves come out even, except at the right edge of the tree under ascending keys, where the
//! left half will never be added to and is left nearly full. Among the points near the ideal, the one
//! with the shortest separator wins. An index's leaf also keeps a key's rows together if it can: see
//! [`Strategy`].

use crate::key::{Item, Key};
use crate::layout::{Level, SLOT_LEN, Shape};
use crate::node::{Node, node_len, shared_prefix_len};

/// Percentages of a page.
pub(crate) const LEAF_FILL: usize = 95;
const INNER_FILL: usize = 70;
const TOLERANCE: usize = 5;
const LOPSIDED: usize = 75;

/// The change that did not fit.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Incoming<'a> {
    /// A new leaf entry, before the one at this index.
    Insert(usize, Item<'a>),
    /// A longer version of the leaf entry at this index.
    Replace(usize, Item<'a>),
    /// A downlink, before the one at this index.
    Downlink(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strategy {
    /// Near the ideal point.
    Default,
    /// Every point near the ideal parts the rows of one key, so the nearest that does not.
    ManyDuplicates,
    /// The leaf has one key and is the last that does, and rows ascend: as for the right edge.
    SingleValue,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SplitPoint<'a> {
    /// How many of the node's entries stay on the left.
    pub(crate) keep: usize,
    pub(crate) separator: Separator<'a>,
    pub(crate) strategy: Strategy,
}

/// A key above all on the left, and not above any on the right.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Separator<'a> {
    Known(Key<'a>),
    /// It is long, and is some or all of `first_right`, as the tails of the two keys decide.
    InTails {
        last_left: Key<'a>,
        first_right: Key<'a>,
    },
}

impl<'a> Separator<'a> {
    /// The shortest one between two keys of a leaf with `flags`. Nothing is known of how the user's
    /// order would sort a part of a key, so that takes the whole.
    pub(crate) fn between(flags: u8, last_left: Key<'a>, first_right: Key<'a>) -> Self {
        let common = last_left.common_len(first_right);
        if flags & Shape::CUSTOM_ORDER == 0 && common < first_right.inline_len() {
            Self::Known(first_right.truncated(common + 1))
        } else if first_right.tail.is_none() {
            Self::Known(first_right)
        } else {
            Self::InTails { last_left, first_right }
        }
    }

    /// At most.
    fn cell_len(self) -> usize {
        let (Self::Known(key) | Self::InTails { first_right: key, .. }) = self;
        key.cell_len(0)
    }
}

/// One way to part a node so that both halves fit.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    keep: usize,
    separator: Separator<'a>,
    left_len: usize,
    right_len: usize,
    parts_a_key: bool,
}

/// `None` if the node cannot be split, which only a damaged one can manage.
pub(crate) fn choose<'a>(node: Node<'a>, incoming: Incoming<'a>) -> Option<SplitPoint<'a>> {
    let present = || node.items(0..node.count()).collect::<Vec<_>>();
    let mut items = present();
    let (index, is_new) = match incoming {
        Incoming::Insert(index, item) => {
            items.insert(index, item);
            (index, true)
        }
        Incoming::Replace(index, item) => {
            items[index] = item;
            (index, false)
        }
        Incoming::Downlink(index) => (index, false),
    };
    let mut all = candidates(node, &items);
    let counts_incoming = is_new && !all.is_empty();
    if all.is_empty() {
        // The new key shortens the prefix so much that one split is not enough. Halve, and try again.
        all = candidates(node, &present());
    }
    let (best, strategy) = pick(node, &all, index, items.last()?.key)?;
    let keep = best.keep - usize::from(counts_incoming && index < best.keep);
    Some(SplitPoint { keep, separator: best.separator, strategy })
}

fn pick<'a>(
    node: Node<'_>,
    all: &[Candidate<'a>],
    incoming: usize,
    last: Key<'_>,
) -> Option<(Candidate<'a>, Strategy)> {
    let page = node.bytes.len();
    let at_end = incoming == node.count();
    let fill = if node.level() == Level::LEAF { LEAF_FILL } else { INNER_FILL };
    let distance = |candidate: &Candidate<'_>, ascending: bool| match ascending {
        true => candidate.left_len.abs_diff(page * fill / 100),
        false => candidate.left_len.abs_diff(candidate.right_len) / 2,
    };
    let near_ideal = |ascending| {
        let nearest = all.iter().map(|candidate| distance(candidate, ascending)).min()?;
        let near = all.iter().filter(|candidate| {
            distance(candidate, ascending) <= nearest.max(page * TOLERANCE / 100)
        });
        near.min_by_key(|candidate| {
            (candidate.parts_a_key, candidate.separator.cell_len(), distance(candidate, ascending))
        })
        .copied()
    };
    let ascending = at_end && node.right().is_none();
    let default = near_ideal(ascending)?;
    if !default.parts_a_key {
        return Some((default, Strategy::Default));
    }
    // Keys that descend towards a page of duplicates would each get a page of their own.
    let strands = |candidate: &Candidate<'_>| {
        !ascending && candidate.keep == incoming && candidate.left_len > page * LOPSIDED / 100
    };
    let between_keys = all.iter().filter(|candidate| !candidate.parts_a_key && !strands(candidate));
    if let Some(nearest) = between_keys.min_by_key(|candidate| distance(candidate, ascending)) {
        return Some((*nearest, Strategy::ManyDuplicates));
    }
    if at_end && node.high_key().is_none_or(|high_key| !high_key.is_identical(last)) {
        return Some((near_ideal(true)?, Strategy::SingleValue));
    }
    Some((default, Strategy::Default))
}

/// With `keep` counted among `items`.
fn candidates<'a>(node: Node<'a>, items: &[Item<'a>]) -> Vec<Candidate<'a>> {
    let shape = node.shape();
    let half_len = |half: &[Item<'a>], cells: usize| {
        let keyed = &half[shape.first_keyed()..];
        let ends = keyed.first().into_iter().chain(keyed.last()).map(|item| item.key);
        // A half without the incoming key may have a longer prefix, and so more padding.
        node_len(half.len(), keyed.len(), shared_prefix_len(shape.flags, ends), cells) + SLOT_LEN
            - 1
    };
    let total: usize = items.iter().map(|item| item.cell_len()).sum();
    let high_key = node.high_key().map_or(0, |key| key.cell_len(0));
    let mut left_cells = 0;
    let candidate = |keep: usize| {
        let (left, right) = items.split_at(keep);
        let (last_left, first_right) = (left[keep - 1].key, right[0].key);
        left_cells += left[keep - 1].cell_len();
        let separator = match shape.level() {
            Level::LEAF => Separator::between(shape.flags, last_left, first_right),
            _ => Separator::Known(first_right),
        };
        let left_len = half_len(left, left_cells + separator.cell_len());
        let right_len = half_len(right, total - left_cells + high_key);
        let parts_a_key = shape.level() == Level::LEAF
            && first_right.row.is_some()
            && last_left.is_identical(first_right);
        (left_len.max(right_len) <= node.bytes.len()).then_some(Candidate {
            keep,
            separator,
            left_len,
            right_len,
            parts_a_key,
        })
    };
    (1..items.len()).filter_map(candidate).collect()
}
