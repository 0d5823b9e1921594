//! The engine through its public API, on real files and on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod cache;
mod cancellation;
mod child;
mod edges;
mod environment;
mod fixture;
mod interleavings;
mod model;
mod opening;
mod stress;
mod tables;
