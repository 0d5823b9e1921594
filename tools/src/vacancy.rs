//! Leaving no database where there was none, when the command that made one fails.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rightlink::Error;
use rightlink_aio::Access;
use rightlink_aio::os::OsHost;
use rightlink_wal::Found;

use crate::database;

/// Whether opening `path` for writing would create a database.
pub(crate) fn is_vacant(path: &Path) -> bool {
    if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        return true;
    }
    let look = || {
        let disk = OsHost::open(path, Access::ReadOnly, Default::default())?;
        let found = Found::in_directory(&disk);
        disk.shut_down();
        found
    };
    !database::exists(path) && matches!(look(), Ok(Found::Nothing))
}

/// A path that had no database.
pub(crate) struct Vacancy<'p> {
    path: &'p Path,
    /// The directories that were missing, innermost first.
    missing: Vec<PathBuf>,
}

impl<'p> Vacancy<'p> {
    pub(crate) fn at(path: &'p Path) -> Option<Self> {
        let missing = path.ancestors().take_while(|path| !path.exists()).map(Path::to_owned);
        is_vacant(path).then(|| Self { path, missing: missing.collect() })
    }

    /// After a failure to make a database there. If somebody else got there first, all is theirs.
    pub(crate) fn restore_after(&self, error: &Error) {
        let was_taken = match error {
            Error::Io { cause, .. } => cause.kind() == ErrorKind::DirectoryNotEmpty,
            Error::InUse
            | Error::NotADatabase
            | Error::IncompleteBackup
            | Error::UnsupportedFormat { .. } => true,
            _ => false,
        };
        if !was_taken {
            self.restore();
        }
    }

    /// Removes the database that was made there, unless somebody else has it open by now.
    pub(crate) fn restore(&self) {
        let lock = File::open(self.path).ok().filter(|directory| directory.try_lock().is_ok());
        if lock.is_none() {
            return;
        }
        let files = fs::read_dir(self.path).into_iter().flatten().flatten();
        let is_ours = |name: &[u8]| name.starts_with(b"rightlink.");
        // Whatever cannot be removed stays: the failure that led here is the one to report.
        for file in files.filter(|file| is_ours(file.file_name().as_encoded_bytes())) {
            let _ = fs::remove_file(file.path());
        }
        let _ = self.missing.iter().try_for_each(fs::remove_dir);
    }
}

#[cfg(test)]
mod tests {
    use rightlink::Db;

    use super::*;

    #[test]
    fn a_database_that_somebody_else_made_meanwhile_stays() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        let vacancy = Vacancy::at(&path).unwrap();
        let (theirs, ours) = (Db::open(&path).unwrap(), Db::open(directory.path().join("ours")));
        let in_use = Db::open(&path).unwrap_err();
        theirs.close().unwrap();
        let not_empty = ours.unwrap().backup(&path).unwrap_err();
        for error in [in_use, not_empty] {
            vacancy.restore_after(&error);
            assert!(database::exists(&path), "{error}");
        }
        vacancy.restore_after(&Error::NoSpace);
        assert!(!path.exists());
    }

    #[test]
    fn a_directory_that_somebody_else_has_locked_stays_even_while_it_is_empty() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        let vacancy = Vacancy::at(&path).unwrap();
        fs::create_dir(&path).unwrap();
        let theirs = File::open(&path).unwrap();
        theirs.lock().unwrap();
        vacancy.restore();
        assert!(path.exists());
    }
}
