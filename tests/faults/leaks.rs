//! Pages that a crash catches outside any tree come back.

use rightlink_aio::Access;
use rightlink_aio::sim::{Crash, Hold, Io};
use rightlink_bufmgr::points::LOOSE_PAGES_FOUND;
use rightlink_bufmgr::{Extent, Owner};

use crate::fixture::{noise, tiny};
use crate::ledger::Ledger;
use crate::page_rig::PageRig;
use crate::requests::is_data_write;
use crate::rig::{Rig, Started};

/// The pages in use once recovery and what follows it are over.
fn pages_after_recovery(rig: &Rig) -> u64 {
    let open = rig.open(&tiny());
    rig.idle();
    let report = open.db.check().unwrap();
    assert_eq!((&report.damage[..], report.unlinked_pages), (&[][..], 0));
    report.pages
}

fn assert_unlinked_pages_come_back(rig: &Rig, pages: u64) {
    for crashed in rig.after_power_cuts() {
        let report = crashed.try_open(&tiny(), Access::ReadOnly).unwrap().db.check().unwrap();
        assert!(report.is_ok() && report.unlinked_pages > 10, "{report:?}");
        assert_eq!(pages_after_recovery(&crashed), pages);
        assert!(crashed.visits.count(LOOSE_PAGES_FOUND) > 0);
    }
}

#[test]
fn a_long_value_that_was_half_written_is_freed() {
    for checkpointed in [false, true] {
        let rig = Rig::new(1);
        let open = rig.open(&tiny());
        let table = open.table();
        let pages = open.db.stats().pages;
        let mut put = Box::pin(table.put_async("k", noise(1, 1 << 20)));
        while rig.count(is_data_write) < 20 {
            rig.sim.run(10, &mut put).unwrap_err();
        }
        if checkpointed { open.db.checkpoint() } else { open.db.flush() }.unwrap();
        assert_unlinked_pages_come_back(&rig, pages);
    }
}

#[test]
fn a_deleted_value_that_a_reader_was_still_in_is_freed() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny().cache_size(1 << 20));
    let table = open.table();
    let pages = open.db.stats().pages;
    table.put("k", noise(1, 2 << 20)).unwrap();
    assert_eq!(table.get("absent").unwrap(), None);
    rig.sim.hold(Hold::BeforeEffect, Io::is_read);
    let reader = table.clone();
    let get = Started::on(&open.disk, async move { reader.get_async("k").await });
    rig.idle();
    assert!(table.delete("k").unwrap());
    open.db.checkpoint().unwrap();
    assert_unlinked_pages_come_back(&rig, pages);
    rig.sim.release_all();
    assert!(get.finish(&rig).unwrap() == Some(noise(1, 2 << 20)));
}

#[test]
fn a_table_is_whole_or_gone_after_a_crash_anywhere_in_its_dropping() {
    let (filled, mut ledger) = (Rig::new(1), Ledger::default());
    let empty = {
        let open = filled.open(&tiny());
        open.db.table("other").unwrap();
        let empty = open.db.stats().pages;
        ledger.extend(&open.table(), 1500).unwrap();
        ledger.flush(&open.db).unwrap();
        empty
    };
    let full = pages_after_recovery(&filled);
    let mut outcomes = [0, 0];
    for nth in (1..12).cycle().take(44) {
        let rig = filled.fork();
        let open = rig.open(&tiny());
        rig.sim.crash_at(nth, Crash::PowerCut);
        let _ = open
            .db
            .drop_table("t")
            .and_then(|_| open.db.flush())
            .and_then(|()| open.db.checkpoint());
        rig.sim.disarm();
        rig.sim.power_cut();
        drop(open);
        let pages = pages_after_recovery(&rig);
        assert!(pages == empty || pages == full, "{pages}");
        outcomes[usize::from(pages == full)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 0), "{outcomes:?}");
}

#[test]
fn pages_that_damage_makes_garbage_twice_over_are_freed_once() {
    let (pool, pages) = PageRig::new(1, 10);
    let extent = |at: usize, count| Extent::new(pages[at], count).unwrap();
    pool.step(|step| {
        let mut action = step.action();
        for each in [extent(5, 3), extent(4, 2), extent(6, 1), extent(0, 1)] {
            action.unlink(each);
        }
        action.commit()
    });
    pool.rig.idle();
    assert_eq!(pool.pool.stats().pages, 5);

    // A tree whose meta page is also loose.
    let (pool, pages) = PageRig::new(1, 10);
    pool.pool.retire_tree(Owner(pages[0]));
    pool.step(|step| {
        let mut action = step.action();
        action.unlink(pages[0].into());
        action.commit()
    });
    pool.rig.idle();
    assert_eq!(pool.pool.stats().pages, 0);
}
