//! Failing every I/O of one fixed workload in turn.

use fastrand::Rng;
use rightlink_aio::sim::{Crash, Fault};

use super::World;
use super::plan::{Persistence, Plan};
use crate::torture::report::Tally;
use crate::torture::workload::{Settings, Workload};

/// Enough to outgrow the smallest cache.
const PAGES: usize = 80;

const FAULTS: [(Fault, Persistence); 5] = [
    (Fault::Eio, Persistence::Once),
    (Fault::FailedSync, Persistence::Once),
    (Fault::NoSpace, Persistence::Once),
    (Fault::Eio, Persistence::ForGood),
    (Fault::NoSpace, Persistence::ForGood),
];

/// Runs the workload of `seed` once for each of its I/Os and each way of failing it. `alive` is
/// called after each.
pub(in crate::torture) fn sweep(seed: u64, alive: impl Fn()) -> Result<Tally, String> {
    let new_world = || World::new(seed, Workload::thorough(&mut Rng::with_seed(!seed), PAGES));
    let ios = play(&mut new_world(), seed)?;
    let mut tally = Tally::default();
    for (index, (fault, persistence)) in (1..=ios).flat_map(|io| FAULTS.map(|fault| (io, fault))) {
        let mut world = new_world();
        match persistence {
            Persistence::Once => world.sim.fail_once(index, fault),
            _ => world.sim.fail_from(index, fault),
        }
        let context =
            |problem| format!("{problem}\n  with {fault:?} {persistence:?} at I/O {index}");
        play(&mut world, seed).map_err(context)?;
        // Only a lack of space cannot befall every I/O.
        assert!(world.sim.faults_injected() > 0 || fault == Fault::NoSpace, "the workload changed");
        world.sim.clear_faults();
        world.sim.power_cut();
        world.tally.crashes += 1;
        world.live(Plan::calm(&mut Rng::with_seed(index), 8)).map_err(context)?;
        tally.add(world.finish());
        alive();
    }
    tally.events.insert("I/Os of the workload, each failed in five ways", ios);
    Ok(tally)
}

/// Creation, work, a kill, recovery, more work and closing. Returns the count of I/Os.
fn play(world: &mut World, seed: u64) -> Result<u64, String> {
    let calm = Plan::calm(&mut Rng::with_seed(seed), 40);
    let settings = Settings { cache_pages: 32, log_limit: 256 << 10, ..calm.settings };
    world.live(Plan { settings, operations: 140, ..calm }.crashing_at_its_end(Crash::Kill))?;
    world.live(Plan { settings, client_seed: seed, ..calm })?;
    Ok(world.sim.io_count())
}
