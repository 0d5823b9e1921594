//! Each engine, used in the fastest way that it offers.

use std::ops::ControlFlow;
use std::path::Path;

use rightlink::gist::{Point, Rect, SpatialQuery};
use rightlink::{Db, Durability, Gist, Options};
use rstar::primitives::GeomWithData;
use rstar::{AABB, RTree};
use rusqlite::Connection;

use crate::Result;

const NEIGHBOURS: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub id: u64,
    pub at: [f64; 2],
}

/// What a query found, in a form that does not depend on its order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub count: u64,
    pub total: u64,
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

pub trait Index: Sized + 'static {
    /// Whether it keeps boxes in single precision, and so may find a little more.
    const ROUNDS_OUTWARDS: bool = false;

    fn create(directory: &Path, cache_bytes: u64) -> Result<Self>;

    /// One at a time, and then makes them durable.
    fn insert(&mut self, places: &[Place]) -> Result<()>;

    fn load(&mut self, _places: &[Place]) -> Result<()> {
        Err("it has no bulk build".into())
    }

    /// The places within `reach` of `centre` along both axes.
    fn window(&self, centre: [f64; 2], reach: f64, sum: &mut Sum) -> Result<()>;

    fn nearest(&self, _centre: [f64; 2], _sum: &mut Sum) -> Result<()> {
        Err("it has no search for neighbours".into())
    }
}

pub struct Rightlink(Db, Gist<Point>);

impl Index for Rightlink {
    fn create(directory: &Path, cache_bytes: u64) -> Result<Self> {
        let options = Options::new().cache_size(cache_bytes as usize);
        let db = options.durability(Durability::Deferred).open(directory)?;
        Ok(Self(db.clone(), db.gist("places")?))
    }

    fn insert(&mut self, places: &[Place]) -> Result<()> {
        for Place { id, at: [x, y] } in places {
            self.1.insert(&Point::new(*x, *y), *id)?;
        }
        Ok(self.0.flush()?)
    }

    fn load(&mut self, places: &[Place]) -> Result<()> {
        self.1
            .bulk_load(places.iter().map(|Place { id, at: [x, y] }| (Point::new(*x, *y), *id)))?;
        Ok(self.0.flush()?)
    }

    fn window(&self, [x, y]: [f64; 2], reach: f64, sum: &mut Sum) -> Result<()> {
        let window = Rect::new(x - reach, y - reach, x + reach, y + reach);
        for hit in self.1.search(SpatialQuery::Inside(window)) {
            sum.add(hit?.row);
        }
        Ok(())
    }

    fn nearest(&self, [x, y]: [f64; 2], sum: &mut Sum) -> Result<()> {
        for neighbour in self.1.nearest(Point::new(x, y)).take(NEIGHBOURS) {
            let key = neighbour?.key;
            sum.add_neighbour([key.x, key.y], [x, y]);
        }
        Ok(())
    }
}

pub const RSTAR_SETTINGS: &str = "The default parameters. Windows use its visitor, which is faster \
    than its iterator. It is only in memory, and serves one writer or many readers.";

#[derive(Default)]
pub struct Rstar(RTree<GeomWithData<[f64; 2], u64>>);

impl Index for Rstar {
    fn create(_: &Path, _: u64) -> Result<Self> {
        Ok(Self::default())
    }

    fn insert(&mut self, places: &[Place]) -> Result<()> {
        places.iter().for_each(|place| self.0.insert(GeomWithData::new(place.at, place.id)));
        Ok(())
    }

    fn load(&mut self, places: &[Place]) -> Result<()> {
        self.0 =
            RTree::bulk_load(places.iter().map(|it| GeomWithData::new(it.at, it.id)).collect());
        Ok(())
    }

    fn window(&self, [x, y]: [f64; 2], reach: f64, sum: &mut Sum) -> Result<()> {
        let window = AABB::from_corners([x - reach, y - reach], [x + reach, y + reach]);
        let _ = self.0.locate_in_envelope_int(window, |hit| {
            sum.add(hit.data);
            ControlFlow::<()>::Continue(())
        });
        Ok(())
    }

    fn nearest(&self, centre: [f64; 2], sum: &mut Sum) -> Result<()> {
        for neighbour in self.0.nearest_neighbor_iter(centre).take(NEIGHBOURS) {
            sum.add_neighbour(*neighbour.geom(), centre);
        }
        Ok(())
    }
}

pub const SQLITE_SETTINGS: &str = "The system's library and its R*Tree, with the row's cache size, \
    exclusive locking, prepared statements, and one transaction for all the inserts. It keeps \
    coordinates in single precision.";

pub struct Sqlite {
    connection: &'static Connection,
    select: std::cell::RefCell<rusqlite::Statement<'static>>,
}

impl Index for Sqlite {
    const ROUNDS_OUTWARDS: bool = true;

    fn create(directory: &Path, cache_bytes: u64) -> Result<Self> {
        // The statement borrows it, and a process makes only a few.
        let connection: &Connection =
            Box::leak(Box::new(Connection::open(directory.join("places.sqlite"))?));
        connection.execute_batch(&format!(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -{};
             CREATE VIRTUAL TABLE places USING rtree(id, x1, x2, y1, y2);",
            cache_bytes / 1024
        ))?;
        let query = "SELECT id FROM places WHERE x2 >= ? AND x1 <= ? AND y2 >= ? AND y1 <= ?";
        Ok(Self { connection, select: connection.prepare(query)?.into() })
    }

    fn insert(&mut self, places: &[Place]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        let mut insert = transaction.prepare("INSERT INTO places VALUES (?1, ?2, ?2, ?3, ?3)")?;
        for Place { id, at: [x, y] } in places {
            insert.execute((*id as i64, x, y))?;
        }
        drop(insert);
        Ok(transaction.commit()?)
    }

    fn window(&self, [x, y]: [f64; 2], reach: f64, sum: &mut Sum) -> Result<()> {
        let mut select = self.select.borrow_mut();
        let mut rows = select.query((x - reach, x + reach, y - reach, y + reach))?;
        while let Some(row) = rows.next()? {
            sum.add(row.get::<_, i64>(0)? as u64);
        }
        Ok(())
    }
}
