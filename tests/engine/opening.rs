//! Creating, locking, refusing and reopening.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use rightlink::{Db, Durability, Error, Options};
use rightlink_aio::Access;
use rightlink_aio::sim::Crash;

use crate::child::{self, assert_passes};
use crate::fixture::{
    assert_holds, fill, noise, open_on, open_simulated, scratch, shuffled, simulated, size, tiny,
};

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    if path.is_file() {
        return [(path.to_owned(), fs::read(path).unwrap())].into();
    }
    fs::read_dir(path).unwrap().flat_map(|entry| contents(&entry.unwrap().path())).collect()
}

#[test]
fn a_crash_at_any_step_of_creation_leaves_a_path_that_opens_empty() {
    for (seed, crash) in
        (0..8).zip([Crash::PowerCut, Crash::PowerCut, Crash::PowerCut, Crash::Kill].iter().cycle())
    {
        let mut steps = 0;
        loop {
            steps += 1;
            let sim = simulated(seed * 1000 + steps);
            sim.crash_at(steps, *crash);
            let first = open_on(sim.attach(Access::ReadWrite).unwrap(), &tiny());
            let completed = !sim.has_struck();
            sim.disarm();
            if completed {
                sim.power_cut();
            }
            drop(first);

            let db = open_simulated(&sim, &tiny());
            assert!(db.tables().unwrap().is_empty());
            let model = fill(&db.table("t").unwrap(), 0..3, 10);
            db.close().unwrap();
            assert_holds(&open_simulated(&sim, &tiny()).table("t").unwrap(), &model);
            assert!(!sim.list().iter().any(|name| name.contains("creating")));
            if completed {
                break;
            }
        }
        assert!(steps > 15, "creation takes more steps than {steps}");
    }
}

#[test]
fn what_is_not_a_database_is_refused_and_left_alone() {
    let directory = scratch();
    let make = |name: &str, bytes: &[u8]| {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    };
    make("notes.txt", b"Dear diary\n");
    make("random", &noise(1, 100_000));
    make("empty", b"");
    make("sqlite.db", &[&b"SQLite format 3\0"[..], &[0; 4080]].concat());
    make("lmdb/data.mdb", &noise(2, 8192));
    make("lmdb/lock.mdb", &[0; 8192]);
    make("project/src/main.rs", b"fn main() {}\n");
    make("dotted/.hidden", b"");
    let before = contents(directory.path());
    for name in ["notes.txt", "random", "empty", "sqlite.db", "lmdb", "project", "dotted", "."] {
        for read_only in [false, true] {
            let opened = Options::new().read_only(read_only).open(directory.path().join(name));
            assert!(matches!(opened, Err(Error::NotADatabase)), "{name}: {opened:?}");
        }
    }
    assert!(contents(directory.path()) == before);
}

#[test]
fn a_database_that_lost_a_file_is_reported_and_not_wiped() {
    for lost in ["rightlink.control", "rightlink.data", "rightlink.log.0"] {
        let directory = scratch();
        fill(&tiny().open(directory.path()).unwrap().table("t").unwrap(), 0..10, 10);
        fs::remove_file(directory.path().join(lost)).unwrap();
        let before = contents(directory.path());
        assert!(
            matches!(Db::open(directory.path()), Err(Error::Corrupt(damage)) if damage.file == lost)
        );
        assert!(contents(directory.path()) == before);
    }
}

#[test]
fn a_reader_creates_nothing_and_changes_nothing() {
    let directory = scratch();
    let (path, reader) = (directory.path().join("a/b/db"), tiny().read_only(true));
    assert!(matches!(reader.open(&path), Err(Error::Io { file, .. }) if file == path));
    assert!(matches!(reader.open(directory.path()), Err(Error::NotADatabase)));
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);

    let model = fill(&tiny().open(&path).unwrap().table("t").unwrap(), 0..500, 500);
    let before = contents(&path);
    let db = reader.open(&path).unwrap();
    let table = db.table("t").unwrap();
    assert_holds(&table, &model);
    let refusals = [
        table.put("a", "b"),
        table.delete("absent").map(drop),
        db.table("new").map(drop),
        db.drop_table("t").map(drop),
        db.checkpoint(),
    ];
    assert!(refusals.iter().all(|refusal| matches!(refusal, Err(Error::ReadOnly))), "{refusals:?}");
    db.close().unwrap();
    assert!(contents(&path) == before);
}

