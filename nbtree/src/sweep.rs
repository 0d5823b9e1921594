//! Visiting all of a tree's pages in the order of their numbers: vacuum, and bulk deletion.
//!
//! A leaf that splits during a bulk deletion may send entries to a page whose number has been passed. So
//! splits stamp both halves with the sweep's cycle number, and the sweep follows the right-link of a
//! stamped leaf if it leads backwards. No page is deleted until the sweep is over, or its stamp would
//! go with it.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::BoxFuture;
use rightlink_aio::{Error, Result, Scope, yield_now};
use rightlink_bufmgr::{Admit, Cleanup, PageId, Patience, Stall, Step};

use crate::descend::Path;
use crate::key::Item;
use crate::layout::{Level, Shape};
use crate::node::Node;
use crate::reaper::Licence;
use crate::rewrite::{Copied, Doomed, Rewrite};
use crate::{Purpose, Seen, Tree, points};

/// Pages visited between two turns for the executor's other tasks.
const PAGES_PER_TURN: usize = 16;

/// What a removal of many entries has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removed {
    /// How many went.
    pub entries: u64,
    /// Whether that was all.
    pub ending: Ending,
}

/// Why a removal of many entries stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It has done everything.
    Finished,
    /// A cursor stayed on a leaf. The rest is done.
    Busy,
    /// The change to a leaf was not admitted.
    NotAdmitted,
}

struct Sweep<'a, F> {
    tree: &'a Tree,
    /// `None` for a vacuum.
    condemn: Option<F>,
    admit: Admit<'a>,
    /// Once this is set, no more pages are visited.
    was_refused: bool,
    cycle: u16,
    /// Pages below this number will not come round again.
    position: u32,
    pinned: Vec<PageId>,
    removed: u64,
}

/// What a first look at a page shows.
enum Sight {
    Nothing,
    IncompleteSplit(Level),
    Leaf(Copied),
}

/// How a visit to a leaf ended.
enum Visit {
    /// This page may have entries from it, and has been passed.
    Done(Option<PageId>),
    Pinned,
    NotAdmitted,
    /// Some condemned rows were no longer where they had been.
    Again,
}

impl Tree {
    /// Finishes interrupted splits and deletions, drops entries that are marked dead, and deletes
    /// empty pages.
    pub fn vacuum(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move { self.vacuum_with(&self.upkeep.licence.lock().await).await })
    }

    pub(crate) async fn vacuum_with(&self, licence: &Licence<'_>) -> Result<()> {
        Sweep::<fn(&[u8], u64) -> bool>::begin(self, None, &|| true).await.pass().await?;
        self.reap(licence, usize::MAX).await?;
        self.lower_fast_root(&mut self.pool.driver()).await
    }

    /// Deletes the rows that `condemn` picks, and says how many. It runs with no latch held.
    ///
    /// Every leaf is held under a cleanup lock, whether or not it has such rows. So on success, no
    /// scan that saw one of them is still on its way to the user.
    pub async fn bulk_delete(
        &self,
        condemn: impl FnMut(&[u8], u64) -> bool,
        admit: Admit<'_>,
    ) -> Result<Seen<Removed>> {
        assert_ne!(self.purpose, Purpose::Table);
        let licence = self.upkeep.licence.lock().await;
        let mut sweep = Sweep::begin(self, Some(condemn), admit).await;
        sweep.pass().await?;
        let mut patience = Patience::default();
        while !sweep.pinned.is_empty() && !sweep.was_refused && patience.wait(&self.pool).await {
            for page in std::mem::take(&mut sweep.pinned) {
                sweep.visit(page).await?;
            }
        }
        let ending = match sweep.pinned.is_empty() {
            _ if sweep.was_refused => Ending::NotAdmitted,
            true => Ending::Finished,
            false => Ending::Busy,
        };
        let value = Removed { entries: sweep.removed, ending };
        drop(sweep);
        self.reap(&licence, usize::MAX).await?;
        Ok(Seen { value, lsn: self.pool.log_end() })
    }
}

impl<'a, F: FnMut(&[u8], u64) -> bool> Sweep<'a, F> {
    async fn begin(tree: &'a Tree, condemn: Option<F>, admit: Admit<'a>) -> Self {
        // A stamp left by an earlier sweep of the same number costs a needless visit, no more.
        let cycle = (tree.pool.log_end().0 / 8 % u64::from(u16::MAX)) as u16 + 1;
        let sweep = Self {
            tree,
            condemn,
            admit,
            was_refused: false,
            cycle,
            position: 0,
            pinned: Vec::new(),
            removed: 0,
        };
        // What a vacuum misses, the next one finds.
        if sweep.condemn.is_some() {
            tree.upkeep.cycle.store(cycle, SeqCst);
            tree.pool.outwait_steps().await;
        }
        sweep
    }

