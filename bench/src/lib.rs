//! Benchmarks for Rightlink: a YCSB driver over any [`Store`], and the command built on it.
//!
//! The `rightlink-bench` command is the product. This library is internal: it exists so that other
//! engines can be measured by the very same driver.

// LMDB cannot be opened without `unsafe`; that one call is the only exception.
#![cfg_attr(not(feature = "marks"), forbid(unsafe_code))]
#![cfg_attr(feature = "marks", deny(unsafe_code))]

pub mod cli;
mod console;
mod directory;
mod error;
mod interrupt;
#[cfg(feature = "marks")]
mod marks;
pub mod store;
pub mod ycsb;

pub use directory::Directory;
pub use error::Error;
pub use interrupt::Interrupt;
pub use store::{Store, StoreError};
