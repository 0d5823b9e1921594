//! What reopening costs, and crashes in the middle of it.

use rightlink_aio::Access;
use rightlink_aio::sim::{Crash, Io, Observer, View};
use rightlink_bufmgr::DATA_FILE;
use rightlink_bufmgr::points::{REDO_BEGUN, REDO_ENDED};
use rightlink_nbtree::points::LEAF_SPLIT;
use rightlink_wal::{BLOCK_SIZE, BlockHeader, CONTROL_FILE, Control};

use crate::fixture::{noise, tiny};
use crate::ledger::{Ledger, key};
use crate::requests::{is_data_sync, is_log_write};
use crate::rig::Rig;

/// A killed database with `old` writes before its checkpoint, and `recent` ones after.
fn killed(old: usize, recent: usize) -> (Rig, Ledger) {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    let options = tiny().cache_size(64 << 20).log_limit(16 << 20);
    ledger.extend(&rig.open(&options).table(), old).unwrap();
    let open = rig.open(&options);
    ledger.extend(&open.table(), recent).unwrap();
    ledger.flush(&open.db).unwrap();
    rig.sim.kill();
    drop(open);
    (rig.fork(), ledger)
}

fn bytes_read(rig: &Rig) -> u64 {
    rig.traffic.lock().submitted.iter().filter(|io| io.is_read()).map(|io| io.len).sum()
}

#[test]
fn reopening_reads_in_proportion_to_the_log_and_not_to_the_data() {
    let [small, large] = [2000, 40_000].map(|old| {
        let (rig, ledger) = killed(old, 100);
        let open = rig.open(&tiny().cache_size(64 << 20));
        let cost = (bytes_read(&rig), open.db.stats().page_reads);
        assert_eq!(rig.visits.count(REDO_ENDED), 1);
        ledger.assert_recovered(&open.db);
        cost
    });
    // A write changes a leaf, and now and then a sibling and a parent.
    assert!(small.1 <= 200 && large.1 <= 200, "{small:?} {large:?}");
    assert!(large.0 < 2 * small.0, "{small:?} {large:?}");
}

#[test]
fn a_clean_close_leaves_nothing_to_replay() {
    let (rig, ledger) = killed(100, 2000);
    rig.open(&tiny()).db.clone().close().unwrap();
    for rig in rig.after_power_cuts() {
        let open = rig.open(&tiny());
        assert_eq!((rig.visits.count(REDO_BEGUN), open.db.stats().log_to_replay), (0, 0));
        let is_log = |io: &Io| ![DATA_FILE, CONTROL_FILE].contains(&&*io.file);
        assert_eq!(rig.count(|io| io.is_read() && is_log(io)), 0);
        ledger.assert_recovered(&open.db);
    }
}

#[test]
fn a_database_that_has_never_held_anything_can_be_checkpointed_and_checked() {
    let rig = Rig::new(1);
    for _ in 0..2 {
        let open = rig.open(&tiny());
        open.db.checkpoint().unwrap();
        Ledger::default().assert_recovered(&open.db);
    }
}

#[test]
fn a_crash_at_any_point_of_recovery_is_recovered_from() {
    let (killed, ledger) = killed(100, 150);
    let mut in_redo = 0;
    for nth in 1.. {
        let rig = killed.fork();
        rig.sim.crash_at(nth, [Crash::Kill, Crash::PowerCut][nth as usize % 2]);
        let opened = rig.try_open(&tiny(), Access::ReadWrite);
        if !rig.sim.has_struck() {
            break;
        }
        drop(opened);
        in_redo += rig.visits.count(REDO_BEGUN) - rig.visits.count(REDO_ENDED);
        ledger.assert_recovered(&rig.open(&tiny()).db);
    }
    assert!(in_redo > 20, "{in_redo}");
}

#[test]
fn recovery_that_is_cut_short_again_and_again_still_gets_to_the_end() {
    let (rig, ledger) = killed(100, 3000);
    let whole = rig.fork();
    let _open = whole.open(&tiny());
    let allowance = whole.count(|_| true) as u64 / 4;
    let attempt = |_: &u32| {
        rig.sim.crash_at(allowance, Crash::PowerCut);
        let opened = rig.try_open(&tiny(), Access::ReadWrite);
        rig.sim.disarm();
        opened.is_ok()
    };
    assert!((0..20).find(attempt).is_some_and(|failures| failures >= 2));
    ledger.assert_recovered(&rig.open(&tiny()).db);
}

#[test]
fn either_half_of_a_split_is_redone_when_only_the_other_was_written() {
    let keys = [b"the first key of all", b"the last key of them"];
    for (hot, cold) in [(keys[0], keys[1]), (keys[1], keys[0])] {
        let (rig, mut ledger) = (Rig::new(1), Ledger::default());
        let open = rig.open(&tiny().log_limit(64 << 20));
        let (table, filler) = (open.table(), open.db.table("filler").unwrap());
        // The marks are in the values, which no separator copies.
        let mark = |key: &[u8]| key.to_ascii_uppercase();
        keys.iter().for_each(|key| ledger.write(&table, (key.to_vec(), Some(mark(*key)))).unwrap());
        open.db.checkpoint().unwrap();
        while rig.visits.count(LEAF_SPLIT) == 0 {
            let key = format!("the inner key {}", ledger.len() * 7 % 10).into_bytes();
            ledger.write(&table, (key, Some(vec![0; 600]))).unwrap();
        }

        rig.traffic.lock().images = Some(Vec::new());
        let was_written = |key: &[u8]| {
            let (traffic, mark) = (rig.traffic.lock(), mark(key));
            traffic.images.iter().flatten().any(|page| page.windows(20).any(|bytes| bytes == mark))
        };
        let mut n = 0;
        let mut churn = || {
            n += 1;
            table.get(hot).unwrap();
            filler.put(key(n % 400 * 2), noise(n, 900)).unwrap();
        };
        while !was_written(cold) {
            churn();
        }
        let syncs = rig.count(is_data_sync);
        while rig.count(is_data_sync) < syncs + 10 {
            churn();
        }
        assert!(!was_written(hot) && open.db.stats().checkpoints == 1);
        ledger.flush(&open.db).unwrap();
        for crashed in rig.after_power_cuts() {
            ledger.assert_recovered(&crashed.open(&tiny()).db);
        }
    }
}

/// Fails if a log block goes out under an incarnation that a crash could make someone choose again.
struct IncarnationWatch;

impl Observer for IncarnationWatch {
    fn submitted(&mut self, io: &Io, bytes: &[u8], view: View<'_>) {
        if is_log_write(io) {
            let (header, _) = BlockHeader::parse(&bytes[..BLOCK_SIZE]).unwrap();
            for copy in view.read_durable(CONTROL_FILE).unwrap().chunks(BLOCK_SIZE) {
                assert_eq!(Control::decode(copy).unwrap().incarnation, header.incarnation.get());
            }
        }
    }
}

#[test]
fn an_incarnation_is_durable_before_any_log_block_carries_it() {
    let (rig, mut ledger) = killed(10, 10);
    rig.sim.set_observer(IncarnationWatch);
    for nth in 1..80 {
        rig.sim.crash_at(nth, Crash::PowerCut);
        if let Ok(open) = rig.try_open(&tiny(), Access::ReadWrite) {
            let table = open.table();
            while ledger.extend(&table, 1).and_then(|()| ledger.flush(&open.db)).is_ok() {}
        }
        ledger = ledger.assert_recovered(&rig.try_open(&tiny(), Access::ReadOnly).unwrap().db);
    }
    assert!(ledger.len() > 100);
}
