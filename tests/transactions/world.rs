//! A database with one tree of every kind, and a model of it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rightlink::gist::{Point, Rect, SpatialQuery};
use rightlink::{
    Db, Error, Gist, Index, IndexOptions, Options, Result, Table, Transaction, WriteBatch,
};
use rightlink_aio::sim::SimDisk;
use tempfile::TempDir;

use crate::fixture::{Folded, Visits, noise, scratch, tiny};

#[derive(Clone)]
pub(crate) struct World {
    pub(crate) db: Db,
    pub(crate) table: Table,
    pub(crate) folded: Table,
    pub(crate) index: Index,
    pub(crate) unique: Index,
    pub(crate) places: Gist<Point>,
}

impl World {
    pub(crate) fn of(db: Db) -> Self {
        Self {
            table: db.table("table").unwrap(),
            folded: db.table_ordered_by("folded", Folded).unwrap(),
            index: db.index("index").unwrap(),
            unique: db.index_with("unique", &IndexOptions::new().unique(true)).unwrap(),
            places: db.gist("places").unwrap(),
            db,
        }
    }

    /// On real files, with room in the cache.
    pub(crate) fn watched() -> (Self, Visits, TempDir) {
        let (directory, visits) = (scratch(), Visits::default());
        (Self::of(visits.open(&directory, &tiny().cache_size(16 << 20))), visits, directory)
    }

    pub(crate) fn simulated(sim: &SimDisk, visits: &Visits, options: &Options) -> Self {
        Self::of(visits.open_simulated(sim, options))
    }

    /// Says whether the write was made.
    pub(crate) fn write(&self, write: &Write) -> bool {
        unless_duplicate(match write {
            Write::Put(key, value) => self.table.put(key, value),
            Write::Delete(key) => self.table.delete(key).map(drop),
            Write::PutFolded(key, value) => self.folded.put(key, value),
            Write::DeleteFolded(key) => self.folded.delete(key).map(drop),
            Write::Insert(key, row) => self.index.insert(key, *row).map(drop),
            Write::Remove(key, row) => self.index.remove(key, *row).map(drop),
            Write::InsertUnique(key, row) => self.unique.insert(key, *row).map(drop),
            Write::RemoveUnique(key, row) => self.unique.remove(key, *row).map(drop),
            Write::Place(at, row) => self.places.insert(&point(*at), *row),
            Write::Unplace(at, row) => self.places.remove(&point(*at), *row).map(drop),
        })
    }

    pub(crate) fn write_in(&self, tx: &mut Transaction, write: &Write) -> bool {
        unless_duplicate(write_to!(self, tx, write))
    }

    pub(crate) fn batch<'w>(&self, writes: impl IntoIterator<Item = &'w Write>) -> WriteBatch {
        let mut batch = self.db.batch();
        writes.into_iter().for_each(|write| write_to!(self, batch, write));
        batch
    }

    /// What reads outside any snapshot show.
    pub(crate) fn state(&self) -> State {
        let state = State::of(
            [self.table.range(..), self.folded.range(..)],
            [self.index.range(..), self.unique.range(..)],
            self.places.search(everywhere()),
        );
        let lens = [&self.table, &self.folded].map(|table| table.len().unwrap() as usize);
        assert_eq!(lens, [state.table.len(), state.folded.len()]);
        let lens = [&self.index, &self.unique].map(|index| index.len().unwrap() as usize);
        assert_eq!(lens, [state.index.len(), state.unique.len()]);
        for (key, value) in &state.table {
            assert!(self.table.get(key).unwrap().as_ref() == Some(value));
        }
        state
    }
}

