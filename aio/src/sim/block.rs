//! The unit in which file contents are stored and shared.

use std::sync::Arc;

use crate::ALIGNMENT;

/// Bytes in a block.
pub(super) const BLOCK: usize = ALIGNMENT;
/// Bytes that a device writes atomically.
pub(super) const SECTOR: usize = 512;

static ZEROS: [u8; BLOCK] = [0; BLOCK];

/// A set of one block's sectors, one bit for each.
pub(super) type Sectors = u8;
const _: () = assert!(Sectors::BITS as usize * SECTOR == BLOCK);

/// One block's bytes: shared between clones, copied on write, and not stored if all zero.
#[derive(Clone, Default)]
pub(super) struct Block(Option<Arc<[u8]>>);

impl Block {
    pub(super) fn new(bytes: &[u8]) -> Self {
        assert_eq!(bytes.len(), BLOCK);
        Self((bytes != ZEROS).then(|| bytes.into()))
    }

    pub(super) fn is_zero(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or(&ZEROS)
    }

    /// Replaces the bytes from `start` on with `bytes`.
    pub(super) fn patch(&mut self, start: usize, bytes: &[u8]) {
        let mut copy = [0; BLOCK];
        copy.copy_from_slice(self.bytes());
        copy[start..][..bytes.len()].copy_from_slice(bytes);
        *self = Self::new(&copy);
    }

    /// Takes the given sectors from `newer`.
    pub(super) fn merge(&mut self, newer: &Self, sectors: Sectors) {
        match sectors {
            0 => {}
            Sectors::MAX => *self = newer.clone(),
            _ => {
                let mut copy = [0; BLOCK];
                for (sector, bytes) in copy.chunks_mut(SECTOR).enumerate() {
                    let source = if sectors >> sector & 1 == 1 { newer } else { &*self };
                    bytes.copy_from_slice(&source.bytes()[sector * SECTOR..][..SECTOR]);
                }
                *self = Self::new(&copy);
            }
        }
    }
}

/// The number of the block that holds byte `offset`.
pub(super) fn block_of(offset: u64) -> u64 {
    offset / BLOCK as u64
}

/// The numbers of the blocks that hold any of `len` bytes at `offset`.
pub(super) fn blocks_of(offset: u64, len: u64) -> std::ops::Range<u64> {
    if len == 0 { 0..0 } else { block_of(offset)..(offset + len).div_ceil(BLOCK as u64) }
}

/// A set of block numbers.
#[derive(Clone, Default)]
pub(super) struct BlockSet {
    words: Vec<u64>,
}

impl BlockSet {
    pub(super) fn len(&self) -> u64 {
        self.words.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    pub(super) fn contains(&self, block: u64) -> bool {
        self.words.get((block / 64) as usize).is_some_and(|word| word >> (block % 64) & 1 == 1)
    }

    pub(super) fn insert(&mut self, blocks: std::ops::Range<u64>) {
        let words = blocks.end.div_ceil(64) as usize;
        self.words.resize(self.words.len().max(words), 0);
        blocks.for_each(|block| self.words[(block / 64) as usize] |= 1 << (block % 64));
    }

    /// Removes every block from `end` on.
    pub(super) fn truncate(&mut self, end: u64) {
        self.words.truncate(end.div_ceil(64) as usize);
        if let Some(word) = self.words.get_mut((end / 64) as usize) {
            *word &= (1 << (end % 64)) - 1;
        }
    }
}
