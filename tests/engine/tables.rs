//! The catalog, and what handles do when their table or database has gone.

use std::thread;

use rightlink::{Cursor, Db, Error, MAX_NAME_LEN, Range, RangeStream, Table};

use crate::fixture::{assert_holds, fill, key, open_simulated, scratch, shuffled, simulated, tiny};

#[test]
fn tables_are_separate_and_are_listed_in_order_after_reopening() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let mut names: Vec<_> = (0..200).map(|number| format!("table {number} é")).collect();
    names.extend([String::new(), "n".repeat(MAX_NAME_LEN)]);
    names.iter().for_each(|name| db.table(name).unwrap().put("name", name).unwrap());
    let too_long = db.table(&"n".repeat(MAX_NAME_LEN + 1));
    assert!(matches!(too_long, Err(Error::NameTooLong { len, .. }) if len == MAX_NAME_LEN + 1));
    db.close().unwrap();

    let db = tiny().open(directory.path()).unwrap();
    names.sort();
    assert_eq!(db.tables().unwrap(), names);
    for name in &names {
        assert_eq!(
            db.open_table(name).unwrap().unwrap().get("name").unwrap().unwrap(),
            name.as_bytes()
        );
    }
    assert!(db.open_table("another").unwrap().is_none());
}

#[test]
fn a_dropped_table_fails_its_handles_and_its_space_is_used_again() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let mut sizes = Vec::new();
    for _ in 0..4 {
        let table = db.table("t").unwrap();
        assert!(table.first().unwrap().is_none());
        let model = fill(&table, shuffled(1, 500), 5000);
        assert_holds(&table, &model);
        let mut idle = table.range(..);
        idle.next().unwrap().unwrap();

        assert!(db.drop_table("t").unwrap() && !db.drop_table("t").unwrap());
        db.table("t").unwrap();
        assert!(matches!(table.get(key(1)), Err(Error::Dropped)));
        assert!(matches!(table.put(key(1), ""), Err(Error::Dropped)));
        assert!(matches!(idle.next(), Some(Err(Error::Dropped))) && idle.next().is_none());
        sizes.push(db.stats().data_file_size);
    }
    assert!(sizes[3] <= sizes[0] * 5 / 4, "{sizes:?}");
}

#[test]
fn racing_creators_get_the_same_table() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    thread::scope(|scope| {
        for racer in 0..8 {
            let db = &db;
            scope.spawn(move || {
                (0..20)
                    .for_each(|name| db.table(&name.to_string()).unwrap().put([racer], "").unwrap())
            });
        }
    });
    for name in db.tables().unwrap() {
        assert_eq!(db.table(&name).unwrap().range(..).count(), 8);
    }
}

#[test]
fn a_table_keeps_the_database_open_until_it_is_closed_for_all() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    table.put("a", "1").unwrap();
    assert!(matches!(Db::open(directory.path()), Err(Error::InUse)));
    drop(table);

    let db = tiny().open(directory.path()).unwrap();
    let (table, other) = (db.table("t").unwrap(), db.clone());
    table.put("b", "2").unwrap();
    db.close().unwrap();
    let calls =
        [table.get("a").map(drop), table.put("c", "3"), other.tables().map(drop), other.flush()];
    assert!(calls.iter().all(|call| matches!(call, Err(Error::Closed))), "{calls:?}");
    // The old handles are still alive, and must not stand in the way.
    assert_eq!(Db::open(directory.path()).unwrap().table("t").unwrap().range(..).count(), 2);
    other.close().unwrap();
}

#[test]
fn handles_and_futures_can_cross_threads() {
    fn shareable<T: Clone + Send + Sync + 'static>() {}
    fn sendable<T: Send>() {}
    shareable::<(Db, Table, Error)>();
    sendable::<(Range, RangeStream, Cursor<'_>)>();

    let directory = scratch();
    let path = directory.path().to_owned();
    let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
    let task = runtime.spawn(async move {
        let db = Db::open_async(path).await?;
        let table = db.table_async("t").await?;
        table.put_async("a", "1").await?;
        table.compare_and_swap_async("b", None, Some(b"2")).await?.unwrap();
        table.delete_async("a").await?;
        let values = table.get_many_async(&["a", "b"]).await?;
        assert!(
            table.cursor(..).next_async().await?.is_some() && table.last_async().await?.is_some()
        );
        db.flush_async().await?;
        db.checkpoint_async().await?;
        db.drop_table_async("t").await?;
        db.close_async().await.map(|()| values)
    });
    assert_eq!(runtime.block_on(task).unwrap().unwrap(), [None, Some(b"2".to_vec())]);
}

#[test]
fn a_new_table_does_not_inherit_the_length_of_one_that_a_crash_left_half_dropped() {
    let sim = simulated(1);
    let db = open_simulated(&sim, &tiny());
    fill(&db.table("old").unwrap(), 0..100, 10);
    assert!(db.drop_table("old").unwrap());
    sim.power_cut();
    drop(db);

    let db = open_simulated(&sim, &tiny());
    db.vacuum().unwrap();
    for name in ["a", "b", "c"] {
        assert_eq!(db.table(name).unwrap().len().unwrap(), 0);
    }
}
