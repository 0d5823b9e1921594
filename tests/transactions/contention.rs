//! Many transactions at once: shared flushes, no waiting on strangers, and no starvation.

use std::thread;

use futures_util::FutureExt;
use futures_util::future::join_all;
use rightlink::{Db, Durability, Result, Table, Transaction, points};

use crate::fixture::{Visits, key, scratch, simulated, size, tiny};
use crate::paused::Paused;
use crate::world::World;

fn number(value: Option<Vec<u8>>) -> u64 {
    value.map_or(0, |bytes| u64::from_le_bytes(bytes.try_into().unwrap()))
}

fn increment(tx: &mut Transaction, table: &Table, key: &[u8]) -> Result<()> {
    tx.put(table, key, (number(tx.get(table, key)?) + 1).to_le_bytes())
}

async fn increment_async(db: &Db, table: &Table, keys: &[Vec<u8>]) -> Result<()> {
    db.transaction_async(async |tx| {
        for key in keys {
            let next = number(tx.get_async(table, key).await?) + 1;
            tx.put(table, key, next.to_le_bytes())?;
        }
        Ok(())
    })
    .await
}

#[test]
fn durable_transactions_on_separate_keys_share_flushes_and_never_conflict() {
    let commits_per_flush = [1, 8, 64].map(|writers| {
        let sim = simulated(writers.into());
        let World { db, table, .. } =
            World::simulated(&sim, &Visits::default(), &tiny().durability(Durability::Sync));
        let (db, table, before) = (&db, &table, db.stats().log_flushes);
        let writer = async move |writer: u32| {
            for _ in 0..20 {
                increment_async(db, table, &[key(2 * writer), key(2 * writer + 1)]).await.unwrap();
            }
        };
        sim.run(10_000_000, join_all((0..writers).map(writer))).unwrap();
        assert_eq!(db.stats().conflicts, 0);
        f64::from(writers * 20) / (db.stats().log_flushes - before) as f64
    });
    let [one, eight, sixty_four] = commits_per_flush;
    assert!(eight > 1.5 * one && sixty_four > 10.0 * one, "{commits_per_flush:?}");
}

#[test]
fn a_writer_that_pauses_in_its_transaction_or_in_its_commit_blocks_nobody_unrelated() {
    let (World { db, table, .. }, visits, _directory) = World::watched();
    let mut idle = db.begin();
    increment(&mut idle, &table, b"idle").unwrap();
    for point in [points::VALIDATED, points::INTENT_STORED, points::CHANGE_APPLIED, points::APPLIED]
    {
        let mut tx = db.begin();
        increment(&mut tx, &table, b"a").and(increment(&mut tx, &table, b"z")).unwrap();
        let commit = Paused::at(&visits, point, || tx.commit());
        db.transaction(|tx| increment(tx, &table, b"m").and(increment(tx, &table, b"idle")))
            .unwrap();
        table.put("n", "").and(db.snapshot().get(&table, "a")).and(db.checkpoint()).unwrap();
        commit.finish().unwrap();
    }
    assert_eq!(visits.count(points::WAITING), 0);
}

#[test]
fn no_increment_of_one_counter_is_lost_among_threads_and_tasks() {
    let directory = scratch();
    let World { db, table, .. } = World::of(tiny().open(directory.path()).unwrap());
    let rounds = size(30, 2000);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let tasks: Vec<_> = (0..32)
        .map(|_| (db.clone(), table.clone()))
        .map(|(db, table)| {
            runtime.spawn(async move {
                for _ in 0..rounds {
                    increment_async(&db, &table, &[b"counter".to_vec()]).await.unwrap();
                    tokio::task::yield_now().await;
                }
            })
        })
        .collect();
    thread::scope(|scope| {
        let yielding = |tx: &mut Transaction| {
            increment(tx, &table, b"counter").inspect(|()| thread::yield_now())
        };
        let swap = |present: Option<Vec<u8>>| {
            let next = (number(present.clone()) + 1).to_le_bytes();
            table.compare_and_swap("counter", present.as_deref(), Some(&next)).unwrap().is_ok()
        };
        for _ in 0..16 {
            let (db, table) = (&db, &table);
            scope.spawn(move || (0..rounds).for_each(|_| db.transaction(yielding).unwrap()));
            scope.spawn(move || {
                (0..rounds).for_each(|_| while !swap(table.get("counter").unwrap()) {})
            });
        }
    });
    runtime.block_on(join_all(tasks)).into_iter().for_each(Result::unwrap);
    assert_eq!(number(table.get("counter").unwrap()), 64 * rounds);
}

#[test]
fn a_transaction_whose_keys_keep_changing_wins_against_a_writer_that_never_rests() {
    let World { db, table, .. } = World::simulated(&simulated(1), &Visits::default(), &tiny());
    let mut attempts = 0;
    db.transaction(|tx| {
        attempts += 1;
        tx.get(&table, key(attempts))?;
        // It is made now if it can be, and otherwise as soon as it can.
        table.put_async(key(attempts), "rival").now_or_never().transpose()?;
        tx.put(&table, "result", "won")
    })
    .unwrap();
    assert_eq!((attempts, db.stats().conflicts), (5, 4));
    assert!(table.delete(key(5)).unwrap() && table.delete("result").unwrap());
}

#[test]
fn a_closure_that_writes_under_its_own_claim_is_delayed_and_not_deadlocked() {
    let (sim, visits) = (simulated(1), Visits::default());
    let World { db, table, .. } = World::simulated(&sim, &visits, &tiny());
    let mut attempts = 0;
    db.transaction(|tx| {
        attempts += 1;
        increment(tx, &table, b"counter")?;
        if attempts < 7 { table.put("counter", 10_u64.to_le_bytes()) } else { Ok(()) }
    })
    .unwrap();
    assert_eq!((attempts, visits.count(points::CLAIM_LAPSED)), (7, 5));
    assert_eq!(number(table.get("counter").unwrap()), 11);
}

#[test]
fn an_attempt_that_stays_within_its_claim_wins_and_those_that_it_held_up_come_after_it() {
    let (sim, visits) = (simulated(1), Visits::default());
    let World { db, table, .. } = World::simulated(&sim, &visits, &tiny());
    let (mut attempts, mut rival) = (0, Box::pin(table.put_async("key", "rival")));
    db.transaction(|tx| {
        attempts += 1;
        tx.get(&table, "key").and(tx.put(&table, "key", "mine")).and(tx.put(
            &table,
            [attempts],
            "",
        ))?;
        match attempts {
            1 => table.put("key", "first")?,
            _ => assert!(rival.as_mut().now_or_never().is_none()),
        }
        Ok(())
    })
    .unwrap();
    sim.run(100_000, rival).unwrap().unwrap();
    assert_eq!((attempts, table.get("key").unwrap().unwrap()), (2, b"rival".to_vec()));
}
