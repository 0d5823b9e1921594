//! The database directory: its lock, and opening files in it for direct I/O.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use parking_lot::Mutex;
use rustix::fs::{
    Advice, AtFlags, Dir, FlockOperation, Mode, OFlags, StatxFlags, fadvise, fcntl_getfl,
    fcntl_setfl, flock, fstatfs, openat, renameat, statx, unlinkat,
};
use rustix::io::Errno;

use crate::disk::DIRECTORY;
use crate::{ALIGNMENT, Access, Error, File, OpenMode, Result};

/// How long to wait for a killed owner's last writes to leave the device.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(10);

/// What `statfs` calls tmpfs.
const TMPFS_MAGIC: u32 = 0x0102_1994;

#[derive(Debug)]
pub(super) struct Directory {
    file: File,
    access: Access,
    why_buffered: OnceLock<&'static str>,
    /// Every file that we hold a lock on.
    locked: Mutex<Vec<File>>,
}

impl Directory {
    /// The lock is on the directory itself, so it needs no file, follows symbolic links, excludes
    /// other handles in this process too, and ends with its owner.
    pub(super) fn lock(path: &Path, access: Access) -> Result<Self> {
        let failed = |error| Error::io(DIRECTORY, error);
        let open = || rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let opened = match open() {
            Err(Errno::NOENT) if access == Access::ReadWrite => {
                create(path).map_err(failed)?;
                open()
            }
            other => other,
        };
        let directory = match opened {
            Err(Errno::NOTDIR) => return Err(Error::NotADatabase),
            other => fs::File::from(other.map_err(|errno| failed(errno.into()))?),
        };
        match flock(&directory, lock_for(access)) {
            Err(Errno::WOULDBLOCK) => return Err(Error::InUse),
            other => other.map_err(|errno| failed(errno.into()))?,
        }
        if access == Access::ReadWrite {
            // Whoever made the directory may have died, or not cared, before syncing its name.
            sync_parent(&directory).map_err(failed)?;
        }
        // Syncs go through a second opening. One that a killed process left in a ring keeps its file
        // open for a while, and would keep the lock with it.
        let unlocked = openat(&directory, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let unlocked = fs::File::from(unlocked.map_err(|errno| failed(errno.into()))?);
        Ok(Self {
            locked: Mutex::new(vec![File::new(DIRECTORY, directory)]),
            file: File::new(DIRECTORY, unlocked),
            access,
            why_buffered: OnceLock::new(),
        })
    }

    /// Closing would not do: handles may outlive the database, and a child forked by another thread
    /// shares the locks until it executes.
    pub(super) fn unlock(&self) {
        self.unlock_if(|_| true);
    }

    pub(super) fn access(&self) -> Access {
        self.access
    }

    pub(super) fn as_file(&self) -> File {
        self.file.clone()
    }

    pub(super) fn why_buffered(&self) -> Option<&'static str> {
        self.why_buffered.get().copied()
    }

