//! Choosing where to split a node.
//!
//! The halves come out even, except at the right edge of the tree under ascending keys, where the
//! left half will never be added to and is left nearly full. Among the points near the ideal, the one
//! with the shortest separator wins. An index's leaf also keeps a key's rows together if it can: see
//! [`Strategy`].

use crate::key::{Item, Key};
use crate::layout::{Level, SLOT_LEN, Shape};
use crate::node::{Node, node_len};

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
        Self::after(last_left.common_len(first_right), flags, last_left, first_right)
    }

    /// Like [`between`](Self::between), for keys that have `common` bytes in common.
    #[inline]
    fn after(common: usize, flags: u8, last_left: Key<'a>, first_right: Key<'a>) -> Self {
        if flags & Shape::CUSTOM_ORDER == 0 && common < first_right.inline_len() {
            Self::Known(first_right.truncated(common + 1))
        } else if first_right.tail.is_none() {
            Self::Known(first_right)
        } else {
            Self::InTails { last_left, first_right }
        }
    }

    /// For a node of any level, between two neighbours with `common` bytes in common.
    #[inline]
    fn within(shape: Shape, [left, right]: [&Item<'a>; 2], common: usize) -> Self {
        match shape.level() {
            Level::LEAF => Self::after(common, shape.flags, left.key, right.key),
            _ => Self::Known(right.key),
        }
    }

    /// At most.
    #[inline]
    fn cell_len(self) -> usize {
        let (Self::Known(key) | Self::InTails { first_right: key, .. }) = self;
        key.cell_len(0)
    }
}

/// One way to part a node so that both halves fit.
#[derive(Clone, Copy)]
struct Candidate {
    keep: usize,
    /// The bytes that the keys on either side have in common.
    common: usize,
    separator_len: usize,
    left_len: usize,
    right_len: usize,
    parts_a_key: bool,
}

/// `None` if the node cannot be split, which only a damaged one can manage.
pub(crate) fn choose<'a>(node: Node<'a>, incoming: Incoming<'a>) -> Option<SplitPoint<'a>> {
    let mut items = Vec::with_capacity(node.count() + 1);
    items.extend(node.items(0..node.count()));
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
    let (mut all, last) = (candidates(node, &items), items.last()?.key);
    let counts_incoming = is_new && !all.is_empty();
    if all.is_empty() {
        // The new key shortens the prefix so much that one split is not enough. Halve, and try again.
        items = node.items(0..node.count()).collect();
        all = candidates(node, &items);
    }
    let (Candidate { keep, common, .. }, strategy) = pick(node, &all, index, last)?;
    let separator = Separator::within(node.shape(), [&items[keep - 1], &items[keep]], common);
    let keep = keep - usize::from(counts_incoming && index < keep);
    Some(SplitPoint { keep, separator, strategy })
}

fn pick(
    node: Node<'_>,
    all: &[Candidate],
    incoming: usize,
    last: Key<'_>,
) -> Option<(Candidate, Strategy)> {
    let page = node.bytes.len();
    let at_end = incoming == node.count();
    let fill = if node.level() == Level::LEAF { LEAF_FILL } else { INNER_FILL };
    let distance = |candidate: &Candidate, ascending: bool| match ascending {
        true => candidate.left_len.abs_diff(page * fill / 100),
        false => candidate.left_len.abs_diff(candidate.right_len) / 2,
    };
    let near_ideal = |ascending| {
        let nearest = all.iter().map(|candidate| distance(candidate, ascending)).min()?;
        let near = all.iter().filter(|candidate| {
            distance(candidate, ascending) <= nearest.max(page * TOLERANCE / 100)
        });
        near.min_by_key(|candidate| {
            (candidate.parts_a_key, candidate.separator_len, distance(candidate, ascending))
        })
        .copied()
    };
    let ascending = at_end && node.right().is_none();
    let default = near_ideal(ascending)?;
    if !default.parts_a_key {
        return Some((default, Strategy::Default));
    }
    // Keys that descend towards a page of duplicates would each get a page of their own.
    let strands = |candidate: &Candidate| {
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
fn candidates(node: Node<'_>, items: &[Item<'_>]) -> Vec<Candidate> {
    let (shape, first) = (node.shape(), node.shape().first_keyed());
    let commons: Vec<_> =
        items.windows(2).map(|pair| pair[0].key.common_len(pair[1].key)).collect();
    // Keys in order share the least that any two neighbours do. This is for the keys from each on.
    let mut prefixes = commons.clone();
    prefixes.extend([items.last().map_or(0, |last| last.key.inline_len()), 0]);
    (1..items.len()).rev().for_each(|at| prefixes[at - 1] = prefixes[at - 1].min(prefixes[at]));
    let half_len = |count: usize, prefix_len: usize, cells: usize| {
        let prefix_len = if shape.has(Shape::CUSTOM_ORDER) { 0 } else { prefix_len };
        // A half without the incoming key may have a longer prefix, and so more padding.
        node_len(count, count - first, prefix_len, cells) + SLOT_LEN - 1
    };
    let total: usize = items.iter().map(|item| item.cell_len()).sum();
    let high_key = node.high_key().map_or(0, |key| key.cell_len(0));
    let (mut left_cells, mut left_prefix, mut all) = (0, 0, Vec::with_capacity(items.len()));
    for keep in 1..items.len() {
        let ([left, right], common) = ([&items[keep - 1], &items[keep]], commons[keep - 1]);
        left_cells += left.cell_len();
        left_prefix = match keep - first {
            0 => 0,
            1 => left.key.inline_len(),
            _ => left_prefix.min(commons[keep - 2]),
        };
        let separator_len = Separator::within(shape, [left, right], common).cell_len();
        let left_len = half_len(keep, left_prefix, left_cells + separator_len);
        let right_len =
            half_len(items.len() - keep, prefixes[keep + first], total - left_cells + high_key);
        let parts_a_key = shape.level() == Level::LEAF
            && right.key.row.is_some()
            && left.key.is_identical(right.key);
        if left_len.max(right_len) <= node.bytes.len() {
            all.push(Candidate { keep, common, separator_len, left_len, right_len, parts_a_key });
        }
    }
    all
}
