//! Loading sorted entries bottom-up.

use futures_util::stream;
use rightlink::gist::Point;
use rightlink::{Error, IndexOptions};
use rightlink_aio::sim::Crash;
use rightlink_nbtree::points;

use crate::fixture::{
    Model, Visits, assert_holds, assert_settles_at, checked, fill, key, noise, open_simulated,
    scratch, simulated, tiny,
};
use crate::watched::Watched;

fn entries(count: u32) -> Model {
    (0..count)
        .map(|number| {
            (key(number), noise(number.into(), if number % 97 == 0 { 9000 } else { 100 }))
        })
        .collect()
}

#[test]
fn loads_of_every_small_size_give_valid_trees_that_take_writes() {
    let Watched { db, .. } = Watched::new();
    for count in (0..80).chain([5000]) {
        let (table, mut model) = (db.table(&count.to_string()).unwrap(), entries(count));
        assert_eq!(table.bulk_load(&model).unwrap(), u64::from(count));
        model.append(&mut fill(&table, (0..count).step_by(3), 300));
        assert_holds(&table, &model);
    }
    checked(&db);
}

#[test]
fn a_refused_load_says_why_and_leaves_nothing() {
    let Watched { db, .. } = Watched::new();
    let (table, index) = (db.table("t").unwrap(), db.index("i").unwrap());
    let unique = db.index_with("u", &IndexOptions::new().unique(true)).unwrap();
    let pages = db.stats().pages;
    let unsorted = [
        table.bulk_load(entries(3000).into_iter().chain([(key(2999), vec![])])),
        index.bulk_load((0..3000).chain([5]).map(|row| ("key", row))),
        unique.bulk_load((0..3000).chain([2999]).map(key).zip(0..)),
    ];
    assert!(
        unsorted.iter().all(|load| matches!(load, Err(Error::Unsorted { position: 3000, .. }))),
        "{unsorted:?}"
    );
    assert!(matches!(table.bulk_load([(vec![0; 70_000], "")]), Err(Error::KeyTooLong { .. })));
    assert_settles_at(&db, pages);

    // A write that gets in first wins, however late.
    let late = entries(3000)
        .into_iter()
        .inspect(|(last, _)| assert!(*last != key(2999) || table.put("a", "b").is_ok()));
    assert!(matches!(table.bulk_load(late), Err(Error::NotEmpty)));
    assert!(matches!(table.bulk_load([("b", "")]), Err(Error::NotEmpty)));
    assert_settles_at(&db, pages);
    assert_eq!(checked(&db).entries, 1);
}

#[test]
fn a_source_that_fails_gets_its_error_back_and_leaves_nothing() {
    #[derive(Debug, thiserror::Error)]
    enum Failure {
        #[error("entry {0} is unreadable")]
        Source(u32),
        #[error(transparent)]
        Database(#[from] Error),
    }
    fn source<T>(bad: u32, entry: fn(u32) -> T) -> impl Iterator<Item = Result<T, Failure>> {
        (0..3000).map(move |n| {
            assert!(n <= bad, "the source was read past its failure");
            if n == bad { Err(Failure::Source(n)) } else { Ok(entry(n)) }
        })
    }
    let Watched { db, .. } = Watched::new();
    let (table, index, gist) =
        (db.table("t").unwrap(), db.index("i").unwrap(), db.gist("g").unwrap());
    let typed_table = db.table("typed t").unwrap().typed::<u32, String>();
    let typed_index = db.index("typed i").unwrap().typed::<u32>();
    let loads = |bad| {
        [
            table.try_bulk_load(source(bad, |n| (key(n), [7; 100]))),
            index.try_bulk_load(source(bad, |n| (key(n), n.into()))),
            gist.try_bulk_load(source(bad, |n| (Point::new(n.into(), 0.0), n.into()))),
            typed_table.try_bulk_load(source(bad, |n| (n, n.to_string()))),
            typed_index.try_bulk_load(source(bad, |n| (n, n.into()))),
        ]
    };
    let pages = db.stats().pages;
    for bad in [0, 1500, 2999] {
        for load in loads(bad) {
            assert!(matches!(load, Err(Failure::Source(at)) if at == bad), "{load:?}");
        }
        assert_settles_at(&db, pages);
        assert_eq!(checked(&db).entries, 0);
    }
    assert_eq!(loads(3000).map(Result::unwrap), [3000; 5]);
    assert_eq!(checked(&db).entries, 15_000);
    for load in loads(3000) {
        assert!(matches!(load, Err(Failure::Database(Error::NotEmpty))), "{load:?}");
    }
}

#[tokio::test]
async fn a_load_of_borrowed_entries_can_be_spawned() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let load = async move {
        let (table, index) = (db.table_async("t").await?, db.index_async("i").await?);
        let key = String::from("key");
        let values = table.bulk_load_async(stream::iter([(key.as_str(), "value")])).await?;
        let rows = index.bulk_load_async(stream::iter([(key.as_str(), 1)])).await?;
        Ok::<_, Error>((values, rows))
    };
    assert_eq!(tokio::spawn(load).await.unwrap().unwrap(), (1, 1));
}

