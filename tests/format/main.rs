//! The stored format: databases that earlier builds wrote still open, and those of later builds are
//! refused. docs/format.md describes the fixtures.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod contents;
mod coverage;
mod files;
#[allow(dead_code, reason = "other test binaries use the rest")]
#[path = "../engine/fixture.rs"]
mod fixture;
mod generate;
mod newer;
mod older;
mod trees;
mod unknown;
