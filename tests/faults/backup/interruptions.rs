//! Backups that fail, die or are dropped at every point, and the database beside them.

use rightlink::{Error, Place};
use rightlink_aio::Access;
use rightlink_aio::sim::{Crash, Fault, Hold, Loss};
use rightlink_bufmgr::points::BACKUP_COPIED_LOG;
use rightlink_bufmgr::{DATA_FILE, PageHeader};
use rightlink_wal::points::SEGMENT_REPLACED;
use rightlink_wal::{BLOCK_SIZE, BlockHeader, CONTROL_FILE, Control, SEGMENT_PREFIX};

use super::{Backup, assert_refused, assert_restores, filled, overwrite};
use crate::fixture::{Model, checked, tiny};
use crate::ledger::Ledger;
use crate::rig::{Open, PAGE, Rig};

/// A read-only handle whose backup has both pages and log to copy.
fn crashed() -> (Rig, Open, Model) {
    let (rig, open, mut model) = filled(1, 400);
    open.db.checkpoint().unwrap();
    model.extend(overwrite(&open, 200..600, 1));
    open.db.flush().unwrap();
    rig.sim.kill();
    drop(open);
    let open = rig.try_open(&tiny(), Access::ReadOnly).unwrap();
    assert!(open.db.stats().log_to_replay > 100_000);
    (rig, open, model)
}

/// Which of the three things that a directory may be after an interruption.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Left {
    Untouched,
    Refused,
    Whole,
}

#[track_caller]
fn judge(copy: &Rig, model: &Model) -> Left {
    let names = copy.sim.list();
    if names.is_empty() {
        Left::Untouched
    } else if names.iter().any(|name| name == CONTROL_FILE) {
        assert_restores(copy, model);
        Left::Whole
    } else {
        assert_refused(copy);
        Left::Refused
    }
}

#[test]
fn a_kill_or_power_cut_at_any_io_leaves_a_copy_that_is_refused_or_whole() {
    let (rig, open, model) = crashed();
    let mut fates = Vec::new();
    for nth in 1.. {
        let copy = Rig::new(nth);
        copy.sim.crash_at(nth, Crash::Kill);
        let (outcome, copy) = Backup::prepare(&rig, &open.db, copy).end();
        if !copy.sim.has_struck() {
            outcome.unwrap();
            break;
        }
        assert!(outcome.is_err());
        let mut left = copy.after_power_cuts().map(|cut| judge(&cut, &model)).to_vec();
        left.push(judge(&copy, &model));
        // Listing, making the mark, and syncing its name.
        assert!(nth <= 3 || !left.contains(&Left::Untouched), "I/O {nth}");
        fates.push(left.into_iter().max().unwrap());
    }
    let count = |fate| fates.iter().filter(|each| **each == fate).count();
    assert!(count(Left::Refused) > 15 && count(Left::Whole) == 1, "{fates:?}");
}

#[test]
fn a_failure_of_any_io_on_the_copy_is_reported_there_and_leaves_it_refused_and_small() {
    let (rig, open, _) = crashed();
    for fault in [Fault::Eio, Fault::NoSpace] {
        // The two before are the look at the directory and the making of the mark.
        for nth in 3.. {
            let copy = Rig::new(nth);
            copy.sim.fail_once(nth, fault);
            let (outcome, copy) = Backup::prepare(&rig, &open.db, copy).end();
            match outcome {
                Ok(()) if copy.sim.faults_injected() == 0 => {
                    assert!(nth > 15);
                    break;
                }
                Err(Error::Io { file, .. }) => assert!(file.starts_with("copy"), "{file:?}"),
                Err(Error::NoSpace) => assert_eq!(fault, Fault::NoSpace),
                other => panic!("I/O {nth}: {other:?}"),
            }
            assert!(copy.sim.list().len() == 1, "{:?}", copy.sim.list());
            assert_refused(&copy);
        }
    }
}

#[test]
fn a_failure_of_any_read_ends_the_backup_and_spares_the_database() {
    let (rig, open, model) = crashed();
    for nth in 1.. {
        let injected = rig.sim.faults_injected();
        rig.sim.fail_once(nth, Fault::Eio);
        let (outcome, copy) = Backup::start(&rig, &open.db).end();
        if rig.sim.faults_injected() == injected {
            assert!(nth > 3);
            assert_restores(&copy, &model);
            break;
        }
        assert!(matches!(&outcome, Err(Error::Io { file, .. }) if !file.starts_with("copy")));
        assert_refused(&copy);
    }
}

#[test]
fn a_backup_dropped_after_any_step_is_refused_or_whole() {
    let (rig, open, model) = filled(2, 300);
    let mut fates = Vec::new();
    while fates.last() != Some(&Left::Whole) {
        let backup = Backup::start(&rig, &open.db);
        (0..fates.len()).for_each(|_| _ = backup.step());
        let copy = backup.copy.clone();
        drop(backup);
        fates.push(judge(&copy, &model));
    }
    assert!(fates.len() > 30 && !fates.contains(&Left::Untouched), "{fates:?}");
    rig.idle();
    overwrite(&open, 0..300, 1);
    open.db.checkpoint().unwrap();
    assert_eq!(open.db.stats().held_for_backups, 0);
}

