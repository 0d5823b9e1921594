//! Keeping room in the log: adding segments, recycling them at checkpoints, and the reserve.
//!
//! Ordinary appends stop short of a reserve that is large enough for a checkpoint's own records,
//! and a checkpoint always frees enough for one more record. So a log that cannot grow, at its limit
//! or on a full disk, slows writers down but never refuses them.

use std::sync::Arc;

use rightlink_aio::{Error, Result};

use crate::block::blocks_for;
use crate::control::{ControlFile, MAX_SEGMENTS};
use crate::log::State;
use crate::segments::{Segment, Segments, Zeros};
use crate::{Class, Config, Control, Log, Mark, Payload, SEGMENT_PREFIX, points, record};

/// Covers the padding of a flush that starts between an appender's look at its limit and its claim.
const SLACK_BLOCKS: u64 = 2;

/// A full-grown log has about this many segments.
const SEGMENTS_AT_LIMIT: u64 = 16;

/// While flushes are this large, syncing metadata with each costs less than writing the log twice.
const LARGE_FLUSH_BYTES: u64 = 64 << 10;

/// The room that must be free after any checkpoint.
pub(crate) fn blocks_needed(config: &Config, reserve_blocks: u64) -> u64 {
    reserve_blocks + config.record_blocks() + SLACK_BLOCKS
}

impl State {
    pub(crate) fn free_blocks(&self, class: Class) -> u64 {
        let reserve = if class == Class::Ordinary { self.reserve_blocks } else { 0 };
        // What remains of a damaged log may end before its redo point.
        self.segments.end_block().saturating_sub(self.sealed.block + reserve + SLACK_BLOCKS)
    }
}

impl Log {
    /// Keeps room for `records` reserved records of `bytes` in all, each flushed alone, growing the
    /// log if need be. If it cannot grow, keeps what it can. For background tasks and opening.
    pub async fn reserve(&self, bytes: u64, records: u64) -> Result<()> {
        let blocks = blocks_for(bytes + records * record::framed_len(1)) + records;
        let mut control = self.control.lock().await;
        let mut grown = Ok(());
        loop {
            let assured = self.state.lock().segments.assured_blocks();
            let possible = assured.checked_sub(blocks_needed(&self.config, 0));
            if possible >= Some(blocks) || grown.is_err() {
                let mut state = self.state.lock();
                state.reserve_blocks = blocks.min(possible.unwrap_or(0));
                self.announce_space(state);
                return grown;
            }
            grown = self.add_segment(&mut control).await;
        }
    }

    /// Resolves when a checkpoint is due, and fails when the log has stopped.
    pub async fn checkpoint_wanted(&self) -> Result<()> {
        self.wait_until(|state| self.wants_checkpoint(state)).await
    }

    /// Whether a checkpoint is due.
    pub fn is_checkpoint_wanted(&self) -> bool {
        self.wants_checkpoint(&self.state.lock())
    }

    /// Whether writers will soon be waiting for a checkpoint to end.
    pub fn is_running_short(&self) -> bool {
        let state = self.state.lock();
        let used = state.sealed.block - state.start.block;
        state.stalled > 0 || state.growth_refused || used >= self.config.limit_blocks() / 3 * 2
    }

    /// Where redo would start.
    pub fn start(&self) -> Mark {
        self.state.lock().start
    }

    /// Records that redo may start at `start`, from the state that `payload` names, and recycles
    /// the segments before it.
    pub async fn checkpoint(&self, start: Mark, payload: Payload) -> Result<()> {
        let mut control = self.control.lock().await;
        let mut segments = self.state.lock().segments.clone();
        let replaced = self.replace_claimed(&mut segments, start.block).await;
        let replaced = replaced.map_err(|error| self.fail(error))?;
        let recycled = segments.recycle_before(start.block);
        let next = Control { start, payload, ..control.current.clone() };
        self.switch(&mut control, next, segments).await?;
        if replaced {
            self.remove_replaced();
        }
        if recycled {
            self.disk.reach(points::SEGMENT_RECYCLED);
        }
        Ok(())
    }

    /// After a checkpoint that left nothing to redo: marks the database closed and gives back the
    /// segments that an idle database does not need.
    pub async fn close(&self) -> Result<()> {
        let mut control = self.control.lock().await;
        let segments = {
            let state = self.state.lock();
            assert!(state.closing && state.start.lsn == self.end());
            let needed = blocks_needed(&self.config, state.reserve_blocks);
            state.segments.shrunk(state.start.block, needed)
        };
        let next = Control { closed: true, ..control.current.clone() };
        self.switch(&mut control, next, segments.clone()).await?;
        self.stop(Error::Closed);
        segments.remove_others(&self.disk)
    }

