//! Pins, latches and the two grace periods, against the reuse of a frame or a page number.

use rightlink_aio::model::check;

use super::rig::{PAGE, Rig};
use crate::PageHeader;
use crate::frame::Mode;

#[test]
fn a_pinned_page_keeps_its_frame() {
    check(4, || {
        let rig = Rig::new(Mode::Plain);
        let evictor = rig.start(Rig::evict_and_reuse);
        let pinned = rig.pool.pin(PAGE).map(|_pin| {
            assert!(rig.frame().holds(PAGE));
            assert_eq!(rig.bytes.read(), 0);
        });
        assert!(evictor.join().unwrap() || pinned.is_some());
        assert_eq!(rig.frame().pins(), 0);
    });
}

#[test]
fn a_latch_taken_through_a_stale_frame_number_never_shows_another_page() {
    check(3, || {
        let rig = Rig::new(Mode::Plain);
        let evictor = rig.start(Rig::evict_and_reuse);
        rig.step(|step| {
            if let Ok(page) = step.shared(PAGE) {
                assert_eq!(PageHeader::of(&page).page(), Some(PAGE));
                assert_eq!(rig.bytes.read(), 0);
            }
        });
        evictor.join().unwrap();
        assert_eq!(rig.frame().pins(), 0);
    });
}

#[test]
fn a_frame_is_reused_only_after_the_glances_at_it_have_ended() {
    check(3, || {
        let rig = Rig::new(Mode::Atomic);
        let evictor = rig.start(Rig::evict_and_reuse);
        let seen = rig.step(|step| step.glance(|at| at.page(PAGE).map(|_| rig.bytes.read())));
        assert!(seen.is_none_or(|writes| writes == 0));
        assert!(evictor.join().unwrap() || seen.is_some());
    });
}

/// Unlinks a page and, if it has drained at once, reuses it.
fn retire_and_reuse(rig: &Rig) {
    if rig.pool.grace.advance() < rig.pool.grace.oldest() {
        rig.bytes.write();
    }
}

#[test]
fn a_link_kept_from_an_earlier_step_is_trusted_only_while_its_page_cannot_be_reused() {
    check(4, || {
        let rig = Rig::new(Mode::Plain);
        let found = rig.step(|step| step.epoch());
        let collector = rig.start(retire_and_reuse);
        let seen = rig.step(|step| step.links_survive_from(found).then(|| rig.bytes.read()));
        assert!(seen.is_none_or(|writes| writes == 0));
        collector.join().unwrap();
    });
}

#[test]
fn a_ticket_takes_over_from_its_step_without_a_gap() {
    check(4, || {
        let rig = Rig::new(Mode::Plain);
        let step = rig.pool.grace.enter();
        let collector = rig.start(retire_and_reuse);
        let ticket = step.ticket();
        drop(step);
        drop(rig.pool.grace.enter());
        assert_eq!(rig.bytes.read(), 0);
        drop(ticket);
        collector.join().unwrap();
    });
}
