//! One writer's history, and what a crash may leave of it.

use rightlink::{Db, Error, Result, Table};

use crate::fixture::{Model, checked, noise};

/// A key, and its new value if it has one.
pub(crate) type Write = (Vec<u8>, Option<Vec<u8>>);

/// Keys in no order. One in sixteen is long, and differs from its like only at the end.
pub(crate) fn key(n: u64) -> Vec<u8> {
    let padding = if n % 16 == 15 { 700 } else { 0 };
    [vec![b'k'; padding], noise(n, 12)].concat()
}

/// The `n`th write of a mix that grows a table: mostly new keys, some with long values, and some
/// overwrites and deletes.
pub(crate) fn nth_write(n: u64) -> Write {
    match n % 10 {
        3 => (key(n / 2), Some(noise(n, 200))),
        5 => (key(n / 3), None),
        7 => (key(n), Some(noise(n, 9000))),
        _ => (key(n), Some(noise(n, 500))),
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    /// The writes that may have happened, in order.
    writes: Vec<Write>,
    /// How many of them were acknowledged as durable.
    durable: usize,
}

impl Ledger {
    /// For a writer that was told of `durable` writes of the mix, and may have made one more.
    pub(crate) fn of_mix(durable: usize) -> Self {
        Self::of_mix_between(durable, durable + 1)
    }

    /// For at least `durable` writes of the mix, and at most `made`.
    pub(crate) fn of_mix_between(durable: usize, made: usize) -> Self {
        Self { writes: (0..made as u64).map(nth_write).collect(), durable }
    }

    pub(crate) fn write(&mut self, table: &Table, (key, value): Write) -> Result<()> {
        let outcome = match &value {
            Some(value) => table.put(&key, value),
            None => table.delete(&key).map(drop),
        };
        // Any other failure promises that nothing has changed.
        if matches!(outcome, Ok(()) | Err(Error::ReopenRequired { .. })) {
            self.writes.push((key, value));
        }
        outcome
    }

    /// Goes on with the mix.
    pub(crate) fn extend(&mut self, table: &Table, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| self.write(table, nth_write(self.writes.len() as u64)))
    }

    pub(crate) fn len(&self) -> usize {
        self.writes.len()
    }

    pub(crate) fn flush(&mut self, db: &Db) -> Result<()> {
        db.flush().inspect(|()| self.durable = self.writes.len())
    }

    /// The table after all the writes.
    pub(crate) fn model(&self) -> Model {
        self.writes.iter().fold(Model::new(), apply)
    }

    /// The database is sound, and holds a prefix of the history with every durable write in it.
    /// Returns the history of what it holds.
    #[track_caller]
    pub(crate) fn assert_recovered(&self, db: &Db) -> Self {
        checked(db);
        let entries = db.open_table("t").unwrap().into_iter().flat_map(|table| table.range(..));
        let found: Model = entries.map(Result::unwrap).collect();
        let mut model = self.writes[..self.durable].iter().fold(Model::new(), apply);
        let mut len = self.durable;
        while model != found {
            let Some(write) = self.writes.get(len) else {
                panic!(
                    "{} entries match no history of {} to {len} writes",
                    found.len(),
                    self.durable
                );
            };
            (model, len) = (apply(model, write), len + 1);
        }
        Self { writes: self.writes[..len].to_vec(), durable: len }
    }
}

fn apply(mut model: Model, (key, value): &Write) -> Model {
    match value {
        Some(value) => model.insert(key.clone(), value.clone()),
        None => model.remove(key),
    };
    model
}