    /// The background task that has a zeroed segment ready before it is needed.
    pub(crate) async fn grow_ahead(self: Arc<Self>) {
        while self.wait_until(|state| self.wants_growth(state)).await.is_ok() {
            let mut control = self.control.lock().await;
            if self.wants_growth(&self.state.lock()) {
                // A failure is remembered in the state, whichever kind it is.
                let _ = self.add_segment(&mut control).await;
            }
        }
    }

    /// Fails if a reserved record of `len` bytes has no room and none can come.
    pub(crate) fn check_reserve(&self, len: usize) -> Result<()> {
        let state = self.state.lock();
        let bytes = self.end().0 - state.sealed.lsn.0 + record::framed_len(len);
        if state.growth_refused && state.free_blocks(Class::Reserved) < blocks_for(bytes) {
            return Err(no_space());
        }
        Ok(())
    }

    pub(crate) fn wants_attention(&self, state: &State) -> bool {
        self.wants_growth(state) || self.wants_checkpoint(state)
    }

    /// The cheaper way to make a segment, if flushes stay as they are.
    pub(crate) fn zeros(&self) -> Zeros {
        let are_large = self.state.lock().usual_flush_bytes >= LARGE_FLUSH_BYTES;
        if are_large { Zeros::Allocated } else { Zeros::Written }
    }

    fn may_grow(&self, state: &State) -> bool {
        !state.growth_refused && state.segments.total_blocks() < self.config.limit_blocks()
    }

    fn wants_growth(&self, state: &State) -> bool {
        let comfortable = (state.segments.total_blocks() / 3).max(self.config.record_blocks());
        // Crashes during checkpoints can use up the reserve. Then the limit gives way.
        let desperate = state.free_blocks(Class::Reserved) < self.config.record_blocks();
        let short = state.free_blocks(Class::Ordinary) < comfortable;
        (short && self.may_grow(state)) || (desperate && !state.growth_refused)
    }

    fn wants_checkpoint(&self, state: &State) -> bool {
        let used = state.sealed.block - state.start.block;
        let short = state.free_blocks(Class::Ordinary) < used.max(self.config.record_blocks());
        used > 0 && (used >= self.config.limit_blocks() / 2 || (short && !self.may_grow(state)))
    }

    async fn wait_until(&self, condition: impl Fn(&State) -> bool) -> Result<()> {
        loop {
            let changed = self.space_changed.listen();
            self.check(Class::Reserved)?;
            if condition(&self.state.lock()) {
                return Ok(());
            }
            changed.await;
        }
    }

    async fn add_segment(&self, control: &mut ControlFile) -> Result<()> {
        self.check(Class::Reserved)?;
        let mut segments = self.state.lock().segments.clone();
        let (first, total) = (self.config.first_segment_blocks(), segments.total_blocks());
        let largest = self.config.limit_blocks().max(total) / SEGMENTS_AT_LIMIT;
        let blocks = (total / 2).min(largest).max(first).min(u32::MAX.into());
        let created = match segments.count() {
            MAX_SEGMENTS.. => Err(no_space()),
            _ => Segment::create(&self.disk, segments.unused_id(), blocks, self.zeros()).await,
        };
        match created {
            Ok(segment) => segments.push(segment),
            Err(error @ Error::NoSpace { .. }) => {
                tracing::warn!("the log cannot grow; writers will wait for checkpoints");
                let mut state = self.state.lock();
                state.growth_refused = true;
                self.announce_space(state);
                return Err(error);
            }
            Err(error) => return Err(self.fail(error)),
        }
        self.disk.sync_directory().await.map_err(|error| self.fail(error))?;
        let next = control.current.clone();
        self.switch(control, next, segments).await?;
        self.disk.reach(points::SEGMENT_ADDED);
        Ok(())
    }

    /// Stores `next` with `segments`, and only then lets flushes use them.
    async fn switch(
        &self,
        control: &mut ControlFile,
        next: Control,
        segments: Segments,
    ) -> Result<()> {
        self.check(Class::Reserved)?;
        let next = Control { durable: self.durable(), ..segments.describe(&next) };
        control.store(&self.disk, next).await.map_err(|error| self.fail(error))?;
        let mut state = self.state.lock();
        state.start = control.current.start;
        state.segments = segments;
        state.growth_refused = false;
        self.announce_space(state);
        Ok(())
    }
}

pub(crate) fn no_space() -> Error {
    Error::NoSpace { file: format!("{SEGMENT_PREFIX}*").into() }
}
