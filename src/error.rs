//! The one error type.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rightlink_aio as aio;

use crate::typed::CodecError;
use crate::{Damage, MAX_KEY_LEN, MAX_NAME_LEN, MAX_TRANSACTION_LEN, MAX_VALUE_LEN};

/// The result of any call on a database.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// A write of one key that fails has changed nothing, except with [`ReopenRequired`](Self::ReopenRequired) and
/// [`Closed`](Self::Closed): after those it is found whole, or not at all, on reopening.
///
/// The message includes the cause, if there is one. Its words may change between releases.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let path = directory.path();
/// use rightlink::{Db, Error};
///
/// let db = Db::open(path)?;
/// assert!(matches!(Db::open(path), Err(Error::InUse)));
///
/// db.table("people")?;
/// let refusal = db.index("people").unwrap_err();
/// assert!(matches!(&refusal, Error::WrongKind { name, .. } if name == "people"));
/// assert_eq!(refusal.to_string(), "`people` is a table");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a request.
    #[error("{}: {cause}", file.display())]
    #[non_exhaustive]
    Io {
        /// The file concerned, relative to the database's directory unless opening failed or
        /// it is a backup's.
        file: PathBuf,
        /// What the system said.
        cause: Arc<io::Error>,
    },

    /// The disk is full. Reads and deletes go on, and writes resume once there is room.
    #[error("no space left on the device")]
    NoSpace,

    /// Stored bytes are not what was written. Whatever does not need them still works.
    #[error("the database is damaged: {0}")]
    Corrupt(Box<Damage>),

    /// A write or a sync failed. Nothing more is written until the database has been closed and
    /// opened again, because a retry could report success for data that the kernel has dropped.
    #[error("the database must be reopened after this failure: {cause}")]
    #[non_exhaustive]
    ReopenRequired {
        /// The first failure.
        cause: Box<Error>,
    },

    /// The path is a file, or a directory with other things in it. It was left as it was.
    #[error("not a Rightlink database")]
    NotADatabase,

    /// The directory holds a [backup](crate::Db::backup) that was interrupted. It was left as it was.
    #[error("this is a backup that was never completed: remove it and make another")]
    IncompleteBackup,

    /// Another process, or another [`Db`](crate::Db) in this one, has the database open.
    #[error("the database is in use")]
    InUse,

    /// The database was written by a newer Rightlink. It was left as it was.
    #[error(
        "the database needs a newer Rightlink (it has format version {version}, features {features:#x})"
    )]
    #[non_exhaustive]
    UnsupportedFormat {
        /// The format version that it has.
        version: u32,
        /// The feature bits that it has. Each stands for an addition to that version.
        features: u64,
    },

    /// [`IoPolicy::RequireIoUring`](crate::IoPolicy::RequireIoUring) could not be met.
    #[error("{reason}")]
    #[non_exhaustive]
    IoUringUnavailable {
        /// What the kernel said, and the likely cause.
        reason: String,
    },

    /// The database was opened for reading only.
    #[error("the database is open for reading only")]
    ReadOnly,

    /// [`Db::close`](crate::Db::close) has been called, on this handle or another.
    #[error("the database is closed")]
    Closed,

    /// The tree behind this handle has been dropped.
    #[error("the tree has been dropped")]
    Dropped,

    /// The name is taken by another kind of tree, or by one that other code arranges.
    #[error("`{name}` is {actual}")]
    #[non_exhaustive]
    WrongKind {
        /// The name that was asked for.
        name: String,
        /// What it belongs to, in words.
        actual: String,
    },

    /// A GiST's class refuses a key, or the one in a query.
    #[error("the key is refused: {reason}")]
    #[non_exhaustive]
    InvalidKey {
        /// Why, in the class's words.
        reason: &'static str,
    },

    /// A GiST's class broke its contract. Nothing that it got wrong was stored.
    #[error("the operator class is faulty: {fault}")]
    #[non_exhaustive]
    FaultyClass {
        /// What it did.
        fault: &'static str,
    },

    /// A GiST [search](crate::gist::Search) was left open while so many pages were deleted that they
    /// could not all be kept for it.
    #[error("the search was left open for too long")]
    SearchExpired,

    /// Another commit has changed what a [`Transaction`](crate::Transaction) read. Nothing of the
    /// transaction has taken effect, and it may be run again.
    #[error("the transaction conflicts with another commit")]
    Conflict,

    /// A transaction or a batch would go past [`MAX_TRANSACTION_LEN`].
    #[error("a transaction may write {} MiB; split it, or fill a new tree with `bulk_load`", MAX_TRANSACTION_LEN >> 20)]
    TransactionTooLarge,

    /// What writers overwrote could not be kept for a [`Snapshot`](crate::Snapshot) or a transaction,
    /// most likely because the disk is full.
    #[error("the snapshot has expired, because its old versions could not be stored")]
    SnapshotExpired,

    /// A handle was given to a snapshot, transaction or batch of another [`Db`](crate::Db).
    #[error("the tree belongs to another database")]
    WrongDatabase,

    /// A unique index has the key already, with another row.
    #[error("the unique index has that key already, for row {row}")]
    #[non_exhaustive]
    Duplicate {
        /// The row that has it.
        row: u64,
    },

    /// A scan stayed on a page that the call needed to have to itself, or commits kept a bulk load
    /// from its tree. Try again once they have moved on.
    #[error("a scan or a commit is in the way")]
    Busy,

    /// A bulk load was asked of a tree that has entries.
    #[error("a bulk load needs an empty tree")]
    NotEmpty,

    /// The entries of a bulk load do not strictly ascend.
    #[error("entry {position} of the bulk load does not come after the one before it")]
    #[non_exhaustive]
    Unsorted {
        /// Which entry is out of place, counted from zero.
        position: u64,
    },

    /// A key is longer than [`MAX_KEY_LEN`].
    #[error("the key has {len} bytes, and the limit is {MAX_KEY_LEN}")]
    #[non_exhaustive]
    KeyTooLong {
        /// Its length in bytes.
        len: usize,
    },

    /// A value is longer than [`MAX_VALUE_LEN`].
    #[error("the value has {len} bytes, and the limit is {MAX_VALUE_LEN}")]
    #[non_exhaustive]
    ValueTooLong {
        /// Its length in bytes.
        len: usize,
    },

    /// A stored key or value is not of the type that a [`typed`](crate::typed) view expects.
    #[error("stored bytes are not a `{type_name}`: {cause}")]
    #[non_exhaustive]
    Decode {
        /// The type that was expected.
        type_name: &'static str,
        /// What is wrong with the bytes.
        cause: CodecError,
    },

    /// A [`typed`](crate::typed) value could not be turned into bytes.
    #[error("a `{type_name}` cannot be stored: {cause}")]
    #[non_exhaustive]
    Encode {
        /// The value's type.
        type_name: &'static str,
        /// What its format said.
        cause: CodecError,
    },

    /// A name is longer than [`MAX_NAME_LEN`].
    #[error("the name has {len} bytes, and the limit is {MAX_NAME_LEN}")]
    #[non_exhaustive]
    NameTooLong {
        /// Its length in bytes.
        len: usize,
    },
}

#[doc(hidden)]
impl From<aio::Error> for Error {
    #[cold]
    fn from(error: aio::Error) -> Self {
        match error {
            aio::Error::Io { file, source } => {
                Self::Io { file: PathBuf::from(&*file), cause: source }
            }
            aio::Error::NoSpace { .. } => Self::NoSpace,
            aio::Error::Corrupt(damage) => Self::Corrupt(Box::new(Arc::unwrap_or_clone(damage))),
            aio::Error::Stopped(cause) => {
                Self::ReopenRequired { cause: Box::new(Arc::unwrap_or_clone(cause).into()) }
            }
            aio::Error::Closed => Self::Closed,
            aio::Error::ReadOnly => Self::ReadOnly,
            aio::Error::Dropped => Self::Dropped,
            aio::Error::NotADatabase => Self::NotADatabase,
            aio::Error::IncompleteBackup => Self::IncompleteBackup,
            aio::Error::InUse => Self::InUse,
            aio::Error::Unsupported { version, features } => {
                Self::UnsupportedFormat { version, features }
            }
            aio::Error::RingRefused(reason) => {
                Self::IoUringUnavailable { reason: reason.to_string() }
            }
        }
    }
}
