//! A client that uses every way of reading and writing, and records what it does.
//!
//! Even places are shared, and whoever removes a fact there has read it or been told that it was
//! there. Each odd place is written by one client, who can so write blindly and know what it replaces.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use futures_executor::block_on;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rightlink::gist::{Rect, SpatialQuery};
use rightlink::{Error, Result, Transaction};
use rightlink_aio::yield_now;

use crate::cycles::{Fact, Read, Record, Tree};
use crate::world::{World, Write, point};

pub(crate) const CLIENTS: u8 = 8;
const PLACES: u8 = 4 * CLIENTS;
const TREES: [Tree; 3] = [Tree::Table, Tree::Index, Tree::Gist];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Validation {
    On,
    /// Each transaction is run as a snapshot and then a batch.
    Off,
}

/// Long, so that few fill a page.
fn key(place: u8) -> Vec<u8> {
    vec![place; 200]
}

impl Fact {
    fn value(self) -> Vec<u8> {
        self.number.to_be_bytes().repeat([1, 40, 120, 900][self.number as usize % 4])
    }

    fn in_table(place: u8, value: &[u8]) -> Self {
        let number = u64::from_be_bytes(*value.first_chunk().unwrap());
        let fact = Self { tree: Tree::Table, place, number };
        assert!(value == fact.value(), "{fact:?} is garbled");
        fact
    }

    fn adding(self) -> Write {
        match self.tree {
            Tree::Table => Write::Put(key(self.place), self.value()),
            Tree::Index => Write::Insert(key(self.place), self.number),
            Tree::Gist => Write::Place((self.place, 0), self.number),
        }
    }

    fn removing(self) -> Write {
        match self.tree {
            Tree::Table => Write::Delete(key(self.place)),
            Tree::Index => Write::Remove(key(self.place), self.number),
            Tree::Gist => Write::Unplace((self.place, 0), self.number),
        }
    }
}

#[derive(Clone, Debug)]
struct Query {
    tree: Tree,
    places: RangeInclusive<u8>,
    is_backward: bool,
    /// Of a range, the most entries that are taken.
    limit: usize,
}

impl Query {
    fn of(tree: Tree, places: RangeInclusive<u8>) -> Self {
        Self { tree, places, is_backward: false, limit: usize::MAX }
    }

    fn random(rng: &mut Rng) -> Self {
        let (first, width) = (rng.u8(..PLACES), [0, 0, 3, 12][rng.usize(..4)]);
        let whole = Self::of(TREES[rng.usize(..3)], first..=first + width);
        Self { is_backward: rng.bool(), limit: [3, usize::MAX][rng.usize(..2)], ..whole }
    }

    /// A range that was cut short tells all only of the places before its last.
    fn answered(&self, mut seen: Vec<Fact>) -> Option<Read> {
        let mut places = self.places.clone();
        if let Some(last) =
            seen.last().filter(|_| self.tree != Tree::Gist && seen.len() == self.limit)
        {
            places = match self.is_backward {
                true => last.place + 1..=*places.end(),
                false => *places.start()..=last.place.checked_sub(1)?,
            };
            seen.retain(|fact| places.contains(&fact.place));
        }
        (!places.is_empty()).then_some(Read { tree: self.tree, places, seen })
    }
}

