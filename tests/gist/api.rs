//! Names, handles, and the async twins.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::{StreamExt, TryStreamExt, stream};
use rightlink::gist::{Interval, Point, Rect};
use rightlink::{Durability, Error, Gist};
use rightlink_aio::sim::SimDisk;

use crate::bulky::{ALL, Bulky, assert_holds, fill, key};
use crate::fixture::{Probe, Site, assert_rows, check, rows, scratch, tiny};
use crate::oracle::EVERYWHERE;
use crate::plane::random_rects;

#[test]
fn a_name_opens_only_as_what_it_was_created_as() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    assert!(db.open_gist::<Rect>("places").unwrap().is_none());
    assert_eq!(db.gist::<Rect>("places").unwrap().name(), "places");
    db.gist::<Interval>("hours").unwrap();
    db.table("rows").unwrap();
    db.close().unwrap();

    let db = tiny().open(directory.path()).unwrap();
    assert_eq!(db.gists().unwrap(), ["hours", "places"]);
    assert_eq!(db.tables().unwrap(), ["rows"]);
    let error = db.gist::<Point>("places").unwrap_err();
    assert_eq!(error.to_string(), "`places` is a GiST arranged by `rightlink.rect`");
    assert!(matches!(db.table("places"), Err(Error::WrongKind { .. })));
    assert!(matches!(db.open_gist::<Rect>("rows"), Err(Error::WrongKind { .. })));
    assert!(matches!(db.drop_gist("rows"), Err(Error::WrongKind { .. })));
    assert!(db.drop_gist("places").unwrap() && !db.drop_gist("places").unwrap());
    db.gist::<Point>("places").unwrap();
}

#[test]
fn an_entry_inserted_twice_is_there_twice_and_goes_one_at_a_time() {
    let site = Site::<Bulky>::new(&tiny());
    fill(&site.gist, [1, 1, u64::MAX], 0);
    assert!(!site.gist.remove(&key(2, 0), 1).unwrap() && !site.gist.remove(&key(1, 0), 2).unwrap());
    assert_eq!(rows(site.gist.search(ALL)), [1, 1, u64::MAX]);
    assert!(site.gist.remove(&key(1, 0), 1).unwrap());
    assert_holds(&site.gist, [1, u64::MAX]);
}

#[test]
fn dropping_a_gist_ends_its_handles_and_searches_and_frees_its_pages() {
    let site = Site::<Bulky>::new(&tiny());
    fill(&site.gist, 0..1000, 300);
    let mut search = site.gist.search(ALL);
    search.next().unwrap().unwrap();
    site.gist.bulk_delete(|_, row| row < 500).unwrap();
    site.gist.vacuum().unwrap();
    site.db.drop_gist("it").unwrap();
    site.drain();
    assert_eq!(site.pages(), 0);
    assert!(matches!(search.find_map(Result::err), Some(Error::Dropped)));
    assert!(matches!(site.gist.insert(&key(1, 0), 1), Err(Error::Dropped)));
    assert!(matches!(site.gist.compact(), Err(Error::Dropped)));
    assert!(matches!(site.gist.nearest(0).next(), Some(Err(Error::Dropped))));
}

#[test]
fn a_closed_or_read_only_database_refuses_writes() {
    let directory = scratch();
    let db = tiny().open(directory.path()).unwrap();
    let gist = db.gist::<Bulky>("it").unwrap();
    fill(&gist, 0..100, 300);
    db.close().unwrap();
    assert!(matches!(gist.insert(&key(1, 0), 1), Err(Error::Closed)));
    assert!(matches!(gist.search(ALL).next(), Some(Err(Error::Closed))));

    let gist = tiny().read_only(true).open(directory.path()).unwrap().gist::<Bulky>("it").unwrap();
    assert!(matches!(gist.insert(&key(1, 0), 1), Err(Error::ReadOnly)));
    assert!(matches!(gist.remove(&key(1, 0), 1), Err(Error::ReadOnly)));
    assert!(matches!(gist.vacuum(), Err(Error::ReadOnly)));
    assert_holds(&gist, 0..100);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_call_works_from_spawned_tasks() {
    let directory = scratch();
    let db = tiny().durability(Durability::Sync).open_async(directory.path()).await.unwrap();
    let gist: Gist<Rect> = db.gist_async("it").await.unwrap();
    let mut model = random_rects(1, 8000);
    let (loader, later) = (gist.clone(), model.split_off(6000));
    tokio::spawn(async move { loader.bulk_load_async(stream::iter(model)).await })
        .await
        .unwrap()
        .unwrap();

    let writer = |entries: &[(Rect, u64)]| {
        let (gist, entries) = (gist.clone(), entries.to_vec());
        tokio::spawn(async move {
            for (rect, row) in entries {
                gist.insert_async(&rect, row).await.unwrap();
                assert!(row % 2 == 0 || gist.remove_async(&rect, row).await.unwrap());
            }
        })
    };
    for task in later.chunks(20).map(writer).collect::<Vec<_>>() {
        task.await.unwrap();
    }
    let finish = async move {
        assert_eq!(gist.bulk_delete_async(|_, row| row % 2 == 1).await.unwrap(), 3000);
        gist.vacuum_async().await.unwrap();
        gist.compact_async().await.unwrap();
        assert_rows(
            &rows(gist.search_async(EVERYWHERE).collect::<Vec<_>>().await),
            (0..8000).step_by(2),
        );
        let origin = Point::default();
        let all: Vec<_> = gist.nearest_async(origin).try_collect().await.unwrap();
        assert!(all.len() == 4000 && all.is_sorted_by_key(|neighbour| neighbour.distance));
        assert_eq!(gist.nearest_matching_async(origin, EVERYWHERE).count().await, 4000);
        assert!(db.open_gist_async::<Rect>("it").await.unwrap().is_some());
        assert!(db.drop_gist_async("it").await.unwrap());
        assert!(db.gists_async().await.unwrap().is_empty());
        db.close_async().await.unwrap();
    };
    tokio::spawn(finish).await.unwrap();
}

/// Polls `future` at most `polls` times, and then drops it.
async fn abandon<T>(mut polls: u32, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(value) => Poll::Ready(Some(value)),
        Poll::Pending if polls == 1 => Poll::Ready(None),
        Poll::Pending => {
            polls -= 1;
            Poll::Pending
        }
    })
    .await
}

#[test]
fn a_dropped_future_has_happened_whole_or_not_at_all() {
    let (sim, mut rng) = (SimDisk::new(1), fastrand::Rng::with_seed(1));
    let db = Probe::default().open_simulated(&sim, &tiny());
    let gist = db.gist::<Bulky>("it").unwrap();
    let entries = stream::iter(0..3000).map(|row| (key(row, 500), row));
    assert!(sim.run(1 << 30, abandon(60, gist.bulk_load_async(entries))).unwrap().is_none());
    let (mut order, mut dropped): (Vec<u64>, _) = ((0..3000).collect(), 0);
    rng.shuffle(&mut order);
    order.retain(|&row| {
        let key = key(row, 500);
        let outcome = sim.run(1 << 30, abandon(rng.u32(1..4), gist.insert_async(&key, row)));
        if row % 100 == 0 {
            sim.run(1 << 30, abandon(rng.u32(1..40), gist.compact_async())).unwrap();
        }
        let (finished, is_there) =
            (outcome.unwrap().is_some(), gist.search(row..=row).count() == 1);
        dropped += u32::from(!finished);
        assert!(is_there || !finished);
        is_there
    });
    assert!(dropped > 300);
    check(&db);
    assert_holds(&gist, order);
}
