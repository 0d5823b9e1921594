//! What all the handles of one database share, from opening to closing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{mem, thread};

use rightlink_aio::{Access, Disk, Result};
use rightlink_bufmgr::{Config, Lsn, Pool};
use rightlink_nbtree::Seen;

use crate::Durability;
use crate::catalog::Catalog;
use crate::listing::FORMAT;

/// Background tasks hold the pool and never this, so the last handle's drop can close it.
#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) pool: Arc<Pool>,
    pub(crate) catalog: Arc<Catalog>,
    durability: Durability,
    access: Access,
    released: AtomicBool,
}

/// Releases the directory if opening fails or is abandoned.
struct Opening(Option<Disk>);

impl Drop for Opening {
    fn drop(&mut self) {
        self.0.iter().for_each(|disk| disk.shut_down());
    }
}

impl Engine {
    pub(crate) async fn open(disk: Disk, config: &Config, durability: Durability) -> Result<Self> {
        let mut opening = Opening(Some(disk.clone()));
        let pool = Pool::open(&disk, config, FORMAT).await?;
        let catalog = Arc::new(Catalog::open(&pool).await?);
        opening.0 = None;
        tracing::debug!(backend = %disk.backend(), "database open");
        Ok(Self {
            pool,
            catalog,
            durability,
            access: disk.access(),
            released: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.pool.disk().block_on(future)
    }

    #[inline]
    pub(crate) fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    /// Whether what was logged up to `lsn` may be acknowledged or shown.
    #[inline]
    pub(crate) fn is_settled(&self, lsn: Lsn) -> bool {
        self.durability == Durability::Deferred || self.pool.is_durable(lsn)
    }

    /// Holds an answer back until it [`is_settled`](Self::is_settled).
    #[inline]
    pub(crate) async fn settle<T>(&self, seen: Seen<T>) -> Result<T> {
        if !self.is_settled(seen.lsn) {
            self.pool.flush(seen.lsn).await?;
        }
        Ok(seen.value)
    }

    pub(crate) async fn close(&self) -> Result<()> {
        // The flag only spares a second caller an error; the pool orders the closing itself.
        if self.released.load(Ordering::Relaxed) {
            return Ok(());
        }
        let outcome = self.pool.close().await;
        self.released.store(true, Ordering::Relaxed);
        self.pool.disk().shut_down();
        outcome
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if mem::replace(self.released.get_mut(), true) {
            return;
        }
        let pool = Arc::clone(&self.pool);
        let close = move || {
            if let Err(error) = pool.disk().block_on(pool.close()) {
                tracing::warn!(%error, "the database was not closed cleanly");
            }
            pool.disk().shut_down();
        };
        if self.pool.disk().is_engine_thread() {
            // Waking a task dropped it, and with it the last handle. This thread must go on serving.
            thread::spawn(close);
        } else {
            close();
        }
    }
}
