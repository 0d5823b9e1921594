//! Using a database that may be damaged in any way.

use rightlink::{Db, Error, Result, Table};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;

use super::specimen::{KEYS, key, open};

/// More entries than a specimen has room for: a scan that gets this far is going in circles.
const ENDLESS: usize = 10_000;

/// How far an input got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The database did not open.
    Refused,
    /// It opened, and its check found damage.
    Damaged,
    /// It passed its check, and so everything had to work.
    Sound,
}

pub(super) fn exercise(sim: &SimDisk) -> Verdict {
    let Ok(db) = open(sim, Access::ReadOnly) else { return Verdict::Refused };
    let sound = db.check().expect("a check lists damage, and does not fail").is_ok();
    let tolerate = |outcome: Result<()>| match outcome {
        Err(error) if sound || !matches!(error, Error::Corrupt(_)) => panic!("{error}"),
        _ => {}
    };
    for table in tables(&db, sound) {
        read(&table, sound, tolerate);
    }
    drop(db);

    match open(sim, Access::ReadWrite) {
        Err(error) => tolerate(Err(error)),
        Ok(db) => {
            for table in tables(&db, sound) {
                write(&table, tolerate);
            }
            tolerate(db.table("new").and_then(|_| db.drop_table("small")).map(drop));
            tolerate(db.checkpoint());
            let damage = db.check().expect("a check lists damage, and does not fail").damage;
            assert!(!sound || damage.is_empty(), "a sound database became {damage:?}");
            tolerate(db.close());
        }
    }
    if sound { Verdict::Sound } else { Verdict::Damaged }
}

fn tables(db: &Db, sound: bool) -> Vec<Table> {
    let names = db.tables().expect("names are in memory");
    let open = |name: &String| match db.open_table(name) {
        // An edit may have given it a key order.
        Err(error) if sound && !matches!(error, Error::WrongKind { .. }) => panic!("{error}"),
        opened => opened.ok()?,
    };
    names.iter().filter_map(open).collect()
}

fn read(table: &Table, sound: bool, tolerate: impl Fn(Result<()>)) {
    (0..KEYS).step_by(3).for_each(|n| tolerate(table.get(key(n)).map(drop)));
    let forward: Result<Vec<_>> = table.range(..).take(ENDLESS).collect();
    let backward: Result<Vec<_>> = table.range(..).rev().take(ENDLESS).collect();
    if let (true, Ok(forward), Ok(backward)) = (sound, &forward, &backward) {
        assert!(forward.is_sorted_by(|a, b| a.0 < b.0) && forward.iter().eq(backward.iter().rev()));
        for (key, value) in forward {
            assert!(table.get(key).is_ok_and(|found| found.as_ref() == Some(value)));
        }
    }
    for scan in [forward, backward] {
        tolerate(scan.map(|entries| assert!(entries.len() < ENDLESS)));
    }
}

fn write(table: &Table, tolerate: impl Fn(Result<()>)) {
    for n in (0..KEYS).filter(|n| table.name() == "t" || *n < 4) {
        tolerate(match n % 3 {
            0 => table.delete(key(n)).map(drop),
            1 => table.put(key(n), [n; 1400]),
            _ => table.put([key(n), vec![0]].concat(), [n; 1400]),
        });
    }
}
