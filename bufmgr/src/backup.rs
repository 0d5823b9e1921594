//! Online backup: a checkpoint whose pages, map and log go to another directory.
//!
//! The copy has slots of its own, with no gaps, so the moves in its log are struck out. README.md
//! says why recovery makes a true state of it.

use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::BoxFuture;
use rightlink_aio::{
    Access, Buffer, Disk, Error, File, Op, OpenMode, Result, SpareBuffers, yield_now,
};
use rightlink_wal::{Excerpt, Record, Replica};

use crate::map::StoredEntry;
use crate::map_store::{Root, write_whole};
use crate::record::{ACTION, MOVES, Move, Part, STRUCK_MOVES};
use crate::retention::Retention;
use crate::{DATA_FILE, Gauge, Location, Malformed, PageId, Pool, Slot, Step, points};

/// Pages are read, and then written, this many bytes at a time.
const BATCH_BYTES: usize = 1 << 20;

/// Pages of the map that are copied between two turns for the other background tasks.
const CHUNKS_PER_TURN: usize = 16;

/// Why a backup failed, and in which directory.
#[derive(Debug)]
pub enum BackupError {
    /// In the database's.
    Source(Error),
    /// In the copy's.
    Destination(Error),
}
use BackupError::{Destination, Source};

/// What is to be copied. Nothing that it names is overwritten while it lives.
struct Image {
    /// The page map, by page number.
    entries: Vec<StoredEntry>,
    retention: Retention,
    excerpt: Excerpt,
}

/// Ends the copying, and releases the directory.
struct Released(Disk);

impl Drop for Released {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl Pool {
    /// Copies the database to the empty directory `to`, and shuts that down. `gauge` counts bytes.
    ///
    /// The work is a background task of `to`. So it ends even if nobody polls this, and neither its
    /// checksums nor a slow destination take time from the database's own engine thread.
    pub fn backup(&self, to: Disk, gauge: Arc<Gauge>) -> BoxFuture<'_, Result<(), BackupError>> {
        Box::pin(async move {
            let _released = Released(to.clone());
            let replica = Replica::claim(&to).map_err(Destination)?;
            let (sender, receiver) = oneshot::channel();
            let copier = Copier { pool: self.shared(), to: to.clone(), gauge };
            to.spawn(Box::pin(async move { drop(sender.send(copier.run(replica).await)) }));
            match receiver.await.unwrap_or(Err(Source(Error::Closed))) {
                Err(Source(_)) if self.is_closed() => Err(Source(Error::Closed)),
                outcome => outcome,
            }
        })
    }

    /// For background tasks.
    async fn take_image(&self) -> Result<Image> {
        if self.access == Access::ReadWrite {
            // Only so that there is little log to copy, and to replay.
            self.checkpoint().await?;
        }
        // The redo point stays where it is until the excerpt has been taken.
        let _no_checkpoint = self.saved_map.lock().await;
        let retention = Retention::new(self);
        let mut entries = vec![StoredEntry::default(); self.page_bound() as usize];
        let per_chunk = self.map.entries_per_chunk as usize;
        for (index, chunk) in entries.chunks_mut(per_chunk).enumerate() {
            if index % CHUNKS_PER_TURN == 0 {
                yield_now().await;
            }
            let state = &mut *self.map.state.lock();
            for (number, entry) in (index * per_chunk..).zip(chunk) {
                *entry = self.map.stored_entry(number as u32);
                entry.location.get().inspect(|location| retention.keep(state, location.slot));
            }
        }
        self.disk.reach(points::BACKUP_COPIED_MAP);
        // Every record that went into those entries and images, and every commit so far.
        self.log.flush(self.log.end()).await?;
        Ok(Image { entries, retention, excerpt: self.log.excerpt().await })
    }
}

struct Copier {
    pool: Arc<Pool>,
    to: Disk,
    gauge: Arc<Gauge>,
}

impl Copier {
    async fn run(self, mut replica: Replica) -> Result<(), BackupError> {
        let (pool, to) = (&*self.pool, &self.to);
        replica.secure().await.map_err(Destination)?;
        let image = pool.in_background(|pool| async move { pool.take_image().await }).await;
        let Image { mut entries, retention, mut excerpt } = image.map_err(Source)?;
        let (root, page_size) = Root::decode(&excerpt.payload).map_err(Source)?;
        let page_bytes = page_size.bytes() as u64;
        let log_bytes = excerpt.span.end.0 - excerpt.span.start.0;
        let expected = count_images(&entries);
        // The last byte stands for the map and the syncs.
        self.gauge.expect(log_bytes + expected * page_bytes + 1);

        // The log first: it is short, and the next checkpoint will want its segments.
        replica.expect(&excerpt.span, pool.log.config());
        while let Some(mut batch) = excerpt.next().await.map_err(Source)? {
            let noted = batch.records().try_for_each(|record| note(&mut entries, record?));
            noted.map_err(Source)?;
            batch.relabel(MOVES, STRUCK_MOVES);
            replica.append(&batch).await.map_err(Destination)?;
            self.gauge.advance(batch.bytes.len() as u64);
        }
        drop(excerpt);
        let pages = count_images(&entries);
        self.gauge.advance((expected - pages) * page_bytes);
        pool.disk.reach(points::BACKUP_COPIED_LOG);

        let data = to.open(DATA_FILE, OpenMode::Fresh).map_err(Destination)?;
        if pages > 0 {
            to.allocate(&data, 0, pages * page_bytes).await.map_err(Destination)?;
        }
        self.copy_pages(&mut entries, retention, &data).await?;
        let finish = async {
            let root = write_whole(to, &data, Slot(pages as u32), &entries, root).await?;
            to.sync(&data).await?;
            replica.finish(pool.log.config(), root.encode()).await
        };
        finish.await.map_err(Destination)?;
        tracing::info!(pages, log_bytes, "backup complete");
        Ok(())
    }

