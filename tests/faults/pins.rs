//! More operations than frames: each must get what it needs, whatever the others hold.

use futures_util::FutureExt;
use futures_util::future::join_all;
use rightlink_bufmgr::points::UNLEASED;

use crate::fixture::{checked, noise, tiny};
use crate::page_rig::PageRig;
use crate::rig::Rig;

/// Finding one takes a page for each level, and several more for each comparison.
fn long_key(n: u64) -> Vec<u8> {
    [vec![0; 9000], noise(n, 8)].concat()
}

#[test]
fn hundreds_of_futures_that_each_need_many_pages_all_finish_in_the_smallest_cache() {
    for seed in 0..3 {
        let rig = Rig::new(seed);
        let open = rig.open(&tiny());
        let table = &open.table();
        open.disk.block_on(join_all((0..300).map(|n| async move {
            table.put_async(long_key(n), noise(n, 5000)).await.unwrap();
            assert!(table.get_async(long_key(n)).await.unwrap() == Some(noise(n, 5000)));
        })));
        rig.idle();
        assert_eq!(open.db.stats().pinned_pages, 0);
        checked(&open.db);
    }
}

#[test]
fn futures_that_hold_pins_and_are_never_polled_again_stop_nobody() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny());
    let table = open.table();
    (0..200).for_each(|n| table.put(long_key(n), noise(n, 100)).unwrap());
    let mut parked: Vec<_> = (0..100).map(|n| Box::pin(table.get_async(long_key(n)))).collect();
    for _ in 0..8 {
        parked.retain_mut(|get| get.now_or_never().is_none());
        (0..200).for_each(|_| _ = rig.sim.step());
    }
    assert!(open.db.stats().pinned_pages >= 8);

    (200..250).for_each(|n| table.put(long_key(n), noise(n, 100)).unwrap());
    checked(&open.db);
    assert!(rig.visits.count(UNLEASED) > 0);
    let answers = open.disk.block_on(join_all(parked));
    assert!(answers.into_iter().all(|answer| answer.unwrap().is_some()));
}

#[test]
fn a_cleanup_lock_is_refused_rather_than_awaited_while_another_holds_a_pin() {
    let (pool, pages) = PageRig::new(1, 100);
    // The page is not resident, so the operation's own pin is on it by the time the lock is taken.
    let is_granted = || pool.step(|step| Ok(step.cleanup(pages[0])?.is_some()));
    assert!(pool.pool.pin(pages[0]).is_none() && is_granted());
    let pin = pool.pool.pin(pages[0]).unwrap();
    assert!(!is_granted());
    drop(pin);
    assert!(is_granted());
}
