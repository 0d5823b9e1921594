//! Each engine, used in the fastest way that it offers.

use std::path::Path;

use rightlink::gist::{Point, Rect, Spatial};
use rightlink::{Db, Durability, Gist, Options};
use rstar::primitives::GeomWithData;
use rstar::{AABB, RTree};
use rusqlite::Connection;

use crate::Result;

/// Half of a window's side, in degrees.
const REACH: f64 = 0.5;
const NEIGHBOURS: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub id: u64,
    pub at: [f64; 2],
}

/// What the queries found, in a form that does not depend on its order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub count: u64,
    total: u64,
}

impl Sum {
    fn add(&mut self, number: u64) {
        *self = Self { count: self.count + 1, total: self.total.wrapping_add(number) };
    }

    /// By distance, since which of two equally near places is found is open.
    fn add_neighbour(&mut self, at: [f64; 2], centre: [f64; 2]) {
        self.add(((at[0] - centre[0]).powi(2) + (at[1] - centre[1]).powi(2)).to_bits() >> 16);
    }
}

/// Each method says whether the engine has such an operation.
pub trait Engine: Sized {
    fn create(path: &Path) -> Result<Self>;

    /// One at a time, and then makes them durable.
    fn insert(&mut self, places: &[Place]) -> Result<bool>;

    fn load(&mut self, _places: &[Place]) -> Result<bool> {
        Ok(false)
    }

    fn windows(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool>;

    fn nearest(&self, _centres: &[[f64; 2]], _sum: &mut Sum) -> Result<bool> {
        Ok(false)
    }
}

pub struct Rightlink(Db, Gist<Point>);

impl Engine for Rightlink {
    fn create(path: &Path) -> Result<Self> {
        let db = Options::new().durability(Durability::Deferred).open(path)?;
        Ok(Self(db.clone(), db.gist("places")?))
    }

    fn insert(&mut self, places: &[Place]) -> Result<bool> {
        for Place { id, at: [x, y] } in places {
            self.1.insert(&Point::new(*x, *y), *id)?;
        }
        Ok(self.0.flush().map(|()| true)?)
    }

    fn load(&mut self, places: &[Place]) -> Result<bool> {
        self.1
            .bulk_load(places.iter().map(|Place { id, at: [x, y] }| (Point::new(*x, *y), *id)))?;
        Ok(self.0.flush().map(|()| true)?)
    }

    fn windows(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool> {
        for [x, y] in centres {
            let window = Rect::new(x - REACH, y - REACH, x + REACH, y + REACH);
            for hit in self.1.search(Spatial::Inside(window)) {
                sum.add(hit?.row);
            }
        }
        Ok(true)
    }

    fn nearest(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool> {
        for &[x, y] in centres {
            for neighbour in self.1.nearest(Point::new(x, y)).take(NEIGHBOURS) {
                let key = neighbour?.key;
                sum.add_neighbour([key.x, key.y], [x, y]);
            }
        }
        Ok(true)
    }
}

/// Only in memory.
pub struct Rstar(RTree<GeomWithData<[f64; 2], u64>>);

impl Engine for Rstar {
    fn create(_: &Path) -> Result<Self> {
        Ok(Self(RTree::new()))
    }

    fn insert(&mut self, places: &[Place]) -> Result<bool> {
        places.iter().for_each(|place| self.0.insert(GeomWithData::new(place.at, place.id)));
        Ok(true)
    }

    fn load(&mut self, places: &[Place]) -> Result<bool> {
        self.0 =
            RTree::bulk_load(places.iter().map(|it| GeomWithData::new(it.at, it.id)).collect());
        Ok(true)
    }

    fn windows(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool> {
        for [x, y] in centres {
            let window = AABB::from_corners([x - REACH, y - REACH], [x + REACH, y + REACH]);
            // Faster than its iterator.
            let _ = self.0.locate_in_envelope_int(window, |hit| {
                sum.add(hit.data);
                std::ops::ControlFlow::<()>::Continue(())
            });
        }
        Ok(true)
    }

    fn nearest(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool> {
        for centre in centres {
            for neighbour in self.0.nearest_neighbor_iter(*centre).take(NEIGHBOURS) {
                sum.add_neighbour(*neighbour.geom(), *centre);
            }
        }
        Ok(true)
    }
}

/// With the same cache as Rightlink, no locking between statements, and one transaction for all.
pub struct Sqlite(Connection);

impl Engine for Sqlite {
    fn create(path: &Path) -> Result<Self> {
        let connection = Connection::open(path.with_extension("sqlite"))?;
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -262144;
             CREATE VIRTUAL TABLE places USING rtree(id, x1, x2, y1, y2);",
        )?;
        Ok(Self(connection))
    }

    fn insert(&mut self, places: &[Place]) -> Result<bool> {
        let transaction = self.0.transaction()?;
        let mut insert = transaction.prepare("INSERT INTO places VALUES (?1, ?2, ?2, ?3, ?3)")?;
        for Place { id, at: [x, y] } in places {
            insert.execute((*id as i64, x, y))?;
        }
        drop(insert);
        Ok(transaction.commit().map(|()| true)?)
    }

    fn windows(&self, centres: &[[f64; 2]], sum: &mut Sum) -> Result<bool> {
        let query = "SELECT id FROM places WHERE x2 >= ? AND x1 <= ? AND y2 >= ? AND y1 <= ?";
        let mut select = self.0.prepare(query)?;
        for [x, y] in centres {
            let mut rows = select.query((x - REACH, x + REACH, y - REACH, y + REACH))?;
            while let Some(row) = rows.next()? {
                sum.add(row.get::<_, i64>(0)? as u64);
            }
        }
        Ok(true)
    }
}
