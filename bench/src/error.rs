//! Why a benchmark could not be run, or cannot be believed.

use std::io;

use crate::StoreError;

/// Why a benchmark could not be run, or cannot be believed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The arguments, properties or input files are wrong. The message says where.
    #[error("{0}")]
    Usage(String),
    /// The operating system refused something.
    #[error("cannot {action}: {source}")]
    Io {
        /// What was being attempted, as a phrase that follows "cannot".
        action: String,
        /// The refusal.
        source: io::Error,
    },
    /// The store failed outside a measured operation.
    #[error("{0}")]
    Store(StoreError),
    /// The benchmark ran, but operations failed or returned wrong data.
    #[error("{0}")]
    Failed(String),
    /// A signal ended the benchmark early.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The command's exit status for this error.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Failed(_) => 1,
            _ => 2,
        }
    }

    /// An adapter for `map_err` that says what was being attempted.
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action: action.into(), source }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<rightlink::Error> for Error {
    fn from(error: rightlink::Error) -> Self {
        Self::Store(error.into())
    }
}
