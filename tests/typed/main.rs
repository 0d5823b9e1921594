//! Typed keys, tables, indexes and scan conditions, through the public API.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod example;
mod fixture;
mod format;
mod indexes;
mod order;
mod pages;
#[cfg(feature = "serde")]
mod postcard;
mod query;
mod select;
mod tables;
mod within;
