//! Reading from a database whose writes have stopped.

use rightlink::{Db, Table};
use rightlink_aio::sim::{Fault, SimDisk};

use crate::requests::is_data_write;
use crate::rig::{BUDGET, key, new_disk, open, tiny};

/// Two to a leaf, so several times what the cache holds.
const KEYS: u32 = 200;
const VALUE: [u8; 1500] = [1; 1500];

fn filled(sim: &SimDisk) -> (Db, [Table; 2]) {
    let db = open(sim, &tiny().log_limit(8 << 20)).unwrap();
    let tables = ["a", "b"].map(|name| db.table(name).unwrap());
    for table in &tables {
        (0..KEYS).for_each(|number| table.put(key(number), VALUE).unwrap());
    }
    db.checkpoint().unwrap();
    (db, tables)
}

#[test]
fn refused_writes_leave_the_cache_to_readers() {
    let sim = new_disk(1);
    let (db, [refusing, other]) = filled(&sim);
    sim.set_faults(|io| io.is_write().then_some(Fault::Eio));
    refusing.put(key(0), "lost").unwrap();
    db.flush().unwrap_err();
    for number in 0..KEYS {
        refusing.put(key(number), "refused").unwrap_err();
    }
    for number in 0..KEYS {
        assert_eq!(other.get(key(number)).unwrap().unwrap(), VALUE);
    }
}

/// The last clean frames may be ones that the reader has pinned itself.
#[test]
fn a_read_ends_however_few_frames_a_failure_leaves_clean() {
    let (mut answered, mut refused) = (0, 0);
    for dirty in (12..=28).step_by(2) {
        let sim = new_disk(dirty.into());
        let (db, [written, read]) = filled(&sim);
        read.put("long", vec![2; 100_000]).unwrap();
        db.checkpoint().unwrap();
        let keys = || (0..dirty).map(|leaf| key(leaf * 4));
        keys().cycle().take(500).for_each(|key| drop(written.get(key).unwrap()));
        sim.set_faults(|io| is_data_write(io).then_some(Fault::Eio));
        keys().for_each(|key| drop(written.put(key, "changed")));
        db.checkpoint().unwrap_err();
        match sim.run(BUDGET, read.get_async("long")).unwrap() {
            Ok(value) => answered += u32::from(value.unwrap() == [2; 100_000]),
            Err(_) => refused += 1,
        }
    }
    assert!(answered > 0 && answered + refused == 9, "{answered} answered, {refused} refused");
}
