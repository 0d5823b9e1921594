//! The trees that every fixture has, written and compared by the numbers of their entries.

use std::collections::BTreeMap;
use std::ops::Range;

use rightlink::gist::{Class, IntSetQuery, Interval, IntervalQuery, Rect, SpatialQuery};
use rightlink::typed::{self, encode_key};
use rightlink::{Db, Gist, Index, IndexOptions, Result, Table, WriteBatch};

use crate::contents::{self, Columns, Descending, Text};
use crate::fixture::{assert_same, checked};

#[derive(Clone, Copy)]
pub(crate) enum Write {
    Add,
    Remove,
}

trait Numbered {
    fn write(&self, batch: &mut WriteBatch, write: Write, n: u64);

    /// Whether it has the entries of `numbers`, in its order, and no others.
    fn holds(&self, numbers: Range<u64>) -> bool;
}

type KeyComparison = fn(&Vec<u8>, &Vec<u8>) -> std::cmp::Ordering;

struct OfTable(Table, fn(u64) -> (Vec<u8>, Vec<u8>), KeyComparison);

impl Numbered for OfTable {
    fn write(&self, batch: &mut WriteBatch, write: Write, n: u64) {
        let (Self(table, ..), (key, value)) = (self, self.1(n));
        match write {
            Write::Add => batch.put(table, key, value),
            Write::Remove => batch.delete(table, key),
        }
    }

    fn holds(&self, numbers: Range<u64>) -> bool {
        let Self(table, entry, order) = self;
        let mut all: Vec<_> = numbers.map(entry).collect();
        all.sort_by(|a, b| order(&a.0, &b.0));
        let expected = || all.iter().map(|(key, value)| (key, value));
        assert_same(table.range(..), expected());
        assert_same(table.range(..).rev(), expected().rev());
        table.len().unwrap() == all.len() as u64
            && expected().all(|(key, value)| table.get(key).unwrap().as_ref() == Some(value))
    }
}

struct OfIndex(Index, fn(u64) -> (Vec<u8>, u64), KeyComparison);

impl Numbered for OfIndex {
    fn write(&self, batch: &mut WriteBatch, write: Write, n: u64) {
        let (Self(index, ..), (key, row)) = (self, self.1(n));
        match write {
            Write::Add => batch.insert(index, key, row),
            Write::Remove => batch.remove(index, key, row),
        }
    }

    fn holds(&self, numbers: Range<u64>) -> bool {
        let Self(index, entry, order) = self;
        let mut all: Vec<_> = numbers.map(entry).collect();
        all.sort_by(|a, b| order(&a.0, &b.0).then(a.1.cmp(&b.1)));
        let is_found = |of_key: &[(Vec<u8>, u64)]| {
            gather(index.rows(&of_key[0].0)).iter().eq(of_key.iter().map(|(_, row)| row))
        };
        index.len().unwrap() == all.len() as u64
            && gather(index.range(..)) == all
            && gather(index.range(..).rev()).iter().eq(all.iter().rev())
            && all.chunk_by(|a, b| a.0 == b.0).all(is_found)
    }
}

/// With a query that every key matches.
struct OfGist<K: Class>(Gist<K>, fn(u64) -> K, K::Query);

impl<K: Class<Query: Clone>> Numbered for OfGist<K> {
    fn write(&self, batch: &mut WriteBatch, write: Write, n: u64) {
        let Self(gist, key, _) = self;
        match write {
            Write::Add => batch.insert(gist, &key(n), n),
            Write::Remove => batch.remove(gist, &key(n), n),
        }
    }

    fn holds(&self, numbers: Range<u64>) -> bool {
        let Self(gist, key, everything) = self;
        let mut hits = gather(gist.search(everything.clone()));
        hits.sort_by_key(|hit| hit.row);
        hits.into_iter().map(|hit| (hit.key, hit.row)).eq(numbers.map(|n| (key(n), n)))
    }
}

