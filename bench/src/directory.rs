//! Where a benchmark keeps its files.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::Error;

/// Where a benchmark keeps its files.
#[derive(Debug)]
pub enum Directory {
    /// The user's own, which is never removed.
    Named(PathBuf),
    /// One made for this run, and removed when this value is dropped.
    Temporary(TempDir),
}

impl Directory {
    /// The named directory, or else a temporary one under the current directory: the system's
    /// temporary directory is often held in memory, which would make every figure meaningless.
    pub fn named_or_temporary(named: Option<&Path>) -> Result<Self, Error> {
        match named {
            Some(path) => Ok(Self::Named(path.to_owned())),
            None => Self::temporary_in(Path::new(".")),
        }
    }

    /// A new temporary directory inside `parent`.
    fn temporary_in(parent: &Path) -> Result<Self, Error> {
        std::path::absolute(parent)
            .and_then(|parent| {
                tempfile::Builder::new().prefix("rightlink-bench-").tempdir_in(parent)
            })
            .map(Self::Temporary)
            .map_err(Error::io("create a temporary directory"))
    }

    /// The directory's path.
    pub fn path(&self) -> &Path {
        match self {
            Self::Named(path) => path,
            Self::Temporary(directory) => directory.path(),
        }
    }
}
