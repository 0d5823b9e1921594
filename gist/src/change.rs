//! The logged changes to a page. Each replays from that page alone, with no operator class.

use std::ops::Range;

use rightlink_bufmgr::{Malformed, PageHeader, PageId};
use smallvec::SmallVec;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::layout::{self, Entries, Fields, Header, Level, Node, State, Width};
use crate::{CHANGE_CODES, PAGE_KIND};

pub(crate) const FORMAT: u8 = CHANGE_CODES.start;
pub(crate) const EDIT: u8 = FORMAT + 1;
pub(crate) const POSTED: u8 = FORMAT + 2;
pub(crate) const DELETE: u8 = FORMAT + 3;

const MALFORMED: Malformed = Malformed("the change does not apply to the page");

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change<'a> {
    /// Replaces all that the page holds.
    Format(&'a Image),
    Edit(Edit<'a>),
    /// The right sibling has its downlink: clears the flag, and sets the NSN to the change's LSN.
    Posted,
    Delete,
}

/// Takes some entries away, and adds others at the end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edit<'a> {
    /// Positions, ascending.
    pub(crate) removed: &'a [U16],
    pub(crate) added: &'a [u8],
    /// Of the keys that are added. An empty page takes it on.
    pub(crate) width: Width,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct EditHeader {
    width: Width,
    removed: U16,
}

pub(crate) fn position(index: usize) -> U16 {
    (index as u16).into()
}

impl<'a> Edit<'a> {
    /// An edit that adds `added` to `node`, in the width that it has.
    pub(crate) fn of(node: Node<'_>, removed: &'a [U16], added: &'a [u8]) -> Self {
        Self { removed, added, width: node.fields().width }
    }

    /// Whether the result would fit the page.
    #[inline]
    pub(crate) fn fits(self, node: Node<'_>) -> bool {
        let fits = |kept: usize| kept + self.added.len() <= node.capacity();
        fits(node.body().len()) || fits(self.kept(node).map(|entry| entry.bytes.len()).sum())
    }

    /// The entries of `node` that stay.
    pub(crate) fn kept<'n>(self, node: Node<'n>) -> impl Iterator<Item = layout::Entry<'n>> {
        let stays = move |index: usize| self.removed.binary_search(&position(index)).is_err();
        node.entries().enumerate().filter_map(move |(index, entry)| stays(index).then_some(entry))
    }
}

/// The contents of a page that is being put together.
#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub(crate) fields: Fields,
    body: Vec<u8>,
}

impl Image {
    /// A whole page with no entries and no sibling.
    pub(crate) fn new(level: Level, width: Width) -> Self {
        Self { fields: Fields { level: level.0, width, ..Fields::new_zeroed() }, body: Vec::new() }
    }

    /// A whole page with the entries of `node`, and no sibling.
    pub(crate) fn copy_of(node: Node<'_>) -> Self {
        let mut image = Self::new(node.level(), node.fields().width);
        node.entries().for_each(|entry| image.push(entry.bytes));
        image
    }

    /// Makes it fit to take the place of `node`, whose entries it rearranges.
    pub(crate) fn succeed(&mut self, node: Node<'_>) {
        self.fields.shuffles = node.fields().shuffles.get().wrapping_add(1).into();
    }

    /// Adds an entry, which the caller knows to fit.
    pub(crate) fn push(&mut self, entry: &[u8]) {
        self.body.extend_from_slice(entry);
        self.fields.count += 1;
        self.fields.used = position(self.body.len());
    }

    pub(crate) fn used(&self) -> usize {
        self.body.len()
    }

    pub(crate) fn level(&self) -> Level {
        Level(self.fields.level)
    }

    pub(crate) fn entries(&self) -> Entries<'_> {
        Entries::new(&self.body, self.fields.width, self.level())
    }

    /// Flags it as split, with `right` for its sibling.
    pub(crate) fn lead_to(&mut self, right: PageId) {
        self.fields.right = right.get().into();
        self.fields.state = State::FollowRight as u8;
    }
}