    async fn pass(&mut self) -> Result<()> {
        let (pool, owner) = (&self.tree.pool, self.tree.owner);
        let owned_from = |first: u32| {
            (first..pool.page_bound())
                .filter_map(PageId::new)
                .filter(|page| pool.is_linked((*page).into(), owner))
        };
        let mut requested = 0;
        // The bound is read afresh, to take in the pages that splits add at the end.
        for visited in 0.. {
            let Some(page) = owned_from(self.position).next().filter(|_| !self.was_refused) else {
                break;
            };
            if visited % PAGES_PER_TURN == 0 {
                yield_now().await;
            }
            if page.get() >= requested {
                let ahead: Vec<_> = owned_from(page.get()).take(pool.read_ahead_limit()).collect();
                requested = ahead.get(ahead.len() / 2).map_or(0, |page| page.get());
                let _ = pool.attempt(|step| Ok(step.read_ahead(ahead, Scope::Engine)));
            }
            self.position = page.get() + 1;
            pool.note_tended();
            self.visit(page).await?;
        }
        self.position = u32::MAX;
        Ok(())
    }

    /// Visits `page`, and whatever has split off from it to a number that has been passed.
    async fn visit(&mut self, page: PageId) -> Result<()> {
        let (tree, mut next, mut hops) = (self.tree, Some(page), 0);
        let mut may_repair = true;
        while let Some(page) = next.filter(|_| !self.was_refused) {
            let mut driver = tree.pool.driver();
            let leaf = match driver.run(|step| self.look_at(step, page, may_repair)).await? {
                Sight::Nothing => break,
                Sight::IncompleteSplit(level) => {
                    match tree.finish_split(&mut driver, &mut Path::default(), page, level).await {
                        Ok(()) | Err(Error::NoSpace { .. }) => may_repair = false,
                        Err(error) => return Err(error),
                    }
                    continue;
                }
                Sight::Leaf(leaf) => leaf,
            };
            let mut doomed = match &mut self.condemn {
                Some(condemn) => {
                    // The user is shown nothing that a crash could take back.
                    tree.pool.flush(leaf.lsn).await?;
                    let indices = 0..Node::new(&leaf.bytes).count();
                    let judge = |key: &[u8], item: Item<'_>| {
                        item.rows().filter(|row| condemn(key, *row)).collect()
                    };
                    tree.judge(&mut driver, &leaf, indices, judge).await?
                }
                None => Doomed::default(),
            };
            tree.pool.disk().reach(points::JUDGED);
            match driver.run(|step| self.prune(step, page, &mut doomed)).await? {
                Visit::Done(behind) => {
                    next = behind.inspect(|_| tree.pool.disk().reach(points::BACKTRACKED))
                }
                Visit::Again => {}
                Visit::NotAdmitted => self.was_refused = true,
                Visit::Pinned => {
                    tree.pool.disk().reach(points::LEAF_PINNED);
                    self.pinned.push(page);
                    break;
                }
            }
            hops += 1;
            if hops > 1024 && hops > tree.pool.page_bound() {
                return Err(tree.pool.corrupt(page, "its sibling links form a loop"));
            }
        }
        let _ = tree.pool.attempt(|step| {
            step.leave_behind(page);
            Ok(())
        });
        Ok(())
    }

    fn look_at(&self, step: &Step<'_>, page: PageId, may_repair: bool) -> Result<Sight, Stall> {
        let Some(guard) = self.tree.own_node(step, page)? else { return Ok(Sight::Nothing) };
        let node = Node::new(&guard);
        if node.shape().has(Shape::HALF_DEAD) || node.count() == 0 {
            self.tree.reap_later(page);
        }
        Ok(if may_repair && node.shape().has_incomplete_split() {
            Sight::IncompleteSplit(node.level())
        } else if node.level() == Level::LEAF && (self.condemn.is_some() || node.has_dead_entries())
        {
            self.tree.upkeep.watch(Some(page));
            Sight::Leaf(Copied::of(step, page, &guard))
        } else {
            Sight::Nothing
        })
    }

    /// The leaf may have changed since the verdicts. They stand, except for rows inserted since.
    fn prune(
        &mut self,
        step: &Step<'_>,
        page: PageId,
        doomed: &mut Doomed,
    ) -> Result<Visit, Stall> {
        let tree = self.tree;
        tree.check_alive()?;
        let leaf = match self.condemn {
            Some(_) => step.cleanup(page)?.map(|Cleanup(leaf)| leaf),
            // What a vacuum drops, scans have been skipping anyway.
            None => Some(step.exclusive(page)?),
        };
        let Some(leaf) = leaf else { return Ok(Visit::Pinned) };
        let node = Node::new(&leaf);
        let is_stamped = node.shape().cycle == self.cycle && !node.shape().has(Shape::SPLIT_END);
        let behind = node.right().filter(|right| is_stamped && right.get() < self.position);
        tree.upkeep.inserted().into_iter().for_each(|row| doomed.spare(row));
        if doomed.count() > 0 && !(self.admit)() {
            return Ok(Visit::NotAdmitted);
        }
        let mut removed = 0;
        if doomed.count() > 0 || node.has_dead_entries() {
            let pruned = Rewrite::pruned(node, doomed);
            tree.rewrite(step, leaf, &pruned)?;
            removed = usize::from(pruned.removed);
        }
        self.removed += removed as u64;
        Ok(if removed < doomed.count() { Visit::Again } else { Visit::Done(behind) })
    }
}

impl<F> Drop for Sweep<'_, F> {
    fn drop(&mut self) {
        self.tree.upkeep.cycle.store(0, SeqCst);
        self.tree.upkeep.watch(None);
    }
}