/// Puts queries to a snapshot or a transaction, and lets the others run between them.
macro_rules! read {
    ($reader:expr, $world:expr, $queries:expr) => {{
        let mut reads = Vec::new();
        for query in $queries {
            let (tree, first, last) = (query.tree, *query.places.start(), *query.places.end());
            let facts = match tree {
                Tree::Table if first == last => {
                    let value = $reader.get_async(&$world.table, key(first)).await?;
                    futures_util::stream::iter(value.map(|value| Ok(Fact::in_table(first, &value))))
                        .boxed()
                }
                Tree::Table => {
                    let range = $reader.range_async(&$world.table, key(first)..=key(last));
                    let range = if query.is_backward { range.rev() } else { range };
                    range
                        .map_ok(|(key, value)| Fact::in_table(key[0], &value))
                        .take(query.limit)
                        .boxed()
                }
                Tree::Index => {
                    let range = $reader.range_async(&$world.index, key(first)..=key(last));
                    let range = if query.is_backward { range.rev() } else { range };
                    range
                        .map_ok(move |(key, number)| Fact { tree, place: key[0], number })
                        .take(query.limit)
                        .boxed()
                }
                Tree::Gist => {
                    let window =
                        SpatialQuery::Inside(Rect::new(first.into(), 0.0, last.into(), 0.0));
                    let hits = $reader.search_async(&$world.places, window);
                    hits.map_ok(move |hit| Fact { tree, place: hit.key.x as u8, number: hit.row })
                        .boxed()
                }
            };
            reads.extend(query.answered(facts.try_collect().await?));
            yield_now().await;
        }
        reads
    }};
}

/// What the clients of one run have in common.
pub(crate) struct Stage {
    world: World,
    validation: Validation,
    /// It tells the time, and numbers the facts.
    counter: AtomicU64,
    history: Mutex<Vec<Record>>,
}

/// What a transaction will do.
#[derive(Debug)]
struct Plan {
    queries: Vec<Query>,
    /// Each is a place and what becomes of it. No two are in the same tree.
    targets: Vec<(Tree, u8, Change)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Change {
    Clear,
    Replace,
    /// Without reading, and so not in a table.
    Add,
}

impl Plan {
    fn random(rng: &mut Rng) -> Self {
        let mut queries: Vec<_> = (0..rng.u8(..4)).map(|_| Query::random(rng)).collect();
        let (mut targets, first) = (Vec::new(), rng.usize(..3));
        for tree in (first..=first + rng.usize(..3)).map(|turn| TREES[turn % 3]) {
            let place = 2 * rng.u8(..PLACES / 2);
            let change = match rng.u8(..4) {
                0 => Change::Clear,
                1 if tree != Tree::Table => Change::Add,
                _ => Change::Replace,
            };
            queries.extend((change != Change::Add).then(|| Query::of(tree, place..=place)));
            targets.push((tree, place, change));
        }
        Self { queries, targets }
    }
}

impl Stage {
    pub(crate) fn new(world: World, validation: Validation) -> Arc<Self> {
        // Beside every window, so that the GiST has several leaves.
        let ballast = (0..600).map(|row| (point((row as u8 % PLACES, 1)), row));
        world.places.bulk_load(ballast).unwrap();
        Arc::new(Self { world, validation, counter: AtomicU64::new(0), history: Mutex::default() })
    }

    /// Reads everything once more, and gives the history.
    pub(crate) async fn finish(&self) -> Result<Vec<Record>> {
        self.look(&TREES.map(|tree| Query::of(tree, 0..=PLACES))).await?;
        Ok(self.history.lock().clone())
    }

    fn tick(&self) -> u64 {
        self.counter.fetch_add(1, SeqCst)
    }

    fn fact(&self, tree: Tree, place: u8) -> Fact {
        Fact { tree, place, number: self.tick() }
    }

    fn log(&self, began: u64, record: Record) {
        let ended = self.tick();
        self.history.lock().push(Record { began, ended, ..record });
    }

    async fn look(&self, queries: &[Query]) -> Result<()> {
        let (began, snapshot) = (self.tick(), self.world.db.snapshot());
        // Its moment lies in the call that takes it, however long it is then read for.
        let ended = self.tick();
        let reads = read!(snapshot, self.world, queries);
        self.history.lock().push(Record { began, ended, reads, ..Record::default() });
        Ok(())
    }

    fn decide(&self, plan: &Plan, reads: Vec<Read>) -> Record {
        let mut record = Record::default();
        for &(tree, place, change) in &plan.targets {
            if change != Change::Add {
                let read =
                    reads.iter().rfind(|read| read.tree == tree && read.places == (place..=place));
                record.removed.extend(&read.unwrap().seen);
            }
            record.added.extend((change != Change::Clear).then(|| self.fact(tree, place)));
            record.intermediate.extend((change == Change::Replace).then(|| self.fact(tree, place)));
        }
        Record { reads, ..record }
    }

