//! Making the fixtures. That is done once for a format, by the build that introduces it.

use std::ops::Range;
use std::sync::mpsc;

use rightlink::gist::{Interval, IntervalQuery};
use rightlink::{Durability, IndexOptions, Options, PageSize};
use rightlink_aio::sim::Loss;
use rightlink_aio::{Access, Point};

use crate::contents::{NUMBERS, record};
use crate::files::{CLOSED, CLOSED_LARGE_PAGES, CRASHED, Files, place_of};
use crate::fixture::{Visits, open_on, open_simulated, scratch, simulated};
use crate::trees::Trees;
use crate::trees::Write::{Add, Remove};

/// Entries that are added only to be removed again.
const SCAFFOLD: Range<u64> = 1000..1800;

/// With room for everything, so that no page is written and no checkpoint starts by itself.
fn options() -> Options {
    Options::new().cache_size(64 << 20).durability(Durability::Deferred).snapshot_memory(0)
}

#[test]
#[ignore = "it writes to the source tree"]
fn write_the_fixtures() {
    for fixture in [CLOSED, CLOSED_LARGE_PAGES, CRASHED] {
        assert!(!place_of(fixture).exists(), "{fixture} exists, and a fixture is never replaced");
    }
    let made = [
        (CLOSED, closed(PageSize::KiB4)),
        (CLOSED_LARGE_PAGES, closed(PageSize::KiB32)),
        (CRASHED, crashed()),
    ];
    made.iter().for_each(|(fixture, files)| files.pack(fixture));
}

fn closed(page_size: PageSize) -> Files {
    let sim = simulated(1);
    // A small log, since what is left in it is dead weight.
    let trees = Trees::of(open_simulated(&sim, &options().page_size(page_size).log_limit(0)));
    let scaffold = SCAFFOLD.start..SCAFFOLD.start + 50;
    trees.commit(&[(Add, NUMBERS), (Add, scaffold.clone())]);
    trees.commit(&[(Remove, scaffold)]);
    leave_dead_hints(&trees);
    trees.db.close().unwrap();
    Files::on_disk(&sim)
}

/// Only the first checkpoint is completed, so what each crash interrupts is still there at the last.
fn crashed() -> Files {
    use {rightlink::points as commit, rightlink_nbtree::points as btree};
    use {rightlink_bufmgr::points as pool, rightlink_gist::points as gist};
    let [first_part, second_part, third_part] =
        [SCAFFOLD.start..1200, 1200..1400, 1400..SCAFFOLD.end];
    let files = crash(Files::on_disk(&simulated(1)), pool::CHECKPOINT_WROTE_MAP, |trees, arm| {
        trees.commit(&[(Add, 0..100)]);
        trees.db.checkpoint().unwrap();
        trees.commit(&[(Add, 100..110)]);
        arm();
        trees.db.checkpoint().unwrap();
    });
    // The moves of that checkpoint are struck out in the copy, and those of the next are not.
    let files = crash(back_up(&files), pool::CHECKPOINT_WROTE_MAP, |trees, arm| {
        trees.commit(&[(Add, 110..120)]);
        arm();
        trees.db.checkpoint().unwrap();
    });
    let files = crash(files, btree::SHIFTED, |trees, arm| {
        trees.commit(&[(Add, 120..490)]);
        trees.commit(&[(Add, first_part.start..second_part.end)]);
        trees.commit(&[(Remove, first_part)]);
        overwrite_and_restore(trees, 20..24);
        trees.db.vacuum().unwrap();
        arm();
        trees.db.compact().unwrap();
    });
    let files = crash(files, btree::HALF_DEAD, |trees, arm| {
        arm();
        trees.write_singly("table", Remove, second_part);
        trees.db.vacuum().unwrap();
    });
    let files = crash(files, btree::LEAF_SPLIT, |trees, arm| {
        arm();
        trees.write_singly("typed", Add, third_part.clone());
    });
    let files = crash(files, gist::LEAF_SPLIT, |trees, arm| {
        arm();
        trees.write_singly("sets", Add, third_part);
    });
    crash(files, commit::CHANGE_APPLIED, |trees, arm| {
        leave_dead_hints(trees);
        // An open search keeps the deleted leaves from being freed.
        let intervals = trees.db.gist::<Interval>("intervals").unwrap();
        let mut search = intervals.search(IntervalQuery::After(Interval::new(0, 0)));
        search.next().unwrap().unwrap();
        trees.write_singly("intervals", Remove, SCAFFOLD);
        intervals.vacuum().unwrap();
        // What the snapshot needs is spilled to a tree that the catalog does not list.
        let _snapshot = trees.db.snapshot();
        overwrite_and_restore(trees, 24..26);
        arm();
        trees.commit(&[(Add, 490..NUMBERS.end), (Remove, SCAFFOLD)]);
    })
}

/// What a power cut leaves, the first time that `work` reaches `point` after it has armed the cut.
fn crash(files: Files, point: Point, work: impl FnOnce(&Trees, &dyn Fn())) -> Files {
    let (sim, visits, (sender, receiver)) = (files.to_disk(), Visits::default(), mpsc::channel());
    let disk = visits.watch(sim.attach(Access::ReadWrite).unwrap());
    let trees = Trees::of(open_on(disk, &options()).unwrap());
    work(&trees, &|| {
        let (db, sim, sender) = (trees.db.clone(), sim.clone(), sender.clone());
        visits.once(point, move || {
            db.flush().unwrap();
            sender.send(sim.fork()).unwrap();
        });
    });
    let cut = receiver.try_recv().unwrap_or_else(|_| panic!("{point:?} was never reached"));
    cut.power_cut_with(Loss::Everything);
    Files::on_disk(&cut)
}

/// A reader cannot make a checkpoint, so its backup has the whole log.
fn back_up(files: &Files) -> Files {
    let (original, copy) = (files.to_directory(), scratch());
    options().read_only(true).open(original.path()).unwrap().backup(copy.path()).unwrap();
    Files::in_directory(copy.path())
}

/// Replaces each value, and then patches it back to what it was.
fn overwrite_and_restore(trees: &Trees, numbers: Range<u64>) {
    let table = trees.db.table("table").unwrap();
    for (key, value) in numbers.map(record) {
        let mut spoilt = value.clone();
        spoilt.iter_mut().step_by(100).for_each(|byte| *byte ^= 1);
        [&b"shorter"[..], &spoilt, &value].iter().for_each(|it| table.put(&key, it).unwrap());
    }
}

/// Entries that stay in the index, and that no reader may be shown.
fn leave_dead_hints(trees: &Trees) {
    let options = IndexOptions::new().liveness(|key, _| key != b"dead");
    let index = trees.db.index_with("index", &options).unwrap();
    (0..3).for_each(|row| assert!(index.insert("dead", row).unwrap()));
    assert_eq!(index.rows("dead").count(), 0);
}
