//! Closing: ending every operation, and leaving files that need no recovery.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::BoxFuture;
use rightlink_aio::{Access, Result};
use rightlink_wal::Lsn;

use crate::Pool;
use crate::checkpoint::RETRY;

impl Pool {
    /// Ends every operation, and leaves nothing to replay. The caller then shuts the disk down.
    pub fn close(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.closed.store(true, SeqCst);
            self.leases.waiters.wake_all();
            self.clock.waiters.wake_all();
            self.in_background(|pool| async move {
                let mut closing = pool.closing.lock().await;
                if let Some(outcome) = &*closing {
                    return outcome.clone();
                }
                pool.outwait_steps().await;
                let outcome = match pool.access {
                    Access::ReadWrite => pool.shut_down_cleanly().await,
                    Access::ReadOnly => Ok(()),
                };
                pool.log.quiesce().await;
                closing.insert(outcome).clone()
            })
            .await
        })
    }

    /// Waits until the steps that are running now have ended.
    pub async fn outwait_steps(&self) {
        let before = self.grace.advance();
        while self.grace.oldest_step() <= before {
            self.disk.sleep(RETRY).await;
        }
    }

    async fn shut_down_cleanly(&self) -> Result<()> {
        self.collect_garbage().await?;
        let _no_growth = self.growth.lock().await;
        let mut saved = self.saved_map.lock().await;
        self.log.begin_closing();
        let _no_garbage = self.garbage.collecting.lock().await;
        // The moves go into the log first, so that the redo point can follow them. There may be some
        // even if the log is empty: a page is marked dirty before its record is refused.
        self.write_pages_behind(Lsn::MAX).await?;
        self.log_moves(|_, state| !state.unsynced.is_empty()).await?;
        if self.log.start().lsn < self.log.end() {
            self.run_checkpoint(&mut saved).await?;
        }
        self.log.close().await
    }
}
