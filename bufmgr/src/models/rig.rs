//! A real pool with one resident page, and no background tasks.

use std::sync::Arc;

use futures_util::FutureExt;
use loom::cell::UnsafeCell;
use loom::thread::JoinHandle;
use rightlink_aio::model::{ModelHost, spawn};
use rightlink_aio::{Caching, Disk, OpenMode};
use rightlink_wal::{Creation, Log, Lsn, PAYLOAD_SIZE, Stored};

use crate::clock::FreeFrame;
use crate::frame::{Frame, FrameId, Mode};
use crate::map::PageMap;
use crate::map_store::SavedMap;
use crate::pool::Parts;
use crate::{DATA_FILE, LogConfig, PageFormat, PageId, PageSize, Pool, Step};

pub(super) const PAGE: PageId = PageId::FIRST;

/// Stands for plain memory. Loom fails the model if a write races with any other access.
#[derive(Default)]
pub(super) struct Watched(UnsafeCell<u32>);

// SAFETY: loom runs one thread at a time, and checks each access before it is made.
unsafe impl Sync for Watched {}

impl Watched {
    /// How many writes there have been.
    pub(super) fn read(&self) -> u32 {
        // SAFETY: as for `Sync`.
        self.0.with(|count| unsafe { *count })
    }

    pub(super) fn write(&self) {
        // SAFETY: as for `Sync`.
        self.0.with_mut(|count| unsafe { *count += 1 });
    }
}

pub(super) struct Rig {
    pub(super) pool: Arc<Pool>,
    /// Where [`PAGE`] is, clean and cold, at first.
    pub(super) id: FrameId,
    /// Stands for that frame's bytes, which loom cannot see.
    pub(super) bytes: Watched,
}

impl Rig {
    pub(super) fn new(mode: Mode) -> Arc<Self> {
        let disk = Disk::new(ModelHost::new(Caching::Direct));
        let config =
            LogConfig { limit: 64 << 10, first_segment: 8 << 10, buffer: 0, largest_record: 24 };
        let open = async {
            Creation::begin(&disk).await?.finish(&config, [0; PAYLOAD_SIZE]).await?;
            let stored = Stored::open(&disk).await?;
            let end = stored.control().start;
            Log::resume(stored, end, config).await
        };
        let (log, page_size) = (open.now_or_never().unwrap().unwrap(), PageSize::KiB4);
        let data = disk.open(DATA_FILE, OpenMode::Fresh).unwrap();
        let map = PageMap::new(page_size);
        map.state.lock().slots.extend(4);
        // Loom wants the entries made before the threads that share them.
        map.forget_image(&mut map.state.lock(), PAGE);
        let format = PageFormat { apply: |_, _| Ok(()), verify: |_| Ok(()), successor: |_| None };
        let parts = Parts { disk, data, log, map, saved: SavedMap::default(), page_size, format };
        let pool = Pool::assemble(parts, 0).unwrap();

        let id = pool.install(PAGE, pool.take_frame().unwrap()).0.id;
        pool.frame(id).set_mode(mode);
        pool.frame(id).cool();
        Arc::new(Self { pool, id, bytes: Watched::default() })
    }

    pub(super) fn start<T: Send + 'static>(
        self: &Arc<Self>,
        work: fn(&Self) -> T,
    ) -> JoinHandle<T> {
        let rig = Arc::clone(self);
        spawn(move || work(&rig))
    }

    pub(super) fn frame(&self) -> &Frame {
        self.pool.frame(self.id)
    }

    pub(super) fn step<T>(&self, step: impl FnOnce(&Step<'_>) -> T) -> T {
        self.pool.attempt(|each| Ok(step(each))).unwrap()
    }

    /// Makes a logged change to the page, if it is resident.
    pub(super) fn change(&self) -> Option<Lsn> {
        self.step(|step| {
            let (page, mut action) = (step.exclusive(PAGE).ok()?, step.action());
            self.bytes.write();
            action.change(page, |_, _| {});
            Some(action.commit().unwrap())
        })
    }

    /// Tries to evict the page and to give its frame to another. Says whether it did.
    pub(super) fn evict_and_reuse(&self) -> bool {
        // The hand has come round, whatever use was made of the page.
        self.frame().cool();
        self.pool.evict_if_cold(self.id);
        let evicted = self.frame().is(Mode::Free);
        if evicted {
            self.bytes.write();
            let other = PageId::new(PAGE.get() + 1).unwrap();
            drop(self.pool.install(other, FreeFrame::adopt(&self.pool, self.id)));
        }
        evicted
    }

    pub(super) fn write_back(&self) {
        self.pool.write_back(&[self.id]).now_or_never().unwrap().unwrap();
    }

    /// The LSN of the image that the page map names.
    pub(super) fn stored(&self) -> Lsn {
        self.pool.map.state.lock().unsynced.get(&PAGE).map_or(Lsn::ZERO, |moved| moved.image)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.pool.disk.shut_down();
    }
}
