//! How a command ends, and the exit status that follows from it.

use std::process::ExitCode;

/// Why a command could not do its work. The exit status is 2.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The result of a command, or of a part of one.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a command that did its work has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All is well. The exit status is 0.
    Success,
    /// What was asked for is absent, or damage or a failure was found. The exit status is 1.
    Negative,
}

impl From<Outcome> for ExitCode {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Success => Self::SUCCESS,
            Outcome::Negative => Self::from(1),
        }
    }
}
