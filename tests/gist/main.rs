//! The GiST through its public API, on real files and on the simulated disk.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod api;
mod bulky;
mod classes;
mod crashes;
mod faulty;
mod fixture;
mod interleavings;
mod maintenance;
mod oracle;
mod plane;
mod real_data;
mod stress;
