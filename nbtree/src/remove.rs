//! Removing entries: one of an index's rows, a few from one leaf, or a range from many.

use std::ops::{Bound, Range};

use futures_util::future::BoxFuture;
use rightlink_aio::{Result, yield_now};
use rightlink_bufmgr::{Admit, Exclusive, Lsn, Stall, Step};

use crate::change::Change;
use crate::index::host;
use crate::key::{Item, OwnedKey};
use crate::limit::{Bounds, Limit, Survey};
use crate::node::Node;
use crate::read_ahead::{Course, ReadAhead};
use crate::search::{Row, Target};
use crate::writer::{Attempt, Intent, Writer};
use crate::{Direction, Ending, Purpose, Removed, Seen, Tally, Terms, Tree, points};

/// A range of no more leaves than this is removed without reading ahead.
const FEW_LEAVES: usize = 2;

impl Tree {
    /// Removes the entries in `range` from a leaf, and says how many they counted for.
    pub(crate) fn remove_entries<'s>(
        &self,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        range: Range<usize>,
        tally: Option<&Tally>,
    ) -> Result<Seen<u64>, Stall> {
        let (page, node, mut action) = (leaf.page(), Node::new(&leaf), step.action());
        let entries: usize = node.items(range.clone()).map(Item::entries).sum();
        let is_emptied = range.len() == node.count() && node.right().is_some();
        self.unlink_blobs(&mut action, node.items(range.clone()).flat_map(Item::blobs))?;
        action.change(leaf, |_, out| {
            Change::Remove { index: range.start, count: range.len() }.encode(out)
        });
        let lsn = self.commit_counted(action, -(entries as i64), tally)?;
        (0..entries).for_each(|_| step.reach(points::COMMITTED));
        if is_emptied {
            self.reap_later(page);
        }
        Ok(Seen { value: entries as u64, lsn })
    }

    /// Removes `row` from under `key`, and says whether it was there. It happens in the poll that
    /// returns, or not at all.
    pub async fn remove_row(
        &self,
        terms: Terms<'_>,
        key: &[u8],
        row: u64,
    ) -> Result<Option<Seen<bool>>> {
        self.help_reap().await;
        let mut writer =
            Writer::new(self, Target::Key(self.sought_entry(key, row)), Intent::Remove);
        let remove = |writer: &mut Writer<'_>, step: &Step<'_>, leaf: Exclusive<'_>, position| {
            let node = Node::new(&leaf);
            let has_row = |index: &usize| {
                !node.item(*index).dead && node.item(*index).rows().any(|other| other == row)
            };
            let Some(index) =
                host(writer.tree, &mut writer.probe, step, node, position)?.filter(has_row)
            else {
                return Ok(Attempt::Done(Seen { value: false, lsn: self.seen(&leaf) }));
            };
            let lsn = if node.item(index).entries() == 1 {
                self.remove_entries(step, leaf, index..index + 1, terms.tally)?.lsn
            } else {
                let mut action = step.action();
                action.change(leaf, |_, out| Change::DropRow { index, row }.encode(out));
                self.commit_counted(action, -1, terms.tally)
                    .inspect(|_| step.reach(points::COMMITTED))?
            };
            Ok(Attempt::Done(Seen { value: true, lsn }))
        };
        writer.run_admitted(&mut self.pool.driver(), terms.admit, remove).await
    }

    /// Removes every entry between two bounds, a leaf at a time from the lowest key up.
    pub fn delete_range<'a>(
        &'a self,
        [low, high]: [Bound<&'a [u8]>; 2],
        admit: Admit<'a>,
    ) -> BoxFuture<'a, Result<Seen<Removed>>> {
        Box::pin(async move {
            let mut ending = Ending::Finished;
            let mut bounds = Bounds::new(self, low, high);
            let (mut total, mut read_ahead) =
                (Seen { value: 0, lsn: Lsn::ZERO }, ReadAhead::default());
            // Where among one key's rows the next leaf begins. It finds the leaf and is no bound, since a
            // posting list may have come to straddle it.
            let mut resume = None;
            for leaves in 0.. {
                self.help_reap().await;
                // A driver for each leaf, so that the pages emptied so far can be reused meanwhile.
                let mut driver = self.pool.driver();
                let mut survey = Survey::new(self, &bounds);
                let start = resume.map(|row| Target::key(&bounds.0[0].key, row, self.limits));
                let range = [start.unwrap_or(survey.low.target), survey.high.target];
                if leaves >= FEW_LEAVES {
                    read_ahead.note_miss();
                    read_ahead.note_leaf(None);
                    let course = Course { tree: self, direction: Direction::Forward, range };
                    let keep_up = |step: &Step<'_>| {
                        read_ahead.keep_up(step, course, leaves - FEW_LEAVES + 1);
                        Ok(())
                    };
                    driver.run(keep_up).await?;
                }
                let clear = |_: &mut Writer<'_>, step: &Step<'_>, leaf: Exclusive<'_>, _| {
                    self.clear_leaf(step, leaf, &mut survey).map(Attempt::Done)
                };
                let cleared = Writer::new(self, range[0], Intent::Remove)
                    .run_admitted(&mut driver, admit, clear)
                    .await?;
                let Some((removed, next)) = cleared else {
                    ending = Ending::NotAdmitted;
                    break;
                };
                total =
                    Seen { value: total.value + removed.value, lsn: total.lsn.max(removed.lsn) };
                let Some(next) = next else { break };
                resume = (self.purpose == Purpose::Index).then_some(Row::At(next.row));
                let row = if resume.is_some() { Row::At(None) } else { Row::Any };
                bounds.0[0] = Limit {
                    key: self.read_key(&mut driver, next).await?,
                    row,
                    kind: Bound::Included(()),
                };
                drop(driver);
                yield_now().await;
            }
            Ok(Seen { value: Removed { entries: total.value, ending }, lsn: total.lsn })
        })
    }

    /// Also returns the leaf's high key, if the range goes on from there.
    fn clear_leaf<'s>(
        &self,
        step: &'s Step<'_>,
        leaf: Exclusive<'s>,
        survey: &mut Survey<'_>,
    ) -> Result<(Seen<u64>, Option<OwnedKey>), Stall> {
        let node = Node::new(&leaf);
        let overlap = survey.overlap(self, step, node)?;
        let goes_on = overlap.reaches_right && survey.high.sibling(self, step, node)?.is_some();
        let next = node.high_key().filter(|_| goes_on).map(OwnedKey::from);
        step.keep_links();
        if overlap.entries.is_empty() {
            return Ok((Seen { value: 0, lsn: self.seen(&leaf) }, next));
        }
        Ok((self.remove_entries(step, leaf, overlap.entries, None)?, next))
    }
}
