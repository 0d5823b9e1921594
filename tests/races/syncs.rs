//! What must be synced before it is relied on, and which syncs must not overlap.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem};

use rightlink::{Durability, Error, Options};
use rightlink_aio::sim::{Call, Crash, Fault, Hold, Io, Loss, Observer, View};
use rightlink_aio::{Access, Op};
use rightlink_bufmgr::DATA_FILE;
use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE};

use crate::fixture::open_on;
use crate::requests::is_data_sync;
use crate::rig::{key, new_disk, open, tiny};

#[test]
fn pages_allocated_in_room_that_a_killed_process_added_survive_a_power_cut() {
    let (sim, options) = (new_disk(1), Options::new().cache_size(0).durability(Durability::Sync));
    let mut grown = false;
    sim.hold(Hold::BeforeEffect, move |io| {
        grown |= &*io.file == DATA_FILE && matches!(io.call, Call::Submit(Op::Allocate { .. }));
        grown && is_data_sync(io)
    });
    let mut opening = Box::pin(options.open_on(sim.attach(Access::ReadWrite).unwrap()));
    assert!(sim.run(1000, &mut opening).is_err());
    assert_eq!(sim.held().len(), 1, "the file has grown, and its new length is not durable");
    sim.kill();
    sim.release_all();
    drop(opening);

    let db = open(&sim, &options).unwrap();
    let cut = sim.fork();
    cut.power_cut_with(Loss::Everything);
    let disk = cut.attach(Access::ReadOnly).unwrap();
    let durable_len = disk.len(&disk.open_required(DATA_FILE).unwrap()).unwrap();
    assert_eq!(durable_len, db.stats().data_file_size);
    db.table("t").unwrap().put("key", "value").unwrap();
    sim.power_cut_with(Loss::Everything);
    drop(db);

    let db = open(&sim, &options).unwrap();
    assert_eq!(db.table("t").unwrap().get("key").unwrap().unwrap(), b"value");
}

/// Counts the writes to one copy of the control block while the other could still be torn.
struct BothCopiesAtRisk(Arc<AtomicU32>);

impl Observer for BothCopiesAtRisk {
    fn submitted(&mut self, io: &Io, _: &[u8], view: View<'_>) {
        if io.is_write() && &*io.file == CONTROL_FILE {
            let other = BLOCK_SIZE as u64 - io.range().unwrap().start;
            let safe = view.is_durable(CONTROL_FILE, other..other + BLOCK_SIZE as u64);
            self.0.fetch_add(u32::from(!safe), Relaxed);
        }
    }
}

#[test]
fn a_control_copy_left_by_a_killed_process_is_synced_before_the_other_is_overwritten() {
    let at_risk = Arc::new(AtomicU32::new(0));
    for seed in 0..4 {
        let created = new_disk(seed);
        open(&created, &tiny()).unwrap().close().unwrap();
        for nth in 1.. {
            let sim = created.fork();
            sim.set_observer(BothCopiesAtRisk(Arc::clone(&at_risk)));
            sim.crash_at(nth, Crash::Kill);
            drop(open(&sim, &tiny()));
            if !sim.has_struck() {
                break;
            }
            open(&sim, &tiny()).unwrap();
        }
    }
    assert_eq!(at_risk.load(Relaxed), 0);
}

/// Counts the syncs of the data file that begin while another is in flight.
struct OverlappingSyncs {
    in_flight: bool,
    overlaps: Arc<AtomicU32>,
}

impl Observer for OverlappingSyncs {
    fn submitted(&mut self, io: &Io, _: &[u8], _: View<'_>) {
        if is_data_sync(io) && mem::replace(&mut self.in_flight, true) {
            self.overlaps.fetch_add(1, Relaxed);
        }
    }

    fn completed(&mut self, io: &Io, _: Result<(), &io::Error>, _: View<'_>) {
        self.in_flight &= !is_data_sync(io);
    }
}

/// The kernel reports a lost write to one sync only, and the other would vouch for it.
#[test]
fn growing_the_data_file_and_logging_moves_never_sync_it_at_once() {
    let overlaps = Arc::new(AtomicU32::new(0));
    for seed in 0..4 {
        let sim = new_disk(seed);
        sim.set_observer(OverlappingSyncs { in_flight: false, overlaps: Arc::clone(&overlaps) });
        let table = open(&sim, &tiny()).unwrap().table("t").unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        (0..1500).for_each(|_| table.put(key(rng.u32(..)), [7; 1000]).unwrap());
    }
    assert_eq!(overlaps.load(Relaxed), 0);
}

#[test]
fn a_reader_whose_sync_fails_is_not_shown_what_a_killed_process_left_unsynced() {
    let sim = new_disk(1);
    let db = open(&sim, &Options::new().cache_size(0)).unwrap();
    db.table("t").unwrap();
    sim.kill();
    drop(db);

    sim.set_faults(|io| io.is_sync().then_some(Fault::Eio));
    let opened = open_on(sim.attach(Access::ReadOnly).unwrap(), &tiny());
    assert!(matches!(opened, Err(Error::Io { .. })), "{opened:?}");
}
