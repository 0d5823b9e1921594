//! The dirty and writing flags: a change, a write of the page, and a checkpoint or eviction.

use rightlink_aio::model::check;
use rightlink_wal::Lsn;

use super::rig::Rig;
use crate::frame::Mode;

/// What a checkpoint decides: its redo point, and the image that it saves if it sees no need to
/// write the page.
fn decide(rig: &Rig) -> (Lsn, Option<Lsn>) {
    let redo = rig.pool.log.end();
    (redo, (!rig.frame().is_behind(redo)).then(|| rig.stored()))
}

/// Every record in these logs changes the one page.
fn assert_nothing_is_lost((redo, saved): (Lsn, Option<Lsn>)) {
    assert!(saved.is_none_or(|image| image >= redo), "redo from {redo} on the image {saved:?}");
}

#[test]
fn a_checkpoint_that_sees_a_record_sees_its_page_dirty() {
    check(4, || {
        let rig = Rig::new(Mode::Plain);
        let checkpoint = rig.start(decide);
        rig.change().unwrap();
        assert_nothing_is_lost(checkpoint.join().unwrap());
    });
}

#[test]
fn a_checkpoint_never_passes_over_a_page_that_is_changed_while_it_is_written() {
    check(2, || {
        let rig = Rig::new(Mode::Plain);
        rig.change().unwrap();
        let (writer, checkpoint) = (rig.start(Rig::change), rig.start(decide));
        rig.write_back();
        assert_nothing_is_lost(checkpoint.join().unwrap());
        let last = writer.join().unwrap().unwrap();
        assert_nothing_is_lost(decide(&rig));
        rig.write_back();
        assert_eq!(decide(&rig), (last, Some(last)));
    });
}

#[test]
fn two_writers_of_one_page_leave_the_newest_image_in_the_map() {
    check(2, || {
        let rig = Rig::new(Mode::Plain);
        rig.change().unwrap();
        let cleaner = rig.start(Rig::write_back);
        let last = rig.change().unwrap();
        rig.write_back();
        cleaner.join().unwrap();
        assert!(rig.frame().is_dirty() || rig.stored() == last);
    });
}

#[test]
fn a_page_is_evicted_only_once_the_map_names_its_last_change() {
    check(1, || {
        let rig = Rig::new(Mode::Plain);
        rig.change().unwrap();
        let (cleaner, writer) = (rig.start(Rig::write_back), rig.start(Rig::change));
        let reloaded = rig.evict_and_reuse().then(|| rig.stored());
        cleaner.join().unwrap();
        writer.join().unwrap();
        assert!(reloaded.is_none_or(|image| image == rig.pool.log.end()));
    });
}