    pub(super) fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(self.fd())? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        names.sort();
        Ok(names)
    }

    pub(super) fn open(&self, name: &str, mode: OpenMode) -> io::Result<File> {
        let flags = match (self.access, mode) {
            (Access::ReadOnly, OpenMode::Existing) => OFlags::RDONLY,
            (Access::ReadOnly, OpenMode::Fresh) => return Err(Errno::ROFS.into()),
            (Access::ReadWrite, OpenMode::Existing) => OFlags::RDWR,
            (Access::ReadWrite, OpenMode::Fresh) => OFlags::RDWR | OFlags::CREATE,
        };
        // Without NONBLOCK, a FIFO under one of our names would hang the open.
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = fs::File::from(openat(self.fd(), name, flags, Mode::from_raw_mode(0o666))?);
        if !file.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "not a regular file"));
        }
        fcntl_setfl(&file, fcntl_getfl(&file)? - OFlags::NONBLOCK)?;
        self.unlock_if(|locked| locked == name);
        self.outwait_stragglers(&file)?;
        if mode == OpenMode::Fresh {
            file.set_len(0)?;
        }
        if let Err(reason) = make_direct(&file) {
            if self.why_buffered.set(reason).is_ok() {
                tracing::warn!(reason, "O_DIRECT is unavailable; using buffered files");
            }
            if self.access == Access::ReadWrite {
                // After a failed sync the kernel keeps the lost data as clean pages. Drop them.
                file.sync_data()?;
                fadvise(&file, 0, None, Advice::DontNeed)?;
            }
        }
        let file = File::new(name, file);
        self.locked.lock().push(file.clone());
        Ok(file)
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.unlock_if(|locked| locked == from || locked == to);
        Ok(renameat(self.fd(), from, self.fd(), to)?)
    }

    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        self.unlock_if(|locked| locked == name);
        Ok(unlinkat(self.fd(), name, AtFlags::empty())?)
    }

    fn unlock_if(&self, chosen: impl Fn(&str) -> bool) {
        for file in self.locked.lock().extract_if(.., |file| chosen(file.name())) {
            let _ = flock(file.handle::<fs::File>(), FlockOperation::Unlock);
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.file.handle::<fs::File>().as_fd()
    }

    /// A killed process loses the directory lock at once, while writes that it gave to a ring may
    /// still land. Each such write keeps its file open, and with it this lock on the file.
    fn outwait_stragglers(&self, file: &fs::File) -> io::Result<()> {
        let deadline = Instant::now() + STRAGGLER_PATIENCE;
        loop {
            match flock(file, lock_for(self.access)) {
                Err(Errno::WOULDBLOCK) if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(1));
                }
                other => return Ok(other?),
            }
        }
    }
}

fn lock_for(access: Access) -> FlockOperation {
    match access {
        Access::ReadWrite => FlockOperation::NonBlockingLockExclusive,
        Access::ReadOnly => FlockOperation::NonBlockingLockShared,
    }
}

/// Creates `path` and its missing ancestors, each durably.
fn create(path: &Path) -> io::Result<()> {
    if let Some(parent) = path.parent().filter(|p| !p.as_os_str().is_empty() && !p.exists()) {
        create(parent)?;
    }
    match fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_parent(&fs::File::open(path)?),
    }
}

fn sync_parent(directory: &fs::File) -> io::Result<()> {
    match openat(directory, "..", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()) {
        // A parent that we may not read, or cannot write, is not one that we have just changed.
        Err(Errno::ACCESS) => Ok(()),
        parent => match rustix::fs::fsync(parent?) {
            Err(Errno::ROFS | Errno::INVAL) => Ok(()),
            synced => Ok(synced?),
        },
    }
}

/// Switches `file` to direct I/O, or says why not.
fn make_direct(file: &fs::File) -> Result<(), &'static str> {
    if fstatfs(file).is_ok_and(|stats| stats.f_type as u32 == TMPFS_MAGIC) {
        return Err("tmpfs keeps files in memory only");
    }
    if let Ok(stats) = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        && stats.stx_mask & StatxFlags::DIOALIGN.bits() != 0
    {
        check_alignment(stats.stx_dio_mem_align, stats.stx_dio_offset_align)?;
    }
    fcntl_getfl(file)
        .and_then(|flags| fcntl_setfl(file, flags | OFlags::DIRECT))
        .map_err(|_| "the file system refuses O_DIRECT")
}

fn check_alignment(memory: u32, offset: u32) -> Result<(), &'static str> {
    match memory.max(offset) as usize {
        0 => Err("the file system would buffer O_DIRECT anyway"),
        needed if needed > ALIGNMENT => Err("O_DIRECT here needs more than 4 KiB of alignment"),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_that_outlives_its_process_does_not_keep_the_directory_locked() {
        let path = tempfile::tempdir().unwrap();
        let lock = || Directory::lock(path.path(), Access::ReadWrite);
        let owner = lock().unwrap();
        let _held_by_a_ring = owner.as_file();
        assert!(matches!(lock(), Err(Error::InUse)));
        // As in a kill, the files are closed and nothing is unlocked.
        drop(owner);
        lock().unwrap();
    }

    #[test]
    fn direct_io_is_used_up_to_four_kib_of_alignment() {
        assert!(check_alignment(4, 512).is_ok());
        assert!(check_alignment(4096, 4096).is_ok());
        assert!(check_alignment(512, 8192).is_err());
        assert!(check_alignment(0, 0).is_err());
    }
}
