//! Locks that a transaction takes before it runs again, so that it does not lose for ever.
//!
//! They are held while the user's code runs, which may never end or may itself write. So they lapse
//! after a time. That is safe, since the commit is validated whether or not it still has them.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select};
use parking_lot::Mutex;

use super::footprint::Progress;
use super::queue::Ticket;
use super::{Commits, Footprint};
use crate::{Error, Result, points};

#[derive(Debug)]
pub(crate) struct Claim(Arc<Mutex<Option<Ticket>>>);

/// Ends a claim, at the latest when the engine's tasks are dropped at closing.
struct Lapse(Weak<Mutex<Option<Ticket>>>);

impl Lapse {
    fn take(&self) -> Option<Ticket> {
        self.0.upgrade()?.lock().take()
    }
}

impl Drop for Lapse {
    fn drop(&mut self) {
        self.take();
    }
}

impl Claim {
    /// Waits for the locks of `footprint`, and keeps them for at most `patience`. The engine does the
    /// waiting, so they lapse even if this future is left unpolled.
    pub(crate) fn stake(
        commits: &Arc<Commits>,
        footprint: Arc<Footprint>,
        patience: Duration,
    ) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let ticket = Ticket::join(commits, footprint);
            let (entry, claim) =
                (Arc::clone(&ticket.entry), Self(Arc::new(Mutex::new(Some(ticket)))));
            let (lapse, (grant, granted)) = (Lapse(Arc::downgrade(&claim.0)), oneshot::channel());
            let shared = Arc::clone(commits);
            commits.pool.disk().spawn(Box::pin(async move {
                let (disk, lapse) = (shared.pool.disk(), lapse);
                // After a panic the transaction goes on without the locks, and meets it itself.
                if AssertUnwindSafe(shared.queue.outwait_unstuck(&entry))
                    .catch_unwind()
                    .await
                    .is_err()
                {
                    lapse.take();
                }
                let _ = grant.send(());
                select(pin!(entry.reach(Progress::Ended)), pin!(disk.sleep(patience))).await;
                if let Some(_ticket) = lapse.take() {
                    disk.reach(points::CLAIM_LAPSED);
                }
            }));
            granted.await.map(|()| claim).map_err(|_| Error::Closed)
        })
    }

    pub(crate) fn has_lapsed(&self) -> bool {
        self.0.lock().is_none()
    }

    pub(super) fn redeem(self) -> Option<Ticket> {
        self.0.lock().take()
    }
}
