//! Opening the database that a command names, with messages that say what to do.

use std::io::ErrorKind;
use std::path::Path;

use rightlink::{Db, Options};
use rightlink_wal::CONTROL_FILE;

use crate::output::note;
use crate::{Error, Result, progress};

/// Creates and changes nothing.
pub(crate) fn open_to_read(path: &Path) -> Result<Db> {
    open(path, Options::new().read_only(true))
}

/// Fails if there is no database.
pub(crate) fn open_to_change(path: &Path) -> Result<Db> {
    if !exists(path) {
        // That tells the ways of not being a database apart, and never makes one.
        open_to_read(path)?.close()?;
    }
    open(path, Options::new())
}

/// Creates the database if there is none, unless `options` are for reading only.
pub(crate) fn open(path: &Path, options: Options) -> Result<Db> {
    with_progress(options).open(path).map_err(|error| explain(path, error))
}

/// The change is durable by now, so a failure is no more than a remark.
pub(crate) fn close_after_commit(db: Db) {
    if let Err(error) = db.close() {
        note(format_args!("all was stored, but the next opening will have to recover: {error}"));
    }
}

/// Recovery, and other long work, gets a progress bar.
pub(crate) fn with_progress(options: Options) -> Options {
    options.on_progress(progress::of_tasks())
}

pub(crate) fn exists(path: &Path) -> bool {
    path.join(CONTROL_FILE).exists()
}

/// Words a failure to open. Damage keeps its type, which decides the exit status.
pub(crate) fn explain(path: &Path, error: rightlink::Error) -> Error {
    use rightlink::Error::{Corrupt, InUse, Io, NotADatabase};
    let shown = path.display();
    match &error {
        Io { cause, .. } if cause.kind() == ErrorKind::NotFound && !path.exists() => {
            format!("{shown}: there is no database there; `put`, `import` and `load` create one")
        }
        Corrupt(_) | Io { .. } => return error.into(),
        NotADatabase if path.parent().is_some_and(exists) => {
            format!("{shown}: {error}; name the directory that it is in")
        }
        NotADatabase => format!("{shown}: {error}, which is a directory with a `{CONTROL_FILE}`"),
        InUse => format!("{shown}: {error}; try again once the other process has closed it"),
        _ => format!("{shown}: {error}"),
    }
    .into()
}
