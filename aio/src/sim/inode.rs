//! One file: what is durable, and the changes on top of it that are not.
//!
//! Every change carries the number of the I/O that made it, which is how a sync says what it
//! covers.

use std::collections::BTreeMap;
use std::ops::Range;

use super::block::{BLOCK, Block, BlockSet, block_of, blocks_of};
use super::crash::Fate;

#[derive(Clone, Default)]
pub(super) struct Inode {
    len: u64,
    durable_len: u64,
    /// Holds no zero blocks.
    durable: BTreeMap<u64, Block>,
    /// For each block its newer contents, oldest first. No list is empty.
    unsynced: BTreeMap<u64, Vec<Version>>,
    /// Applied in order to `durable_len`, these give `len`.
    resizes: Vec<(u64, Resize)>,
    pub(super) allocated: BlockSet,
}

#[derive(Clone)]
struct Version {
    io: u64,
    block: Block,
    /// A failed sync gave up on it: it can be read, but will never be durable.
    dropped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Resize {
    AtLeast(u64),
    Empty,
}

impl Inode {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    fn visible(&self, block: u64) -> Option<&Block> {
        let newest = self.unsynced.get(&block).and_then(|versions| versions.last());
        newest.map(|version| &version.block).or_else(|| self.durable.get(&block))
    }

