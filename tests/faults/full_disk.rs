//! Running out of space, on the simulated disk and under a real limit on file sizes.

use std::collections::BTreeSet;

use rightlink::{Db, Durability, Error, IoPolicy, Options, Table};
use rightlink_aio::Access;
use rightlink_aio::sim::Fault;
use rightlink_bufmgr::DATA_FILE;
use rightlink_wal::{CONTROL_FILE, SEGMENT_PREFIX};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::child;
use crate::fixture::{assert_holds, checked, noise, scratch, tiny};
use crate::ledger::{Ledger, key};
use crate::rig::Rig;

fn is_about_space(error: &Error) -> bool {
    match error {
        Error::ReopenRequired { cause, .. } => is_about_space(cause),
        other => matches!(other, Error::NoSpace),
    }
}

fn fill(db: &Db, table: &Table, ledger: &mut Ledger) {
    let error = ledger.extend(table, usize::MAX).unwrap_err();
    assert!(matches!(error, Error::NoSpace), "{error}");
    ledger.flush(db).unwrap();
}

#[test]
fn wherever_space_runs_out_nothing_is_lost_and_reopening_needs_none() {
    let mut refused = BTreeSet::new();
    for step in 0..60 {
        let (rig, mut ledger) = (Rig::new(step), Ledger::default());
        let options = if step % 3 == 0 { tiny().cache_size(1 << 20) } else { tiny() };
        rig.sim.set_capacity(step * 36 * 1024);
        let opened = rig.try_open(&options, Access::ReadWrite);
        match opened.and_then(|open| Ok((open.db.table("t")?, open))) {
            Err(error) => assert!(matches!(error, Error::NoSpace), "{error}"),
            Ok((table, open)) => {
                fill(&open.db, &table, &mut ledger);
                assert_holds(&table, &ledger.model());
                match step % 2 {
                    0 => open.db.clone().close().unwrap(),
                    _ => rig.sim.power_cut(),
                }
                drop((table, open));
                rig.sim.set_capacity(rig.sim.used());
                ledger.assert_recovered(&rig.open(&options).db);
                let failed = &rig.traffic.lock().failed;
                refused.extend(failed.iter().map(|io| io.file.starts_with(SEGMENT_PREFIX)));
            }
        }
        rig.sim.set_capacity(u64::MAX);
        let open = rig.open(&options);
        ledger.extend(&open.table(), 100).unwrap();
        ledger.flush(&open.db).unwrap();
        ledger.assert_recovered(&open.db);
    }
    assert_eq!(refused.len(), 2, "both the log and the data file were refused room");
}

/// On a copy-on-write file system even an overwrite can find no space.
#[test]
fn a_refused_overwrite_is_a_typed_error_and_loses_nothing() {
    let mut struck = BTreeSet::new();
    for nth in 1..260 {
        let (rig, mut ledger) = (Rig::new(nth), Ledger::default());
        let open = rig.open(&tiny());
        let table = open.table();
        rig.sim.fail_from(nth, Fault::NoSpace);
        let mut round = || {
            ledger.extend(&table, 25)?;
            ledger.flush(&open.db)?;
            open.db.checkpoint()
        };
        let error = std::iter::repeat_with(&mut round).find_map(Result::err).unwrap();
        assert!(is_about_space(&error), "{error}");
        struck.extend(rig.traffic.lock().failed.first().map(|io| io.file.to_string()));
        drop((table, open));

        rig.sim.set_faults(|io| io.is_write().then_some(Fault::NoSpace));
        let roomy = tiny().cache_size(4 << 20);
        ledger.assert_recovered(&rig.try_open(&roomy, Access::ReadOnly).unwrap().db);
        assert!(is_about_space(&rig.try_open(&tiny(), Access::ReadWrite).err().unwrap()));
        rig.sim.clear_faults();
        ledger.assert_recovered(&rig.open(&tiny()).db);
    }
    for file in [DATA_FILE, CONTROL_FILE, SEGMENT_PREFIX] {
        assert!(struck.iter().any(|name| name.starts_with(file)), "{file} is not in {struck:?}");
    }
}

#[test]
fn writing_resumes_on_the_same_handle_once_ballast_is_removed() {
    for seed in 0..6 {
        let (rig, mut ledger) = (Rig::new(seed), Ledger::default());
        let open = rig.open(&tiny().durability(Durability::Sync));
        let table = open.table();
        for _ in 0..3 {
            rig.sim.set_capacity(rig.sim.used() + (2 << 20));
            rig.sim.create("ballast", &vec![0; 2 << 20]);
            fill(&open.db, &table, &mut ledger);
            rig.sim.remove("ballast").unwrap();
            ledger.extend(&table, 150).unwrap();
        }
        ledger.flush(&open.db).unwrap();
        for crashed in rig.after_power_cuts() {
            ledger.assert_recovered(&crashed.open(&tiny()).db);
        }
    }
}

