//! `rightlink check`, as a user runs it, on sound databases, damaged ones and other things.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rightlink::{Db, Durability, Error, IoPolicy, Options, PageSize};
use rightlink_aio::Access;
use rightlink_aio::os::OsHost;
use rightlink_bufmgr::{Config, DATA_FILE, PageFormat, PageHeader, PageId, Pool, Step};
use rightlink_nbtree::FORMAT;
use rightlink_wal::CONTROL_FILE;
use serde_json::Value;
use tempfile::TempDir;

const PAGE: usize = 4096;

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Pages 1 and 2 are the catalog's, 3 is the table's meta page, and 4 and 5 are its first leaves.
fn database() -> TempDir {
    let directory = scratch();
    let options = Options::new().durability(Durability::Deferred).log_limit(1 << 20);
    let table = options.open(&directory).unwrap().table("t").unwrap();
    (0..100)
        .for_each(|n| table.put(format!("{n:03}"), format!("value {n:03}").repeat(40)).unwrap());
    directory
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(path).into_iter().flatten().map(|entry| entry.unwrap().path());
    let paths = paths.chain([path.to_owned()]);
    paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?))).collect()
}

/// The exit status, stdout and stderr. Asserts that no file has changed.
fn check(path: &Path, flags: &[&str]) -> (i32, String, String) {
    let before = contents(path);
    let mut command = Command::new(env!("CARGO_BIN_EXE_rightlink"));
    let output = command.arg("check").arg(path).args(flags).output().unwrap();
    assert!(contents(path) == before);
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// The JSON report, once the text has been seen to list the same problems.
fn damaged(path: &Path) -> Value {
    let ((status, text, _), (json_status, json, _)) = (check(path, &[]), check(path, &["--json"]));
    let report: Value = serde_json::from_str(&json).unwrap();
    assert_eq!((status, json_status, report["ok"].as_bool()), (1, 1, Some(false)), "{text}");
    let damage = report["damage"].as_array().unwrap();
    assert_eq!(text.lines().count(), damage.len() + 1);
    assert!(damage.iter().all(|damage| text.contains(damage["problem"].as_str().unwrap())));
    report
}

fn pages_named(report: &Value) -> Vec<u64> {
    report["damage"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|damage| damage["page"].as_u64())
        .collect()
}

/// Edits the data file, given the offsets of the first two leaves.
fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>, [usize; 2])) {
    let mut data = fs::read(path.join(DATA_FILE)).unwrap();
    let leaves = [4, 5].map(|number| {
        let is_leaf = |image: &[u8]| PageHeader::of(image).page() == PageId::new(number);
        data.chunks(PAGE).position(is_leaf).unwrap() * PAGE
    });
    change(&mut data, leaves);
    fs::write(path.join(DATA_FILE), data).unwrap();
}

#[test]
fn a_sound_database_passes_with_its_counts() {
    let db = database();
    let (status, text, _) = check(db.path(), &[]);
    assert!(status == 0 && text.starts_with("ok: trees 1, entries 100, pages "), "{text}");
    let report: Value = serde_json::from_str(&check(db.path(), &["--json"]).1).unwrap();
    assert_eq!((report["ok"].as_bool(), report["entries"].as_u64()), (Some(true), Some(100)));
    assert_eq!(report["pages"], Db::open(&db).unwrap().stats().pages);
}

#[test]
fn changed_and_swapped_pages_are_all_named() {
    type Change = fn(&mut Vec<u8>, [usize; 2]);
    let changes: [Change; 2] = [
        |data, leaves| leaves.iter().for_each(|leaf| data[leaf + 3000] ^= 1),
        |data, [a, b]| (0..PAGE).for_each(|at| data.swap(a + at, b + at)),
    ];
    for change in changes {
        let db = database();
        edit(db.path(), change);
        assert_eq!(pages_named(&damaged(db.path())), [4, 5]);
    }
}

#[test]
fn damage_that_prevents_opening_is_damage_too() {
    let db = database();
    edit(db.path(), |data, [leaf, _]| data.truncate(leaf + 100));
    let report = damaged(db.path());
    assert!(report["opened"] == false && report["damage"][0]["file"] == DATA_FILE, "{report}");
    fs::remove_file(db.path().join(CONTROL_FILE)).unwrap();
    assert_eq!(damaged(db.path())["damage"][0]["file"], CONTROL_FILE);
}

#[test]
fn links_that_form_a_loop_are_reported_and_hang_neither_the_check_nor_a_scan() {
    let db = database();
    // The only change that this format knows sets both of a node's links, with sound checksums.
    let apply = |page: &mut [u8], links: &[u8]| {
        page[size_of::<PageHeader>()..][..links.len()].copy_from_slice(links);
        Ok(())
    };
    let disk = OsHost::open(db.path(), Access::ReadWrite, IoPolicy::default()).unwrap();
    let config = Config { cache_bytes: 0, page_size: PageSize::KiB4, log_limit: 1 << 20 };
    disk.block_on(async {
        let pool = Pool::open(&disk, &config, PageFormat { apply, ..FORMAT }).await.unwrap();
        for (page, other) in [(4, 5), (5, 4)] {
            let link = |step: &Step<'_>| {
                let (mut action, page) =
                    (step.action(), step.exclusive(PageId::new(page).unwrap())?);
                action.change(page, |_, out| out.extend([other, 0, 0, 0].repeat(2)));
                action.commit()
            };
            pool.driver().run(link).await.unwrap();
        }
        pool.close().await.unwrap();
    });
    disk.shut_down();

    assert_eq!(pages_named(&damaged(db.path())), [4, 5]);
    let table = Db::open(&db).unwrap().table("t").unwrap();
    for error in [
        table.range(..).take(101).find_map(Result::err),
        table.range(..).rev().take(101).find_map(Result::err),
    ] {
        assert!(matches!(error, Some(Error::Corrupt(_))), "{error:?}");
    }
}

#[test]
fn what_is_not_a_database_or_is_in_use_is_an_error_and_is_left_alone() {
    let (directory, empty, in_use) = (scratch(), scratch(), database());
    let (file, absent) = (directory.path().join("notes.txt"), directory.path().join("absent"));
    fs::write(&file, "notes").unwrap();
    let _writer = Db::open(&in_use).unwrap();
    for (path, words) in [
        (directory.path(), "not a Rightlink database"),
        (empty.path(), "not a Rightlink database"),
        (&file, "not a Rightlink database"),
        (&absent, "absent"),
        (in_use.path(), "in use"),
    ] {
        let (status, stdout, stderr) = check(path, &[]);
        assert!(status == 2 && stdout.is_empty() && stderr.contains(words), "{stderr}");
    }
    assert!(!absent.exists());
}
