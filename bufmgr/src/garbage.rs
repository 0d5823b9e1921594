//! Freeing pages that nothing links to, once every operation that saw a link has ended.
//!
//! The queue is only in memory. After a crash the same pages are found again, because the map marks
//! them as loose or gives them an owner that the catalog does not list.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use event_listener::Event;
use futures_util::future::BoxFuture;
use rightlink_aio::Result;
use rightlink_aio::sync::{AsyncMutex, Mutex};
use rightlink_wal::Class;

use crate::record::{ACTION, Linkage, Part};
use crate::{Epoch, Extent, Owner, PageId, Pool};

/// The pause between passes. It doubles up to the second while an old operation holds them up.
const PAUSES: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(500)];

/// One record frees at most this many pages, which bounds the time under the map's lock.
const PAGES_PER_RECORD: u32 = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Garbage {
    /// Loose pages. Some may have been reserved and never created.
    Pages(Extent),
    /// All the linked pages of a tree.
    Tree(Owner),
}

#[derive(Debug, Default)]
pub(crate) struct GarbageQueue {
    /// Oldest first.
    items: Mutex<VecDeque<(Epoch, Garbage)>>,
    first_item: Event,
    pub(crate) collecting: AsyncMutex<()>,
}

impl Pool {
    /// Frees every page of `owner`, in time. Steps that begin from now on must keep off them.
    pub fn retire_tree(&self, owner: Owner) {
        self.retire(Garbage::Tree(owner));
    }

    /// Frees, in time, pages that an action has [detached](crate::Action::detach).
    pub fn retire_detached(&self, extent: Extent) {
        self.retire(Garbage::Pages(extent));
    }

    /// Frees whatever has drained, without waiting for the background to get to it.
    pub fn collect_now(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.in_background(|pool| async move { pool.collect_garbage().await.map(drop) }).await
        })
    }

    pub(crate) fn retire(&self, garbage: Garbage) {
        let mut items = self.garbage.items.lock();
        items.push_back((self.grace.advance(), garbage));
        let first = items.len() == 1;
        drop(items);
        if first {
            self.garbage.first_item.notify(1);
        }
    }

    pub(crate) async fn collect_continually(self: Arc<Self>) {
        let mut pause = PAUSES[0];
        loop {
            let roused = self.garbage.first_item.listen();
            if self.garbage.items.lock().is_empty() {
                roused.await;
            }
            self.disk.sleep(pause).await;
            pause = match self.collect_garbage().await {
                Ok(0) => (pause * 2).min(PAUSES[1]),
                Ok(_) => PAUSES[0],
                Err(_) => return,
            };
        }
    }

    /// Frees what has drained, and says how many items that was. For background tasks.
    pub(crate) async fn collect_garbage(&self) -> Result<usize> {
        let _alone = self.garbage.collecting.lock().await;
        let oldest = self.grace.oldest();
        let (mut items, mut extents) = (0, Vec::new());
        loop {
            let drained = self.garbage.items.lock().pop_front_if(|(epoch, _)| *epoch < oldest);
            match drained {
                Some((_, Garbage::Pages(extent))) => extents.push(extent),
                Some((_, Garbage::Tree(owner))) => extents.extend(self.extents_of(owner)),
                None => break,
            }
            items += 1;
        }
        self.free(extents).await.map(|()| items)
    }

    /// The meta page comes last: its number is the owner's, and must not be reused before the rest
    /// have gone.
    fn extents_of(&self, owner: Owner) -> Vec<Extent> {
        let end = self.page_bound();
        let owned = self.map.allocated(end).filter(|&(page, other, linkage)| {
            other == owner && linkage == Linkage::Linked && page != owner.0
        });
        let mut extents = runs(owned.map(|(page, ..)| page));
        // If damage has made it loose, it is freed as such.
        extents.extend(self.is_linked(owner.0.into(), owner).then(|| Extent::from(owner.0)));
        extents
    }

    async fn free(&self, extents: Vec<Extent>) -> Result<()> {
        let mut pieces = extents.into_iter().flat_map(pieces).peekable();
        let (mut record, mut batch) = (Vec::new(), Vec::new());
        while pieces.peek().is_some() {
            let mut pages = 0;
            while let Some(piece) =
                pieces.next_if(|piece| pages + piece.count() <= PAGES_PER_RECORD)
            {
                pages += piece.count();
                Part::Free(piece).encode(&mut record, |_| {});
                batch.push(piece);
            }
            let pages = batch.iter().flat_map(|extent| extent.pages());
            let frames: Vec<_> = pages.filter_map(|page| Some(self.look_up(page)?.id)).collect();
            while !self.try_free(&record, &batch) {
                self.log.room(record.len(), Class::Ordinary).await?;
            }
            // The clock would get to them only once the cache was full.
            frames.into_iter().for_each(|id| self.evict_if_cold(id));
            self.slots_changed.notify(usize::MAX);
            record.clear();
            batch.clear();
        }
        Ok(())
    }

    fn try_free(&self, record: &[u8], extents: &[Extent]) -> bool {
        let state = &mut *self.map.state.lock();
        if self.log.append(ACTION, record, Class::Ordinary).is_err() {
            return false;
        }
        for page in extents.iter().flat_map(|extent| extent.pages()) {
            let old = self.discard(page, || self.map.forget_image(state, page));
            state.retired.extend(old.map(|location| location.slot));
            // A move logged after this record would bring the page back.
            state.unsynced.remove(&page);
            state.syncing.remove(&page);
            self.map.set_owner(state, page, None);
        }
        extents.iter().for_each(|extent| state.numbers.release(*extent));
        true
    }
}

/// Ascending pages as extents.
pub(crate) fn runs(pages: impl Iterator<Item = PageId>) -> Vec<Extent> {
    let mut extents: Vec<Extent> = Vec::new();
    for page in pages {
        let before = extents.pop_if(|last| last.end() == page.get());
        let longer = before.and_then(|before| Extent::new(before.first(), before.count() + 1));
        extents.push(longer.unwrap_or(page.into()));
    }
    extents
}

fn pieces(extent: Extent) -> impl Iterator<Item = Extent> {
    (0..extent.count()).step_by(PAGES_PER_RECORD as usize).filter_map(move |index| {
        Extent::new(extent.page(index)?, (extent.count() - index).min(PAGES_PER_RECORD))
    })
}
