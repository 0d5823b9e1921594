//! Overflow pages: writing, reading and unlinking them.

use rightlink_aio::{Error, Result, Scope};
use rightlink_bufmgr::{Action, Driver, Loose, PageHeader, PageId, Shared, Step};

use crate::change::{Change, Contents};
use crate::key::OwnedKey;
use crate::layout::{Blob, kind};
use crate::{Tree, points};

/// Overflow pages that nothing links to yet.
#[derive(Debug)]
pub(crate) struct Unlinked<'p> {
    pub(crate) pages: Loose<'p>,
    pub(crate) blob: Blob,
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
        Ok(Unlinked { blob: self.fill_blob(driver, &pages, 0, bytes).await?, pages })
    }

    /// Stores `bytes` in `pages`, from the one at index `first` on.
    pub(crate) async fn fill_blob(
        &self,
        driver: &mut Driver<'_>,
        pages: &Loose<'_>,
        first: u32,
        bytes: &[u8],
    ) -> Result<Blob> {
        for (index, front) in (first..).zip(bytes.chunks(self.limits.overflow())) {
            self.create_loose(
                driver,
                pages,
                index,
                Change::Format(Contents::plain(kind::OVERFLOW, front)),
            )
            .await?;
        }
        Ok(Blob {
            first: PageId::encode(pages.extent().page(first)),
            len: (bytes.len() as u32).into(),
        })
    }

    /// Creates the page at `index` in `pages`.
    pub(crate) async fn create_loose(
        &self,
        driver: &mut Driver<'_>,
        pages: &Loose<'_>,
        index: u32,
        format: Change<'_>,
    ) -> Result<()> {
        let create = |step: &Step<'_>| {
            self.check_alive()?;
            let mut action = step.action();
            action.create(step.allocate_in(pages, index)?, self.owner, |out| format.encode(out));
            action.commit().map(drop)
        };
        driver.run(create).await
    }

    /// All the bytes of `key`. The step that found it kept its links.
    pub(crate) async fn read_key(&self, driver: &mut Driver<'_>, key: OwnedKey) -> Result<Vec<u8>> {
        let mut whole = key.inline;
        if let Some(tail) = key.tail {
            self.read_blob(driver, tail, &mut whole).await?;
        }
        Ok(whole)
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

    /// Adds to `action` that `blobs` have lost their last links.
    pub(crate) fn unlink_blobs(
        &self,
        action: &mut Action<'_>,
        blobs: impl IntoIterator<Item = Blob>,
    ) -> Result<()> {
        let mut extents: Vec<_> = blobs.into_iter().map(|blob| blob.extent(self.limits)).collect();
        extents.sort_unstable();
        for (at, &extent) in extents.iter().enumerate() {
            let is_shared = at > 0 && extents[at - 1].contains(extent.first());
            if is_shared || !self.pool.is_linked(extent, self.owner) {
                return Err(self
                    .pool
                    .corrupt(extent.first(), "an entry wrongly claims it as its own"));
            }
            action.unlink(extent);
        }
        Ok(())
    }

    /// What `page`, the one at `index` in `blob`, holds of it.
    pub(crate) fn blob_part<'a>(
        &self,
        page: &'a Shared<'_>,
        blob: Blob,
        index: u32,
    ) -> Result<&'a [u8]> {
        if PageHeader::of(page).kind != kind::OVERFLOW {
            return Err(self.pool.corrupt(page.page(), "an entry takes it for an overflow page"));
        }
        let len =
            (blob.len() - index as usize * self.limits.overflow()).min(self.limits.overflow());
        Ok(&page[size_of::<PageHeader>()..][..len])
    }
}
