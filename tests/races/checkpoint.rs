//! Checkpoints against the work that waits for them.

use std::pin::pin;

use futures_util::future::join;
use rightlink_aio::sim::Hold;
use rightlink_wal::CONTROL_FILE;

use crate::rig::{BUDGET, key, new_disk, open, tiny};

/// Freeing pages takes room in the log, and only a checkpoint can make that room.
#[test]
fn a_checkpoint_that_is_asked_for_ends_though_the_log_is_full_and_pages_await_freeing() {
    let sim = new_disk(1);
    let db = open(&sim, &tiny()).unwrap();
    let table = db.table("t").unwrap();
    // The log grows to its limit, and the data file has room to spare.
    table.put("long", vec![1; 400_000]).unwrap();
    table.delete("long").unwrap();
    db.checkpoint().unwrap();
    while db.stats().log_to_replay > 0 {
        db.checkpoint().unwrap();
    }

    // The first begins with the log empty, and so makes no room. The second waits its turn.
    sim.hold(Hold::BeforeEffect, |io| &*io.file == CONTROL_FILE);
    let mut checkpoints = Box::pin(join(db.checkpoint_async(), db.checkpoint_async()));
    assert!(sim.run(500, &mut checkpoints).is_err());
    {
        let mut abandoned = pin!(table.put_async("long", vec![2; 300_000]));
        assert!(sim.run(5000, &mut abandoned).is_err());
        let fits = |number| sim.run(100, table.put_async(key(number), "")).is_ok();
        assert!(!(0..1000).all(fits), "the log is full");
    }
    let mut third = Box::pin(db.checkpoint_async());
    assert!(sim.run(500, &mut third).is_err());
    sim.release_all();

    let Ok(((first, second), third)) = sim.run(BUDGET, join(checkpoints, third)) else {
        // Closing would hang too.
        std::mem::forget((db, table));
        panic!("the checkpoints never ended");
    };
    first.and(second).and(third).unwrap();
    assert_eq!(table.get("long").unwrap(), None);
}
