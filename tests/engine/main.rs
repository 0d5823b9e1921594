//! The engine through its public API, on real files and on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bulk_load;
mod cache;
mod cancellation;
mod child;
mod compaction;
mod deletion;
mod edges;
mod environment;
mod fixture;
mod index;
mod index_model;
mod interleavings;
mod model;
mod opening;
mod order;
mod strategy;
mod stress;
mod tables;
mod watched;
