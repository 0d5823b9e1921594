//! Which page numbers are free.
//!
//! An unused number takes no room in the data file, so insisting on consecutive numbers for a long
//! value costs next to nothing.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Extent, PageId};

#[derive(Debug)]
pub(crate) struct Numbers {
    /// The gaps below `end`, as length by start. None touches another, or `end`.
    gaps: BTreeMap<u32, u32>,
    /// The same gaps, as length and start.
    by_length: BTreeSet<(u32, u32)>,
    /// This number and all above it are free.
    end: u32,
    taken: u32,
}

impl Numbers {
    /// All numbers are free but `taken`, which ascend.
    pub(crate) fn new(taken: impl Iterator<Item = PageId>) -> Self {
        let end = PageId::FIRST.get();
        let mut numbers = Self { gaps: BTreeMap::new(), by_length: BTreeSet::new(), end, taken: 0 };
        for page in taken {
            numbers.add_gap(numbers.end, page.get() - numbers.end);
            numbers.end = page.get() + 1;
            numbers.taken += 1;
        }
        numbers
    }

    pub(crate) fn taken(&self) -> u32 {
        self.taken
    }

    pub(crate) fn end(&self) -> u32 {
        self.end
    }

    /// Takes `count` consecutive numbers from the smallest gap that has them, or from the end.
    pub(crate) fn take(&mut self, count: u32) -> Option<Extent> {
        let gap = self.by_length.range((count, 0)..).next().copied();
        let extent = Extent::new(PageId::new(gap.map_or(self.end, |(_, start)| start))?, count)?;
        match gap {
            Some((length, start)) => {
                self.remove_gap(start);
                self.add_gap(extent.end(), length - count);
            }
            None => self.end = extent.end(),
        }
        self.taken += count;
        Some(extent)
    }

    pub(crate) fn release(&mut self, extent: Extent) {
        let (mut start, mut end) = (extent.first().get(), extent.end());
        if let Some((&before, &length)) = self.gaps.range(..end).next_back() {
            assert!(before + length <= start, "page {start} was freed twice");
            if before + length == start {
                start -= self.remove_gap(before);
            }
        }
        end += self.remove_gap(end);
        if end == self.end {
            self.end = start
        } else {
            self.add_gap(start, end - start)
        }
        self.taken -= extent.count();
    }

    fn add_gap(&mut self, start: u32, length: u32) {
        if length > 0 {
            self.gaps.insert(start, length);
            self.by_length.insert((length, start));
        }
    }

    /// Returns the length of the gap at `start`, or zero if there is none.
    fn remove_gap(&mut self, start: u32) -> u32 {
        let length = self.gaps.remove(&start).unwrap_or(0);
        self.by_length.remove(&(length, start));
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_never_overlap_and_all_numbers_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut numbers = Numbers::new(std::iter::empty());
        let (mut held, mut pages) = (Vec::new(), BTreeSet::new());
        for _ in 0..5000 {
            if held.len() < 50 || rng.bool() {
                let extent = numbers.take(rng.u32(1..20)).unwrap();
                assert!(extent.pages().all(|page| pages.insert(page)));
                held.push(extent);
            } else {
                let extent = held.swap_remove(rng.usize(..held.len()));
                assert!(extent.pages().all(|page| pages.remove(&page)));
                numbers.release(extent);
            }
            assert_eq!(numbers.taken() as usize, pages.len());
        }
        assert_eq!(Numbers::new(pages.into_iter()).gaps, numbers.gaps);
        held.into_iter().for_each(|extent| numbers.release(extent));
        assert_eq!((numbers.end(), numbers.gaps.len()), (1, 0));
    }
}
