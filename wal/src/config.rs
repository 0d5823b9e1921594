//! The sizes that shape a log.

use crate::block::blocks_for;
use crate::{BLOCK_SIZE, record};

/// The largest append buffer, and so the largest flush that a reader must accept.
pub(crate) const MAX_BUFFER_BYTES: usize = 16 << 20;

/// Sizes, in bytes. They may differ from one open to the next.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The log stops growing at this size; a checkpoint is wanted when half of it is in use.
    pub limit: u64,
    /// The size of the first segments. Later ones are larger.
    pub first_segment: u64,
    /// Memory for records that no flush has taken yet.
    pub buffer: usize,
    /// The longest record that will be appended.
    pub largest_record: usize,
}

impl Config {
    pub(crate) fn limit_blocks(&self) -> u64 {
        self.limit / BLOCK_SIZE as u64
    }

    pub(crate) fn first_segment_blocks(&self) -> u64 {
        (self.first_segment / BLOCK_SIZE as u64).max(2)
    }

    /// The room at which any one record can be appended.
    pub(crate) fn record_blocks(&self) -> u64 {
        blocks_for(record::framed_len(self.largest_record)) + 1
    }

    pub(crate) fn buffer_bytes(&self) -> usize {
        let least = 2 * record::framed_len(self.largest_record) as usize;
        self.buffer.max(least).next_power_of_two().min(MAX_BUFFER_BYTES)
    }
}