    /// Writes the images side by side in the order of their numbers, and points `entries` at them.
    async fn copy_pages(
        &self,
        entries: &mut [StoredEntry],
        retention: Retention,
        data: &File,
    ) -> Result<(), BackupError> {
        let (pool, page_bytes) = (&*self.pool, self.pool.page_size().bytes());
        let (mut next_number, mut next_slot) = (0, 0);
        let (mut buffer, spare, mut writing) = (Buffer::default(), SpareBuffers::default(), None);
        loop {
            let stored = (next_number..entries.len()).filter_map(|number| {
                PageId::new(number as u32).zip(entries[number].location.get())
            });
            let batch: Vec<_> = stored.take(BATCH_BYTES / page_bytes).collect();
            let Some((last, _)) = batch.last() else { break };
            next_number = last.index() + 1;

            buffer.resize(batch.len() * page_bytes);
            let read = self.read(&batch, &mut buffer, &spare).await;
            // First, since a slot that could not be kept would pass for a damaged one.
            let slots: Vec<_> = batch.iter().map(|(_, location)| location.slot).collect();
            retention.let_go(&slots).and(read).and(pool.check_open()).map_err(Source)?;

            let offset = u64::from(next_slot) * page_bytes as u64;
            for (&(page, location), image) in batch.iter().zip(buffer.chunks(page_bytes)) {
                let (entry, slot) = (&mut entries[page.index()], Slot(next_slot));
                if pool.is_scratch(location.slot) {
                    entry.adopt(Move::of(page, slot, image));
                } else {
                    entry.location = Some(Location { slot, ..location }).into();
                }
                next_slot += 1;
            }
            self.gauge.advance(buffer.len() as u64);
            buffer = match writing.replace(self.to.transfer(data, Op::Write { offset }, buffer)) {
                Some(earlier) => earlier.await.map_err(Destination)?,
                None => Buffer::default(),
            };
            pool.disk.reach(points::BACKUP_COPIED_PAGES);
        }
        drop(retention);
        match writing {
            Some(last) => last.await.map(drop).map_err(Destination),
            None => Ok(()),
        }
    }

    /// Fills `images` with the verified images of `batch`. They pass by the cache, which is left to
    /// the database's users.
    async fn read(
        &self,
        batch: &[(PageId, Location)],
        images: &mut [u8],
        spare: &SpareBuffers,
    ) -> Result<()> {
        let (pool, page_bytes) = (&*self.pool, self.pool.page_size().bytes());
        let adjoin = |(_, at): &(_, Location), (_, next): &(_, Location)| {
            at.slot.0.checked_add(1) == Some(next.slot.0) && !pool.is_scratch(next.slot)
        };
        let (mut reads, mut rest) = (Vec::new(), images);
        for run in batch.chunk_by(adjoin) {
            let (page, Location { slot, .. }) = run[0];
            let images;
            (images, rest) = rest.split_at_mut(run.len() * page_bytes);
            if pool.is_scratch(slot) {
                // Eviction overwrites these in place, so only the cache can be asked.
                let copy = |step: &Step<'_>| {
                    images.copy_from_slice(&step.shared_in_passing(page)?);
                    Ok(())
                };
                pool.driver().run(copy).await?;
                continue;
            }
            let buffer = spare.take(images.len());
            let (file, offset) = pool.place(slot);
            reads.push((run, images, pool.disk.transfer(file, Op::Read { offset }, buffer)));
        }
        for (run, images, read) in reads {
            let read = read.await;
            for (index, &(page, location)) in run.iter().enumerate() {
                let image = read.as_ref().map(|run| &run[index * page_bytes..][..page_bytes]);
                pool.verify(page, location, image.map_err(Error::clone))?;
            }
            let buffer = read?;
            images.copy_from_slice(&buffer);
            spare.give(buffer);
        }
        Ok(())
    }
}

fn count_images(entries: &[StoredEntry]) -> u64 {
    entries.iter().filter(|entry| entry.location.get().is_some()).count() as u64
}

/// Leaves out the images that recovery would forget at `record`, and has the map reach every page
/// that it names: the copy has no spare slots to vouch for a leap in the numbers.
fn note(entries: &mut Vec<StoredEntry>, record: Record<'_>) -> Result<()> {
    if record.kind != ACTION {
        return Ok(());
    }
    for part in Part::all_in(record.body) {
        let (extent, is_forgotten) = match part.map_err(|Malformed(why)| record.corrupt(why))? {
            Part::Change(..) => continue,
            Part::Create(page, ..) => (page.into(), true),
            Part::Free(extent) => (extent, true),
            Part::Relink(extent, _) => (extent, false),
        };
        entries.resize(entries.len().max(extent.end() as usize), StoredEntry::default());
        for page in extent.pages().filter(|_| is_forgotten) {
            entries[page.index()].location = None.into();
        }
    }
    Ok(())
}
