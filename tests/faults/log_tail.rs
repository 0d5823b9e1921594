//! Damage at the end of the log, which a crash explains, and before it, which none does.

use std::fs;
use std::ops::Range;

use rightlink::{Error, Place};
use rightlink_aio::Access;
use rightlink_aio::sim::{Crash, Fault, Hold};
use rightlink_bufmgr::{Config, PageSize, Pool};
use rightlink_wal::{BLOCK_SIZE, SEGMENT_PREFIX};

use crate::fixture::{fill, noise, scratch, tiny};
use crate::ledger::Ledger;
use crate::requests::is_log_write;
use crate::rig::Rig;

struct Crashed {
    rig: Rig,
    ledger: Ledger,
    segment: String,
    /// The acknowledged flushes lie before this, and the one that never was lies in it.
    tail: Range<usize>,
}

impl Crashed {
    fn new() -> Self {
        let (rig, mut ledger) = (Rig::new(1), Ledger::default());
        let open = rig.open(&tiny().cache_size(4 << 20).log_limit(8 << 20));
        let table = open.table();
        for _ in 0..6 {
            ledger.extend(&table, 5).unwrap();
            ledger.flush(&open.db).unwrap();
        }
        rig.sim.hold(Hold::BeforeCompletion, is_log_write);
        ledger.write(&table, (b"long".to_vec(), Some(noise(1, 10_000)))).unwrap();
        ledger.extend(&table, 5).unwrap();
        rig.idle();
        let held = rig.sim.held();
        let ends = [&held[0], &held[held.len() - 1]].map(|io| io.range().unwrap());
        rig.sim.kill();
        drop((table, open));
        let tail = ends[0].start as usize..ends[1].end as usize;
        Self { rig: rig.fork(), ledger, segment: held[0].file.to_string(), tail }
    }

    /// Copies with the write ending at `offset`, with a sector there zeroed, and with a bit flipped.
    fn spoilt_at(&self, offset: usize, end: usize) -> [Rig; 3] {
        let copies = [(); 3].map(|()| self.rig.fork());
        for (rig, len) in copies.iter().zip([end - offset, (end - offset).min(512)]) {
            rig.sim.overwrite(&self.segment, offset as u64, &vec![0; len]).unwrap();
        }
        copies[2].flip(&self.segment, offset);
        copies
    }
}

#[test]
fn any_damage_to_the_unacknowledged_tail_is_survived() {
    let crashed = Crashed::new();
    assert!(crashed.tail.len() > 2 * BLOCK_SIZE);
    for offset in crashed.tail.clone().step_by(331) {
        for rig in crashed.spoilt_at(offset, crashed.tail.end) {
            let open = rig.open(&tiny());
            // What is left of the tail must not come back after another crash.
            let mut ledger = crashed.ledger.assert_recovered(&open.db);
            ledger.extend(&open.table(), 1).unwrap();
            ledger.flush(&open.db).unwrap();
            rig.sim.power_cut();
            drop(open);
            ledger.assert_recovered(&rig.open(&tiny()).db);
        }
    }
}

#[test]
fn damage_before_the_last_flush_is_reported_and_nothing_is_cut_off() {
    let crashed = Crashed::new();
    let intact = crashed.rig.sim.read(&crashed.segment).unwrap();
    for offset in (0..crashed.tail.start).step_by(997) {
        for rig in crashed.spoilt_at(offset, crashed.tail.start) {
            if rig.sim.read(&crashed.segment).unwrap() == intact {
                continue;
            }
            let Err(Error::Corrupt(damage)) = rig.try_open(&tiny(), Access::ReadWrite) else {
                panic!("damage at {offset} went unnoticed");
            };
            assert!(damage.file == crashed.segment && matches!(damage.place, Place::Lsn(_)));
            assert_eq!(rig.count(|io| io.is_write()), 0);
        }
    }
}

/// Its length was synced before its first use, so no crash can have done it.
#[test]
fn a_log_file_that_is_shortened_or_missing_is_reported() {
    let crashed = Crashed::new();
    for len in [None, Some(0), Some(crashed.tail.start / 2), Some(crashed.tail.start + 100)] {
        let rig = crashed.rig.fork();
        match len {
            Some(len) => rig.sim.truncate(&crashed.segment, len as u64).unwrap(),
            None => rig.sim.remove(&crashed.segment).unwrap(),
        }
        let error = rig.try_open(&tiny(), Access::ReadWrite).err().unwrap();
        assert!(matches!(error, Error::Corrupt(damage) if damage.file == crashed.segment));
    }
}

#[test]
fn real_files_get_the_same_verdicts() {
    let crashed = Crashed::new();
    for offset in [5000, crashed.tail.start - 1, crashed.tail.start, crashed.tail.end - 1] {
        let ([.., rig], directory) = (crashed.spoilt_at(offset, crashed.tail.end), scratch());
        for name in rig.sim.list() {
            fs::write(directory.path().join(&name), rig.sim.read(&name).unwrap()).unwrap();
        }
        match tiny().open(directory.path()) {
            Ok(db) if offset >= crashed.tail.start => drop(crashed.ledger.assert_recovered(&db)),
            Err(Error::Corrupt(_)) if offset < crashed.tail.start => {}
            other => panic!("{offset}: {other:?}"),
        }
    }
}

#[test]
fn losing_unsynced_writes_and_names_while_the_log_grows_loses_no_commit() {
    let mut most_segments = 0;
    for nth in 1..300 {
        let (rig, mut ledger) = (Rig::new(nth), Ledger::default());
        let options = tiny().cache_size(4 << 20).log_limit(256 << 10);
        rig.sim.crash_at(nth, Crash::PowerCut);
        if let Ok(open) = rig.try_open(&options, Access::ReadWrite)
            && let Ok(table) = open.db.table("t")
        {
            while ledger.extend(&table, 3).and_then(|()| ledger.flush(&open.db)).is_ok() {}
        }
        let segments = rig.sim.list().into_iter().filter(|name| name.starts_with(SEGMENT_PREFIX));
        most_segments = most_segments.max(segments.count());
        ledger.assert_recovered(&rig.open(&options).db);
    }
    assert!(most_segments >= 6, "{most_segments}");
}

#[test]
fn opening_a_damaged_database_keeps_what_comes_before_an_unreadable_part_of_the_log() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny().cache_size(32 << 20).log_limit(64 << 20));
    fill(&open.table(), 0..8000, 500);
    open.db.flush().unwrap();
    rig.sim.kill();
    let last_written = rig.traffic.lock().submitted.iter().rfind(|io| is_log_write(io)).cloned();
    let unreadable = last_written.unwrap().file;
    rig.sim.set_faults(move |io| (io.is_read() && io.file == unreadable).then_some(Fault::Eio));
    let (disk, mut damage) = (rig.attach(Access::ReadOnly), Vec::new());
    let config = Config { cache_bytes: 32 << 20, page_size: PageSize::KiB4, log_limit: 64 << 20 };
    let opening = Pool::open_damaged(&disk, &config, rightlink_nbtree::FORMAT, &mut damage);
    let pool = disk.block_on(opening).unwrap();
    let entries: u64 = pool.linked_pages().map(|(page, _)| u64::from(pool.entries_in(page))).sum();
    assert!(!damage.is_empty() && (4000..8000).contains(&entries), "{entries}, {damage:?}");
    disk.shut_down();
}