#[test]
fn closing_the_database_ends_its_backup() {
    let (rig, open, _) = filled(3, 3000);
    let backup = Backup::start(&rig, &open.db);
    backup.run_to(BACKUP_COPIED_LOG);
    open.db.clone().close().unwrap();
    let (outcome, copy) = backup.end();
    assert!(matches!(outcome, Err(Error::Closed)), "{outcome:?}");
    assert_refused(&copy);
}

#[test]
fn a_damaged_page_is_named_and_not_copied_though_the_cache_has_it_whole() {
    let rig = Rig::new(4);
    let open = rig.open(&tiny().cache_size(1 << 20));
    open.table().put("key", "a needle").unwrap();
    open.db.checkpoint().unwrap();
    let file = rig.sim.read(DATA_FILE).unwrap();
    let at = file.windows(8).position(|bytes| bytes == b"a needle").unwrap();
    let page = PageHeader::of(&file[at - at % PAGE..]).page().unwrap();
    rig.flip(DATA_FILE, at);
    let (outcome, copy) = Backup::start(&rig, &open.db).end();
    let Err(Error::Corrupt(damage)) = outcome else { panic!("{outcome:?}") };
    assert_eq!(damage.place, Place::Page(page.get().into()));
    assert_refused(&copy);
}

#[test]
fn damage_to_the_log_is_an_error_in_the_original_and_in_the_copy_even_in_the_last_block() {
    let last_block = |rig: &Rig| {
        let control = Control::decode(&rig.sim.read(CONTROL_FILE).unwrap()[..BLOCK_SIZE]).unwrap();
        let mut blocks = Vec::new();
        for name in control.segments.iter().map(|(id, _)| format!("{SEGMENT_PREFIX}{id}")) {
            for (index, block) in rig.sim.read(&name).unwrap().chunks(BLOCK_SIZE).enumerate() {
                let header = BlockHeader::parse(block).map(|(header, _)| header);
                blocks.extend(header.map(|header| (header.number.get(), name.clone(), index)));
            }
        }
        let (_, name, index) = blocks.into_iter().max().unwrap();
        (name, index * BLOCK_SIZE + 50)
    };
    let (rig, open, _) = crashed();
    let copy = Backup::start(&rig, &open.db).finish();
    let (name, offset) = last_block(&copy);
    copy.flip(&name, offset);
    let opened = copy.try_open(&tiny(), Access::ReadWrite).err();
    assert!(matches!(opened, Some(Error::Corrupt(_))), "{opened:?}");

    let (name, offset) = last_block(&rig);
    rig.flip(&name, offset);
    let (outcome, copy) = Backup::start(&rig, &open.db).end();
    assert!(matches!(outcome, Err(Error::Corrupt(damage)) if damage.file == name));
    assert_refused(&copy);
}

#[test]
fn the_database_survives_a_power_cut_at_any_step_of_a_checkpoint_that_makes_room_for_a_backup() {
    let rig = Rig::new(5);
    let open = rig.open(&tiny().log_limit(0));
    let (table, mut ledger) = (open.table(), Ledger::default());
    ledger.extend(&table, 150).unwrap();
    let backup = Backup::start_around(&rig, &open.db, || ledger.extend(&table, 10).unwrap());
    let at_backup = ledger.model();
    // Up to the checkpoint that passes the claimed segment, and then through it.
    rig.sim.hold(Hold::BeforeEffect, |io| {
        io.file.starts_with(SEGMENT_PREFIX) && !io.is_read() && !io.is_write() && !io.is_sync()
    });
    let mut checkpoint = loop {
        ledger.extend(&table, 3).unwrap();
        ledger.flush(&open.db).unwrap();
        let mut checkpoint = Box::pin(open.db.checkpoint_async());
        if rig.sim.run(20_000, &mut checkpoint).is_err() {
            break checkpoint;
        }
    };
    assert_eq!(rig.visits.count(SEGMENT_REPLACED), 0);
    rig.sim.release_all();
    let mut tried = 0;
    while rig.sim.run(1, &mut checkpoint).is_err() {
        if std::mem::replace(&mut tried, rig.sim.io_count()) < tried {
            for loss in [Loss::Everything, Loss::BySector] {
                let cut = rig.fork();
                cut.sim.power_cut_with(loss);
                ledger.assert_recovered(&cut.open(&tiny()).db);
            }
        }
    }
    assert!(rig.visits.count(SEGMENT_REPLACED) > 0);
    assert_restores(&backup.finish(), &at_backup);
    checked(&open.db);
}
