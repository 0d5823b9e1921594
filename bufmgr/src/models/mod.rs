//! Loom models of the latch, eviction and write-back. README.md has the command that runs them.

#![allow(clippy::unwrap_used, reason = "a model fails by panicking")]

mod eviction;
mod latch;
mod rig;
mod write_back;
