//! One write or sync fails, or lies, and then the disk works again.

use rightlink::{Durability, Error};
use rightlink_aio::Access;
use rightlink_aio::sim::{Fault, Hold, Io};
use rightlink_wal::CONTROL_FILE;

use crate::fixture::{checked, noise, tiny};
use crate::ledger::{Ledger, key};
use crate::requests::{is_data_sync, is_data_write, is_log_write};
use crate::rig::{Rig, Started};

fn fail_one(rig: &Rig, chosen: fn(&Io) -> bool, skip: u64, fault: Fault) {
    let mut seen = 0;
    rig.sim.set_faults(move |io| {
        seen += u64::from(chosen(io));
        (chosen(io) && seen == skip + 1).then_some(fault)
    });
}

#[test]
fn after_a_failed_write_or_sync_nothing_more_is_acknowledged_and_nothing_is_lost() {
    let is_control_write = |io: &Io| io.is_write() && &*io.file == CONTROL_FILE;
    let targets = [is_log_write, is_data_write, is_data_sync, is_control_write, Io::is_sync];
    for (seed, target) in (0..100).zip(targets.into_iter().cycle()) {
        let (rig, mut ledger) = (Rig::new(seed), Ledger::default());
        let open = rig.open(&tiny().durability(Durability::Sync));
        let table = open.table();
        fail_one(&rig, target, seed / 10, [Fault::Eio, Fault::FailedSync][seed as usize % 2]);
        let mut commit = || ledger.extend(&table, 1).and_then(|()| ledger.flush(&open.db));
        let first = std::iter::repeat_with(&mut commit).take(5000).find_map(Result::err).unwrap();
        let later = (0..10).map(|n| ledger.write(&table, (key(n), Some(vec![]))).unwrap_err());
        for error in later.chain([first]) {
            let Error::ReopenRequired { cause, .. } = error else { panic!("{seed}: {error}") };
            assert!(matches!(*cause, Error::Io { .. }), "{cause}");
        }
        assert!(matches!(open.db.checkpoint(), Err(Error::ReopenRequired { .. })));
        assert!(matches!(open.db.check(), Err(Error::ReopenRequired { .. })));

        rig.sim.kill();
        drop((table, open));
        // What the reopened database shows must itself survive, whatever the failure dropped.
        let reopened = rig.open(&tiny());
        let shown = ledger.assert_recovered(&reopened.db);
        for crashed in rig.after_power_cuts() {
            shown.assert_recovered(&crashed.open(&tiny()).db);
        }
    }
}

#[test]
fn every_waiter_of_a_failed_flush_and_of_those_behind_it_gets_the_error() {
    for seed in 0..40 {
        let rig = Rig::new(seed);
        let open = rig.open(&tiny().cache_size(4 << 20).durability(Durability::Sync));
        let table = open.table();
        let put = |n| {
            let table = table.clone();
            Started::on(&open.disk, async move { table.put_async(key(n), noise(n, 600)).await })
        };
        // Two flushes of one commit each are in flight, and a third takes all the others.
        let failing = seed % 3;
        fail_one(&rig, is_log_write, failing, Fault::FailedSync);
        rig.sim.hold(Hold::BeforeEffect, is_log_write);
        let mut commits = Vec::new();
        for n in 0..32 {
            commits.push(put(n));
            rig.idle();
        }
        for _ in 0..2 {
            rig.sim.release(rig.sim.held()[0].index);
            rig.idle();
        }
        rig.sim.release_all();
        for (n, commit) in (0..).zip(commits) {
            let outcome = commit.finish(&rig);
            assert_eq!(outcome.is_ok(), n < failing, "commit {n}: {outcome:?}");
            assert!(matches!(outcome, Ok(()) | Err(Error::ReopenRequired { .. })));
        }
        assert!(table.get(key(31)).is_err(), "a write that is not durable was shown");

        for crashed in rig.after_power_cuts() {
            let open = crashed.open(&tiny());
            for n in 0..32 {
                let found = open.table().get(key(n)).unwrap();
                assert!(found.map_or(n >= failing, |value| value == noise(n, 600)));
            }
            checked(&open.db);
        }
    }
}

#[test]
fn a_failed_read_fails_only_the_call_that_needed_it() {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    let open = rig.open(&tiny());
    let table = open.table();
    let mut rng = fastrand::Rng::with_seed(1);
    rig.sim.set_faults(move |io| (io.is_read() && rng.u8(..8) == 0).then_some(Fault::Eio));
    let errors: Vec<_> = (0..3000).filter_map(|_| ledger.extend(&table, 1).err()).collect();
    assert!(errors.len() > 50 && errors.iter().all(|error| matches!(error, Error::Io { .. })));
    assert!(matches!(open.db.check(), Err(Error::Io { .. })));
    rig.sim.clear_faults();
    ledger.flush(&open.db).unwrap();
    ledger.assert_recovered(&open.db);
}

#[test]
fn a_lost_or_misdirected_page_write_never_yields_stale_data() {
    let mut caught = 0;
    for seed in 0..40 {
        let (rig, mut ledger) = (Rig::new(seed), Ledger::default());
        let open = rig.open(&tiny().cache_size(4 << 20));
        for round in 0..3 {
            if round == 2 {
                let fault = [Fault::LostWrite, Fault::MisdirectedWrite][seed as usize % 2];
                fail_one(&rig, is_data_write, seed % 3, fault);
            }
            ledger.extend(&open.table(), 100).unwrap();
            open.db.checkpoint().unwrap();
        }
        // Every page is cached, so only a check can tell.
        caught += u64::from(!open.db.check().unwrap().is_ok());
        drop(open);
        let Ok(open) = rig.try_open(&tiny(), Access::ReadOnly) else { continue };
        let table = open.db.open_table("t").unwrap().unwrap();
        for (key, value) in ledger.model() {
            match table.get(key) {
                Ok(found) => assert!(found == Some(value)),
                Err(error) => assert!(matches!(error, Error::Corrupt(_)), "{error}"),
            }
        }
    }
    assert_eq!(caught, 40);
}
