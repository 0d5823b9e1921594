//! Transactions and batches that are refused, and change nothing.

use rightlink::gist::Point;
use rightlink::{Error, IndexOptions, MAX_KEY_LEN, MAX_TRANSACTION_LEN, WriteBatch};

use crate::fixture::{assert_holds, checked, key, noise, scratch, tiny};
use crate::world::{State, World, Write, everywhere};

#[test]
fn the_largest_transaction_commits_through_a_tiny_cache_and_log_and_one_byte_more_is_refused() {
    let directory = scratch();
    let World { db, table, .. } =
        World::of(tiny().cache_size(2 << 20).log_limit(8 << 20).open(directory.path()).unwrap());
    let value = noise(1, MAX_TRANSACTION_LEN / 64 - 32 - key(0).len());
    let (mut tx, mut batch) = (db.begin(), db.batch());
    for number in 0..64 {
        tx.put(&table, key(number), "overwritten, and so not counted")
            .and(tx.put(&table, key(number), &value))
            .unwrap();
        batch.put(&table, key(number), &value);
    }
    assert_eq!(batch.size(), MAX_TRANSACTION_LEN);
    batch.delete(&table, "");
    let refusal = batch.commit().unwrap_err();
    assert!(
        matches!(refusal, Error::TransactionTooLarge) && refusal.to_string().contains("bulk_load")
    );
    assert!(matches!(
        tx.put(&table, key(0), [&value[..], b"!"].concat()),
        Err(Error::TransactionTooLarge)
    ));
    assert_eq!(table.len().unwrap(), 0);
    tx.commit().unwrap();
    assert_holds(&table, &(0..64).map(|number| (key(number), value.clone())).collect());
    checked(&db);
}

#[test]
fn a_batch_with_one_bad_write_changes_nothing() {
    let ((world, _, _directory), (other, _, _elsewhere)) = (World::watched(), World::watched());
    let refusal = |spoil: &dyn Fn(&mut WriteBatch)| {
        let mut batch = world.batch(&Write::to_every_tree());
        spoil(&mut batch);
        batch.put(&world.table, "after", "");
        batch.commit().unwrap_err()
    };
    assert!(matches!(
        refusal(&|batch| batch.put(&world.table, vec![0; MAX_KEY_LEN + 1], "")),
        Error::KeyTooLong { .. }
    ));
    assert!(matches!(
        refusal(&|batch| batch.insert(&world.places, &Point::new(f64::NAN, 0.0), 1)),
        Error::InvalidKey { .. }
    ));
    assert!(matches!(
        refusal(&|batch| batch.insert(&world.unique, "a", 7)),
        Error::Duplicate { row: 0, .. }
    ));
    assert!(matches!(refusal(&|batch| batch.delete(&other.table, "a")), Error::WrongDatabase));
    assert_eq!([world.state(), other.state()], [State::default(), State::default()]);
}

#[test]
fn a_handle_of_another_database_is_refused() {
    let ((world, _, _directory), (other, _, _elsewhere)) = (World::watched(), World::watched());
    let mut tx = world.db.begin();
    let refused = [
        tx.get(&other.table, "a").map(drop),
        tx.range(&other.index, ..).next().unwrap().map(drop),
        tx.search(&other.places, everywhere()).next().unwrap().map(drop),
        tx.put(&other.table, "a", ""),
        tx.insert(&other.index, "a", 1),
    ];
    assert!(
        refused.iter().all(|outcome| matches!(outcome, Err(Error::WrongDatabase))),
        "{refused:?}"
    );
}

#[test]
fn a_closure_that_fails_changes_nothing() {
    let (World { db, table, .. }, _, _directory) = World::watched();
    assert!(matches!(
        db.transaction(|tx| tx.put(&table, "a", "").and(Err::<(), _>(Error::Busy))),
        Err(Error::Busy)
    ));
    type GivenUp = Result<(), Box<dyn std::error::Error>>;
    let given_up: [GivenUp; 2] = [
        db.try_transaction(|tx| {
            tx.put(&table, "a", "")?;
            Err("mine".into())
        }),
        futures_executor::block_on(db.try_transaction_async(async |tx| {
            tx.put(&table, "a", "")?;
            Err("mine".into())
        })),
    ];
    assert_eq!(given_up.map(|outcome| outcome.unwrap_err().to_string()), ["mine"; 2]);
    assert_eq!(table.len().unwrap(), 0);
}

#[test]
fn a_read_only_or_closed_database_takes_no_commit() {
    let (world, _, directory) = World::watched();
    let (snapshot, batch) = (world.db.snapshot(), world.batch(&Write::to_every_tree()));
    world.db.clone().close().unwrap();
    assert!(matches!(
        (snapshot.get(&world.table, "a"), batch.commit()),
        (Err(Error::Closed), Err(Error::Closed))
    ));
    let World { db, table, .. } = World::of(tiny().read_only(true).open(directory.path()).unwrap());
    assert_eq!(db.transaction(|tx| tx.get(&table, "a")).unwrap(), None);
    assert!(matches!(db.transaction(|tx| tx.put(&table, "a", "")), Err(Error::ReadOnly)));
    assert!(matches!(db.batch().commit(), Err(Error::ReadOnly)));
}

#[test]
fn a_dead_row_does_not_count_against_uniqueness_and_is_left_out_of_snapshots() {
    let (World { db, .. }, _, _directory) = World::watched();
    let index = db
        .index_with("versions", &IndexOptions::new().unique(true).liveness(|_, row| row != 1))
        .unwrap();
    index.insert("key", 1).unwrap();
    let snapshot = db.snapshot();
    db.transaction(|tx| tx.insert(&index, "key", 2)).unwrap();
    assert!(matches!(index.insert("key", 3), Err(Error::Duplicate { row: 2, .. })));
    assert_eq!(
        [snapshot.rows(&index, "key"), db.snapshot().rows(&index, "key")].map(Iterator::count),
        [0, 1]
    );
}