macro_rules! write_to {
    ($world:expr, $to:expr, $write:expr) => {
        match $write {
            Write::Put(key, value) => $to.put(&$world.table, key, value),
            Write::Delete(key) => $to.delete(&$world.table, key),
            Write::PutFolded(key, value) => $to.put(&$world.folded, key, value),
            Write::DeleteFolded(key) => $to.delete(&$world.folded, key),
            Write::Insert(key, row) => $to.insert(&$world.index, key, *row),
            Write::Remove(key, row) => $to.remove(&$world.index, key, *row),
            Write::InsertUnique(key, row) => $to.insert(&$world.unique, key, *row),
            Write::RemoveUnique(key, row) => $to.remove(&$world.unique, key, *row),
            Write::Place(at, row) => $to.insert(&$world.places, &point(*at), *row),
            Write::Unplace(at, row) => $to.remove(&$world.places, &point(*at), *row),
        }
    };
}
use write_to;

/// What a snapshot or a transaction shows.
macro_rules! state_in {
    ($reader:expr, $world:expr) => {
        $crate::world::State::of(
            [$reader.range(&$world.table, ..), $reader.range(&$world.folded, ..)],
            [$reader.range(&$world.index, ..), $reader.range(&$world.unique, ..)],
            $reader.search(&$world.places, $crate::world::everywhere()),
        )
    };
}
pub(crate) use state_in;

pub(crate) fn unless_duplicate(outcome: Result<()>) -> bool {
    !matches!(outcome, Err(Error::Duplicate { .. })) && outcome.map(|()| true).unwrap()
}

pub(crate) fn point((x, y): (u8, u8)) -> Point {
    Point::new(x.into(), y.into())
}

pub(crate) fn window(from: u8, to: u8) -> SpatialQuery {
    SpatialQuery::Inside(Rect::new(from.into(), from.into(), to.into(), to.into()))
}

pub(crate) fn everywhere() -> SpatialQuery {
    window(0, u8::MAX)
}

pub(crate) type Bytes = Vec<u8>;

#[derive(Clone, Debug)]
pub(crate) enum Write {
    Put(Bytes, Bytes),
    Delete(Bytes),
    PutFolded(Bytes, Bytes),
    DeleteFolded(Bytes),
    Insert(Bytes, u64),
    Remove(Bytes, u64),
    InsertUnique(Bytes, u64),
    RemoveUnique(Bytes, u64),
    Place((u8, u8), u64),
    Unplace((u8, u8), u64),
}

/// One of 120 keys: the empty one, short ones, and a few that need overflow pages.
pub(crate) fn some_key(rng: &mut Rng) -> Bytes {
    match rng.u32(0..120) {
        0 => Vec::new(),
        number => {
            format!("k{number:03}{}", "-".repeat(if number % 29 == 0 { 3000 } else { 0 })).into()
        }
    }
}

