//! The engine under faults: full disks, failed writes, crashes and damaged files.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod backup;
mod check;
mod child;
mod damage;
mod failed_writes;
#[allow(dead_code, reason = "the engine tests use the rest of it")]
#[path = "../engine/fixture.rs"]
mod fixture;
mod full_disk;
#[allow(unreachable_pub, reason = "it is a library elsewhere")]
#[path = "../../fuzz/src/lib.rs"]
mod fuzz;
mod leaks;
mod ledger;
mod log_tail;
mod memory;
mod mutations;
mod observing;
mod overlaps;
mod page_rig;
mod pins;
mod recovery;
mod requests;
mod rig;
mod traffic;
mod write_order;
