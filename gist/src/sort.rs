//! Sorting entries in bounded memory: sorted runs in a temporary file, and then a merge.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use rightlink_aio::{Buffer, Disk, Error, File, Op, Place, Result};
use zerocopy::little_endian::{U16, U32, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::points;

/// The file is written and read in blocks of this size. No record straddles two.
const BLOCK_LEN: usize = 32 << 10;

/// The least memory that a sort makes progress in.
const LEAST_MEMORY: usize = 8 * BLOCK_LEN;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct BlockHeader {
    /// Of the rest of the block, continued from the block's number.
    checksum: U32,
}

/// The entry follows. A length of zero ends the block.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHeader {
    order: U128,
    len: U16,
}

/// The numbers of a run's blocks.
type Run = Range<u64>;

/// An entry's place in the order, and in the buffer.
type Slot = (u128, Range<u32>);

#[derive(Debug)]
pub(crate) struct Sorter<'d> {
    disk: &'d Disk,
    memory: usize,
    slots: Vec<Slot>,
    entries: Vec<u8>,
    spill: Option<Spill<'d>>,
    runs: VecDeque<Run>,
}

/// The entries in order.
#[derive(Debug)]
pub(crate) enum Sorted<'d> {
    InMemory { slots: std::vec::IntoIter<Slot>, entries: Vec<u8> },
    Merged(Spill<'d>, Merge),
}

impl<'d> Sorter<'d> {
    pub(crate) fn new(disk: &'d Disk, memory: usize) -> Self {
        let (slots, entries, runs) = Default::default();
        Self { disk, memory: memory.max(LEAST_MEMORY), slots, entries, spill: None, runs }
    }

    /// Adds an entry, which is not empty. Says whether it is time to [`spill`](Self::spill).
    pub(crate) fn push(&mut self, order: u128, entry: &[u8]) -> bool {
        let start = self.entries.len() as u32;
        self.entries.extend_from_slice(entry);
        self.slots.push((order, start..self.entries.len() as u32));
        // A vector may have room for twice what it holds.
        2 * (self.entries.len() + size_of_val(&self.slots[..])) >= self.memory
    }

    pub(crate) async fn spill(&mut self) -> Result<()> {
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert(Spill::new(self.disk)?),
        };
        self.slots.sort_unstable_by_key(|(order, _)| *order);
        let start = spill.blocks;
        for (order, place) in self.slots.drain(..) {
            spill.write(order, &self.entries[place.start as usize..place.end as usize]).await?;
        }
        self.entries.clear();
        self.runs.push_back(start..spill.end_block().await?);
        self.disk.reach(points::RUN_SPILLED);
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result<Sorted<'d>> {
        if self.spill.is_some() && !self.slots.is_empty() {
            self.spill().await?;
        }
        let Self { memory, mut slots, entries, spill, mut runs, .. } = self;
        let Some(mut spill) = spill else {
            slots.sort_unstable_by_key(|(order, _)| *order);
            return Ok(Sorted::InMemory { slots: slots.into_iter(), entries });
        };
        drop((slots, entries));
        let fan_in = memory / BLOCK_LEN - 1;
        while runs.len() > fan_in {
            let mut merge = Merge::new(&spill, runs.drain(..fan_in).collect()).await?;
            let (start, mut entry) = (spill.blocks, Vec::new());
            while let Some(order) = merge.next(&spill, &mut entry).await? {
                spill.write(order, &entry).await?;
            }
            runs.push_back(start..spill.end_block().await?);
        }
        let merge = Merge::new(&spill, runs.into()).await?;
        Ok(Sorted::Merged(spill, merge))
    }
}

impl Sorted<'_> {
    /// Puts the next entry in `entry`, and gives its place in the order. `None` at the end.
    pub(crate) async fn next(&mut self, entry: &mut Vec<u8>) -> Result<Option<u128>> {
        match self {
            Self::InMemory { slots, entries } => Ok(slots.next().map(|(order, place)| {
                entries[place.start as usize..place.end as usize].clone_into(entry);
                order
            })),
            Self::Merged(spill, merge) => merge.next(spill, entry).await,
        }
    }
}