impl Numbered for typed::Table<Columns, String> {
    fn write(&self, batch: &mut WriteBatch, write: Write, n: u64) {
        let (key, value) = contents::typed_record(n);
        match write {
            Write::Add => batch.put(self.untyped(), encode_key(&key), value),
            Write::Remove => batch.delete(self.untyped(), encode_key(&key)),
        }
    }

    fn holds(&self, numbers: Range<u64>) -> bool {
        let mut all: Vec<_> = numbers.map(contents::typed_record).collect();
        all.sort_by(|a, b| a.partial_cmp(b).unwrap());
        gather(self.range(..)) == all
    }
}

fn gather<T>(results: impl Iterator<Item = Result<T>>) -> Vec<T> {
    results.map(Result::unwrap).collect()
}

pub(crate) struct Trees {
    pub(crate) db: Db,
    named: BTreeMap<&'static str, Box<dyn Numbered>>,
}

impl Trees {
    /// Creates those that are missing.
    pub(crate) fn of(db: Db) -> Self {
        use contents::{distinct_key, record, repeated_key, small_record};
        let [up, down]: [KeyComparison; 2] = [|a, b| a.cmp(b), |a, b| b.cmp(a)];
        let mut named = BTreeMap::<_, Box<dyn Numbered>>::new();
        named.insert("table", Box::new(OfTable(db.table("table").unwrap(), record, up)));
        let ordered = db.table_ordered_by("ordered table", Descending).unwrap();
        named.insert("ordered table", Box::new(OfTable(ordered, small_record, down)));
        named.insert("typed", Box::new(db.table("typed").unwrap().typed::<Columns, String>()));

        let (plain, ordered) = (IndexOptions::new, || IndexOptions::new().ordered_by(Descending));
        let mut index = |name, options, entry, order| {
            let index = db.index_with(name, &options).unwrap();
            named.insert(name, Box::new(OfIndex(index, entry, order)));
        };
        index("index", plain(), repeated_key, up);
        index("ordered index", ordered(), repeated_key, down);
        index("unique index", plain().unique(true), distinct_key, up);
        index("ordered unique index", ordered().unique(true), distinct_key, down);

        let far = f64::INFINITY;
        let plane = SpatialQuery::Overlaps(Rect::new(-far, -far, far, far));
        let line = IntervalQuery::Overlaps(Interval::new(i64::MIN, i64::MAX));
        let mut trees = Self { db, named };
        trees.open_gist("points", contents::point, plane);
        trees.open_gist("rects", contents::rect, plane);
        trees.open_gist("intervals", contents::interval, line);
        trees.open_gist("sets", contents::set, IntSetQuery::contains([]));
        trees.open_gist("texts", contents::text, Text(Vec::new()));
        trees
    }

    fn open_gist<K: Class<Query: Clone>>(
        &mut self,
        name: &'static str,
        key: fn(u64) -> K,
        everything: K::Query,
    ) {
        self.named.insert(name, Box::new(OfGist(self.db.gist(name).unwrap(), key, everything)));
    }

    /// One commit to all the trees.
    pub(crate) fn commit(&self, writes: &[(Write, Range<u64>)]) {
        let mut batch = self.db.batch();
        for tree in self.named.values() {
            for (write, numbers) in writes {
                numbers.clone().for_each(|n| tree.write(&mut batch, *write, n));
            }
        }
        batch.commit().unwrap();
    }

    /// A commit for each entry, to one tree. None has an intent.
    pub(crate) fn write_singly(&self, name: &str, write: Write, numbers: Range<u64>) {
        for n in numbers {
            let mut batch = self.db.batch();
            self.named[name].write(&mut batch, write, n);
            batch.commit().unwrap();
        }
    }

    /// The database is sound, and has the entries of `numbers` in these trees, and nothing else.
    #[track_caller]
    pub(crate) fn assert_hold(&self, numbers: Range<u64>) {
        for (name, tree) in &self.named {
            assert!(tree.holds(numbers.clone()), "`{name}` does not hold entries {numbers:?}");
        }
        let report = checked(&self.db);
        assert_eq!((report.trees, report.trees_without_code), (self.named.len() as u64, 0));
    }
}
