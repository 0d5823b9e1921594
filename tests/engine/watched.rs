//! A database with room to spare, whose points a test can count and hook.

use rightlink::{Db, Options};
use rightlink_aio::sim::SimDisk;
use rightlink_aio::{Access, Disk};

use crate::fixture::{Visits, open_on, simulated, tiny};

/// Nothing is evicted, and checkpoints are rare.
pub(crate) fn roomy() -> Options {
    tiny().cache_size(256 << 20).log_limit(32 << 20)
}

/// A watched database on a simulated disk, whose clock makes waits free.
pub(crate) struct Watched {
    pub(crate) visits: Visits,
    pub(crate) db: Db,
    pub(crate) disk: Disk,
    pub(crate) sim: SimDisk,
}

impl Watched {
    pub(crate) fn new() -> Self {
        Self::on(simulated(1))
    }

    pub(crate) fn on(sim: SimDisk) -> Self {
        let visits = Visits::default();
        let disk = visits.watch(sim.attach(Access::ReadWrite).unwrap());
        Self { db: open_on(disk.clone(), &roomy()).unwrap(), visits, disk, sim }
    }
}