#[test]
fn a_reader_recovers_more_than_its_cache_holds_without_writing() {
    let sim = simulated(1);
    let db =
        open_simulated(&sim, &Options::new().durability(Durability::Deferred).log_limit(16 << 20));
    let model = fill(&db.table("t").unwrap(), shuffled(1, 3000), 400);
    db.flush().unwrap();
    sim.power_cut();
    drop(db);
    let files = || sim.list().iter().map(|name| sim.read(name).unwrap()).collect::<Vec<_>>();
    let before = files();
    let db = open_on(sim.attach(Access::ReadOnly).unwrap(), &tiny()).unwrap();
    assert_holds(&db.table("t").unwrap(), &model);
    assert!(db.stats().pages > 10 * db.stats().cache_pages);
    db.close().unwrap();
    assert!(files() == before);
}

#[test]
fn one_writer_or_many_readers_hold_a_database_and_a_killed_one_leaves_no_lock() {
    if let Some(path) = child::role() {
        let table = Db::open(path).unwrap().table("t").unwrap();
        table.put("owner", "child").unwrap();
        println!("\nholding");
        // Bounded, in case the parent fails before it kills us.
        return (0..200_000)
            .for_each(|number| table.put("count", u32::to_le_bytes(number)).unwrap());
    }
    let directory = scratch();
    let (path, link) = (directory.path().join("db"), directory.path().join("link"));
    let (writer, reader) = (tiny(), tiny().read_only(true));
    let in_use = |options: &Options, path| matches!(options.open(path), Err(Error::InUse));

    let mut owner = child::again(path.to_str().unwrap()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(owner.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "holding"));
    let excluded = in_use(&writer, &path) && in_use(&reader, &path);
    owner.kill().unwrap();
    owner.wait().unwrap();
    assert!(excluded);

    let db = writer.open(&path).unwrap();
    assert_eq!(db.table("t").unwrap().get("owner").unwrap().unwrap(), b"child");
    std::os::unix::fs::symlink(&path, &link).unwrap();
    assert!(in_use(&writer, &link) && in_use(&reader, &link) && in_use(&writer, &path));
    db.close().unwrap();

    let readers = [&path, &link].map(|path| reader.open(path).unwrap());
    assert!(in_use(&writer, &path));
    drop(readers);
    writer.open(&link).unwrap();
}

#[test]
fn reopening_at_once_under_load_always_works_and_leaks_nothing() {
    if child::role().is_none() {
        return assert_passes(child::again("alone"));
    }
    let (directory, done) = (scratch(), AtomicBool::new(false));
    let round = |number: u32| {
        let table =
            Options::new().cache_size(4 << 20).open(directory.path()).unwrap().table("t").unwrap();
        let before = number.checked_sub(1).map(|before| before.to_le_bytes().to_vec());
        assert_eq!(table.get("round").unwrap(), before);
        table.put("round", number.to_le_bytes()).unwrap();
    };
    thread::scope(|scope| {
        let rounds = scope.spawn(|| {
            round(0);
            let [threads, descriptors, mappings] = usage();
            (1..size(200, 2000)).for_each(round);
            let after = usage();
            // The kernel ends a ring's helper threads a moment after the ring.
            assert!(
                after[0] <= threads + 4 && after[1] <= descriptors && after[2] <= mappings + 16,
                "{after:?}"
            );
        });
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                std::hint::spin_loop()
            }
        });
        let outcome = rounds.join();
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

/// Threads, descriptors and memory mappings.
fn usage() -> [usize; 3] {
    let count = |what| fs::read_dir(format!("/proc/self/{what}")).unwrap().count();
    [count("task"), count("fd"), fs::read_to_string("/proc/self/maps").unwrap().lines().count()]
}

#[test]
fn a_new_database_is_small_and_a_closed_one_has_nothing_to_replay() {
    let directory = scratch();
    let size = || contents(directory.path()).values().map(Vec::len).sum::<usize>();
    let db = Options::new().durability(Durability::Deferred).open(directory.path()).unwrap();
    assert!(size() <= 3 << 20);
    fill(&db.table("t").unwrap(), (0..100).cycle().take(5000), 1000);
    fill(&db.table("t").unwrap(), (0..5000).map(|number| number % 7), 5000);
    assert!(db.stats().log_to_replay > 10 << 20);
    db.close().unwrap();
    let stats = Db::open(directory.path()).unwrap().stats();
    assert!(stats.log_to_replay == 0 && stats.log_file_size <= 3 << 20, "{stats:?}");
}
