//! The part of a check that reads the files themselves, past the cache. Writers run meanwhile.

use std::mem;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use rightlink_aio::{Access, Error, Place, Result};

use crate::check::Bitmap;
use crate::map_store::{self, SavedMap};
use crate::{Check, DATA_FILE, Location, PageId, Pool, Slot};

/// Reads in flight at once.
const DEPTH: usize = 32;

impl Check<'_> {
    pub(crate) async fn check_files(&mut self) -> Result<()> {
        let pool = self.pool;
        // No checkpoint may replace the saved map or recycle the log while they are read.
        let saved = pool.saved_map.lock().await;
        self.check_slots(&saved)?;
        for failure in pool.log.check_stored().await? {
            self.record(failure)?;
        }
        let locations = Vec::from_iter(saved.locations());
        self.overlap(locations.into_iter().map(|location| pool.check_map_image(location))).await?;
        drop(saved);

        let read = mem::take(&mut self.read);
        let mut unread = pool.map.allocated(pool.page_bound());
        let images = std::iter::from_fn(move || {
            let (page, ..) = unread.find(|(page, ..)| !read.contains(page.get()))?;
            Some(pool.check_image(page))
        });
        self.overlap(images).await
    }

    /// Runs `reads` several at a time, and lists the damage that they find.
    async fn overlap(
        &mut self,
        mut reads: impl Iterator<Item: Future<Output = Result<()>>>,
    ) -> Result<()> {
        let mut in_flight = FuturesOrdered::new();
        loop {
            in_flight.extend(reads.by_ref().take(DEPTH - in_flight.len()));
            let Some(outcome) = in_flight.next().await else { return Ok(()) };
            outcome.or_else(|error| self.record(error))?;
            self.take_turns().await?;
        }
    }

    /// No slot may have two owners, or an owner while it is free. One without an owner is free by
    /// definition: the free list is never stored, but worked out at each opening.
    fn check_slots(&mut self, saved: &SavedMap) -> Result<()> {
        let pool = self.pool;
        let state = pool.map.state.lock();
        let pages = pool.map.allocated(state.end).filter_map(|(page, ..)| {
            Some((pool.map.location(page)?.slot, Place::Page(page.get().into())))
        });
        let others = saved.slots().chain(state.retired.iter().copied());
        let others = others.map(|slot| (slot, Place::Offset(pool.place(slot).1)));
        let mut owned = Bitmap::default();
        // A slot beyond the file's end is reported when it is read.
        for (Slot(slot), place) in
            others.chain(pages).filter(|(slot, _)| slot.0 < state.slots.len())
        {
            let problem = if !owned.insert(slot) {
                "has another owner too"
            } else if pool.access == Access::ReadWrite && state.slots.is_free(Slot(slot)) {
                "is counted as free"
            } else {
                continue;
            };
            self.record(Error::corrupt(DATA_FILE, place, format!("its slot, {slot}, {problem}")))?;
        }
        Ok(())
    }
}

impl Pool {
    async fn check_map_image(&self, location: Location) -> Result<()> {
        let bytes = self.page_size().bytes();
        map_store::read(&self.disk, &self.data, Some(location), bytes).await.map(drop)
    }

    /// Reads and verifies the stored image of `page`, if it has one.
    async fn check_image(&self, page: PageId) -> Result<()> {
        let Some(location) = self.map.location(page) else { return Ok(()) };
        let (file, offset) = self.place(location.slot);
        let image = self.disk.read(file, offset, self.page_size().bytes()).await;
        let verdict = self.verify(page, location, image.as_deref().map_err(Error::clone));
        // If the page has moved or gone meanwhile, its old slot may hold anything.
        if self.map.location(page) == Some(location) { verdict } else { Ok(()) }
    }
}
