//! Memory aligned for direct I/O.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Deref, DerefMut};

use aligned_vec::{AVec, ConstAlign};
use parking_lot::Mutex;

/// Every address, offset and length in a read or write is a multiple of this.
pub const ALIGNMENT: usize = 4096;

/// An owned byte buffer that starts on an [`ALIGNMENT`] boundary.
pub struct Buffer {
    /// As long as the buffer has ever been.
    bytes: AVec<u8, ConstAlign<ALIGNMENT>>,
    len: usize,
}

impl Buffer {
    /// A buffer of `len` zero bytes.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self { bytes: AVec::with_capacity(ALIGNMENT, len), len: 0 };
        buffer.resize_to_overwrite(len);
        buffer
    }

    /// Changes the length, keeping the allocation when it shrinks. New bytes are zero.
    pub fn resize(&mut self, len: usize) {
        let stale = self.len..len.min(self.bytes.len());
        self.resize_to_overwrite(len);
        self.get_mut(stale).unwrap_or_default().fill(0);
    }

    /// Like [`resize`](Self::resize), but new bytes may be whatever they were before.
    pub fn resize_to_overwrite(&mut self, len: usize) {
        let old = self.bytes.len();
        if len > old {
            self.bytes.reserve(len - old);
            // SAFETY: `reserve` made room for `len` bytes, and all of the new ones are written
            // before the length covers them. (`AVec::resize` would write them one at a time.)
            unsafe {
                self.bytes.as_mut_ptr().add(old).write_bytes(0, len - old);
                self.bytes.set_len(len);
            }
        }
        self.len = len;
    }
}

impl Default for Buffer {
    fn default() -> Self {
        Self { bytes: AVec::new(ALIGNMENT), len: 0 }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len)
    }
}

/// Buffers between uses. A new one costs an allocation, zeroing and often page faults.
#[derive(Debug, Default)]
pub struct SpareBuffers(Mutex<Shelves>);

#[derive(Debug, Default)]
struct Shelves {
    /// By size, which is a power of two.
    buffers: BTreeMap<usize, Vec<Buffer>>,
    bytes: usize,
}

impl SpareBuffers {
    /// The most that is kept.
    const BYTES: usize = 4 << 20;

    /// A buffer of `len` bytes, which may be any.
    pub fn take(&self, len: usize) -> Buffer {
        let size = len.next_power_of_two();
        let spare = self.0.lock().pop(size);
        let mut buffer = spare.unwrap_or_else(|| Buffer::zeroed(size));
        buffer.resize_to_overwrite(len);
        buffer
    }

    /// Takes back what [`take`](Self::take) gave out.
    pub fn give(&self, buffer: Buffer) {
        let mut shelves = self.0.lock();
        shelves.bytes += buffer.bytes.len();
        shelves.buffers.entry(buffer.bytes.len()).or_default().push(buffer);
        while shelves.bytes > Self::BYTES
            && let Some((&fullest, _)) =
                shelves.buffers.iter().max_by_key(|(size, shelf)| *size * shelf.len())
        {
            shelves.pop(fullest);
        }
    }
}

impl Shelves {
    fn pop(&mut self, size: usize) -> Option<Buffer> {
        self.buffers.get_mut(&size)?.pop().inspect(|_| self.bytes -= size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resizing_zeroes_the_bytes_that_were_cut_off_before() {
        let mut buffer = Buffer::zeroed(8);
        buffer.fill(7);
        buffer.resize(2);
        buffer.resize(10);
        assert_eq!(*buffer, [7, 7, 0, 0, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn spare_buffers_are_used_again_up_to_their_limit() {
        let (spares, len) = (SpareBuffers::default(), SpareBuffers::BYTES / 2 - ALIGNMENT);
        for mut buffer in [0; 3].map(|_| spares.take(len)) {
            buffer.fill(7);
            spares.give(buffer);
        }
        let again = [0; 3].map(|_| spares.take(len - ALIGNMENT));
        assert_eq!(again.each_ref().map(|buffer| buffer[0]), [7, 7, 0]);
        assert!(again.iter().all(|buffer| buffer.len() == len - ALIGNMENT));
    }
}