    /// Fills `buffer` from `offset`, which starts a block.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (block, chunk) in (block_of(offset)..).zip(buffer.chunks_mut(BLOCK)) {
            match self.visible(block) {
                Some(block) => chunk.copy_from_slice(&block.bytes()[..chunk.len()]),
                None => chunk.fill(0),
            }
        }
    }

    pub(super) fn durable_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.durable_len as usize];
        for (number, chunk) in (0..).zip(bytes.chunks_mut(BLOCK)) {
            if let Some(block) = self.durable.get(&number) {
                chunk.copy_from_slice(&block.bytes()[..chunk.len()]);
            }
        }
        bytes
    }

    pub(super) fn is_durable(&self, range: &Range<u64>) -> bool {
        let blocks = || blocks_of(range.start, range.end.saturating_sub(range.start));
        range.end <= self.durable_len
            && self.emptyings().is_empty()
            && self.unsynced.range(blocks()).next().is_none()
    }

    /// Allocates a range, and lengthens the file to hold it.
    pub(super) fn extend(&mut self, io: u64, offset: u64, len: u64) {
        let end = offset + len;
        self.allocated.insert(blocks_of(offset, len));
        self.len = self.len.max(end);
        // Recorded even if `len` did not change: what made the file longer may never be synced.
        if end > self.durable_len || !self.resizes.is_empty() {
            self.resizes.push((io, Resize::AtLeast(end)));
        }
    }

    /// Stores `bytes` at `offset`, which starts a block inside the file.
    pub(super) fn write(&mut self, io: u64, offset: u64, bytes: &[u8]) {
        for (number, chunk) in (block_of(offset)..).zip(bytes.chunks(BLOCK)) {
            let block = if chunk.len() == BLOCK {
                Block::new(chunk)
            } else {
                let mut block = self.visible(number).cloned().unwrap_or_default();
                block.patch(0, chunk);
                block
            };
            self.unsynced.entry(number).or_default().push(Version { io, block, dropped: false });
        }
    }

    pub(super) fn empty(&mut self, io: u64) {
        for &block in self.durable.keys() {
            self.unsynced.entry(block).or_default();
        }
        for versions in self.unsynced.values_mut() {
            versions.push(Version { io, block: Block::default(), dropped: false });
        }
        self.resizes.push((io, Resize::Empty));
        self.len = 0;
        self.allocated.truncate(0);
    }

    /// The unsynced I/Os that emptied the file.
    fn emptyings(&self) -> Vec<u64> {
        let emptyings = self.resizes.iter().filter(|(_, resize)| *resize == Resize::Empty);
        emptyings.map(|&(io, _)| io).collect()
    }

    /// Makes the covered changes durable, and forgets the older ones that they replace.
    pub(super) fn sync(&mut self, covers: impl Fn(u64) -> bool) {
        self.unsynced.retain(|&number, versions| {
            if let Some(newest) = versions.iter().rposition(|v| !v.dropped && covers(v.io)) {
                store(&mut self.durable, number, versions[newest].block.clone());
                versions.drain(..=newest);
            }
            !versions.is_empty()
        });
        for (io, resize) in std::mem::take(&mut self.resizes) {
            match resize {
                _ if !covers(io) => self.resizes.push((io, resize)),
                Resize::AtLeast(len) => self.durable_len = self.durable_len.max(len),
                Resize::Empty => {
                    self.durable_len = 0;
                    self.resizes.clear();
                }
            }
        }
    }

    /// Makes one write durable. An earlier emptying goes with it, since it could undo the write.
    pub(super) fn sync_write(&mut self, write: u64) {
        let emptyings = self.emptyings();
        self.sync(|io| io == write || emptyings.contains(&io));
    }

    /// Gives up on the covered writes, as a kernel does when it cannot write them back.
    pub(super) fn drop_writes(&mut self, covers: impl Fn(u64) -> bool) {
        let emptyings = self.emptyings();
        for version in self.unsynced.values_mut().flatten() {
            version.dropped |= covers(version.io) && !emptyings.contains(&version.io);
        }
    }

    pub(super) fn forget_dropped(&mut self) {
        self.unsynced.retain(|_, versions| {
            versions.retain(|version| !version.dropped);
            !versions.is_empty()
        });
    }

    pub(super) fn power_cut(&mut self, fate: &mut Fate) {
        // An emptying happens whole or not at all.
        let emptyings = self.emptyings();
        let kept = emptyings.iter().copied().rfind(|_| fate.keeps());
        if kept.is_some() {
            self.sync(|io| Some(io) == kept);
        }
        for (number, versions) in std::mem::take(&mut self.unsynced) {
            let mut block = self.durable.get(&number).cloned().unwrap_or_default();
            for version in versions.iter().filter(|v| !v.dropped && !emptyings.contains(&v.io)) {
                block.merge(&version.block, fate.sectors(version.io));
            }
            store(&mut self.durable, number, block);
        }
        let mut len = self.durable_len;
        if kept != emptyings.last().copied() {
            self.allocated.insert(blocks_of(0, len));
        }
        for (_, resize) in std::mem::take(&mut self.resizes) {
            if let Resize::AtLeast(end) = resize
                && fate.keeps()
            {
                len = len.max(end);
            }
        }
        self.set_len(len);
    }

    /// Sets both lengths of a file that has no unsynced changes.
    fn set_len(&mut self, len: u64) {
        let blocks = len.div_ceil(BLOCK as u64);
        self.durable.split_off(&blocks);
        self.allocated.truncate(blocks);
        let tail = (len % BLOCK as u64) as usize;
        if tail != 0 {
            self.overwrite(len, &[0; BLOCK][tail..]);
        }
        (self.len, self.durable_len) = (len, len);
    }

    /// Drops the whole blocks from `len` on, at once and for good, which is the worst that a real
    /// truncation can do. What comes before them is no more durable than it was.
    pub(super) fn cut(&mut self, len: u64) {
        let blocks = len.div_ceil(BLOCK as u64);
        self.durable.split_off(&blocks);
        self.unsynced.split_off(&blocks);
        self.allocated.truncate(blocks);
        for (_, resize) in &mut self.resizes {
            if let Resize::AtLeast(end) = resize {
                *end = len.min(*end);
            }
        }
        (self.len, self.durable_len) = (self.len.min(len), self.durable_len.min(len));
    }

    /// Syncs the file, then durably gives it a new length.
    pub(super) fn truncate(&mut self, len: u64) {
        self.forget_dropped();
        self.sync(|_| true);
        self.set_len(len);
    }

    /// Changes bytes in the durable contents and in every newer version alike.
    pub(super) fn overwrite(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, start) = (block_of(offset), (offset % BLOCK as u64) as usize);
            let (chunk, rest) = bytes.split_at(bytes.len().min(BLOCK - start));
            let mut block = self.durable.get(&number).cloned().unwrap_or_default();
            block.patch(start, chunk);
            store(&mut self.durable, number, block);
            for version in self.unsynced.get_mut(&number).into_iter().flatten() {
                version.block.patch(start, chunk);
            }
            (offset, bytes) = (offset + chunk.len() as u64, rest);
        }
    }
}

fn store(blocks: &mut BTreeMap<u64, Block>, number: u64, block: Block) {
    if block.is_zero() {
        blocks.remove(&number);
    } else {
        blocks.insert(number, block);
    }
}
