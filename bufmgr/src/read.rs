//! Filling frames from the data file, and checking what arrives.

use std::sync::Arc;
use std::time::Duration;
use std::{io, slice};

use rightlink_aio::{Buffer, Completion, Error, Op, Request, Result, Scope};

use crate::frame::Mode;
use crate::load::Loading;
use crate::{Location, PageHeader, PageId, Pool, Slot, points};

impl Pool {
    /// Reads a page straight into its frame.
    pub(crate) fn read_one(&self, loading: Loading, scope: Scope) {
        let slot = loading.location.slot;
        self.submit_read(
            slot,
            Read { pool: self.shared(), loading, begun: self.disk.now() },
            scope,
        );
    }

    /// Reads pages whose slots are neighbours with one request. That costs a copy of each, which is
    /// far less than a request.
    pub(crate) fn read_run(&self, mut run: Vec<Loading>, scope: Scope) {
        if run.len() <= 1 {
            return run.into_iter().for_each(|loading| self.read_one(loading, scope));
        }
        self.disk.reach(points::JOINT_READ);
        run.sort_unstable_by_key(|loading| loading.location.slot);
        let (first, begun) = (run[0].location.slot, self.disk.now());
        assert!(
            run.iter()
                .zip(first.0..=u32::MAX)
                .all(|(loading, slot)| loading.location.slot.0 == slot)
        );
        let images = self.staging.take(run.len() * self.page_size().bytes());
        self.submit_read(first, JointRead { pool: self.shared(), run, images, begun }, scope);
    }

    fn submit_read(&self, slot: Slot, completion: impl Completion, scope: Scope) {
        let ((file, offset), completion) = (self.place(slot), Box::new(completion));
        self.disk
            .submit(Request { file: file.clone(), op: Op::Read { offset }, completion }, scope);
    }

    fn image<'a>(&'a self, loading: &'a mut Loading) -> &'a mut [u8] {
        // SAFETY: while the mode is `Loading`, no guard and no glimpse reaches the bytes. There is
        // one `Loading` for the frame, which the slice borrows, and its pin keeps the frame from being
        // reused. While the kernel fills the bytes, the host owns that `Loading`.
        unsafe { slice::from_raw_parts_mut(self.address(loading.id), self.page_size().bytes()) }
    }

    /// `begun` is on the host's clock.
    fn take_delivery(&self, mut loading: Loading, result: io::Result<()>, begun: Duration) {
        let Loading { page, location, .. } = loading;
        let image = &*self.image(&mut loading);
        let failed = |error| Error::io(self.place(location.slot).0.name(), error);
        let verified = self.verify(page, location, result.map(|()| image).map_err(failed));
        let outcome = verified.map(|()| Mode::for_page(image));
        self.read_times.record(self.disk.now().saturating_sub(begun));
        self.end_read(loading, outcome);
    }

    /// Checks an image that was read as `page` from `location`.
    pub(crate) fn verify(
        &self,
        page: PageId,
        location: Location,
        read: Result<&[u8]>,
    ) -> Result<()> {
        let slot = location.slot.0;
        let problem = match read {
            Err(error) if error.is_end_of_file() => format!("slot {slot} is beyond the file's end"),
            Err(error) => return Err(error),
            Ok(image) if crc32c::crc32c(image) != location.checksum => {
                format!("the image in slot {slot} fails its checksum")
            }
            Ok(image) if PageHeader::of(image).page() != Some(page) => {
                format!("slot {slot} holds another page")
            }
            Ok(image) if PageHeader::of(image).lsn() > self.log.end() => {
                format!("the image in slot {slot} is newer than the log")
            }
            Ok(image) => match (self.format.verify)(image) {
                Ok(()) => return Ok(()),
                Err(malformed) => malformed.0.to_owned(),
            },
        };
        Err(self.corrupt(page, problem))
    }
}

/// Like `JointRead`, it owns a reference that keeps the arena mapped.
struct Read {
    pool: Arc<Pool>,
    loading: Loading,
    begun: Duration,
}

impl Completion for Read {
    fn buffer(&mut self) -> &mut [u8] {
        self.pool.image(&mut self.loading)
    }

    fn complete(self: Box<Self>, result: io::Result<()>) {
        self.pool.take_delivery(self.loading, result, self.begun);
    }
}

struct JointRead {
    pool: Arc<Pool>,
    /// In the order of their slots.
    run: Vec<Loading>,
    images: Buffer,
    begun: Duration,
}

impl Completion for JointRead {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.images
    }

    fn complete(self: Box<Self>, result: io::Result<()>) {
        let Self { pool, run, images, begun } = *self;
        for (mut loading, image) in run.into_iter().zip(images.chunks(pool.page_size().bytes())) {
            if result.is_ok() {
                pool.image(&mut loading).copy_from_slice(image);
                pool.take_delivery(loading, Ok(()), begun);
            } else {
                // A bad sector or the file's end must not cost the pages beside it.
                pool.read_one(loading, Scope::Engine);
            }
        }
        pool.staging.give(images);
    }
}