/// The temporary file, and the block that is being filled.
#[derive(Debug)]
pub(crate) struct Spill<'d> {
    disk: &'d Disk,
    file: File,
    blocks: u64,
    records: Vec<u8>,
}

impl<'d> Spill<'d> {
    fn new(disk: &'d Disk) -> Result<Self> {
        Ok(Self { disk, file: disk.scratch()?, blocks: 0, records: Vec::new() })
    }

    async fn write(&mut self, order: u128, entry: &[u8]) -> Result<()> {
        let len = size_of::<BlockHeader>() + size_of::<RecordHeader>() + entry.len();
        if self.records.len() + len > BLOCK_LEN {
            self.end_block().await?;
        }
        let header = RecordHeader { order: order.into(), len: (entry.len() as u16).into() };
        self.records.extend_from_slice(header.as_bytes());
        self.records.extend_from_slice(entry);
        Ok(())
    }

    /// Gives the number of the next block.
    async fn end_block(&mut self) -> Result<u64> {
        let mut block = Buffer::zeroed(BLOCK_LEN);
        let (header, rest) = BlockHeader::mut_from_prefix(&mut block).expect("it is longer");
        rest[..self.records.len()].copy_from_slice(&self.records);
        header.checksum = crc32c::crc32c_append(self.blocks as u32, rest).into();
        let offset = self.blocks * BLOCK_LEN as u64;
        self.disk.transfer(&self.file, Op::Write { offset }, block).await?;
        self.records.clear();
        self.blocks += 1;
        Ok(self.blocks)
    }

    async fn read(&self, number: u64) -> Result<Buffer> {
        let offset = number * BLOCK_LEN as u64;
        let block = self.disk.read(&self.file, offset, BLOCK_LEN).await?;
        let (header, rest) = BlockHeader::ref_from_prefix(&block).expect("it is longer");
        if header.checksum.get() != crc32c::crc32c_append(number as u32, rest) {
            let problem = "a block of a bulk load's temporary file fails its checksum";
            return Err(Error::corrupt(self.file.name(), Place::Offset(offset), problem));
        }
        Ok(block)
    }
}

#[derive(Debug)]
pub(crate) struct Merge {
    readers: Vec<Reader>,
    /// The order of each reader's next record.
    heads: BinaryHeap<Reverse<(u128, usize)>>,
}

#[derive(Debug)]
struct Reader {
    unread: Run,
    block: Buffer,
    at: usize,
}

impl Merge {
    async fn new(spill: &Spill<'_>, runs: Vec<Run>) -> Result<Self> {
        let mut merge = Self { readers: Vec::new(), heads: BinaryHeap::new() };
        for (index, unread) in runs.into_iter().enumerate() {
            merge.readers.push(Reader { unread, block: Buffer::default(), at: 0 });
            merge.refill(spill, index).await?;
        }
        Ok(merge)
    }

    async fn next(&mut self, spill: &Spill<'_>, entry: &mut Vec<u8>) -> Result<Option<u128>> {
        let Some(Reverse((order, index))) = self.heads.pop() else { return Ok(None) };
        let reader = &mut self.readers[index];
        entry.clear();
        entry.extend_from_slice(reader.record().expect("it was among the heads").1);
        reader.at += size_of::<RecordHeader>() + entry.len();
        self.refill(spill, index).await.map(|()| Some(order))
    }

    /// Puts a reader's next record among the heads, if it has one.
    async fn refill(&mut self, spill: &Spill<'_>, index: usize) -> Result<()> {
        let reader = &mut self.readers[index];
        if reader.record().is_none()
            && let Some(number) = reader.unread.next()
        {
            (reader.block, reader.at) = (spill.read(number).await?, size_of::<BlockHeader>());
        }
        self.heads.extend(reader.record().map(|(order, _)| Reverse((order, index))));
        Ok(())
    }
}

impl Reader {
    fn record(&self) -> Option<(u128, &[u8])> {
        let (header, rest) = RecordHeader::ref_from_prefix(self.block.get(self.at..)?).ok()?;
        let entry = rest.get(..header.len.get().into()).filter(|entry| !entry.is_empty())?;
        Some((header.order.get(), entry))
    }
}