    /// Leaves the attempt in `attempts`.
    async fn attempt(
        &self,
        tx: &mut Transaction,
        plan: &Plan,
        attempts: &Mutex<Vec<Record>>,
    ) -> Result<()> {
        let reads = read!(tx, self.world, &plan.queries);
        let record = self.decide(plan, reads);
        let World { table, index, places, .. } = &self.world;
        for write in writes(&record) {
            match write {
                Write::Put(key, value) => tx.put(table, key, value)?,
                Write::Delete(key) => tx.delete(table, key)?,
                Write::Insert(key, row) => tx.insert_async(index, key, row).await?,
                Write::Remove(key, row) => tx.remove_async(index, key, row).await?,
                Write::Place(at, row) => tx.insert_async(places, &point(at), row).await?,
                Write::Unplace(at, row) => tx.remove_async(places, &point(at), row).await?,
                other => unreachable!("{other:?}"),
            }
        }
        attempts.lock().push(record);
        Ok(())
    }

    fn log_attempts(&self, began: u64, attempts: &Mutex<Vec<Record>>, last_committed: bool) {
        for (age, record) in attempts.lock().drain(..).rev().enumerate() {
            self.log(began, Record { is_aborted: age > 0 || !last_committed, ..record });
        }
    }

    async fn retried(self: Arc<Self>, plan: Plan) -> Result<()> {
        let (began, shared) = (self.tick(), Arc::new((Arc::clone(&self), plan, Mutex::default())));
        let own = Arc::clone(&shared);
        let body = async move |tx: &mut Transaction| own.0.attempt(tx, &own.1, &own.2).await;
        self.world.db.transaction_async(body).await?;
        self.log_attempts(began, &shared.2, true);
        Ok(())
    }

    async fn tried_once(&self, plan: Plan, commits: bool) -> Result<()> {
        let (began, mut tx, attempts) = (self.tick(), self.world.db.begin(), Mutex::default());
        self.attempt(&mut tx, &plan, &attempts).await?;
        let outcome = if commits { tx.commit_async().await } else { Err(Error::Conflict) };
        self.log_attempts(began, &attempts, outcome.is_ok());
        outcome.or_else(|error| if matches!(error, Error::Conflict) { Ok(()) } else { Err(error) })
    }

    async fn unvalidated(&self, plan: Plan) -> Result<()> {
        let (began, snapshot) = (self.tick(), self.world.db.snapshot());
        let reads = read!(snapshot, self.world, &plan.queries);
        let record = self.decide(&plan, reads);
        self.world.batch(&writes(&record)).commit_async().await?;
        self.log(began, record);
        Ok(())
    }

    /// Says whether there was anything to remove.
    async fn write_alone(&self, write: Write) -> Result<bool> {
        let World { table, index, places, .. } = &self.world;
        match write {
            Write::Put(key, value) => table.put_async(key, value).await.map(|()| true),
            Write::Delete(key) => table.delete_async(key).await,
            Write::Insert(key, row) => index.insert_async(key, row).await,
            Write::Remove(key, row) => index.remove_async(key, row).await,
            Write::Place(at, row) => places.insert_async(&point(at), row).await.map(|()| true),
            Write::Unplace(at, row) => places.remove_async(&point(at), row).await,
            other => unreachable!("{other:?}"),
        }
    }

    async fn get(&self, place: u8) -> Result<Option<Fact>> {
        let began = self.tick();
        let value = self.world.table.get_async(key(place)).await?;
        let fact = value.map(|value| Fact::in_table(place, &value));
        self.log(began, Record { reads: vec![found(place, fact)], ..Record::default() });
        Ok(fact)
    }

