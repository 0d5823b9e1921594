//! Rows in a table, and a GiST over their positions: what is in a window, and what is nearest.

use rightlink::Db;
use rightlink::gist::{Point, Rect, SpatialQuery};

const PLACES: [(&str, Point); 5] = [
    ("Lisbon", Point::new(-9.14, 38.72)),
    ("Oslo", Point::new(10.75, 59.91)),
    ("Cairo", Point::new(31.24, 30.04)),
    ("Quito", Point::new(-78.47, -0.18)),
    ("Vienna", Point::new(16.37, 48.21)),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open(directory.path())?;
    let (names, positions) = (db.table("names")?, db.gist::<Point>("positions")?);
    for ((name, position), row) in PLACES.into_iter().zip(0_u64..) {
        names.put(row.to_be_bytes(), name)?;
        positions.insert(&position, row)?;
    }
    let name = |row: u64| names.get(row.to_be_bytes()).map(Option::unwrap_or_default);

    for hit in positions.search(SpatialQuery::Inside(Rect::new(-10.0, 35.0, 30.0, 70.0))) {
        println!("{} is in Europe", name(hit?.row)?.escape_ascii());
    }
    for neighbour in positions.nearest(Point::new(12.5, 41.9)).take(2) {
        let neighbour = neighbour?;
        println!("{} is {:.1}° from Rome", name(neighbour.row)?.escape_ascii(), neighbour.distance);
    }
    Ok(())
}
