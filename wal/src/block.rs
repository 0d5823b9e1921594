//! The log's unit of writing: a header and a stretch of the record stream.

use rightlink_aio::ALIGNMENT;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A whole physical sector on any device, so a torn write cannot harm a neighbouring block.
pub const BLOCK_SIZE: usize = ALIGNMENT;

/// Record bytes in a full block.
pub(crate) const CAPACITY: usize = BLOCK_SIZE - size_of::<BlockHeader>();
const _: () = assert!(CAPACITY.is_multiple_of(crate::record::WORD));

/// The start of every log block.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct BlockHeader {
    /// CRC-32C of the rest of the block.
    pub checksum: U32,
    /// How many record bytes follow the header.
    pub used: U16,
    /// [`ENDS_FLUSH`](Self::ENDS_FLUSH), or zero.
    pub flags: U16,
    /// Which opening of the database wrote the block.
    pub incarnation: U64,
    /// The block's number in the log. A recycled segment's old blocks have smaller ones.
    pub number: U64,
    /// The LSN before the block's first byte.
    pub after: U64,
    /// The LSN that was durable when the block was written.
    pub durable: U64,
}
const _: () = assert!(size_of::<BlockHeader>() == 40 && BLOCK_SIZE == 4096);

impl BlockHeader {
    /// The block is the last of its flush, so it ends on a record boundary.
    pub const ENDS_FLUSH: u16 = 1;

    /// Writes the header into `block`, whose records are in place, and checksums the whole.
    pub fn seal(self, block: &mut [u8]) {
        block[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        Self::reseal(block);
    }

    /// Sets the checksum of a block to match its other bytes.
    pub fn reseal(block: &mut [u8]) {
        let checksum = U32::new(crc32c::crc32c(&block[size_of::<U32>()..]));
        block[..size_of::<U32>()].copy_from_slice(checksum.as_bytes());
    }

    /// The header and record bytes of `block`, if it is whole.
    pub fn parse(block: &[u8]) -> Option<(&Self, &[u8])> {
        let (header, rest) = Self::ref_from_prefix(block).ok()?;
        let records = rest.get(..header.used.get().into()).filter(|records| !records.is_empty())?;
        (header.checksum == crc32c::crc32c(&block[size_of::<U32>()..])).then_some((header, records))
    }

    /// Whether the block is the last of its flush.
    pub fn ends_flush(&self) -> bool {
        self.flags.get() & Self::ENDS_FLUSH != 0
    }
}

/// The blocks that one flush of `bytes` record bytes takes.
pub(crate) fn blocks_for(bytes: u64) -> u64 {
    bytes.div_ceil(CAPACITY as u64)
}
