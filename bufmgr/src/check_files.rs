//! The part of a check that reads the files themselves, past the cache. Writers run meanwhile.

use std::mem;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use rightlink_aio::{Access, Buffer, Error, Op, Place, Result};

use crate::bitmap::Bitmap;
use crate::map_store::{self, SavedMap};
use crate::{Check, DATA_FILE, PageId, Pool, Slot};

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
        let mut locations = Vec::from_iter(saved.locations()).into_iter();
        let bytes = pool.page_size().bytes();
        self.overlap(|_| {
            Some(map_store::read(&pool.disk, &pool.data, Some(locations.next()?), bytes))
        })
        .await?;
        drop(saved);

        let (read, gauge) = (mem::take(&mut self.read), Arc::clone(&self.gauge));
        let mut unread = pool.map.allocated(pool.page_bound());
        self.overlap(move |buffer| {
            let (page, ..) = unread.find(|(page, ..)| !read.contains(page.get()))?;
            gauge.advance(1);
            Some(pool.check_image(page, buffer))
        })
        .await
    }

    /// Runs the reads that `next` gives several at a time, and lists the damage that they find.
    /// Each is handed the buffer of one that has ended: aligned allocations fragment the heap.
    async fn overlap<R: Future<Output = Result<Buffer>>>(
        &mut self,
        mut next: impl FnMut(Buffer) -> Option<R>,
    ) -> Result<()> {
        let mut reads: FuturesOrdered<_> =
            (0..DEPTH).map_while(|_| next(Buffer::default())).collect();
        while let Some(outcome) = reads.next().await {
            let buffer = outcome.or_else(|error| self.record(error).map(|()| Buffer::default()))?;
            self.take_turns().await?;
            reads.extend(next(buffer));
        }
        Ok(())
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
    /// Reads and verifies the stored image of `page`, if it has one.
    async fn check_image(&self, page: PageId, mut buffer: Buffer) -> Result<Buffer> {
        // The temporary file is no part of the database, and its images are overwritten in place.
        let stored = self.map.location(page).filter(|location| !self.is_scratch(location.slot));
        let Some(location) = stored else { return Ok(buffer) };
        let (file, offset) = self.place(location.slot);
        buffer.resize(self.page_size().bytes());
        let image = self.disk.transfer(file, Op::Read { offset }, buffer).await;
        if self.map.location(page) != Some(location) {
            // The page has moved or gone. Its old slot may hold anything, or have been cut off.
            return Ok(image.unwrap_or_default());
        }
        self.verify(page, location, image.as_deref().map_err(Error::clone))?;
        image
    }
}
