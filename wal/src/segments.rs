//! The files that hold the log, and which of them holds which block.
//!
//! Their order lives in the control block, so recycling a segment is part of the checkpoint's own
//! write and renames nothing.

use std::collections::VecDeque;
use std::ops::Range;

use rightlink_aio::{Buffer, Disk, Error, File, Op, OpenMode, Place, Result};

use crate::{BLOCK_SIZE, Control};

/// A segment's name is this and its id.
pub const SEGMENT_PREFIX: &str = "rightlink.log.";

/// Zeroing goes out in writes of this many blocks, so that commits get the device in between.
const ZEROING_BLOCKS: u64 = 64;

/// How a new segment's zeros come about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zeros {
    /// They are written, so that a flush over them needs no change to the file's metadata.
    Written,
    /// The file system sets room aside, if it can. The first flush there syncs metadata too.
    Allocated,
}

#[derive(Clone, Debug)]
pub(crate) struct Segment {
    id: u32,
    blocks: u64,
    pub(crate) file: File,
}

impl Segment {
    /// Makes a segment of zeros, in which no write runs out of space. The caller syncs the directory.
    pub(crate) async fn create(disk: &Disk, id: u32, blocks: u64, zeros: Zeros) -> Result<Self> {
        let name = name(id);
        let file = disk.open(&name, OpenMode::Fresh)?;
        let fill = async {
            disk.allocate(&file, 0, blocks * BLOCK_SIZE as u64).await?;
            let must_write = zeros == Zeros::Written || disk.is_sparse(&file);
            let (written, mut zeros) = (if must_write { blocks } else { 0 }, Buffer::default());
            for first in (0..written).step_by(ZEROING_BLOCKS as usize) {
                zeros.resize((blocks - first).min(ZEROING_BLOCKS) as usize * BLOCK_SIZE);
                let offset = first * BLOCK_SIZE as u64;
                zeros = disk.transfer(&file, Op::Write { offset }, zeros).await?;
            }
            disk.sync(&file).await
        };
        if let Err(error) = fill.await {
            // If this fails too, the next open removes the file.
            let _ = disk.remove(&name);
            return Err(error);
        }
        Ok(Self { id, blocks, file })
    }

    fn open(disk: &Disk, id: u32, blocks: u64) -> Result<Self> {
        Ok(Self { id, blocks, file: disk.open_required(&name(id))? })
    }
}

fn name(id: u32) -> String {
    format!("{SEGMENT_PREFIX}{id}")
}

/// Whether two ranges of blocks have one in common.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Consecutive blocks in one file.
#[derive(Debug)]
pub(crate) struct Stretch<'a> {
    pub(crate) file: &'a File,
    pub(crate) offset: u64,
    /// How many blocks there are from `offset` to the segment's end.
    pub(crate) blocks: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Segments {
    first_block: u64,
    list: VecDeque<Segment>,
}

impl Segments {
    pub(crate) fn open(disk: &Disk, control: &Control) -> Result<Self> {
        let open = |&(id, blocks): &(u32, u32)| Segment::open(disk, id, blocks.into());
        let list = control.segments.iter().map(open).collect::<Result<_>>()?;
        Ok(Self { first_block: control.first_block, list })
    }

    /// `control`, changed to name these segments.
    pub(crate) fn describe(&self, control: &Control) -> Control {
        let segments = self.list.iter().map(|each| (each.id, each.blocks as u32)).collect();
        Control { first_block: self.first_block, segments, ..control.clone() }
    }

    pub(crate) fn count(&self) -> usize {
        self.list.len()
    }

    pub(crate) fn total_blocks(&self) -> u64 {
        self.list.iter().map(|segment| segment.blocks).sum()
    }

    /// The blocks that are free after any checkpoint, wherever in a segment its redo point falls.
    pub(crate) fn assured_blocks(&self) -> u64 {
        self.total_blocks() - self.list.iter().map(|segment| segment.blocks).max().unwrap_or(0)
    }

    /// The number of the first block that has no place yet.
    pub(crate) fn end_block(&self) -> u64 {
        self.first_block + self.total_blocks()
    }

    pub(crate) fn locate(&self, block: u64) -> Option<Stretch<'_>> {
        let mut skip = block.checked_sub(self.first_block)?;
        for segment in &self.list {
            if skip < segment.blocks {
                let (offset, blocks) = (skip * BLOCK_SIZE as u64, segment.blocks - skip);
                return Some(Stretch { file: &segment.file, offset, blocks });
            }
            skip -= segment.blocks;
        }
        None
    }

    pub(crate) fn unused_id(&self) -> u32 {
        (0..).find(|id| self.list.iter().all(|segment| segment.id != *id)).expect("ids abound")
    }

    pub(crate) fn push(&mut self, segment: Segment) {
        self.list.push_back(segment);
    }

    /// The blocks that each segment holds, in order.
    pub(crate) fn spans(&self) -> impl Iterator<Item = Range<u64>> {
        self.list.iter().scan(self.first_block, |end, segment| {
            *end += segment.blocks;
            Some(*end - segment.blocks..*end)
        })
    }

    /// The files that hold any of `blocks`, in order.
    pub(crate) fn files_holding(&self, blocks: Range<u64>) -> Vec<&File> {
        let all = self.list.iter().zip(self.spans());
        all.filter(|(_, span)| overlap(span, &blocks)).map(|(segment, _)| &segment.file).collect()
    }

    /// Puts `segment` in the place of another of its size.
    pub(crate) fn replace(&mut self, place: usize, segment: Segment) {
        assert_eq!(self.list[place].blocks, segment.blocks);
        self.list[place] = segment;
    }

    /// Moves the segments that end at or before `block` to the back. Says whether there were any.
    pub(crate) fn recycle_before(&mut self, block: u64) -> bool {
        let before = self.first_block;
        while self.first_block + self.list[0].blocks <= block {
            self.first_block += self.list[0].blocks;
            self.list.rotate_left(1);
        }
        self.first_block > before
    }

    /// For an empty log that ends at `block`: the smallest segments that assure `needed` blocks.
    pub(crate) fn shrunk(&self, block: u64, needed: u64) -> Self {
        let mut by_size = Vec::from(self.list.clone());
        by_size.sort_by_key(|segment| (segment.blocks, segment.id));
        let mut kept = Self { first_block: block, list: VecDeque::new() };
        for segment in by_size {
            if kept.assured_blocks() < needed {
                kept.push(segment);
            }
        }
        kept
    }

    /// Fails if a segment is shorter than the control block says.
    pub(crate) fn check_lengths(&self, disk: &Disk) -> Result<()> {
        for Segment { file, blocks, .. } in &self.list {
            let len = disk.len(file)?;
            if len < blocks * BLOCK_SIZE as u64 {
                return Err(Error::corrupt(file.name(), Place::Offset(len), "it is cut short"));
            }
        }
        Ok(())
    }

    /// Removes the segment files that are not in this list.
    pub(crate) fn remove_others(&self, disk: &Disk) -> Result<()> {
        let is_segment = |file: &String| {
            let id = file.strip_prefix(SEGMENT_PREFIX).and_then(|id| id.parse().ok());
            id.is_some_and(|id| name(id) == *file)
        };
        let is_ours = |name: &String| self.list.iter().any(|segment| segment.file.name() == name);
        let names = disk.list()?;
        let mut others = names.iter().filter(|name| is_segment(name) && !is_ours(name));
        others.try_for_each(|name| disk.remove(name))
    }
}
