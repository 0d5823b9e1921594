//! Databases that the first release wrote.

use rightlink::Options;

use crate::contents::NUMBERS;
use crate::files::{CLOSED, CLOSED_LARGE_PAGES, CRASHED, Files};
use crate::fixture::{checked, tiny};
use crate::trees::Trees;
use crate::trees::Write::{Add, Remove};

fn read_and_write(fixture: &str) {
    let files = Files::unpack(fixture);
    let directory = files.to_directory();
    let open = |options: Options| Trees::of(options.open(directory.path()).unwrap());

    open(Options::new().read_only(true)).assert_hold(NUMBERS);
    assert!(Files::in_directory(directory.path()) == files, "reading changed the files");

    // With the smallest cache, recovery writes pages out and reads them again.
    let trees = open(tiny());
    trees.assert_hold(NUMBERS);
    let later = 40..NUMBERS.end + 60;
    trees.commit(&[(Remove, 0..later.start), (Add, NUMBERS.end..later.end)]);
    trees.db.vacuum().unwrap();
    trees.db.close().unwrap();

    let trees = open(Options::new());
    trees.assert_hold(later);
    let report = checked(&trees.db);
    assert_eq!([report.incomplete_splits, report.half_dead_pages, report.unlinked_pages], [0; 3]);
}

#[test]
fn a_closed_database_of_version_1_has_all_its_contents_and_takes_more() {
    read_and_write(CLOSED);
}

#[test]
fn a_database_of_version_1_with_large_pages_has_all_its_contents_and_takes_more() {
    read_and_write(CLOSED_LARGE_PAGES);
}

#[test]
fn a_crashed_database_of_version_1_recovers_all_its_contents_and_takes_more() {
    read_and_write(CRASHED);
}
