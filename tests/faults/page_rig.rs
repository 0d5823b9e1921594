//! The buffer manager alone, over pages that hold one number, so that a test can say which page is
//! written when.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use rightlink_aio::{Access, Result};
use rightlink_bufmgr::{
    Config, Owner, PageFormat, PageHeader, PageId, PageSize, Pool, Stall, Step,
};

use crate::rig::{Rig, Started};

thread_local! {
    /// Runs once, when a change has been logged and is about to be applied.
    pub(crate) static BEFORE_APPLY: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

const BODY: usize = size_of::<PageHeader>();

/// A change adds to the number, so one that is redone twice or not at all shows.
const COUNTERS: PageFormat = PageFormat {
    apply: |page, change| {
        BEFORE_APPLY.take().into_iter().for_each(|hook| hook());
        let sum = count_in(page) + u64::from(change[0]);
        page[BODY..][..8].copy_from_slice(&sum.to_le_bytes());
        Ok(())
    },
    verify: |_| Ok(()),
    successor: |_| None,
};

fn count_in(page: &[u8]) -> u64 {
    u64::from_le_bytes(*page[BODY..].first_chunk().unwrap())
}

pub(crate) struct PageRig {
    pub(crate) rig: Rig,
    pub(crate) pool: Arc<Pool>,
    pub(crate) counts: BTreeMap<PageId, u64>,
}

impl PageRig {
    /// `count` checkpointed pages under the smallest cache. No checkpoint starts by itself.
    pub(crate) fn new(seed: u64, count: usize) -> (Self, Vec<PageId>) {
        let mut this = Self::open(Rig::new(seed));
        let pages = (0..count).map(|_| this.create()).collect();
        this.checkpoint().finish(&this.rig).unwrap();
        this.rig.idle();
        this.rig.traffic.lock().images = Some(Vec::new());
        (this, pages)
    }

    fn open(rig: Rig) -> Self {
        let config = Config { cache_bytes: 0, page_size: PageSize::KiB4, log_limit: 8 << 20 };
        let disk = rig.attach(Access::ReadWrite);
        let pool = disk.block_on(Pool::open(&disk, &config, COUNTERS)).unwrap();
        Self { rig, pool, counts: BTreeMap::new() }
    }

    #[track_caller]
    pub(crate) fn step<T>(&self, step: impl FnMut(&Step<'_>) -> Result<T, Stall>) -> T {
        self.pool.disk().block_on(self.pool.driver().run(step)).unwrap()
    }

    pub(crate) fn create(&mut self) -> PageId {
        let page = self.step(|step| {
            let ([fresh], mut action) = (step.allocate()?, step.action());
            let page = fresh.page();
            action.create(fresh, Owner(PageId::FIRST), |out| out.push(100));
            action.commit().map(|_| page)
        });
        self.counts.insert(page, 100);
        page
    }

    pub(crate) fn increment(&mut self, page: PageId) {
        self.step(|step| {
            let mut action = step.action();
            action.change(step.exclusive(page)?, |_, out| out.push(1));
            action.commit()
        });
        *self.counts.get_mut(&page).unwrap() += 1;
    }

    pub(crate) fn free(&mut self, page: PageId) {
        self.step(|step| {
            let mut action = step.action();
            action.unlink(page.into());
            action.commit()
        });
        self.counts.remove(&page);
        self.rig.run_until(|| self.pool.owner(page).is_none());
    }

    pub(crate) fn get(&self, page: PageId) -> u64 {
        self.step(|step| Ok(count_in(&step.shared(page)?)))
    }

    /// Pushes every other page out of the cache, if it can go.
    pub(crate) fn flood(&self, pages: &[PageId]) {
        pages
            .iter()
            .cycle()
            .take(400)
            .for_each(|page| assert_eq!(self.get(*page), self.counts[page]));
    }

    pub(crate) fn flush(&self) {
        self.pool.disk().block_on(self.pool.flush_all()).unwrap();
    }

    pub(crate) fn checkpoint(&self) -> Started<Result<()>> {
        let pool = Arc::clone(&self.pool);
        Started::on(self.pool.disk(), async move { pool.checkpoint().await })
    }

    /// The numbers in the images of `page` that have been submitted for writing.
    pub(crate) fn written(&self, page: PageId) -> Vec<u64> {
        let traffic = self.rig.traffic.lock();
        let images = traffic.images.iter().flatten();
        let own = images.filter(|image| {
            PageHeader::of(image).page() == Some(page) && image[BODY + 8..].iter().all(|b| *b == 0)
        });
        own.map(|image| count_in(image)).collect()
    }

    /// Whatever a power cut at this moment loses, recovery gives exactly `expected`.
    #[track_caller]
    pub(crate) fn assert_recovers_to(&self, expected: &BTreeMap<PageId, u64>) {
        for crashed in self.rig.after_power_cuts().map(Self::open) {
            assert_eq!(crashed.pool.stats().pages, expected.len() as u64);
            for (page, count) in expected {
                assert_eq!(crashed.get(*page), *count, "page {page}");
            }
        }
    }
}

impl Drop for PageRig {
    fn drop(&mut self) {
        self.pool.disk().shut_down();
    }
}
