//! The control file: two copies of the block that says where recovery starts.
//!
//! A change is written to one copy and then to the other, and acted on only after both. So a crash
//! leaves at least one whole copy, old or new, and either is safe to use; and later damage to one
//! copy never sends recovery back to a state whose log has been recycled.

use rightlink_aio::{Buffer, Disk, Error, File, Op, Place, Result};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{BLOCK_SIZE, Lsn, Mark};

/// The control file's name. A directory that has it is a database.
pub const CONTROL_FILE: &str = "rightlink.control";

/// The size of a [`Payload`].
pub const PAYLOAD_SIZE: usize = 128;

/// Bytes that the layer above saves with each checkpoint.
pub type Payload = [u8; PAYLOAD_SIZE];

pub(crate) const MAX_SEGMENTS: usize = 256;

const MAGIC: [u8; 16] = *b"Rightlink store\n";
const VERSION: u32 = 1;
/// Feature bits that this build understands. It refuses a database with any other.
const KNOWN_FEATURES: u64 = 0;
/// No position reaches this, so arithmetic on those that we accept cannot overflow.
const MAX_POSITION: u64 = 1 << 62;

/// The contents of a control block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Control {
    /// Counts the changes; the copy with the higher number is the newer.
    pub sequence: u64,
    /// Counts the openings for writing.
    pub incarnation: u64,
    /// The first block that this incarnation wrote, or will write.
    pub resumed_block: u64,
    /// Where redo starts.
    pub start: Mark,
    /// The log is known to be durable up to here.
    pub durable: Lsn,
    /// The database was closed, and nothing follows `start`.
    pub closed: bool,
    /// The number of the first block in the first segment.
    pub first_block: u64,
    /// Each segment's id and length in blocks, in log order.
    pub segments: Vec<(u32, u32)>,
    /// See [`Payload`].
    pub payload: Payload,
}

/// The first four fields keep their places in every version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Layout {
    magic: [u8; 16],
    /// CRC-32C of the rest of the block.
    checksum: U32,
    version: U32,
    features: U64,
    sequence: U64,
    incarnation: U64,
    resumed_block: U64,
    start_block: U64,
    start_lsn: U64,
    durable: U64,
    first_block: U64,
    closed: U32,
    segment_count: U32,
    payload: Payload,
    segments: [[U32; 2]; MAX_SEGMENTS],
}
const _: () = assert!(size_of::<Layout>() == 2272 && size_of::<Layout>() <= BLOCK_SIZE);

impl Layout {
    fn of(block: &mut [u8]) -> &mut Self {
        Self::mut_from_prefix(block).expect("a block holds the layout").0
    }

    fn checksum(block: &[u8]) -> u32 {
        crc32c::crc32c(&block[std::mem::offset_of!(Self, version)..])
    }
}

impl Control {
    /// The block as it is stored.
    pub fn encode(&self) -> Buffer {
        let mut layout = Layout {
            magic: MAGIC,
            checksum: U32::ZERO,
            version: VERSION.into(),
            features: KNOWN_FEATURES.into(),
            sequence: self.sequence.into(),
            incarnation: self.incarnation.into(),
            resumed_block: self.resumed_block.into(),
            start_block: self.start.block.into(),
            start_lsn: self.start.lsn.0.into(),
            durable: self.durable.0.into(),
            first_block: self.first_block.into(),
            closed: u32::from(self.closed).into(),
            segment_count: (self.segments.len() as u32).into(),
            payload: self.payload,
            segments: FromZeros::new_zeroed(),
        };
        for (index, &(id, blocks)) in self.segments.iter().enumerate() {
            layout.segments[index] = [id.into(), blocks.into()];
        }
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        *Layout::of(&mut block) = layout;
        Self::reseal(&mut block);
        block
    }

    /// Sets the checksum of a stored block to match its other bytes.
    pub fn reseal(block: &mut [u8]) {
        Layout::of(block).checksum = Layout::checksum(block).into();
    }

