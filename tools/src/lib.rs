//! The commands of the `rightlink` program.
//!
//! This crate is internal: its interface changes without notice. The commands and their flags are
//! what is offered to users.
//!
//! Each command is a module with an `Args` and a `run`. Results go to stdout, progress to stderr.

#![forbid(unsafe_code)]

pub mod check;
pub mod fsync_test;
mod outcome;
pub mod torture;

pub use outcome::{Error, Outcome, Result};
