//! Inserting into an index.
//!
//! A unique index never has two entries with one key, so its row ids break no ties. The check and the
//! insert are therefore one step on one leaf, and no separator can come between two rivals.

mod room;

use rightlink_aio::Result;
use rightlink_bufmgr::{Exclusive, Stall, Step};

use crate::change::Change;
use crate::key::{Item, Key, Payload};
use crate::layout::SLOT_LEN;
use crate::node::Node;
use crate::probe::Probe;
use crate::rewrite::{Copied, Doomed};
use crate::search::{Position, Row, Sought, Target};
use crate::writer::{Attempt, Growth, Intent, Lack, Writer};
use crate::{Liveness, MAX_KEY_LEN, Purpose, Seen, Tally, Terms, Tree, points, posting};

/// How an insert ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inserted {
    /// The entry is new.
    New,
    /// It was there already.
    Present,
    /// The index is unique, and has the key with this other row.
    Conflict(u64),
}

enum Progress {
    Ended(Seen<Inserted>),
    /// The user must be asked about the rows of these entries.
    LacksVerdicts(Copied, Vec<usize>),
}

struct Insert<'a> {
    row: u64,
    liveness: Option<&'a Liveness>,
    tally: Option<&'a Tally>,
    verdicts: Option<(Copied, Doomed)>,
    inquiries: u8,
    /// Deduplication would merge the halves again, and the two could take turns for ever.
    has_split_posting: bool,
}

impl Tree {
    /// Adds `row` under `key`. It happens in the poll that returns, or not at all.
    pub async fn insert_row(
        &self,
        terms: Terms<'_>,
        key: &[u8],
        row: u64,
        liveness: Option<&Liveness>,
    ) -> Result<Option<Seen<Inserted>>> {
        let sought = self.sought_entry(key, row);
        let item = Item::from(Key { row: Some(row), ..Key::new(key, None) });
        let intent = if sought.tail().is_empty() { Intent::Append(item) } else { Intent::Reshape };
        let mut driver = self.pool.driver();
        let mut writer = Writer::new(self, Target::Key(sought), intent);
        let mut insert = Insert {
            row,
            liveness,
            tally: terms.tally,
            verdicts: None,
            inquiries: 0,
            has_split_posting: false,
        };
        loop {
            let attempts =
                writer.run_admitted(&mut driver, terms.admit, |writer, step, leaf, at| {
                    insert.attempt(writer, step, leaf, at)
                });
            let Some(progress) = attempts.await? else { return Ok(None) };
            match progress {
                Progress::Ended(inserted) => return Ok(Some(inserted)),
                Progress::LacksVerdicts(leaf, indices) => {
                    Box::pin(insert.inquire(self, &mut driver, leaf, indices)).await?
                }
            }
        }
    }

    /// What to search for to find `row` under `key`, in any kind of tree.
    pub(crate) fn sought_entry<'k>(&self, key: &'k [u8], row: u64) -> Sought<'k> {
        assert!(key.len() <= MAX_KEY_LEN);
        Sought::new(
            key,
            if self.purpose == Purpose::Index { Row::At(Some(row)) } else { Row::Any },
            self.limits,
        )
    }
}

/// The entry with the target's key whose rows start at or before the target's.
pub(crate) fn host(
    tree: &Tree,
    probe: &mut Probe<'_>,
    step: &Step<'_>,
    node: Node<'_>,
    position: Position,
) -> Result<Option<usize>, Stall> {
    let Some(index) = position.after().checked_sub(1) else { return Ok(None) };
    let may_host = tree.purpose == Purpose::Index;
    let is_host =
        position.found || (may_host && probe.has_key(tree, step, node.item(index).key)?);
    Ok(is_host.then_some(index))
}

/// Where a new row goes.
enum Placement {
    /// In an entry of its own, before this one.
    Entry(usize),
    /// In the posting list of this entry, which then reads so.
    Posting(usize, Vec<u8>),
    /// In the posting list of this entry, which must first be split at this row.
    FullPosting(usize, u64),
}