#[test]
fn a_load_is_whole_or_absent_after_a_crash_at_any_point_and_leaks_nothing() {
    let (model, mut whole) = (entries(3000), 0);
    for io in (1..).step_by(7) {
        let sim = simulated(io);
        let db = open_simulated(&sim, &tiny());
        let table = db.table("t").unwrap();
        db.flush().unwrap();
        sim.crash_at(io, Crash::PowerCut);
        let acknowledged = table.bulk_load(&model).and_then(|_| db.flush()).is_ok();
        sim.disarm();
        sim.power_cut();
        drop((db, table));

        let db = open_simulated(&sim, &tiny());
        let table = db.table("t").unwrap();
        checked(&db);
        if table.is_empty().unwrap() && !acknowledged {
            assert_settles_at(&db, 4);
        } else {
            assert_holds(&table, &model);
            whole += 1;
        }
        if whole == 3 {
            return assert!(io > 30);
        }
    }
}

#[test]
fn whoever_is_on_the_way_to_the_old_empty_leaf_arrives_in_the_loaded_tree() {
    for writes in [false, true] {
        let (directory, visits) = (scratch(), Visits::default());
        let db = visits.open(&directory, &tiny().cache_size(8 << 20));
        let (table, mut model) = (db.table("t").unwrap(), entries(3000));
        // An emptied tree keeps its height.
        fill(&table, 0..2000, 900);
        table.delete_range(..).unwrap();
        db.vacuum().unwrap();
        let (loader, loaded) = (table.clone(), model.clone());
        visits.once(points::DESCENDED, move || assert_eq!(loader.bulk_load(loaded).unwrap(), 3000));
        match writes {
            true => model.append(&mut fill(&table, [1500], 1500)),
            false => assert_eq!(table.get(key(1500)).unwrap().as_ref(), model.get(&key(1500))),
        }
        assert_holds(&table, &model);
        checked(&db);
    }
}

#[test]
fn a_load_takes_memory_for_a_few_pages_however_long_it_is() {
    let directory = scratch();
    let table = tiny().open(directory.path()).unwrap().table("t").unwrap();
    let load = || {
        assert_eq!(
            table.bulk_load((0..100_000).map(|number| (key(number), [0; 100]))).unwrap(),
            100_000
        )
    };
    let counted = allocation_counter::measure(load);
    assert!(counted.bytes_max < 1 << 20, "{counted:?}");
}

#[test]
fn a_writer_that_waits_through_a_load_forgets_the_old_trees_pages() {
    let Watched { visits, db, .. } = Watched::new();
    let table = db.table("t").unwrap();
    fill(&table, 0..10, 1500);
    // One full leaf, which the writer has to split with no parent above it.
    let mut model: Model = (0..2).map(|number| (key(number), noise(0, 1500))).collect();
    let (loader, loaded) = (table.clone(), model.clone());
    visits.once(points::LEAF_SPLIT, move || {
        loader.delete_range(..).unwrap();
        assert_eq!(loader.bulk_load(loaded).unwrap(), 2);
    });
    model.append(&mut fill(&table, [10], 1500));
    assert_holds(&table, &model);
    checked(&db);
}
