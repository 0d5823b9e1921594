//! The one way to change pages: describe the changes, log them, then apply what was logged.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use rightlink_wal::{Class, Lsn};
use smallvec::SmallVec;

use crate::allocation::Reserved;
use crate::garbage::Garbage;
use crate::record::{ACTION, Linkage, Part};
use crate::{Exclusive, Extent, Fresh, Loose, Owner, PageId, Pool, Stall};

thread_local! {
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Changes that take effect together or not at all. Dropping it uncommitted changes nothing.
#[derive(Debug)]
pub struct Action<'s> {
    pool: &'s Pool,
    record: Vec<u8>,
    /// In the order of their parts.
    pages: SmallVec<[Exclusive<'s>; 3]>,
    /// Present if the action changes the page map.
    allocation: Option<Allocation<'s>>,
    /// The pages to be freed once they have drained.
    unlinked: SmallVec<[Extent; 2]>,
}

#[derive(Debug, Default)]
struct Allocation<'s> {
    created: Vec<(PageId, Option<Reserved<'s>>)>,
    linked: Vec<&'s Loose<'s>>,
}

impl<'s> Action<'s> {
    #[inline]
    pub(crate) fn new(pool: &'s Pool) -> Self {
        let mut record = RECORD.try_with(Cell::take).unwrap_or_default();
        record.clear();
        Self { pool, record, pages: SmallVec::new(), allocation: None, unlinked: SmallVec::new() }
    }

    /// Changes `page` as `encode` describes. It is given the page as it is now, and must describe a
    /// change that applies.
    #[inline]
    pub fn change(&mut self, page: Exclusive<'s>, encode: impl FnOnce(&[u8], &mut Vec<u8>)) {
        Part::Change(page.page(), &[]).encode(&mut self.record, |out| encode(&page, out));
        self.pages.push(page);
    }

    /// Allocates a page to `owner`, with the contents that `encode` describes.
    pub fn create(&mut self, fresh: Fresh<'s>, owner: Owner, encode: impl FnOnce(&mut Vec<u8>)) {
        let Fresh { page, frame, linkage, number } = fresh;
        Part::Create(page, owner, linkage, &[]).encode(&mut self.record, encode);
        self.allocation.get_or_insert_default().created.push((page, number));
        self.pages.push(self.pool.install(page, frame));
    }

    /// Records that the other changes link `loose` into its tree.
    pub fn link(&mut self, loose: &'s Loose<'s>) {
        Part::Relink(loose.extent(), Linkage::Linked).encode(&mut self.record, |_| {});
        self.allocation.get_or_insert_default().linked.push(loose);
    }

    /// Records that the other changes remove the last link to `extent`. Its pages are freed once
    /// every operation that may have seen the link has ended.
    pub fn unlink(&mut self, extent: Extent) {
        self.detach(extent);
        self.unlinked.push(extent);
    }

    /// Like [`unlink`](Self::unlink), but the pages stay readable until they are given to
    /// [`Pool::retire_detached`], or the database is next opened.
    pub fn detach(&mut self, extent: Extent) {
        Part::Relink(extent, Linkage::Loose).encode(&mut self.record, |_| {});
        self.allocation.get_or_insert_default();
    }

    /// Logs the changes, applies them and releases the latches. Returns the record's LSN.
    #[inline]
    pub fn commit(mut self) -> Result<Lsn, Stall> {
        let pool = self.pool;
        // First, so that a checkpoint whose redo point is past the record finds the pages dirty.
        for frame in self.pages.iter().map(|page| page.0.frame).filter(|frame| !frame.is_dirty()) {
            // A needless mark costs a write from the log's reserve, or after a failure the frame.
            if !pool.log.has_room(self.record.len(), Class::Ordinary) {
                return Err(Stall::Log(self.record.len()));
            }
            frame.mark_dirty(|| pool.log.end());
        }
        let lsn = if self.allocation.is_some() { self.append_and_map()? } else { self.append()? };

        let mut pages = self.pages.iter_mut();
        for part in parts(&self.record) {
            match part {
                Part::Change(_, change) | Part::Create(.., change) => {
                    let page = pages.next().expect("each change has its page");
                    page.apply(change, lsn).expect("a change that was logged applies");
                }
                Part::Relink(..) | Part::Free(_) => {}
            }
        }
        self.pages.clear();
        // A damaged page may name the same pages twice, and they must be freed once.
        self.unlinked.sort_unstable();
        let mut end = 0_u32;
        for extent in &self.unlinked {
            let repeated = end.saturating_sub(extent.first().get());
            end = end.max(extent.end());
            let rest =
                extent.page(repeated).and_then(|at| Extent::new(at, extent.count() - repeated));
            rest.into_iter().for_each(|rest| pool.retire(Garbage::Pages(rest)));
        }
        Ok(lsn)
    }

    #[inline]
    fn append(&self) -> Result<Lsn, Stall> {
        let appended = self.pool.log.append(ACTION, &self.record, Class::Ordinary);
        appended.map_err(|_| Stall::Log(self.record.len()))
    }

    fn append_and_map(&mut self) -> Result<Lsn, Stall> {
        let map = &self.pool.map;
        let mut state = map.state.lock();
        let lsn = self.append()?;
        for part in parts(&self.record) {
            match part {
                Part::Create(page, owner, linkage, _) => {
                    map.set_owner(&mut state, page, Some((owner, linkage)))
                }
                Part::Relink(extent, linkage) => map.relink(&mut state, extent, linkage),
                Part::Change(..) | Part::Free(_) => {}
            }
        }
        drop(state);
        let Allocation { created, linked } = self.allocation.take().unwrap_or_default();
        created.into_iter().filter_map(|(_, number)| number).for_each(Reserved::keep);
        linked.into_iter().for_each(|loose| loose.linked.store(true, Relaxed));
        Ok(lsn)
    }
}

impl Drop for Action<'_> {
    #[inline]
    fn drop(&mut self) {
        // The latches are still held, so no write of an uncreated page can have begun.
        for (page, _) in self.allocation.iter().flat_map(|allocation| &allocation.created) {
            self.pool.discard(*page, || ());
        }
        let _ = RECORD.try_with(|cell| cell.set(mem::take(&mut self.record)));
    }
}

#[inline]
fn parts(record: &[u8]) -> impl Iterator<Item = Part<'_>> {
    Part::all_in(record).map(|part| part.expect("we have just encoded it"))
}
