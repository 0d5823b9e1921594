//! Making a logged change, for the first time or in redo.

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use zerocopy::FromBytes;

use crate::change::{Change, Contents, Edge};
use crate::edit::{self, Outline, header_mut, leaf_item};
use crate::key::{Item, Key, Payload};
use crate::layout::{Level, Meta, Shape};
use crate::node::Node;
use crate::posting;
use crate::verify::verify;

/// See [`PageFormat::apply`](rightlink_bufmgr::PageFormat::apply).
pub(crate) fn apply(page: &mut [u8], change: &[u8]) -> Result<(), Malformed> {
    let change = Change::decode(change).ok_or(Malformed("the change is malformed"))?;
    change.check_kind(page)?;
    match change {
        // These are frequent, and check what they need themselves.
        Change::Insert { index, item } if !Node::new(page).shape().is_dead() => {
            return edit::insert(page, index, item);
        }
        Change::Replace { index, payload } if !Node::new(page).shape().has(Shape::ROWS) => {
            return edit::replace(page, index, None, payload);
        }
        Change::Patch { index, patch } => return edit::patch(page, index, patch),
        Change::Remove { index, count } => return edit::remove(page, index..index + count),
        Change::AddRow { index, row } => return add_row(page, index, row),
        Change::DropRow { index, row } => return drop_row(page, index, row),
        Change::MarkDead(indices) => {
            return indices.iter().try_for_each(|index| edit::mark_dead(page, index.get().into()));
        }
        Change::FinishSplit => {
            header_mut(page).shape.flags &= !Shape::INCOMPLETE_SPLIT;
            return Ok(());
        }
        Change::SetLeft(left) if left.is_none() || PageHeader::of(page).page() != left => {
            header_mut(page).links.left = PageId::encode(left);
            return Ok(());
        }
        Change::Insert { .. } | Change::Replace { .. } | Change::SetLeft(_) => {
            return Err(Malformed("the change does not suit the page"));
        }

        Change::Format(contents) => fill(page, contents)?,
        Change::Rewrite(contents) => rewrite(page, contents)?,
        Change::SplitPosting { index, key } => split_posting(page, index, key)?,
        Change::Truncate { keep, high_key, edge } => truncate(page, keep, high_key, edge)?,
        Change::Rekey { index, key } => rekey(page, index, key)?,
        Change::DropDownlink { index } => drop_downlink(page, index)?,
        Change::Kill { flag } => kill(page, flag)?,
        Change::SetRight(right) => header_mut(page).links.right = right.get().into(),
        Change::SetRoots(roots) => {
            Meta::mut_from_prefix(page).expect("a page holds a meta page's fields").0.roots = roots
        }
    }
    verify(page)
}

fn fill(
    page: &mut [u8],
    Contents { kind, flags, entries, front, back }: Contents<'_>,
) -> Result<(), Malformed> {
    let (header, body) = PageHeader::mut_from_prefix(page).expect("a page holds a header");
    let gap = body.len().checked_sub(front.len() + back.len());
    let gap = gap.ok_or(Malformed("the contents do not fit in a page"))?;
    (header.kind, header.flags, header.entries) = (kind, flags, entries);
    body[..front.len()].copy_from_slice(front);
    body[front.len()..][..gap].fill(0);
    body[front.len() + gap..].copy_from_slice(back);
    Ok(())
}

fn rewrite(page: &mut [u8], contents: Contents<'_>) -> Result<(), Malformed> {
    let identity = |page: &[u8]| (PageHeader::of(page).kind, Node::new(page).level());
    let before = identity(page);
    fill(page, contents)?;
    (identity(page) == before).then_some(()).ok_or(Malformed("the node would change its level"))
}

fn add_row(page: &mut [u8], index: usize, row: u64) -> Result<(), Malformed> {
    let node = Node::new(page);
    let item = leaf_item(node, index)?;
    let mut rows: Vec<_> = item.rows().collect();
    let at = rows.binary_search(&row).err().filter(|at| *at > 0);
    let at = at.filter(|at| {
        *at < rows.len() || node.is_place_for(index + 1, Key { row: Some(row), ..item.key })
    });
    rows.insert(at.ok_or(Malformed("the row does not belong in the posting list"))?, row);
    set_rows(page, index, rows)
}

fn drop_row(page: &mut [u8], index: usize, row: u64) -> Result<(), Malformed> {
    let rows = leaf_item(Node::new(page), index)?.rows().filter(|other| *other != row).collect();
    set_rows(page, index, rows)
}

fn set_rows(page: &mut [u8], index: usize, rows: Vec<u64>) -> Result<(), Malformed> {
    let (first, list) =
        posting::encode(rows).ok_or(Malformed("the posting list would be empty"))?;
    edit::replace(page, index, Some(first), Payload::new(&list))
}

fn split_posting(page: &mut [u8], index: usize, key: Key<'_>) -> Result<(), Malformed> {
    let before = page.to_vec();
    let item = leaf_item(Node::new(&before), index)?;
    let (low, high): (Vec<_>, Vec<_>) = item.rows().partition(|row| Some(*row) < key.row);
    let halves = posting::encode(low).zip(posting::encode(high));
    let ((_, low), (first, high)) =
        halves.ok_or(Malformed("one half of the posting list would be empty"))?;
    let halves = [(item.key, &low), (Key { row: Some(first), ..key }, &high)];
    edit::splice(
        page,
        index..index + 1,
        &halves.map(|(key, list)| Item { key, payload: Payload::new(list), ..item }),
    )
}

fn truncate(page: &mut [u8], keep: usize, high_key: Key<'_>, edge: Edge) -> Result<(), Malformed> {
    let before = page.to_vec();
    let node = Node::new(&before);
    let right = PageId::new(edge.right.get()).filter(|_| keep <= node.count());
    let right = right.ok_or(Malformed("the page cannot be cut there"))?;
    let outline = Outline {
        flags: edge.flags,
        cycle: edge.cycle.get(),
        right: Some((right, high_key)),
        ..Outline::of(node)
    };
    edit::build(page, outline, node.items(0..keep))
}

fn downlink(node: Node<'_>, index: usize) -> Result<Item<'_>, Malformed> {
    let exists = node.level() > Level::LEAF && index < node.count();
    exists.then(|| node.item(index)).ok_or(Malformed("the page has no such downlink"))
}

fn rekey(page: &mut [u8], index: usize, key: Key<'_>) -> Result<(), Malformed> {
    let before = page.to_vec();
    edit::splice(page, index..index + 1, &[Item { key, ..downlink(Node::new(&before), index)? }])
}

fn drop_downlink(page: &mut [u8], index: usize) -> Result<(), Malformed> {
    let heir = downlink(Node::new(page), index + 1)?.payload.bytes.to_vec();
    edit::replace(page, index, None, Payload::new(&heir))?;
    edit::remove(page, index + 1..index + 2)
}

fn kill(page: &mut [u8], flag: u8) -> Result<(), Malformed> {
    let shape = Node::new(page).shape();
    header_mut(page).shape.flags = shape.flags & !Shape::HALF_DEAD | flag;
    // An inner page must keep one downlink, which nobody follows.
    edit::remove(page, shape.first_keyed()..shape.count())
}
