//! Choosing where to split a node.
//!
//! The halves come out even, except at the right edge of the tree under ascending keys, where the
//! left half will never be added to and is left nearly full. Among the points near the ideal, the one
//! with the shortest separator wins.

use crate::key::{Item, Key};
use crate::layout::{Blob, Level, PAYLOAD_LEN_LEN, SLOT_LEN};
use crate::node::{Node, node_len, shared_prefix_len};

/// Percentages of a page.
const LEAF_FILL: usize = 95;
const INNER_FILL: usize = 70;
const TOLERANCE: usize = 5;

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

#[derive(Clone, Copy, Debug)]
pub(crate) struct SplitPoint<'a> {
    /// How many of the node's entries stay on the left.
    pub(crate) keep: usize,
    pub(crate) separator: Separator<'a>,
}

/// A key above all on the left, and not above any on the right.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Separator<'a> {
    Known(Key<'a>),
    /// The keys on either side agree in all that the page holds of them.
    InTails {
        last_left: Key<'a>,
        first_right: Key<'a>,
    },
}

impl<'a> Separator<'a> {
    /// The shortest one between two leaf keys.
    fn between(last_left: Key<'a>, first_right: Key<'a>) -> Self {
        let common = last_left.common_len(first_right);
        if common < first_right.inline_len() {
            Self::Known(first_right.truncated(common + 1))
        } else {
            Self::InTails { last_left, first_right }
        }
    }

    fn cell_len(self) -> usize {
        match self {
            Self::Known(key) => key.cell_len(0),
            Self::InTails { first_right, .. } => {
                first_right.inline_len() + Blob::LEN + PAYLOAD_LEN_LEN
            }
        }
    }
}

/// `None` if the node cannot be split, which only a damaged one can manage.
pub(crate) fn choose<'a>(node: Node<'a>, incoming: Incoming<'a>) -> Option<SplitPoint<'a>> {
    let items = || node.items(0..node.count()).collect::<Vec<_>>();
    let (Incoming::Insert(index, _) | Incoming::Replace(index, _) | Incoming::Downlink(index)) =
        incoming;
    let ascending = node.right().is_none() && index == node.count();
    let fill =
        ascending.then_some(if node.level() == Level::LEAF { LEAF_FILL } else { INNER_FILL });
    let mut with_incoming = items();
    match incoming {
        Incoming::Insert(_, item) => with_incoming.insert(index, item),
        Incoming::Replace(_, item) => with_incoming[index] = item,
        Incoming::Downlink(_) => {}
    }
    let Some(mut point) = best(node, &with_incoming, fill) else {
        // The new key shortens the prefix so much that one split is not enough. Halve, and try again.
        return best(node, &items(), None);
    };
    if matches!(incoming, Incoming::Insert(..)) && index < point.keep {
        point.keep -= 1;
    }
    Some(point)
}

/// The best way to part `items` so that both halves fit, with `keep` counted among `items`.
fn best<'a>(node: Node<'a>, items: &[Item<'a>], fill: Option<usize>) -> Option<SplitPoint<'a>> {
    let (page, keyless) = (node.bytes.len(), node.shape().first_keyed());
    let half_len = |half: &[Item<'a>], cells: usize| {
        let keyed = &half[keyless..];
        let prefix_len =
            shared_prefix_len(keyed.first().into_iter().chain(keyed.last()).map(|item| item.key));
        // A half without the incoming key may have a longer prefix, and so more padding.
        node_len(half.len(), keyed.len(), prefix_len, cells) + SLOT_LEN - 1
    };
    let total: usize = items.iter().map(|item| item.cell_len()).sum();
    let high_key = node.high_key().map_or(0, |key| key.cell_len(0));
    let mut left_cells = 0;
    let mut candidates = Vec::with_capacity(items.len());
    for keep in 1..items.len() {
        let (left, right) = items.split_at(keep);
        left_cells += left[keep - 1].cell_len();
        let separator = match keyless {
            0 => Separator::between(left[keep - 1].key, right[0].key),
            _ => Separator::Known(right[0].key),
        };
        let left_len = half_len(left, left_cells + separator.cell_len());
        let right_len = half_len(right, total - left_cells + high_key);
        if left_len.max(right_len) <= page {
            let ideal = fill.map_or((left_len + right_len) / 2, |percent| page * percent / 100);
            candidates.push((left_len.abs_diff(ideal), SplitPoint { keep, separator }));
        }
    }
    let nearest = candidates.iter().map(|(distance, _)| *distance).min()?;
    candidates.retain(|(distance, _)| *distance <= nearest.max(page * TOLERANCE / 100));
    let shortest = candidates
        .into_iter()
        .min_by_key(|(distance, point)| (point.separator.cell_len(), *distance));
    shortest.map(|(_, point)| point)
}
