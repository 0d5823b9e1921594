//! The fragments of the manual, word for word, each with what it takes for granted.

#![allow(unused_variables, reason = "the manual names results in order to show them")]

use rightlink::gist::{Interval, IntervalQuery};
use rightlink::typed::Postcard;
use rightlink::{Db, Error, IndexOptions, Options, Result};

fn guide(db: &Db) -> Result<()> {
    let by_email = db.index_with("by_email", &IndexOptions::new().unique(true))?;
    by_email.insert("ada@example.org", 1)?;
    assert!(matches!(by_email.insert("ada@example.org", 2), Err(Error::Duplicate { row: 1, .. })));
    Ok(())
}

fn transactions(db: &Db, id: u64, name: &str, stay: Interval) -> Result<()> {
    let (guests, by_name) = (db.table("guests")?, db.index("by_name")?);
    let bookings = db.gist::<Interval>("bookings")?;
    db.transaction(|tx| {
        if tx.search(&bookings, IntervalQuery::Overlaps(stay)).next().transpose()?.is_some() {
            return Ok(false);
        }
        tx.put(&guests, id.to_be_bytes(), name)?;
        tx.insert(&by_name, name, id)?;
        tx.insert(&bookings, &stay, id)?;
        Ok(true)
    })?;
    assert_eq!((guests.len()?, by_name.len()?), (1, 1));
    Ok(())
}

#[derive(serde::Serialize, serde::Deserialize, Debug, PartialEq)]
struct User {
    born: u16,
}

fn typed(db: &Db, ada: User) -> Result<()> {
    let rain = db.table("rain")?.typed::<(String, i32), f64>();
    rain.put(("Bergen", 2024), 3124.5)?;
    rain.get(("Bergen", 2024))?;                            // Option<f64>
    for entry in rain.range(("A", 0)..("C", 0)).rev() { let ((city, year), millimetres) = entry?; }

    let by_year = db.index("by_year")?.typed::<(u16, String)>();
    by_year.insert((1815, "Lovelace"), 1)?;
    for entry in by_year.select(|key| key.eq::<0>(1815).ge::<1>("L")) { let ((year, name), row) = entry?; }

    let users = db.table("users")?.typed::<u64, Postcard<User>>();
    users.put(1, &ada)?;
    users.get(1)?;                                          // Option<User>
    assert_eq!(users.get(1)?, Some(ada));
    Ok(())
}

fn gist(db: &Db) -> Result<()> {
    use rightlink::gist::{Point, Rect, SpatialQuery};

    let cities = db.gist::<Point>("cities")?;
    cities.insert(&Point::new(2.35, 48.86), 1)?;

    for hit in cities.search(SpatialQuery::Inside(Rect::new(-10.0, 35.0, 30.0, 70.0))) {
        println!("{}", hit?.row);
    }
    for neighbour in cities.nearest(Point::new(0.0, 51.5)).take(10) {
        println!("{:?}", neighbour?);
    }
    Ok(())
}

fn operating() -> Result<()> {
    let db = Options::new()
        .on_progress(|at| eprintln!("{}: {}%", at.task, 100 * at.done / at.total))
        .open("people.db")?;

    db.backup("backups/monday")?;
    let restored = rightlink::Db::open("backups/monday")?;
    assert_eq!(restored.tables()?, db.tables()?);

    let stats = db.stats();
    println!("{:?} hits, p99 commit {:?}", stats.hit_rate(), stats.commit_latency.quantile(0.99));
    Ok(())
}

/// No other test of this program minds what the current directory is.
#[test]
fn the_fragments_of_the_manual_run() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&directory).unwrap();
    let db = Db::open("people.db")?;
    guide(&db)?;
    transactions(&db, 1, "Ada", Interval::new(10, 14))?;
    transactions(&db, 2, "Grace", Interval::new(12, 16))?;
    typed(&db, User { born: 1815 })?;
    gist(&db)?;
    db.close()?;
    operating()
}
