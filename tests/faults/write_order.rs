//! The orderings that make pages safe without full-page images, each forced by holding a request.

use std::cell::Cell;
use std::rc::Rc;

use rightlink_aio::sim::{Hold, Io};
use rightlink_bufmgr::points::{CHANGED_WHILE_WRITING, FREED_WHILE_WRITING, OUT_OF_SLOTS};
use rightlink_bufmgr::{DATA_FILE, PageHeader, Step};

use crate::page_rig::{BEFORE_APPLY, PageRig};
use crate::requests::{is_data_sync, is_data_write, is_log_write};
use crate::rig::{PAGE, Started};

const SEEDS: std::ops::Range<u64> = 0..8;

fn first(chosen: fn(&Io) -> bool) -> impl FnMut(&Io) -> bool + Send {
    let mut unused = true;
    move |io| chosen(io) && std::mem::take(&mut unused)
}

#[test]
fn a_checkpoint_never_names_an_image_that_is_newer_than_the_durable_log() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let rig = pool.rig.clone();
        pool.increment(pages[0]);
        rig.sim.hold(Hold::BeforeEffect, first(is_data_write));
        let checkpoint = pool.checkpoint();
        rig.run_until(|| !rig.sim.held().is_empty());
        let (durable, parked) = (pool.counts.clone(), rig.sim.held()[0].index);

        // While the checkpoint is parked, a change that the log never gets is evicted.
        rig.sim.hold(Hold::BeforeEffect, is_log_write);
        pool.increment(pages[1]);
        pool.flood(&pages[2..]);
        assert_eq!(pool.written(pages[1]), [101]);
        rig.sim.release(parked);
        rig.idle();
        pool.assert_recovers_to(&durable);
        assert!(!checkpoint.is_done());

        rig.sim.release_all();
        checkpoint.finish(&rig).unwrap();
        pool.assert_recovers_to(&pool.counts);
    }
}

#[test]
fn a_checkpoint_waits_for_an_eviction_in_flight_and_syncs_it() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let rig = pool.rig.clone();
        pool.increment(pages[0]);
        pool.increment(pages[1]);
        rig.sim.hold(Hold::BeforeEffect, first(is_data_write));
        pool.flood(&pages[2..]);
        assert_eq!(rig.sim.held().len(), 1);
        let checkpoint = pool.checkpoint();
        rig.idle();
        pool.assert_recovers_to(&pool.counts);
        assert!(!checkpoint.is_done());
        rig.sim.release_all();
        checkpoint.finish(&rig).unwrap();
        pool.assert_recovers_to(&pool.counts);
    }
}

#[test]
fn a_checkpoint_waits_for_a_change_that_is_logged_and_not_yet_applied() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 10);
        let started = Rc::new(Cell::new(None));
        let (rig, inner, place) = (pool.rig.clone(), pool.pool.clone(), Rc::clone(&started));
        BEFORE_APPLY.set(Some(Box::new(move || {
            let disk = inner.disk().clone();
            let checkpoint = Started::on(&disk, async move { inner.checkpoint().await });
            rig.idle();
            place.set(Some((checkpoint.is_done(), checkpoint)));
        })));
        pool.increment(pages[0]);
        let (ended_early, checkpoint) = started.take().unwrap();
        checkpoint.finish(&pool.rig).unwrap();
        pool.assert_recovers_to(&pool.counts);
        assert!(!ended_early);
    }
}

#[test]
fn a_page_has_one_write_in_flight_so_an_old_image_cannot_land_last() {
    for (seed, hold) in SEEDS.zip([Hold::BeforeEffect, Hold::BeforeCompletion].into_iter().cycle())
    {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let rig = pool.rig.clone();
        pool.increment(pages[0]);
        rig.sim.hold(hold, first(is_data_write));
        pool.flood(&pages[1..]);
        pool.increment(pages[0]);
        let checkpoint = pool.checkpoint();
        pool.flood(&pages[1..]);
        rig.idle();
        assert_eq!(pool.written(pages[0]), [101]);

        rig.sim.release_all();
        checkpoint.finish(&rig).unwrap();
        assert_eq!(pool.written(pages[0]), [101, 102]);
        assert_eq!(rig.visits.count(CHANGED_WHILE_WRITING), 1);
        pool.flood(&pages[1..]);
        assert_eq!(pool.get(pages[0]), 102);
        pool.assert_recovers_to(&pool.counts);
    }
}

