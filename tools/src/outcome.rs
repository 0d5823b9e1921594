//! How a command ends, and the exit status that follows from it.

use std::process::ExitCode;

use crate::output::{PipeClosed, note};

/// Why a command stopped. See [`exit_status`].
pub(crate) type Error = Box<dyn std::error::Error + Send + Sync>;

/// The result of a command, or of a part of one.
pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What a command that did its work has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// All is well. The exit status is 0.
    Success,
    /// What was asked for is absent, or damage or a failure was found. The exit status is 1.
    Negative,
}

/// What was asked for is not there. The text says what.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Absent(pub(crate) String);

/// Reports an error, if there is one. Absence and damage give 1, a reader that has seen enough gives
/// 0, and any other error 2.
pub(crate) fn exit_status(ended: Result<Outcome>) -> ExitCode {
    let error = match ended {
        Ok(Outcome::Success) => return ExitCode::SUCCESS,
        Ok(Outcome::Negative) => return ExitCode::from(1),
        Err(error) if error.is::<PipeClosed>() => return ExitCode::SUCCESS,
        Err(error) => error,
    };
    note(&error);
    let is_damage = matches!(error.downcast_ref(), Some(rightlink::Error::Corrupt(_)));
    if is_damage {
        note(
            "`rightlink check` lists all the damage, and `rightlink dump --salvage` saves the rest",
        );
    }
    ExitCode::from(if is_damage || error.is::<Absent>() { 1 } else { 2 })
}
