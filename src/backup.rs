//! Copying a database while it is in use.

use std::io::ErrorKind::{DirectoryNotEmpty, NotADirectory};
use std::path::Path;
use std::sync::Arc;

use rightlink_aio::os::OsHost;
use rightlink_aio::{self as aio, Access, Disk};
use rightlink_bufmgr::BackupError;

use crate::options::locate;
use crate::{Db, IoMethod, IoPolicy, Result, Task};

impl Db {
    /// Copies the database into `directory`, which must be new or empty. Reads, writes and
    /// maintenance go on meanwhile, and a read-only handle will do.
    ///
    /// The copy is the database as it was at one moment, with every write that had returned before
    /// the call. It is durable when this returns, and is restored by opening it. Every page is
    /// checked on the way, so damage is an error. A copy that was interrupted gives
    /// [`IncompleteBackup`](crate::Error::IncompleteBackup) when it is opened.
    ///
    /// Pages that change before they have been copied take room twice in the database's own file.
    /// If there is none to be had, the backup fails with [`NoSpace`](crate::Error::NoSpace) and the
    /// writers go on.
    ///
    /// ```
    /// # fn main() -> rightlink::Result<()> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let (path, copy) = (directory.path().join("db"), directory.path().join("copy"));
    /// let db = rightlink::Db::open(path)?;
    /// db.table("born")?.put("ada", "1815")?;
    /// db.backup(&copy)?;
    ///
    /// let restored = rightlink::Db::open(&copy)?;
    /// assert_eq!(restored.table("born")?.len()?, 1);
    /// # Ok(())
    /// # }
    /// ```
    pub fn backup(&self, directory: impl AsRef<Path>) -> Result<()> {
        self.engine.block_on(self.backup_async(directory))
    }

    /// The async twin of [`backup`](Self::backup). Making the directory takes ordinary system calls.
    ///
    /// Once polled, it runs to its end whether or not it is polled again. Dropping the future stops
    /// it, waits for the writes in flight, and gives back the space on both sides.
    pub async fn backup_async(&self, directory: impl AsRef<Path>) -> Result<()> {
        let directory = directory.as_ref();
        self.engine.pool.check_open()?;
        let policy = match self.backend().method {
            IoMethod::Threads => IoPolicy::Threads,
            _ => IoPolicy::PreferIoUring,
        };
        let disk =
            OsHost::open(directory, Access::ReadWrite, policy).map_err(|error| match error {
                aio::Error::NotADatabase => aio::Error::io(".", NotADirectory.into()),
                aio::Error::InUse => aio::Error::io(".", DirectoryNotEmpty.into()),
                other => other,
            });
        self.backup_on(disk.map_err(|error| locate(error.into(), directory))?, directory).await
    }

    /// For the project's own tests and tools, which copy to a simulated disk. Errors there are
    /// reported as being in `name`. Not part of the stable API.
    #[doc(hidden)]
    pub async fn backup_on(&self, disk: Disk, name: &Path) -> Result<()> {
        let gauge = Arc::default();
        let backup = self.engine.pool.backup(disk, Arc::clone(&gauge));
        self.engine.reporter.watch(Task::Backup, &gauge, backup).await.map_err(
            |error| match error {
                BackupError::Source(error) => error.into(),
                BackupError::Destination(error) => locate(error.into(), name),
            },
        )
    }
}
