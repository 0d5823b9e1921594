//! A small database on a simulated disk, where a hang is a panic.

use rightlink::{Db, Durability, Options, Result};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;

/// Far more steps than any one call in these tests needs.
pub(crate) const BUDGET: u64 = 200_000;

pub(crate) fn new_disk(seed: u64) -> SimDisk {
    let sim = SimDisk::new(seed);
    sim.panic_on_stall(BUDGET);
    sim
}

/// The smallest cache and the smallest log.
pub(crate) fn tiny() -> Options {
    Options::new().cache_size(0).log_limit(0).durability(Durability::Deferred)
}

pub(crate) fn open(sim: &SimDisk, options: &Options) -> Result<Db> {
    let disk = sim.attach(Access::ReadWrite).unwrap();
    disk.block_on(options.open_on(disk.clone()))
}

pub(crate) fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}
