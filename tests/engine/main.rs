//! The engine through its public API, on real files and on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod fixture;
mod model;
