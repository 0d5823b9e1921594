//! Rare interleavings of the log and the buffer manager, forced on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod after_failure;
mod checkpoint;
mod rig;
mod syncs;
mod thread_exit;
