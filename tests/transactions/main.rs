//! Snapshots, transactions and batches through the public API.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod anomalies;
mod backup;
mod contention;
mod cycles;
#[allow(dead_code, reason = "the engine tests use the rest of it")]
#[path = "../engine/fixture.rs"]
mod fixture;
mod history;
mod interruptions;
mod model;
mod orderings;
mod paused;
mod recorder;
mod refusals;
mod snapshots;
mod world;