#[test]
fn a_full_disk_stops_neither_eviction_nor_checkpoints_nor_recovery() {
    for (seed, cache) in (0..6).zip([0, 1 << 20, 16 << 20].into_iter().cycle()) {
        let (rig, mut ledger) = (Rig::new(seed), Ledger::default());
        let options = tiny().cache_size(cache).log_limit(64 << 20);
        let open = rig.open(&options);
        let table = open.table();
        ledger.extend(&table, 2000).unwrap();
        rig.sim.set_capacity(rig.sim.used());
        fill(&open.db, &table, &mut ledger);

        // Many times what the log holds, in writes that need no new page.
        let before = open.db.stats();
        let short: Vec<_> = ledger.model().into_iter().filter(|(_, v)| v.len() <= 500).collect();
        for (n, (key, value)) in (0..40_000).zip(short.iter().cycle()) {
            table.put(key, noise(n, value.len())).unwrap();
        }
        short
            .into_iter()
            .for_each(|(key, value)| ledger.write(&table, (key, Some(value))).unwrap());
        ledger.flush(&open.db).unwrap();
        assert!(open.db.stats().checkpoints > before.checkpoints);

        // Recovery in the smallest cache has to evict what it redoes.
        for crashed in rig.after_power_cuts() {
            crashed.sim.set_capacity(crashed.sim.used());
            ledger.assert_recovered(&crashed.open(&tiny()).db);
        }
        open.db.checkpoint().unwrap();
    }
}

#[test]
fn on_a_full_disk_deleting_and_dropping_make_room_for_writes() {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    let open = rig.open(&tiny());
    let (table, other) = (open.table(), open.db.table("other").unwrap());
    (0..500).for_each(|n| other.put(key(n), noise(n, 900)).unwrap());
    rig.sim.set_capacity(rig.sim.used() + (1 << 20));

    fill(&open.db, &table, &mut ledger);
    for (key, _) in ledger.model().into_iter().filter(|(_, value)| value.len() > 4096) {
        ledger.write(&table, (key, None)).unwrap();
    }
    ledger.extend(&table, 100).unwrap();

    fill(&open.db, &table, &mut ledger);
    assert!(open.db.drop_table("other").unwrap());
    ledger.extend(&table, 100).unwrap();
    assert_holds(&table, &ledger.model());
    checked(&open.db);
}

fn limit_file_size(bytes: Option<u64>) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    setrlimit(Resource::Fsize, Rlimit { current: bytes.or(maximum), maximum }).unwrap();
}

/// A small limit cuts a write to the log short, and a large one refuses to let a file grow.
#[test]
fn a_real_limit_on_file_sizes_loses_no_acknowledged_commit() {
    let options = Options::new().cache_size(0).log_limit(1 << 20);
    let Some((path, order)) = child::orders() else {
        for order in [6, 18, 50, 130, 200, 500].into_iter().flat_map(|kib| [kib, kib + 1]) {
            let directory = scratch();
            let ledger = Ledger::of_mix(child::run(directory.path(), order) as usize);
            ledger.assert_recovered(&options.open(directory.path()).unwrap());
        }
        return;
    };
    let policy = if order % 2 == 0 { IoPolicy::PreferIoUring } else { IoPolicy::Threads };
    let options = options.io_policy(policy);
    let mut db = options.open(&path).unwrap();
    let (mut table, mut ledger, mut acknowledged) = (db.table("t").unwrap(), Ledger::default(), 0);
    limit_file_size(Some(order << 10));
    let error = loop {
        match ledger.extend(&table, 1) {
            Ok(()) => acknowledged += 1,
            Err(error) => break error,
        }
    };
    assert!(is_about_space(&error), "{error}");
    assert_eq!(matches!(error, Error::NoSpace), order > 128, "{error}");
    limit_file_size(None);
    if let Error::ReopenRequired { .. } = error {
        assert!(matches!(table.put("k", "v"), Err(Error::ReopenRequired { .. })));
        db.close().unwrap_err();
        db = options.open(&path).unwrap();
        table = db.table("t").unwrap();
        ledger = Ledger::of_mix(acknowledged).assert_recovered(&db);
    }
    ledger.extend(&table, 10).unwrap();
    child::answer_and_die(ledger.len() as u64);
}