impl Change<'_> {
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Format(image) => {
                out.push(FORMAT);
                out.extend_from_slice(image.fields.as_bytes());
                out.extend_from_slice(&image.body);
            }
            Self::Edit(Edit { removed, added, width }) => {
                out.push(EDIT);
                let header = EditHeader { width, removed: position(removed.len()) };
                out.extend_from_slice(header.as_bytes());
                out.extend_from_slice(removed.as_bytes());
                out.extend_from_slice(added);
            }
            Self::Posted => out.push(POSTED),
            Self::Delete => out.push(DELETE),
        }
    }
}

pub(crate) fn apply(page: &mut [u8], change: &[u8]) -> Result<(), Malformed> {
    let (&code, arguments) = change.split_first().ok_or(MALFORMED)?;
    let (header, space) = Header::mut_from_prefix(page).map_err(|_| MALFORMED)?;
    let is_node = header.page.kind == PAGE_KIND;
    let is = |state: State| is_node && header.fields.state == state as u8;
    match code {
        FORMAT => {
            let (fields, body) = Fields::read_from_prefix(arguments).map_err(|_| MALFORMED)?;
            let (used, free) = space.split_at_mut_checked(body.len()).ok_or(MALFORMED)?;
            used.copy_from_slice(body);
            free.fill(0);
            (header.page.kind, header.fields) = (PAGE_KIND, fields);
            // Every search reads the root. It is formatted again when it becomes an inner page.
            if is_node && Level(fields.level) != Level::LEAF && fields.right == 0 {
                header.page.flags = PageHeader::OPTIMISTIC;
            }
        }
        EDIT if is(State::Whole) || is(State::FollowRight) => {
            edit(&mut header.fields, space, decode_edit(arguments).ok_or(MALFORMED)?)?;
        }
        POSTED if is(State::FollowRight) => {
            header.fields.state = State::Whole as u8;
            header.fields.nsn = header.page.lsn().0.into();
        }
        DELETE if is(State::Whole) => header.fields.state = State::Deleted as u8,
        _ => return Err(MALFORMED),
    }
    header.page.entries = header.fields.live_entries();
    if code == FORMAT { layout::verify(page) } else { Ok(()) }
}

pub(crate) fn decode_edit(arguments: &[u8]) -> Option<Edit<'_>> {
    let (header, rest) = EditHeader::ref_from_prefix(arguments).ok()?;
    let (removed, added) =
        <[U16]>::ref_from_prefix_with_elems(rest, header.removed.get().into()).ok()?;
    Some(Edit { removed, added, width: header.width })
}

fn edit(fields: &mut Fields, space: &mut [u8], edit: Edit<'_>) -> Result<(), Malformed> {
    let (level, before) = (Level(fields.level), usize::from(fields.used.get()));
    let body = space.get(..before).ok_or(MALFORMED)?;
    let gaps = gaps(Entries::new(body, fields.width, level), edit.removed).ok_or(MALFORMED)?;
    let kept = before - gaps.iter().map(Range::len).sum::<usize>();
    let after = kept + edit.added.len();
    let count = usize::from(fields.count.get()).checked_sub(gaps.len()).ok_or(MALFORMED)?
        + Entries::new(edit.added, edit.width, level).verify()?;
    let childless = count == 0 && level != Level::LEAF;
    if after > space.len() || childless || (kept > 0 && edit.width != fields.width) {
        return Err(MALFORMED);
    }

    let mut end = gaps.first().map_or(before, |gap| gap.start);
    for (index, gap) in gaps.iter().enumerate() {
        let run = gap.end..gaps.get(index + 1).map_or(before, |next| next.start);
        space.copy_within(run.clone(), end);
        end += run.len();
    }
    space[kept..after].copy_from_slice(edit.added);
    space[after..before.max(after)].fill(0);
    (fields.count, fields.used, fields.width) = (position(count), position(after), edit.width);
    fields.shuffles = fields.shuffles.get().wrapping_add(u32::from(!gaps.is_empty())).into();
    Ok(())
}

