//! Which page-sized places in the data file are in use.

/// A page-sized place in the data file, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

impl Slot {
    /// The data file's slots end before this one. The rest stand for a temporary file.
    pub(crate) const SCRATCH: Self = Self(1 << 31);
}

/// A bitmap that is handed out in order, round and round, so that consecutive writes tend to be
/// neighbours in the file.
#[derive(Debug, Default)]
pub(crate) struct Slots {
    /// A set bit is a free slot.
    words: Vec<u64>,
    len: u32,
    free: u32,
    /// The word where the search goes on.
    cursor: usize,
}

impl Slots {
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    /// Adds free slots until there are `len` in all.
    pub(crate) fn extend(&mut self, len: u32) {
        self.words.resize((len as usize).div_ceil(64).max(self.words.len()), 0);
        (self.len..len).for_each(|slot| self.release(Slot(slot)));
        self.len = self.len.max(len);
    }

    pub(crate) fn is_free(&self, slot: Slot) -> bool {
        self.words.get(slot.0 as usize / 64).is_some_and(|word| word & bit(slot) != 0)
    }

    /// Marks `slot` as in use, and says whether it was free.
    pub(crate) fn claim(&mut self, slot: Slot) -> bool {
        let was_free = self.is_free(slot);
        if was_free {
            self.words[slot.0 as usize / 64] &= !bit(slot);
            self.free -= 1;
        }
        was_free
    }

    pub(crate) fn take(&mut self) -> Option<Slot> {
        if self.free == 0 {
            return None;
        }
        while self.words[self.cursor] == 0 {
            self.cursor = (self.cursor + 1) % self.words.len();
        }
        let slot = Slot(self.cursor as u32 * 64 + self.words[self.cursor].trailing_zeros());
        self.claim(slot).then_some(slot)
    }

    pub(crate) fn release(&mut self, slot: Slot) {
        assert!(!self.is_free(slot), "slot {} was freed twice", slot.0);
        self.words[slot.0 as usize / 64] |= bit(slot);
        self.free += 1;
    }
}

fn bit(slot: Slot) -> u64 {
    1 << (slot.0 % 64)
}
