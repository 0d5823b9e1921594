//! A stretch of the log that stays readable while checkpoints go on, for a backup.
//!
//! A checkpoint that would recycle a segment which an excerpt has yet to read puts a new file of the
//! same size in its place, and removes the old one's name. The excerpt still has it open. The log
//! thus has exactly the room that it would have had, however slow the reader is.

use std::ops::Range;
use std::sync::Arc;

use rightlink_aio::sync::Mutex;
use rightlink_aio::{Error, Result};

use crate::segments::{Segment, Segments, overlap};
use crate::{Batch, Log, Lsn, Payload, Reader, points};

/// What an excerpt still needs.
#[derive(Debug)]
pub(crate) struct Claim {
    blocks: Range<u64>,
    /// Why the blocks could not be kept.
    revoked: Option<Error>,
}

/// The records from a checkpoint's redo point to what was durable at some later moment.
#[derive(Debug)]
pub struct Excerpt {
    /// The LSNs before the first record and after the last.
    pub span: Range<Lsn>,
    /// What the checkpoint saved.
    pub payload: Payload,
    reader: Reader,
    claim: Arc<Mutex<Claim>>,
}

impl Excerpt {
    /// The next records, or `None` once all have been returned.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        let batch = self.reader.next().await;
        let (mut claim, position) = (self.claim.lock(), self.reader.position());
        claim.revoked.clone().map_or(Ok(()), Err)?;
        claim.blocks.start = position.block;
        match batch? {
            None if position.lsn < self.span.end => Err(self.reader.broke_off()),
            batch => Ok(batch),
        }
    }
}

impl Log {
    /// What recovery would read after a crash now. For background tasks.
    pub async fn excerpt(&self) -> Excerpt {
        let control = self.control.lock().await;
        let mut state = self.state.lock();
        let (start, end) = (control.current.start, state.durable);
        let claim = Arc::new(Mutex::new(Claim { blocks: start.block..end.block, revoked: None }));
        state.claims.retain(|claim| claim.strong_count() > 0);
        state.claims.push(Arc::downgrade(&claim));
        let mut reader = Reader::new(&self.disk, &state.segments, &control.current);
        reader.stop_at(end);
        Excerpt { span: start.lsn..end.lsn, payload: control.current.payload, reader, claim }
    }

    /// Replaces the claimed ones among the segments that end at or before `block`, and says whether
    /// it did. Where it cannot, the claim gives way. With the control file's lock held.
    pub(crate) async fn replace_claimed(
        &self,
        segments: &mut Segments,
        block: u64,
    ) -> Result<bool> {
        // The old files keep their names until the control block no longer lists them.
        let mut named = segments.clone();
        let passed = Vec::from_iter(segments.spans().take_while(|span| span.end <= block));
        for (place, span) in passed.into_iter().enumerate() {
            if self.claims_on(&span).is_empty() {
                continue;
            }
            let (id, blocks) = (named.unused_id(), span.end - span.start);
            match Segment::create(&self.disk, id, blocks, self.zeros()).await {
                Ok(segment) => {
                    named.push(segment.clone());
                    segments.replace(place, segment);
                    self.disk.reach(points::SEGMENT_REPLACED);
                }
                Err(error) => self.revoke_claims(&span, &error),
            }
        }
        let replaced = named.count() > segments.count();
        if replaced {
            self.disk.sync_directory().await?;
        }
        Ok(replaced)
    }

    /// Removes the names of replaced segments. One that stayed could be given to a new segment.
    pub(crate) fn remove_replaced(&self) {
        let segments = self.state.lock().segments.clone();
        if let Err(error) = segments.remove_others(&self.disk) {
            self.revoke_claims(&(0..u64::MAX), &error);
        }
    }

    fn claims_on(&self, span: &Range<u64>) -> Vec<Arc<Mutex<Claim>>> {
        let claims = self.state.lock().claims.clone();
        let overlaps = |claim: &Arc<Mutex<Claim>>| {
            let Claim { blocks, revoked } = &*claim.lock();
            revoked.is_none() && overlap(blocks, span)
        };
        claims.iter().filter_map(|claim| claim.upgrade()).filter(overlaps).collect()
    }

    fn revoke_claims(&self, span: &Range<u64>, cause: &Error) {
        self.claims_on(span).iter().for_each(|claim| claim.lock().revoked = Some(cause.clone()));
    }
}