/// Where the entries at `positions` lie, if those ascend and exist.
fn gaps(entries: Entries<'_>, positions: &[U16]) -> Option<SmallVec<[Range<usize>; 2]>> {
    let mut end = 0;
    let mut places = entries.enumerate().map(|(index, entry)| {
        end += entry.bytes.len();
        (index, end - entry.bytes.len()..end)
    });
    let place = |wanted: &U16| places.find(|(index, _)| *index == usize::from(wanted.get()));
    positions.iter().map(place).map(|found| Some(found?.1)).collect()
}

#[cfg(test)]
mod tests {
    use rightlink_bufmgr::PageHeader;

    use super::*;
    use crate::Point;

    fn encoded(change: Change<'_>) -> Vec<u8> {
        let mut bytes = Vec::new();
        change.encode(&mut bytes);
        bytes
    }

    fn entry(rng: &mut fastrand::Rng, level: Level, width: Width) -> Vec<u8> {
        let len = width.fixed().unwrap_or_else(|| rng.usize(..40));
        let mut bytes = if width == Width::VARYING { vec![len as u8, 0] } else { Vec::new() };
        let value_len = if level == Level::LEAF { 8 } else { 4 };
        bytes.extend((0..len + value_len).map(|_| rng.u8(1..100)));
        bytes
    }

    fn random_page(rng: &mut fastrand::Rng) -> (Vec<u8>, Image) {
        let width = if rng.bool() { Width::VARYING } else { Width::of::<Point>() };
        let mut image = Image::new(Level(rng.u8(..2)), width);
        (0..rng.usize(2..60)).for_each(|_| image.push(&entry(rng, image.level(), width)));
        let mut page = vec![0; 4096];
        PageHeader::reset(&mut page, PageId::FIRST);
        apply(&mut page, &encoded(Change::Format(&image))).unwrap();
        (page, image)
    }

    #[test]
    fn an_edit_keeps_the_other_entries_in_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut page, image) = random_page(&mut rng);
            let (mut removed, mut expected) = (Vec::new(), Vec::new());
            for (index, entry) in image.entries().enumerate() {
                if rng.bool() {
                    removed.push(position(index))
                } else {
                    expected.extend(entry.bytes)
                }
            }
            let added = entry(&mut rng, image.level(), image.fields.width);
            expected.extend(&added);
            let change = encoded(Change::Edit(Edit::of(Node::new(&page), &removed, &added)));
            apply(&mut page, &change).unwrap();
            layout::verify(&page).unwrap();
            assert_eq!(Node::new(&page).body(), expected);
        }
    }

    #[test]
    fn a_garbled_change_is_refused_or_leaves_a_page_that_verifies() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let (mut page, image) = random_page(&mut rng);
            let added = entry(&mut rng, image.level(), image.fields.width);
            let removed = [position(0), position(1)];
            let edit = Change::Edit(Edit::of(Node::new(&page), &removed, &added));
            let all = [Change::Format(&image), edit, Change::Posted, Change::Delete];
            let mut change = encoded(all[rng.usize(..4)]);
            let at = rng.usize(..change.len().min(32));
            change[at] = if rng.bool() { rng.u8(..) } else { change[at] ^ 1 };
            change.truncate(if rng.u8(..4) == 0 { rng.usize(..change.len()) } else { usize::MAX });
            if apply(&mut page, &change).is_ok() {
                layout::verify(&page).unwrap();
                accepted += 1;
            }
        }
        assert!((1000..19_000).contains(&accepted), "{accepted}");
    }

    #[test]
    fn a_garbled_page_that_verifies_can_be_read() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let (mut page, _) = random_page(&mut rng);
            page[rng.usize(12..80)] = rng.u8(..);
            if layout::verify(&page).is_ok() {
                let node = Node::new(&page);
                let value = |entry: layout::Entry<'_>| match node.is_leaf() {
                    true => entry.row(),
                    false => entry.child().get().into(),
                };
                assert_eq!(node.entries().map(value).collect::<Vec<_>>().len(), node.count());
            }
        }
    }
}
