//! Memory aligned for direct I/O.

use std::fmt;
use std::ops::{Deref, DerefMut};

use aligned_vec::{AVec, ConstAlign};

/// Every address, offset and length in a read or write is a multiple of this.
pub const ALIGNMENT: usize = 4096;

/// An owned byte buffer that starts on an [`ALIGNMENT`] boundary.
pub struct Buffer(AVec<u8, ConstAlign<ALIGNMENT>>);

impl Buffer {
    /// A buffer of `len` zero bytes.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self(AVec::with_capacity(ALIGNMENT, len));
        buffer.resize(len);
        buffer
    }

    /// Changes the length, keeping the allocation when it shrinks. New bytes are zero.
    pub fn resize(&mut self, len: usize) {
        let old = self.0.len();
        if len <= old {
            return self.0.truncate(len);
        }
        self.0.reserve(len - old);
        // SAFETY: `reserve` made room for `len` bytes, and all of the new ones are written before
        // the length covers them. (`AVec::resize` would write them one at a time.)
        unsafe {
            self.0.as_mut_ptr().add(old).write_bytes(0, len - old);
            self.0.set_len(len);
        }
    }
}

impl Default for Buffer {
    fn default() -> Self {
        Self(AVec::new(ALIGNMENT))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.0.len())
    }
}
