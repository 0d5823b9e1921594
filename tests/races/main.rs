//! Rare interleavings of the log and the buffer manager, forced on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod after_failure;
mod checkpoint;
#[allow(dead_code, reason = "the engine tests use the rest of it")]
#[path = "../engine/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the fault tests use the rest of it")]
#[path = "../faults/requests.rs"]
mod requests;
mod rig;
mod syncs;
mod thread_exit;
