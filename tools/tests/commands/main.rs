//! The `rightlink` program as a user runs it: arguments and files in, output and exit status out.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod check;
mod dump;
mod entries;
mod import_failures;
mod import_files;
mod inspect;
mod interrupted;
mod listing;
mod lmdb;
mod maintenance;
mod manners;
mod real_data;
mod salvage;
mod search;
mod shell;
mod tamper;
mod waldump;
