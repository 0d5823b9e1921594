//! Futures: they never block their executor, overlap, and may be dropped or neglected.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use futures_executor::block_on;
use futures_util::future::{join, join_all, maybe_done};
use futures_util::{FutureExt, StreamExt};
use rightlink::{Db, Durability, Error, Options, Result};
use rightlink_aio::Access;
use rightlink_aio::sim::{Hold, SimDisk};

use crate::fixture::{
    Model, Visits, assert_holds, assert_settles_at, fill, key, noise, open_on, open_simulated,
    scratch, shuffled, simulated, size, tiny,
};

fn poll_once<T>(future: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// A simulated database of 8,000 entries in 2,000 leaves, closed.
fn loaded(sim: &SimDisk) -> Model {
    let db = open_simulated(sim, &tiny().cache_size(32 << 20).log_limit(32 << 20));
    fill(&db.table("t").unwrap(), 0..8000, 900)
}

#[test]
fn a_ticker_keeps_going_beside_a_thousand_reads_and_commits_that_overlap() {
    let sim = SimDisk::new(1);
    let model = loaded(&sim);
    let table = open_simulated(&sim, &Options::new()).table("t").unwrap();
    // Warm the inner pages only, so that every operation can get as far as its leaf.
    (0..8000).step_by(200).for_each(|number| drop(table.get(key(number + 4)).unwrap()));
    let _slow = sim.run_in_real_time(Duration::from_millis(5));
    sim.hold(Hold::BeforeCompletion, |_| true);

    let finished = Cell::new(0);
    let operations = join_all((0..1000).map(|number| {
        let (table, model, finished) = (&table, &model, &finished);
        async move {
            let key = key(number * 8);
            match number % 2 {
                0 => assert!(table.get_async(&key).await.unwrap().as_ref() == model.get(&key)),
                _ => table.put_async(&key, "new").await.unwrap(),
            }
            finished.set(finished.get() + 1);
        }
    }));
    let ticker = async {
        // The disk answers nothing until the ticker says so: an operation that blocked would hang.
        let mut interval = tokio::time::interval(Duration::from_millis(1));
        for _ in 0..50 {
            interval.tick().await;
        }
        while sim.held().len() < 1000 {
            interval.tick().await;
        }
        assert_eq!(finished.get(), 0);
        sim.release_all();
        let mut ticks = 0;
        while finished.get() < 1000 {
            interval.tick().await;
            ticks += 1;
        }
        assert!(ticks > 0);
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime
        .block_on(async {
            tokio::time::timeout(Duration::from_secs(120), join(operations, ticker)).await
        })
        .unwrap();
    assert!(sim.peak_in_flight() >= 1000);
}

/// Polls each of many operations a few times, with `between` in between, and drops it.
fn abandon_many(db: &Db, count: u32, between: impl Fn(&mut fastrand::Rng)) -> Model {
    let table = db.table("t").unwrap();
    let mut model = fill(&table, shuffled(1, 600), 300);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut unfinished = 0;
    for round in 0..count {
        let (number, kind) = (rng.u32(..700), rng.u8(..8));
        let (target, value) =
            (key(number), noise(round.into(), [300, 300, 1500, 9000][rng.usize(..4)]));
        let keys = [number, number / 2, number / 3].map(key);
        let mut operation: Pin<Box<dyn Future<Output = Result<()>>>> = match kind {
            0 | 1 => Box::pin(table.put_async(&target, &value)),
            2 => Box::pin(table.delete_async(&target).map(|done| done.map(drop))),
            3 | 4 => Box::pin(table.get_async(&target).map(|done| done.map(drop))),
            5 => Box::pin(table.get_many_async(&keys).map(|done| done.map(drop))),
            6 => Box::pin(table.range_async(&target..).take(30).count().map(|_| Ok(()))),
            _ => Box::pin(table.range_async(..&target).rev().take(30).count().map(|_| Ok(()))),
        };
        let finished = (0..rng.u8(..6)).any(|_| {
            between(&mut rng);
            poll_once(operation.as_mut()).map(Result::unwrap).is_ready()
        });
        drop(operation);
        unfinished += u32::from(!finished);
        if kind <= 2 {
            let (new, now) = ((kind < 2).then_some(value), table.get(&target).unwrap());
            assert!(
                now == new || (!finished && now.as_ref() == model.get(&target)),
                "a write is whole or absent"
            );
            match now {
                Some(value) => model.insert(target, value),
                None => model.remove(&target),
            };
        }
    }
    assert!(unfinished > count / 4);
    assert_holds(&table, &model);
    model
}

/// No pin is left, and no page: a leaked ticket or loose extent would keep some.
fn assert_nothing_is_held(db: &Db) {
    db.drop_table("t").unwrap();
    assert_settles_at(db, 2);
    assert_eq!(db.stats().pinned_pages, 0);
}

#[test]
fn dropped_futures_leak_nothing_on_the_simulated_disk() {
    let sim = simulated(1);
    let db = open_simulated(&sim, &tiny().durability(Durability::Sync));
    abandon_many(&db, size(10_000, 100_000), |rng| (0..rng.u8(..8)).for_each(|_| _ = sim.step()));
    while sim.step() {}
    assert_nothing_is_held(&db);
}

#[test]
fn dropped_futures_leak_nothing_on_real_files() {
    let directory = scratch();
    let options = tiny().durability(Durability::Sync);
    let db = options.open(directory.path()).unwrap();
    let model = abandon_many(&db, size(5000, 100_000), |_| thread::yield_now());
    assert_holds(&db.table("t").unwrap(), &model);
    assert_nothing_is_held(&db);
}

#[test]
fn closing_with_operations_pending_ends_them_all() {
    let directory = scratch();
    let mut model = fill(&tiny().open(directory.path()).unwrap().table("t").unwrap(), 0..2000, 900);
    for round in 0..20 {
        let db = tiny().durability(Durability::Sync).open(directory.path()).unwrap();
        let table = db.table("t").unwrap();
        let new = noise(round, 900);
        let operation = async |number: u32| match number % 2 {
            0 => table.put_async(key(number * 9), &new).await,
            _ => {
                table
                    .range_async(key(number * 9)..)
                    .take(9)
                    .fold(Ok(()), async |all, one| all.and(one.map(drop)))
                    .await
            }
        };
        let mut pending = pin!(maybe_done(join_all((0..200).map(operation))));
        for _ in 0..round {
            let _ = poll_once(pending.as_mut());
            thread::yield_now();
        }
        db.close().unwrap();
        block_on(pending.as_mut());
        let outcomes = pending.take_output().unwrap();
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok(()) | Err(Error::Closed))));

        let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
        for (number, outcome) in (0..).zip(outcomes).step_by(2) {
            let now = table.get(key(number * 9)).unwrap().unwrap();
            assert!(now == new || (outcome.is_err() && now == model[&key(number * 9)]));
            model.insert(key(number * 9), now);
        }
    }
}

#[test]
fn a_thousand_operations_share_the_smallest_cache() {
    let sim = simulated(1);
    let mut model = loaded(&sim);
    let disk = sim.attach(Access::ReadWrite).unwrap();
    let table = open_on(disk.clone(), &tiny()).unwrap().table("t").unwrap();
    let added: Model =
        (0..1000).map(|number| ([key(number * 8), vec![0]].concat(), noise(1, 900))).collect();
    disk.block_on(join_all(
        added.iter().map(|(key, value)| table.put_async(key, value).map(Result::unwrap)),
    ));
    model.extend(added);
    assert_holds(&table, &model);
}

#[test]
fn futures_that_nobody_polls_do_not_starve_the_others() {
    let (sim, visits) = (simulated(1), Visits::default());
    let model = loaded(&sim);
    let table = visits.open_simulated(&sim, &tiny()).table("t").unwrap();
    let mut neglected: Vec<_> =
        (0..100).map(|number| Box::pin(table.get_async(key(number * 80)))).collect();
    assert!(neglected.iter_mut().all(|future| poll_once(future.as_mut()).is_pending()));
    assert_holds(&table, &model);
    assert!(visits.count(rightlink_bufmgr::points::UNLEASED) > 0);
}