    /// Parses one stored copy.
    pub fn decode(block: &[u8]) -> Result<Self> {
        let corrupt = |problem| Error::corrupt(CONTROL_FILE, Place::File, problem);
        let (layout, _) = Layout::ref_from_prefix(block).map_err(|_| corrupt("it is cut short"))?;
        if layout.magic != MAGIC || layout.checksum != Layout::checksum(block) {
            return Err(corrupt("the control block fails its checksum"));
        }
        let (version, features) = (layout.version.get(), layout.features.get());
        if version != VERSION || features & !KNOWN_FEATURES != 0 {
            return Err(Error::Unsupported { version, features });
        }
        let segments = layout.segments.get(..layout.segment_count.get() as usize).unwrap_or(&[]);
        let control = Self {
            sequence: layout.sequence.get(),
            incarnation: layout.incarnation.get(),
            resumed_block: layout.resumed_block.get(),
            start: Mark { block: layout.start_block.get(), lsn: Lsn(layout.start_lsn.get()) },
            durable: Lsn(layout.durable.get()),
            closed: layout.closed != 0,
            first_block: layout.first_block.get(),
            segments: segments.iter().map(|[id, blocks]| (id.get(), blocks.get())).collect(),
            payload: layout.payload,
        };
        let is_sensible = layout.closed.get() <= 1 && control.is_sensible();
        if is_sensible { Ok(control) } else { Err(corrupt("its fields disagree")) }
    }

    fn is_sensible(&self) -> bool {
        let Self { sequence, incarnation, start, durable, first_block, segments, .. } = self;
        let blocks: u64 = segments.iter().map(|&(_, blocks)| u64::from(blocks)).sum();
        let distinct = |at: usize| segments[..at].iter().all(|(id, _)| *id != segments[at].0);
        [*sequence, *incarnation, start.block, durable.0].iter().all(|n| *n < MAX_POSITION)
            && start.lsn <= *durable
            && start.lsn.0.is_multiple_of(crate::record::WORD as u64)
            && start.block.checked_sub(*first_block).is_some_and(|used| used <= blocks)
            && segments.len() >= 2
            && (0..segments.len()).all(|at| segments[at].1 > 0 && distinct(at))
    }
}

/// The open control file.
#[derive(Debug)]
pub(crate) struct ControlFile {
    pub(crate) file: File,
    pub(crate) current: Control,
    /// The copy that `current` was read from. It is overwritten last, as the other may be damaged.
    trusted: u64,
}

impl ControlFile {
    pub(crate) async fn load(disk: &Disk, file: File) -> Result<Self> {
        let mut copies = Vec::new();
        let mut failure = None;
        for copy in 0..2 {
            let block = disk.read(&file, copy * BLOCK_SIZE as u64, BLOCK_SIZE).await;
            match block.and_then(|block| Control::decode(&block)) {
                Ok(control) => copies.push((control, copy)),
                Err(error) if error.is_end_of_file() => {}
                Err(error @ Error::Corrupt(_)) => failure = Some(error),
                // Even one copy of a later format: the other may only be waiting for its turn.
                Err(error) => return Err(error),
            }
        }
        if let [(_, copy)] = copies[..] {
            tracing::warn!(copy, "only one copy of the control block is whole; using that");
        }
        match copies.into_iter().max_by_key(|(control, _)| control.sequence) {
            Some((current, trusted)) => Ok(Self { file, current, trusted }),
            None => Err(failure
                .unwrap_or_else(|| Error::corrupt(CONTROL_FILE, Place::File, "it is cut short"))),
        }
    }

    /// Makes the copy that was loaded durable. A process killed while writing it may have left it
    /// only in a cache, and it is all there is while the other is overwritten.
    pub(crate) async fn sync(&self, disk: &Disk) -> Result<()> {
        disk.sync(&self.file).await
    }

    /// Makes `next` the durable control block.
    pub(crate) async fn store(&mut self, disk: &Disk, mut next: Control) -> Result<()> {
        next.sequence = self.current.sequence + 1;
        let mut block = next.encode();
        for copy in [1 - self.trusted, self.trusted] {
            let offset = copy * BLOCK_SIZE as u64;
            block = disk.transfer(&self.file, Op::WriteDurably { offset }, block).await?;
        }
        self.current = next;
        Ok(())
    }
}
