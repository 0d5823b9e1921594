//! An array indexed by page number that grows without moving, so that readers take no lock.

use std::sync::OnceLock;

use crate::PageId;

/// Chunks start at this size and double, so a small database stays small. Loom's atomics are dear.
const FIRST_CHUNK_BITS: u32 = if cfg!(loom) { 2 } else { 10 };
/// Then they stay at this size, so that a large one wastes little.
const LAST_CHUNK_BITS: u32 = 18;
const GROWING_CHUNKS: usize = (LAST_CHUNK_BITS - FIRST_CHUNK_BITS) as usize + 1;
const CHUNKS: usize = GROWING_CHUNKS + (PageId::MAX >> LAST_CHUNK_BITS) as usize;

pub(crate) struct PagedArray<T>(Box<[OnceLock<Box<[T]>>]>);

impl<T: Default> PagedArray<T> {
    pub(crate) fn new() -> Self {
        Self((0..CHUNKS).map(|_| OnceLock::new()).collect())
    }

    /// The entry for `page`, unless no page near it has ever had one.
    #[inline]
    pub(crate) fn get(&self, page: PageId) -> Option<&T> {
        let (chunk, offset, _) = locate(page);
        self.0[chunk].get()?.get(offset)
    }

    pub(crate) fn entry(&self, page: PageId) -> &T {
        let (chunk, offset, len) = locate(page);
        &self.0[chunk].get_or_init(|| (0..len).map(|_| T::default()).collect())[offset]
    }
}

/// The chunk that holds `page`, the offset in it, and its length.
#[inline]
fn locate(page: PageId) -> (usize, usize, usize) {
    let index = page.index();
    let width = usize::BITS - index.leading_zeros();
    let bits = width.saturating_sub(1).clamp(FIRST_CHUNK_BITS, LAST_CHUNK_BITS);
    let chunk = (bits - FIRST_CHUNK_BITS) as usize + (index >> bits);
    (chunk, index & ((1 << bits) - 1), 1 << bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consecutive_pages_get_consecutive_places() {
        let place = |number| locate(PageId::new(number).unwrap());
        for number in (1..1 << 20).chain(PageId::MAX - 300_000..PageId::MAX) {
            let ((chunk, offset, len), next) = (place(number), place(number + 1));
            let expected = if offset + 1 < len { (chunk, offset + 1) } else { (chunk + 1, 0) };
            assert_eq!((next.0, next.1), expected, "after page {number}");
        }
        assert_eq!(place(PageId::MAX).0, CHUNKS - 1);
    }
}