    async fn swap(&self, place: u8) -> Result<()> {
        let (old, new) = (self.get(place).await?, self.fact(Tree::Table, place));
        let (began, expected, value) = (self.tick(), old.map(Fact::value), new.value());
        let swap =
            self.world.table.compare_and_swap_async(key(place), expected.as_deref(), Some(&value));
        let (seen, is_aborted) = match swap.await? {
            Ok(()) => (old, false),
            Err(mismatch) => (mismatch.current.map(|value| Fact::in_table(place, &value)), true),
        };
        let (reads, removed) = (vec![found(place, seen)], old.into_iter().collect());
        self.log(
            began,
            Record { reads, removed, added: vec![new], is_aborted, ..Record::default() },
        );
        Ok(())
    }
}

fn found(place: u8, fact: Option<Fact>) -> Read {
    Read { tree: Tree::Table, places: place..=place, seen: fact.into_iter().collect() }
}

fn writes(Record { intermediate, removed, added, .. }: &Record) -> Vec<Write> {
    let first = intermediate.iter().map(|fact| fact.adding());
    let gone = intermediate.iter().chain(removed).map(|fact| fact.removing());
    first.chain(gone).chain(added.iter().map(|fact| fact.adding())).collect()
}

pub(crate) struct Client {
    stage: Arc<Stage>,
    number: u8,
    rng: Rng,
    /// What its own places hold.
    own: BTreeMap<(Tree, u8), Fact>,
}

impl Client {
    pub(crate) fn new(stage: &Arc<Stage>, number: u8, rng: Rng) -> Self {
        Self { stage: Arc::clone(stage), number, rng, own: BTreeMap::new() }
    }

    /// For a thread of its own. Some of its transactions are blocking ones.
    pub(crate) fn step_blocking(&mut self) -> Result<()> {
        let stage = &self.stage;
        if stage.validation == Validation::Off || self.rng.u8(..5) > 0 {
            return block_on(self.step());
        }
        let (began, plan, attempts) = (stage.tick(), Plan::random(&mut self.rng), Mutex::default());
        stage.world.db.transaction(|tx| block_on(stage.attempt(tx, &plan, &attempts)))?;
        stage.log_attempts(began, &attempts, true);
        Ok(())
    }

    pub(crate) async fn step(&mut self) -> Result<()> {
        let (stage, rng) = (Arc::clone(&self.stage), &mut self.rng);
        match rng.u8(..16) {
            0..6 if stage.validation == Validation::Off => {
                stage.unvalidated(Plan::random(rng)).await
            }
            0..3 => stage.retried(Plan::random(rng)).await,
            3..6 => stage.tried_once(Plan::random(rng), rng.u8(..4) > 0).await,
            6..8 => stage.look(&[(); 5].map(|()| Query::random(rng))).await,
            8..10 => stage.get(rng.u8(..PLACES)).await.map(drop),
            10 => stage.swap(2 * rng.u8(..PLACES / 2)).await,
            11..14 => self.write_alone().await,
            _ => self.batch().await,
        }
    }

    /// Adds to `record` that one of its own places is emptied, or given a new fact.
    fn rewrite(&mut self, tree: Tree, record: &mut Record, may_replace: bool) {
        let place = 4 * self.number + [1, 3][self.rng.usize(..2)];
        let old = self.own.remove(&(tree, place));
        record.removed.extend(old);
        if old.is_none() || (may_replace && self.rng.u8(..4) > 0) {
            let new = self.stage.fact(tree, place);
            self.own.insert((tree, place), new);
            record.added.push(new);
        }
    }

    async fn write_alone(&mut self) -> Result<()> {
        let (began, tree, mut record) =
            (self.stage.tick(), TREES[self.rng.usize(..3)], Record::default());
        self.rewrite(tree, &mut record, tree == Tree::Table);
        // A put removes the old fact by itself.
        let write = writes(&record).pop().unwrap();
        assert!(self.stage.write_alone(write).await?, "{record:?} changed nothing");
        self.stage.log(began, record);
        Ok(())
    }

    async fn batch(&mut self) -> Result<()> {
        let (began, mut record) = (self.stage.tick(), Record::default());
        for tree in &TREES[..self.rng.usize(2..=3)] {
            self.rewrite(*tree, &mut record, true);
        }
        self.stage.world.batch(&writes(&record)).commit_async().await?;
        self.stage.log(began, record);
        Ok(())
    }
}