impl Insert<'_> {
    fn attempt(
        &mut self,
        writer: &mut Writer<'_>,
        step: &Step<'_>,
        leaf: Exclusive<'_>,
        position: Position,
    ) -> Result<Attempt<Progress>, Stall> {
        let (tree, node) = (writer.tree, Node::new(&leaf));
        let host = host(writer.tree, &mut writer.probe, step, node, position)?;
        let Some((index, item)) = host.map(|index| (index, node.item(index))) else {
            return self.place(writer, step, leaf, Placement::Entry(position.index), None);
        };
        let mut rows: Vec<_> = item.rows().collect();
        let found = rows.binary_search(&self.row);
        let is_unique = tree.purpose == Purpose::UniqueIndex;
        let placement = match found {
            // The row goes after all of them. Rows of a long key join up at once, to share its tail.
            Err(at)
                if at == rows.len()
                    && !is_unique
                    && (item.dead || item.key.tail.is_none() || !tree.deduplicates()) =>
            {
                Placement::Entry(index + 1)
            }
            _ if item.dead => {
                return self.prune(tree, step, leaf, &Doomed::default(), points::SIMPLE_DELETION);
            }
            // It still counts as a change, so that no verdict from before this insert is applied.
            Ok(_) => {
                return self.commit(writer, step, leaf, Change::MarkDead(&[]), Inserted::Present);
            }
            Err(_) if is_unique => return self.meet_rival(tree, step, leaf, index),
            // Only an order that contradicts itself leads here, and the row cannot join this list.
            Err(0) => Placement::Entry(index),
            Err(at) => {
                let (middle, is_last) = (rows[rows.len() / 2], at == rows.len());
                rows.insert(at, self.row);
                match posting::encode(rows)
                    .map(|(_, list)| list)
                    .filter(|list| list.len() <= tree.limits.posting())
                {
                    Some(list) => Placement::Posting(index, list),
                    None if is_last => Placement::Entry(index + 1),
                    None => Placement::FullPosting(index, middle),
                }
            }
        };
        self.place(writer, step, leaf, placement, host)
    }

    fn place<'s>(
        &mut self,
        writer: &'s Writer<'_>,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        placement: Placement,
        host: Option<usize>,
    ) -> Result<Attempt<Progress>, Stall> {
        let key = |row| writer.key().map(|key| Key { row: Some(row), ..key });
        let (index, growth, change) = match placement {
            Placement::Posting(index, ref list) => (
                index,
                Growth::Payload(Payload::new(list)),
                Change::AddRow { index, row: self.row },
            ),
            Placement::Entry(index) if let Some(key) = key(self.row) => {
                (index, Growth::Entry(key.into()), Change::Insert { index, item: key.into() })
            }
            // The rows only move, so the second half costs no more than an entry without any.
            Placement::FullPosting(index, row) if let Some(key) = key(row) => {
                (index, Growth::Entry(key.into()), Change::SplitPosting { index, key })
            }
            Placement::Entry(_) | Placement::FullPosting(..) => {
                return Ok(Attempt::Lacks(Lack::KeyPages));
            }
        };
        let node = Node::new(&leaf);
        if growth.fits(node, index) {
            writer.tree.note_position(&leaf, index);
            self.has_split_posting |= matches!(change, Change::SplitPosting { .. });
            return self.commit(writer, step, leaf, change, Inserted::New);
        }
        // To the choice of a split point, a posting list that will be split is one that grows.
        let padded;
        let growth = match (change, growth) {
            (Change::SplitPosting { .. }, Growth::Entry(half)) => {
                padded = vec![1; node.item(index).payload.bytes.len() + half.cell_len() + SLOT_LEN];
                Growth::Payload(Payload::new(&padded))
            }
            _ => growth,
        };
        self.make_room(writer, step, leaf, (index, growth), host)
    }

    fn commit<'s>(
        &self,
        writer: &'s Writer<'_>,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        change: Change<'_>,
        value: Inserted,
    ) -> Result<Attempt<Progress>, Stall> {
        let (tree, mut action) = (writer.tree, step.action());
        tree.upkeep.note_insert(leaf.page(), self.row);
        if matches!(change, Change::Insert { .. } | Change::SplitPosting { .. }) {
            writer.link_key(&mut action);
        }
        action.change(leaf, |_, out| change.encode(out));
        if matches!(change, Change::SplitPosting { .. }) {
            action.commit()?;
            step.reach(points::POSTING_SPLIT);
            return Ok(Attempt::Lacks(Lack::Retry));
        }
        let lsn = tree.commit_counted(action, i64::from(value == Inserted::New), self.tally)?;
        if value == Inserted::New {
            step.reach(points::COMMITTED);
        }
        Ok(Attempt::Done(Progress::Ended(Seen { value, lsn })))
    }
}
