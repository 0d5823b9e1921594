//! Overflow pages: writing them, reading them, and comparing with them a page at a time.

use std::cmp::Ordering;

use rightlink_aio::{Error, Result, Scope};
use rightlink_bufmgr::{Action, Driver, Loose, PageHeader, Shared, Stall, Step};

use crate::change::Change;
use crate::layout::{Blob, kind};
use crate::{Tree, points};

/// Overflow pages that nothing links to yet.
#[derive(Debug)]
pub(crate) struct Unlinked<'p> {
    pub(crate) pages: Loose<'p>,
    pub(crate) blob: Blob,
}

/// How far one operation has got in comparing its key's tail with stored ones. A retried step
/// resumes from here, so a comparison never needs more than one page in memory.
#[derive(Debug, Default)]
pub(crate) struct Comparisons(Vec<(Blob, Progress)>);

#[derive(Clone, Copy, Debug)]
enum Progress {
    EqualPages(u32),
    Decided(Ordering),
}

impl Tree {
    /// Stores `bytes`, which are not empty.
    pub(crate) async fn write_blob<'p>(
        &self,
        driver: &mut Driver<'p>,
        bytes: &[u8],
    ) -> Result<Unlinked<'p>> {
        let (pool, count) = (driver.pool(), self.limits.overflow_pages(bytes.len()));
        let pages = driver.run(|_| pool.reserve(count)).await?;
        for (index, front) in (0..).zip(bytes.chunks(self.limits.overflow())) {
            let format = Change::Format { kind: kind::OVERFLOW, flags: 0, front, back: &[] };
            let write = |step: &Step<'_>| {
                self.check_alive()?;
                let mut action = step.action();
                action
                    .create(step.allocate_in(&pages, index)?, self.owner, |out| format.encode(out));
                action.commit()
            };
            driver.run(write).await?;
        }
        let blob =
            Blob { first: pages.extent().first().get().into(), len: (bytes.len() as u32).into() };
        Ok(Unlinked { pages, blob })
    }

    /// Appends a blob's bytes to `out`. The step that found the blob kept its links.
    pub(crate) async fn read_blob(
        &self,
        driver: &mut Driver<'_>,
        blob: Blob,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.pool.disk().reach(points::READING_OVERFLOW);
        let extent = blob.extent(self.limits);
        if let Some(page) = extent.pages().find(|page| self.pool.owner(*page) != Some(self.owner)) {
            return Err(self
                .pool
                .corrupt(page, "an entry takes it for an overflow page of its tree"));
        }
        out.try_reserve(blob.len()).map_err(|error| Error::io("a value", error.into()))?;
        let window = self.pool.read_ahead_limit() as u32;
        let floods_cache = extent.count() as usize > self.pool.capacity() / 4;
        let (mut done, mut requested) = (0, 0);
        let read = |step: &Step<'_>| {
            while let Some(page) = extent.page(done) {
                requested = requested.max(done);
                if extent.count() > 1 && requested - done <= window / 2 {
                    let ahead = (requested..done + window).map_while(|index| extent.page(index));
                    requested += step.read_ahead(ahead, Scope::Caller) as u32;
                }
                let guard =
                    if floods_cache { step.shared_in_passing(page)? } else { step.shared(page)? };
                out.extend_from_slice(self.blob_part(&guard, blob, done)?);
                drop(guard);
                if floods_cache {
                    step.leave_behind(page);
                }
                done += 1;
            }
            Ok(())
        };
        driver.run(read).await
    }

    /// How `tail` compares with a stored one. The page that refers to it is latched.
    pub(crate) fn compare_tail(
        &self,
        step: &Step<'_>,
        comparisons: &mut Comparisons,
        tail: &[u8],
        blob: Blob,
    ) -> Result<Ordering, Stall> {
        step.reach(points::TAIL_COMPARED);
        // What is remembered about the blob holds only while its numbers cannot be reused.
        step.keep_links();
        let known =
            comparisons.0.iter().position(|(other, _)| *other == blob).unwrap_or_else(|| {
                comparisons.0.push((blob, Progress::EqualPages(0)));
                comparisons.0.len() - 1
            });
        let progress = &mut comparisons.0[known].1;
        loop {
            let index = match *progress {
                Progress::Decided(order) => return Ok(order),
                Progress::EqualPages(index) => index,
            };
            let ours = tail.chunks(self.limits.overflow()).nth(index as usize);
            *progress = match ours.zip(blob.extent(self.limits).page(index)) {
                None => Progress::Decided(tail.len().cmp(&blob.len())),
                Some((ours, page)) => {
                    match ours.cmp(self.blob_part(&step.shared(page)?, blob, index)?) {
                        Ordering::Equal => Progress::EqualPages(index + 1),
                        order => Progress::Decided(order),
                    }
                }
            };
        }
    }

    /// Adds to `action` that a blob has lost its last link.
    pub(crate) fn unlink_blob(&self, action: &mut Action<'_>, blob: Blob) -> Result<()> {
        let extent = blob.extent(self.limits);
        if !self.pool.is_linked(extent, self.owner) {
            return Err(self.pool.corrupt(extent.first(), "an entry wrongly claims it as its own"));
        }
        action.unlink(extent);
        Ok(())
    }

    fn blob_part<'a>(&self, page: &'a Shared<'_>, blob: Blob, index: u32) -> Result<&'a [u8]> {
        if PageHeader::of(page).kind != kind::OVERFLOW {
            return Err(self.pool.corrupt(page.page(), "an entry takes it for an overflow page"));
        }
        let len =
            (blob.len() - index as usize * self.limits.overflow()).min(self.limits.overflow());
        Ok(&page[size_of::<PageHeader>()..][..len])
    }
}
