//! Everything stored: the directory, its files and the space that they take.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use rustix::io::Errno;

use super::block::{BLOCK, blocks_of};
use super::crash::Fate;
use super::directory::Directory;
use super::inode::Inode;

/// No file grows beyond this, so a wild offset is an error and not a huge allocation.
pub(super) const MAX_FILE_LEN: u64 = 1 << 38;

/// A file's identity. Never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct InodeId(u64);

/// Keeps a file that has no name in existence. Dropping it takes no lock.
#[derive(Clone, Default)]
pub(super) struct OpenToken(Arc<()>);

#[derive(Clone)]
struct Stored {
    inode: Inode,
    token: OpenToken,
    /// Scratch files lie on some other device, and take none of this one's space.
    scratch: bool,
}

impl Stored {
    fn is_open(&self) -> bool {
        Arc::strong_count(&self.token.0) > 1
    }
}

#[derive(Clone, Default)]
pub(super) struct Volume {
    pub(super) directory: Directory,
    pub(super) capacity: Option<u64>,
    files: BTreeMap<InodeId, Stored>,
    files_made: u64,
}

impl Volume {
    pub(super) fn find(&self, name: &str) -> io::Result<InodeId> {
        self.directory.find(name).ok_or_else(|| Errno::NOENT.into())
    }

    pub(super) fn inode(&self, id: InodeId) -> &Inode {
        &self.files[&id].inode
    }

    pub(super) fn inode_mut(&mut self, id: InodeId) -> &mut Inode {
        &mut self.files.get_mut(&id).expect("an open or named file exists").inode
    }

    pub(super) fn is_scratch(&self, id: InodeId) -> bool {
        self.files[&id].scratch
    }

    pub(super) fn open(&self, id: InodeId) -> OpenToken {
        self.files[&id].token.clone()
    }

    /// Makes an empty file: a scratch file if it has no name.
    pub(super) fn create(&mut self, io: u64, name: Option<&str>) -> InodeId {
        self.collect_garbage();
        self.files_made += 1;
        let id = InodeId(self.files_made);
        let (inode, token) = Default::default();
        self.files.insert(id, Stored { inode, token, scratch: name.is_none() });
        if name.is_some() {
            self.directory.set_name(io, id, name);
        }
        id
    }

    /// Bytes allocated to files that have a name or are open.
    pub(super) fn used(&self) -> u64 {
        let counted = self.files.iter().filter(|&(&id, file)| {
            !file.scratch && (file.is_open() || self.directory.name_of(id).is_some())
        });
        counted.map(|(_, file)| file.inode.allocated.len() * BLOCK as u64).sum()
    }

    /// How many of `len` bytes at `offset` there is room for, counting from the first.
    pub(super) fn room(&self, id: InodeId, offset: u64, len: u64) -> u64 {
        let Some(capacity) = self.capacity.filter(|_| !self.is_scratch(id)) else { return len };
        let free_blocks = capacity.saturating_sub(self.used()) / BLOCK as u64;
        let allocated = &self.inode(id).allocated;
        let mut needed = blocks_of(offset, len).filter(|&block| !allocated.contains(block));
        let refused = needed.nth(free_blocks as usize);
        refused.map_or(len, |block| (block * BLOCK as u64).saturating_sub(offset))
    }

    /// Discards what failed syncs gave up on.
    pub(super) fn forget_dropped(&mut self) {
        self.directory.forget_dropped();
        self.files.values_mut().for_each(|file| file.inode.forget_dropped());
    }

    pub(super) fn power_cut(&mut self, fate: &mut Fate) {
        self.directory.power_cut(fate);
        self.files.values_mut().for_each(|file| file.inode.power_cut(fate));
    }

    /// Disowns every handle given out so far.
    pub(super) fn close_all(&mut self) {
        self.files.values_mut().for_each(|file| file.token = OpenToken::default());
        self.collect_garbage();
    }

    fn collect_garbage(&mut self) {
        self.files.retain(|&id, file| file.is_open() || self.directory.remembers(id));
    }
}