impl Write {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let (key, row, at) =
            (some_key(rng), [0, 1, u64::MAX][rng.usize(0..3)], (rng.u8(0..12), rng.u8(0..12)));
        let len = [0, 20, 20, 300, 300, 6000][rng.usize(0..6)];
        let value = noise(rng.u64(..), len);
        let spelt = if rng.bool() { key.to_ascii_uppercase() } else { key.clone() };
        match rng.u32(0..15) {
            0..=2 => Self::Put(key, value),
            3 => Self::Delete(key),
            4 => Self::PutFolded(spelt, value),
            5 => Self::DeleteFolded(spelt),
            6 | 7 => Self::Insert(key, row),
            8 => Self::Remove(key, row),
            9 => Self::InsertUnique(key, row),
            10 | 11 => Self::RemoveUnique(key, row),
            12 | 13 => Self::Place(at, row),
            _ => Self::Unplace(at, row),
        }
    }

    /// Two writes to each tree, none of which can be refused on an empty database.
    pub(crate) fn to_every_tree() -> Vec<Self> {
        let of = |number: u8| {
            let (key, row) = (vec![b'a' + number], u64::from(number));
            [
                Self::Put(key.clone(), noise(row, 5000)),
                Self::PutFolded(key.clone(), key.clone()),
                Self::Insert(key.clone(), row),
                Self::InsertUnique(key, row),
                Self::Place((number, number), row),
                Self::Place((number, number), row),
            ]
        };
        (0..2).flat_map(of).collect()
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct State {
    pub(crate) table: BTreeMap<Bytes, Bytes>,
    /// By its keys in lower case.
    pub(crate) folded: BTreeMap<Bytes, Bytes>,
    pub(crate) index: BTreeSet<(Bytes, u64)>,
    pub(crate) unique: BTreeMap<Bytes, u64>,
    /// Sorted.
    pub(crate) places: Vec<((u8, u8), u64)>,
}

impl State {
    /// Fails if a range is out of order.
    pub(crate) fn of(
        tables: [rightlink::Range; 2],
        indexes: [rightlink::Range<(Bytes, u64)>; 2],
        places: rightlink::gist::Search<Point>,
    ) -> Self {
        let [table, mut folded] = tables.map(|range| range.collect::<Result<Vec<_>>>().unwrap());
        let [index, unique] = indexes.map(|range| range.collect::<Result<Vec<_>>>().unwrap());
        folded.iter_mut().for_each(|(key, _)| key.make_ascii_lowercase());
        assert!(table.is_sorted_by(|a, b| a.0 < b.0) && folded.is_sorted_by(|a, b| a.0 > b.0));
        assert!(index.is_sorted_by(|a, b| a < b) && unique.is_sorted_by(|a, b| a.0 < b.0));
        let mut places: Vec<_> = places
            .map(Result::unwrap)
            .map(|hit| ((hit.key.x as u8, hit.key.y as u8), hit.row))
            .collect();
        places.sort_unstable();
        let (table, folded) = (table.into_iter().collect(), folded.into_iter().collect());
        Self {
            table,
            folded,
            index: index.into_iter().collect(),
            unique: unique.into_iter().collect(),
            places,
        }
    }

    pub(crate) fn after<'w>(mut self, writes: impl IntoIterator<Item = &'w Write>) -> Option<Self> {
        writes.into_iter().all(|write| self.write(write)).then_some(self)
    }

    /// False for a duplicate in the unique index.
    pub(crate) fn write(&mut self, write: &Write) -> bool {
        match write.clone() {
            Write::Put(key, value) => _ = self.table.insert(key, value),
            Write::Delete(key) => _ = self.table.remove(&key),
            Write::PutFolded(key, value) => _ = self.folded.insert(key.to_ascii_lowercase(), value),
            Write::DeleteFolded(key) => _ = self.folded.remove(&key.to_ascii_lowercase()),
            Write::Insert(key, row) => _ = self.index.insert((key, row)),
            Write::Remove(key, row) => _ = self.index.remove(&(key, row)),
            Write::InsertUnique(key, row) => return *self.unique.entry(key).or_insert(row) == row,
            Write::RemoveUnique(key, row) => self.unique.retain(|a, b| (a, *b) != (&key, row)),
            Write::Place(at, row) => self
                .places
                .insert(self.places.partition_point(|other| *other < (at, row)), (at, row)),
            Write::Unplace(at, row) => {
                _ = self.places.binary_search(&(at, row)).map(|index| self.places.remove(index))
            }
        }
        true
    }
}

/// Sizes and a digest of each tree, where the contents would be megabytes.
impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        let digest = BuildHasherDefault::<DefaultHasher>::new();
        f.debug_struct("State")
            .field("table", &(self.table.len(), digest.hash_one(&self.table) as u16))
            .field("folded", &(self.folded.len(), digest.hash_one(&self.folded) as u16))
            .field("index", &(self.index.len(), digest.hash_one(&self.index) as u16))
            .field("unique", &(self.unique.len(), digest.hash_one(&self.unique) as u16))
            .field("places", &(self.places.len(), digest.hash_one(&self.places) as u16))
            .finish()
    }
}
