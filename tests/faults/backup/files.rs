//! Backups between real directories.

use std::io::ErrorKind::{DirectoryNotEmpty, NotADirectory};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::mpsc;
use std::{fs, thread};

use futures_util::FutureExt;
use rightlink::gist::Point;
use rightlink::{Db, Error, IoPolicy, Options, PageSize};
use rightlink_bufmgr::points::BACKUP_COPIED_PAGES;

use crate::child;
use crate::fixture::{Visits, assert_holds, checked, fill, key, noise, scratch, size, tiny};

#[test]
fn every_kind_of_tree_is_copied_with_any_page_size_and_way_of_doing_io() {
    for (page_size, policy) in
        [(PageSize::KiB4, IoPolicy::PreferIoUring), (PageSize::KiB64, IoPolicy::Threads)]
    {
        let directory = scratch();
        let options = tiny().page_size(page_size).io_policy(policy);
        let db = options.open(directory.path().join("db")).unwrap();
        let model = fill(&db.table("t").unwrap(), 0..300, 9000);
        let (index, gist) = (db.index("i").unwrap(), db.gist::<Point>("g").unwrap());
        for row in 0..2000 {
            index.insert(key(row % 7), row.into()).unwrap();
            gist.insert(&Point::new(row.into(), 1.0), row.into()).unwrap();
        }
        let copy = directory.path().join("new/copy");
        futures_executor::block_on(db.backup_async(&copy)).unwrap();

        let restored = Db::open(&copy).unwrap();
        assert_eq!(checked(&restored).entries, 4300);
        assert_eq!(restored.stats().page_size, page_size.bytes() as u64);
        assert_holds(&restored.table("t").unwrap(), &model);
        assert_eq!(restored.index("i").unwrap().len().unwrap(), 2000);
    }
}

#[test]
fn a_destination_that_holds_anything_is_refused_and_left_alone() {
    let directory = scratch();
    let path = |name| directory.path().join(name);
    let db = tiny().open(path("db")).unwrap();
    db.backup(path("copy")).unwrap();
    fs::create_dir(path("notes")).unwrap();
    fs::write(path("notes/a"), "text").unwrap();
    for (name, kind) in [
        ("db", DirectoryNotEmpty),
        ("copy", DirectoryNotEmpty),
        ("notes", DirectoryNotEmpty),
        ("notes/a", NotADirectory),
    ] {
        let Err(Error::Io { file, cause, .. }) = db.backup(path(name)) else { panic!("{name}") };
        assert_eq!((file, cause.kind()), (path(name), kind));
    }
    assert_eq!(fs::read_dir(path("notes")).unwrap().count(), 1);
    assert_eq!(fs::read(path("notes/a")).unwrap(), b"text");
    checked(&Db::open(path("copy")).unwrap());

    db.clone().close().unwrap();
    assert!(matches!(db.backup(path("late")), Err(Error::Closed)));
    assert!(!path("late").exists());
}

#[test]
fn a_future_that_is_dropped_leaves_only_the_mark() {
    let (directory, copy, visits) = (scratch(), scratch(), Visits::default());
    let db = visits.open(&directory, &tiny());
    fill(&db.table("t").unwrap(), 0..30, 1 << 20);
    let (reached, at_point) = mpsc::channel();
    visits.once(BACKUP_COPIED_PAGES, move || {
        reached.send(()).unwrap();
        thread::sleep(std::time::Duration::from_millis(200));
    });
    let mut backup = Box::pin(db.backup_async(copy.path()));
    assert!(backup.as_mut().now_or_never().is_none());
    at_point.recv().unwrap();
    drop(backup);
    assert!(matches!(Db::open(copy.path()), Err(Error::IncompleteBackup)));
    assert_eq!(fs::read_dir(copy.path()).unwrap().count(), 1);
}

#[test]
fn a_backup_whose_process_is_killed_is_refused() {
    let Some((path, _)) = child::orders() else {
        let copy = scratch();
        child::run(copy.path(), 0);
        for read_only in [true, false] {
            let opened = Options::new().read_only(read_only).open(copy.path().join("copy"));
            assert!(matches!(opened, Err(Error::IncompleteBackup)), "{opened:?}");
        }
        return;
    };
    let (directory, visits) = (tempfile::tempdir_in(&path).unwrap(), Visits::default());
    let db = visits.open(&directory, &tiny());
    fill(&db.table("t").unwrap(), 0..3, 1 << 20);
    visits.once(BACKUP_COPIED_PAGES, || child::answer_and_die(0));
    db.backup(path.join("copy")).unwrap();
}

/// Each writer's `n`th write puts `n` under one of its keys, so a table tells how far it had come.
#[test]
fn beside_threads_that_write_and_compact_each_table_is_a_prefix_of_its_history() {
    const KEYS: u32 = 1500;
    let value = |n: u32| [n.to_be_bytes().to_vec(), noise(n.into(), n as usize % 7 * 900)].concat();
    let directory = scratch();
    let db = tiny().cache_size(1 << 20).open(directory.path().join("db")).unwrap();
    let (returned, stop) = ([(); 3].map(|()| AtomicU32::new(0)), AtomicBool::new(false));
    let counts = || returned.each_ref().map(|count| count.load(SeqCst));
    let mut copies = Vec::new();
    thread::scope(|scope| {
        for (writer, count) in returned.iter().enumerate() {
            let (table, stop) = (db.table(&writer.to_string()).unwrap(), &stop);
            scope.spawn(move || {
                for n in (0..).take_while(|_| !stop.load(SeqCst)) {
                    table.put(key(n % KEYS), value(n)).unwrap();
                    count.store(n + 1, SeqCst);
                }
            });
        }
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                db.vacuum().and_then(|()| db.compact()).unwrap();
            }
        });
        for round in 0..size(4, 100) {
            let (before, copy) = (counts(), directory.path().join(round.to_string()));
            copies.push((before, db.backup(&copy).map(|()| copy), counts()));
        }
        stop.store(true, SeqCst);
    });
    for (before, copy, after) in copies {
        let restored = Db::open(copy.unwrap()).unwrap();
        checked(&restored);
        for writer in 0..3 {
            let table = restored.table(&writer.to_string()).unwrap();
            let numbers = table.range(..).map(|entry| *entry.unwrap().1.first_chunk().unwrap());
            let count = numbers.map(|n| u32::from_be_bytes(n) + 1).max().unwrap_or(0);
            assert!((before[writer]..=after[writer] + 1).contains(&count));
            let last = count.saturating_sub(KEYS)..count;
            assert_holds(&table, &last.map(|n| (key(n % KEYS), value(n))).collect());
        }
    }
    checked(&db);
}
