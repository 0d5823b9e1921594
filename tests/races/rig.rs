//! A small database on a simulated disk, where a hang is a panic.

use rightlink::{Db, Options, Result};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;

use crate::fixture::{self, open_on};

/// Far more steps than any one call in these tests needs.
pub(crate) const BUDGET: u64 = 200_000;

pub(crate) fn new_disk(seed: u64) -> SimDisk {
    let sim = SimDisk::new(seed);
    sim.panic_on_stall(BUDGET);
    sim
}

/// The smallest cache and the smallest log.
pub(crate) fn tiny() -> Options {
    fixture::tiny().log_limit(0)
}

pub(crate) fn open(sim: &SimDisk, options: &Options) -> Result<Db> {
    open_on(sim.attach(Access::ReadWrite).unwrap(), options)
}

pub(crate) fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}
