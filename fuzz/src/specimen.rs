//! The sound databases that inputs are edits of: small, with tables but no index or GiST.

use std::sync::LazyLock;

use rightlink::{Db, Durability, Options, Result};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use rightlink_bufmgr::record::{ACTION, Part};
use rightlink_wal::Stored;

pub(super) const LOG_LIMIT: u64 = 768 << 10;

pub(super) const KEYS: u8 = 48;

/// A few are short, and the rest are wide enough to make three levels. Some of those are long.
pub(super) fn key(n: u8) -> Vec<u8> {
    let padding = [0, 480, 480, 480, 480, 600][usize::from(n / 8 % 6)];
    [vec![n / 4], vec![7; padding], vec![n]].concat()
}

pub(super) fn open(sim: &SimDisk, access: Access) -> Result<Db> {
    let options =
        Options::new().cache_size(0).log_limit(LOG_LIMIT).durability(Durability::Deferred);
    let disk = sim.attach(access).expect("nobody else has the copy");
    disk.block_on(options.open_on(disk.clone()))
}

struct Specimens {
    closed: SimDisk,
    crashed: SimDisk,
    changes: Vec<Vec<u8>>,
}

static SPECIMENS: LazyLock<Specimens> = LazyLock::new(|| build().expect("building meets no fault"));

pub(super) fn closed() -> SimDisk {
    copy(&SPECIMENS.closed)
}

pub(super) fn crashed() -> SimDisk {
    copy(&SPECIMENS.crashed)
}

/// The changes to pages that are in the crashed one's log.
pub(super) fn changes() -> &'static [Vec<u8>] {
    &SPECIMENS.changes
}

/// Not a fork, whose seed would depend on how many came before: an input must replay exactly.
fn copy(original: &SimDisk) -> SimDisk {
    let sim = SimDisk::new(0);
    for name in original.list() {
        sim.create(&name, &original.read(&name).expect("it is listed"));
    }
    sim.panic_on_stall(500_000);
    sim
}

fn build() -> Result<Specimens> {
    let sim = SimDisk::new(0);
    let db = open(&sim, Access::ReadWrite)?;
    let table = db.table("t")?;
    let value = |n: u8| vec![n; if n.is_multiple_of(11) { 5000 } else { 1100 }];
    (0..KEYS).step_by(2).try_for_each(|n| table.put(key(n), value(n)))?;
    db.checkpoint()?;
    db.table("dropped")?.put("a", "b")?;
    for n in (1..KEYS).step_by(2) {
        table.put(key(n), value(n))?;
        match n % 12 {
            1 => _ = table.delete(key(n - 1))?,
            3 => table.put(key(n), "shorter")?,
            5 => table.put(key(n), [&value(n)[1..], &[0]].concat())?,
            _ => {}
        }
        db.flush()?;
    }
    db.drop_table("dropped")?;
    db.table("small")?.put("a", "b")?;
    db.flush()?;
    let crashed = copy(&sim);
    db.close()?;

    let (disk, mut changes) = (crashed.attach(Access::ReadOnly)?, Vec::new());
    let mut reader = disk.block_on(Stored::open(&disk))?.reader();
    while let Some(batch) = disk.block_on(reader.next())? {
        let actions = batch.records().flatten().filter(|record| record.kind == ACTION);
        for part in actions.flat_map(|record| Part::all_in(record.body).flatten()) {
            if let Part::Change(_, change) | Part::Create(.., change) = part {
                changes.push(change.to_vec());
            }
        }
    }
    disk.shut_down();
    Ok(Specimens { closed: sim, crashed, changes })
}
