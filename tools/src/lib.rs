//! The commands of the `rightlink` program.
//!
//! This crate is internal: its interface changes without notice. The commands and their flags are
//! what is offered to users.
//!
//! Each command is a module with an `Args` and a `run`. It opens its database through `database`,
//! prints through `output`, and shows stored bytes through `text`.

#![forbid(unsafe_code)]

mod backup;
mod check;
mod classes;
pub mod cli;
mod completions;
mod database;
mod dump;
mod entry;
mod fields;
mod fsync_test;
mod import;
mod ingest;
mod input;
mod inspect;
mod interrupt;
mod limits;
mod list;
mod maintain;
mod notation;
mod outcome;
mod output;
mod progress;
mod scan;
mod search;
mod stat;
mod text;
mod torture;
mod tree;
mod vacancy;
mod waldump;

use outcome::{Error, Outcome, Result};
pub use torture::Backwards;
