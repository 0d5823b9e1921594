//! Long tasks that overlap: none may starve another, or take its work for a failure.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rightlink::Options;
use rightlink_aio::sim::Hold;
use rightlink_aio::yield_now;
use rightlink_bufmgr::points::CHECKPOINT_ENDED;
use rightlink_bufmgr::{Check, DATA_FILE};

use crate::fixture::{fill, key, noise, tiny};
use crate::page_rig::PageRig;
use crate::requests::is_data_sync;
use crate::rig::{PAGE, Rig, Started};

#[test]
fn a_check_ignores_a_read_from_a_part_of_the_file_that_has_been_cut_off_since() {
    let (mut pool, pages) = PageRig::new(1, 200);
    let (rig, shared) = (pool.rig.clone(), Arc::clone(&pool.pool));
    let slots = pages.iter().filter_map(|page| shared.placement(*page)?.2);
    let last = u64::from(slots.max().unwrap().0) * PAGE as u64;
    rig.sim.hold(Hold::BeforeEffect, move |io| {
        io.is_read() && &*io.file == DATA_FILE && io.range().unwrap().start == last
    });
    let check = Started::on(pool.pool.disk(), async move {
        let wanted = Arc::new(());
        Check::new(&shared, Arc::downgrade(&wanted)).finish().await
    });
    rig.run_until(|| !rig.sim.held().is_empty());

    pages[1..].iter().for_each(|page| pool.free(*page));
    pool.pool.disk().block_on(pool.pool.shrink(Arc::default())).unwrap();
    assert!(rig.sim.read(DATA_FILE).unwrap().len() as u64 <= last);
    rig.sim.release_all();
    assert_eq!(check.finish(&rig).unwrap().damage, []);
}

/// Holds back the syncs of the data file. Each call of the result lets all else run, and then those.
fn slow_syncs(rig: &Rig) -> impl Fn() {
    rig.sim.hold(Hold::BeforeCompletion, is_data_sync);
    || {
        (0..3000).take_while(|_| rig.sim.step()).for_each(drop);
        rig.sim.held().iter().for_each(|sync| rig.sim.release(sync.index));
    }
}

/// Asks for a checkpoint beside a writer that never rests, on a disk whose syncs end only when the
/// writer has had to stop. Fails if `count` rises by `most` before the checkpoint is done.
fn checkpoint_beside_a_writer(options: &Options, count: fn(&Rig) -> u64, most: u64) {
    for seed in 0..4 {
        let rig = Rig::new(seed);
        let open = rig.open(options);
        let (table, db, stop) = (open.table(), open.db.clone(), Arc::new(AtomicBool::new(false)));
        fill(&table, 0..400, 900);
        let stopped = Arc::clone(&stop);
        let writer = Started::on(&open.disk, async move {
            for number in (0..).take_while(|_| !stopped.load(Relaxed)) {
                table.put_async(key(number * 7 % 400), noise(number.into(), 900)).await.unwrap();
                yield_now().await;
            }
        });
        let let_a_sync_end = slow_syncs(&rig);
        (0..4).for_each(|_| let_a_sync_end());

        let before = count(&rig);
        let checkpoint = Started::on(&open.disk, async move { db.checkpoint_async().await });
        while !checkpoint.is_done() && count(&rig) - before < most {
            let_a_sync_end();
        }
        stop.store(true, Relaxed);
        let was_done = checkpoint.is_done();
        rig.sim.release_all();
        writer.finish(&rig);
        checkpoint.finish(&rig).unwrap();
        assert!(was_done, "seed {seed}");
    }
}

#[test]
fn checkpoints_that_are_always_due_do_not_starve_one_that_was_asked_for() {
    let options = tiny().cache_size(8 << 20).log_limit(128 << 10);
    checkpoint_beside_a_writer(&options, |rig| rig.visits.count(CHECKPOINT_ENDED), 20);
}

#[test]
fn moves_that_are_always_due_do_not_starve_a_checkpoint() {
    checkpoint_beside_a_writer(
        &tiny().log_limit(64 << 20),
        |rig| rig.count(is_data_sync) as u64,
        40,
    );
}

#[test]
fn two_callers_that_checkpoint_without_rest_do_not_starve_a_third() {
    for seed in 0..4 {
        let rig = Rig::new(seed);
        let open = rig.open(&tiny());
        let stop = Arc::new(AtomicBool::new(false));
        let restless = [(); 2].map(|()| {
            let (db, stop) = (open.db.clone(), Arc::clone(&stop));
            Started::on(&open.disk, async move {
                while !stop.load(Relaxed) {
                    db.checkpoint_async().await.unwrap();
                }
            })
        });
        let let_a_sync_end = slow_syncs(&rig);
        (0..4).for_each(|_| let_a_sync_end());

        let (before, db) = (rig.visits.count(CHECKPOINT_ENDED), open.db.clone());
        let third = Started::on(&open.disk, async move { db.checkpoint_async().await });
        while !third.is_done() && rig.visits.count(CHECKPOINT_ENDED) - before < 10 {
            let_a_sync_end();
        }
        stop.store(true, Relaxed);
        let was_done = third.is_done();
        rig.sim.release_all();
        restless.into_iter().for_each(|caller| caller.finish(&rig));
        third.finish(&rig).unwrap();
        assert!(was_done, "seed {seed}");
    }
}
