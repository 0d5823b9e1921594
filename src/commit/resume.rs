//! Finishing commits that could not be applied at once, or that a crash interrupted.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use rightlink_aio::Access;
use rightlink_bufmgr::{Lsn, Seen};

use super::apply::{Application, PANICKED};
use super::intent::{IntentId, MALFORMED_INTENT};
use super::queue::Ticket;
use super::{Commits, Footprint, ReadSet};
use crate::versions::{Space, SpaceId, WriteSet};
use crate::{Error, Result, points};

/// The pause between tries doubles each time. Whoever waits for the commit cuts it short.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

fn is_final(cause: &Error) -> bool {
    matches!(cause, Error::ReopenRequired { .. } | Error::Closed | Error::ReadOnly)
}

impl Application {
    /// Leaves the commit to the engine. Fails if nothing more can be written.
    pub(super) fn persevere(mut self, cause: Error) -> Result<()> {
        let pool = Arc::clone(&self.ticket.commits.pool);
        if is_final(&cause) {
            self.ticket.note_failure(cause.clone());
            return Err(cause);
        }
        tracing::debug!(%cause, "a commit is not applied yet");
        pool.disk().reach(points::STUCK);
        let mut nudged = self.ticket.entry.nudged.listen();
        self.ticket.note_failure(cause);
        pool.clone().disk().spawn(Box::pin(async move {
            let mut pause = FIRST_PAUSE;
            loop {
                select(nudged, pin!(pool.disk().sleep(pause))).await;
                // Before the try, so that a nudge during it brings another.
                nudged = self.ticket.entry.nudged.listen();
                let Err(cause) = self.resume().await else { return };
                self.ticket.note_failure(cause.clone());
                if is_final(&cause) {
                    return;
                }
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }));
        Ok(())
    }

    async fn resume(&mut self) -> Result<()> {
        let commits = Arc::clone(&self.ticket.commits);
        let _alone = commits.resuming.lock().await;
        self.attempt().await.unwrap_or(Err(PANICKED)).map(drop)
    }
}

impl Commits {
    /// Takes up the intents that opening has found, as keys and values of the catalog.
    pub(crate) async fn recover(
        self: &Arc<Self>,
        stored: Vec<[Vec<u8>; 2]>,
        find: impl Fn(SpaceId) -> Option<Arc<Space>>,
        corrupt: impl FnOnce(&'static str) -> Error,
    ) -> Result<()> {
        let decode = |[key, value]: [Vec<u8>; 2]| {
            self.intents.adopt(&key).zip(WriteSet::decode(value, &find))
        };
        let intents: Option<Vec<_>> = stored.into_iter().map(decode).collect();
        let intents = intents.ok_or_else(|| corrupt(MALFORMED_INTENT))?;
        for (id, writes) in intents {
            tracing::info!(bytes = writes.as_bytes().len(), "finishing an interrupted commit");
            let mut pieces = Vec::new();
            if !self.divide(id, &writes, &mut pieces).await {
                pieces.push((id, writes));
            }
            for (id, writes) in pieces {
                self.roll_forward(id, writes).await?;
            }
        }
        Ok(())
    }

    /// Gives each tree an intent of its own if one lacks its code, so that the others need not wait
    /// for that. Says whether the old intent has gone. Until it has, both are applied, to one effect.
    async fn divide(
        &self,
        id: IntentId,
        writes: &WriteSet,
        pieces: &mut Vec<(IntentId, WriteSet)>,
    ) -> bool {
        if writes.parts().len() < 2 || writes.parts().all(|part| part.space.has_code()) {
            return false;
        }
        for part in writes.parts() {
            let mut piece = WriteSet::default();
            piece.add(part.space, part.changes());
            let Ok(stored) = self.intents.store(&piece).await else { return false };
            pieces.push((stored.value, piece));
        }
        self.intents.remove(id).await.is_ok()
    }

    async fn roll_forward(self: &Arc<Self>, id: IntentId, writes: WriteSet) -> Result<()> {
        let ticket = Ticket::join(self, Arc::new(Footprint::new(writes, ReadSet::default())));
        let mut application = Application::publish(ticket, Seen { value: id, lsn: Lsn::ZERO });
        if self.pool.disk().access() == Access::ReadOnly {
            application.ticket.note_failure(Error::ReadOnly);
            return Ok(());
        }
        self.pool.disk().reach(points::ROLLING_FORWARD);
        application.resume().await.or_else(|cause| application.persevere(cause))
    }
}
