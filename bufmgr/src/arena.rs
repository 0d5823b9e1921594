//! The memory that holds cached pages: one mapping, on huge pages where the kernel allows.

use std::sync::Arc;
use std::{io, ptr, thread};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Arena {
    /// On a huge page's boundary. It is kept here so that finding a frame follows no pointer.
    start: Address,
    bytes: usize,
    _mapping: Arc<Mapping>,
}

/// Unmapped when the arena and its prefaulting threads have all let go of it.
#[derive(Debug)]
struct Mapping {
    address: Address,
    bytes: usize,
}

#[derive(Clone, Copy, Debug)]
struct Address(*mut u8);

// SAFETY: anonymous memory belongs to no thread, and an address alone gives no access to it. Each
// use of one has a reason of its own to be sound.
unsafe impl Send for Address {}
// SAFETY: as for `Send`.
unsafe impl Sync for Address {}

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
        let mapping = Arc::new(Mapping { address: Address(address.cast()), bytes: mapped_bytes });
        Ok(Self { start: Address(start), bytes, _mapping: mapping })
    }

    /// The address `offset` bytes in. The caller keeps within the size given to `new`.
    #[inline]
    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        self.start.0.wrapping_add(offset)
    }

    /// Has the kernel back a range with memory, on a thread that ends with that. A first touch of a
    /// huge page takes up to a millisecond, which neither a latch's holder nor the log should wait.
    /// `offset` is a multiple of the system's page size, or the kernel refuses.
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
        // SAFETY: this is the mapping that `Arena::new` made, and every `Arena` is gone: the pool's,
        // which guards and glimpses borrow and reads in flight own, and those of `prefault`.
        let _ = unsafe { munmap(self.address.0.cast(), self.bytes) };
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