#[test]
fn a_write_that_completes_during_a_sync_is_not_logged_as_synced() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let rig = pool.rig.clone();
        rig.sim.hold(Hold::BeforeEffect, is_data_sync);
        let mut early = pages[1..].iter();
        while rig.sim.held().is_empty() {
            pool.increment(*early.next().unwrap());
            pool.flood(&pages[1..]);
        }
        pool.increment(pages[0]);
        pool.flood(&pages[1..]);
        assert_eq!(pool.written(pages[0]), [101]);
        rig.sim.release(rig.sim.held()[0].index);
        rig.idle();
        pool.flush();
        pool.assert_recovers_to(&pool.counts);
    }
}

#[test]
fn an_old_image_is_not_overwritten_until_its_move_is_durable() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let (rig, durable) = (pool.rig.clone(), pool.counts.clone());
        rig.sim.hold(Hold::BeforeEffect, is_log_write);
        let (inner, all) = (pool.pool.clone(), pages.clone());
        let writer = Started::on(pool.pool.disk(), async move {
            for page in all.into_iter().cycle().take(300) {
                let increment = |step: &Step<'_>| {
                    let mut action = step.action();
                    action.change(step.exclusive(page)?, |_, out| out.push(1));
                    action.commit()
                };
                inner.driver().run(increment).await.unwrap();
            }
        });
        rig.idle();
        pool.assert_recovers_to(&durable);
        assert!(!writer.is_done() && rig.visits.count(OUT_OF_SLOTS) > 0);
        rig.sim.release_all();
        writer.finish(&rig);
        pool.counts.values_mut().for_each(|count| *count += 3);
        pool.flush();
        pool.assert_recovers_to(&pool.counts);
    }
}

#[test]
fn redo_skips_a_freed_page_whose_slot_holds_another_by_now() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let (victim, rest) = (pages[99], &pages[..99]);
        pool.increment(victim);
        pool.free(victim);
        let is_stored = |pool: &PageRig| {
            let data = pool.rig.sim.read_durable(DATA_FILE).unwrap();
            data.chunks(PAGE).any(|image| PageHeader::of(image).page() == Some(victim))
        };
        assert!(is_stored(&pool));
        while is_stored(&pool) {
            rest.iter().for_each(|page| pool.increment(*page));
        }
        pool.flush();
        pool.assert_recovers_to(&pool.counts);

        // Nor does the old life's change reach a new page of the same number.
        assert_eq!(pool.create(), victim);
        pool.flush();
        pool.assert_recovers_to(&pool.counts);
        assert_eq!(pool.pool.stats().checkpoints, 1);
    }
}

#[test]
fn a_write_that_outlives_its_page_does_not_become_the_image_of_the_next() {
    for seed in SEEDS {
        let (mut pool, pages) = PageRig::new(seed, 100);
        let (rig, victim, rest) = (pool.rig.clone(), pages[99], &pages[..99]);
        pool.increment(victim);
        rig.sim.hold(Hold::BeforeCompletion, first(is_data_write));
        pool.flood(rest);
        pool.free(victim);
        assert_eq!(pool.create(), victim);
        pool.flood(rest);
        assert_eq!(pool.written(victim), [101, 100]);
        rig.sim.release_all();
        // No checkpoint waits for the write of a page that has been freed.
        rig.run_until(|| rig.visits.count(FREED_WHILE_WRITING) > 0);
        pool.checkpoint().finish(&rig).unwrap();
        assert_eq!((rig.visits.count(FREED_WHILE_WRITING), pool.get(victim)), (1, 100));
        pool.assert_recovers_to(&pool.counts);
    }
}
