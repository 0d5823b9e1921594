//! The memory that holds cached pages: one mapping, on huge pages where the kernel allows.

use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::{io, thread};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Arena {
    start: NonNull<u8>,
    bytes: usize,
    _mapping: Arc<Mapping>,
}

#[derive(Debug)]
struct Mapping {
    address: *mut c_void,
    bytes: usize,
}

// SAFETY: the arena only hands out raw pointers. Frames' latches and modes govern their use.
unsafe impl Send for Arena {}
// SAFETY: as for `Send`.
unsafe impl Sync for Arena {}
// SAFETY: any thread may unmap a mapping.
unsafe impl Send for Mapping {}
// SAFETY: a shared one can do nothing.
unsafe impl Sync for Mapping {}

impl Arena {
    /// Reserves `bytes` of zeros. They take up memory only once they are touched.
    pub(crate) fn new(bytes: usize) -> io::Result<Self> {
        let mapped_bytes = bytes.checked_add(HUGE_PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let address = unsafe {
            mmap_anonymous(ptr::null_mut(), mapped_bytes, protection, MapFlags::PRIVATE)
        }?;
        let start = address.cast::<u8>().map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        // A fork would make the pages copy-on-write under direct reads in flight.
        // SAFETY: the range is our own mapping, and the advice does not change its contents.
        let _ = unsafe { madvise(address, mapped_bytes, Advice::LinuxDontFork) };
        prefer_huge_pages(start, bytes);
        let start = NonNull::new(start).expect("mmap does not return null");
        Ok(Self { start, bytes, _mapping: Arc::new(Mapping { address, bytes: mapped_bytes }) })
    }

    /// The address `offset` bytes in. The caller keeps within the size given to `new`.
    #[inline]
    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Has the kernel back a range with memory, on a thread that ends with that. A first touch of a
    /// huge page takes up to a millisecond, which neither a latch's holder nor the log should wait.
    pub(crate) fn prefault(&self, offset: usize, len: usize) {
        let (arena, len) = (self.clone(), len.min(self.bytes.saturating_sub(offset)));
        let populate = move || {
            // SAFETY: the range is within the mapping, which `arena` keeps. The advice changes no
            // byte, whoever is using it. Before Linux 5.14 it is refused, and first touches fault.
            let _ = unsafe { madvise(arena.at(offset).cast(), len, Advice::LinuxPopulateWrite) };
        };
        if len > 0 {
            let _ = thread::Builder::new().name("rightlink-fault".into()).spawn(populate);
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `Arena::new` made. Guards borrow the pool, and reads in
        // flight own a reference to it, so nothing points into the mapping any more.
        let _ = unsafe { munmap(self.address, self.bytes) };
    }
}

/// Asks for huge pages wherever a whole one fits in a range of our own memory.
pub(crate) fn prefer_huge_pages(start: *mut u8, bytes: usize) {
    let first = start.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
    let whole = (start.addr() + bytes).saturating_sub(first.addr()) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        // SAFETY: the advice changes how memory is backed, never its contents or its protection.
        let _ = unsafe { madvise(first.cast(), whole, Advice::LinuxHugepage) };
    }
}
