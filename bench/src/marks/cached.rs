//! Uniform gets from memory on one thread, beside LMDB.

use std::time::{Duration, Instant};

use super::Setup;
use super::lmdb::{self, Lmdb};
use super::records::{self, Record};
use super::trials::{ROUNDS, Rates, Section};
use crate::store::Rightlink;
use crate::{Error, console};

/// Enough gets to hide the clock's cost, and few enough to stay in the processor's cache.
const BATCH: usize = 128;

pub(super) fn measure(setup: &Setup, store: &Rightlink) -> Result<String, Error> {
    console::say("Loading LMDB");
    let environment = lmdb::create_environment(setup)?;
    let lmdb = Lmdb::load(&environment, setup)?;
    let our_get = |key: &[u8], value: &mut Vec<u8>| Ok(store.table().get_into(key, value)?);
    let their_get = |key: &[u8], value: &mut Vec<u8>| lmdb.get_into(key, value);
    console::say("Measuring cached gets");
    setup.verify(setup.records, our_get)?;
    setup.verify(setup.records, their_get)?;

    let [mut ours, mut theirs] = <[Rates; 2]>::default();
    for _ in 0..ROUNDS {
        ours.push(trial(setup, our_get)?);
        theirs.push(trial(setup, their_get)?);
    }
    Ok(Section::new("Cached uniform get, 1 thread".into())
        .rate("Rightlink get_into", &ours)
        .rate("LMDB, a transaction and a copy for each get", &theirs)
        .ratio("Rightlink / LMDB", &ours, &theirs)
        .finish())
}

/// Drawing the keys is not timed. Comparing each value is, and costs both engines the same.
fn trial(
    setup: &Setup,
    get: impl Fn(&[u8], &mut Vec<u8>) -> Result<bool, Error>,
) -> Result<f64, Error> {
    let (mut batch, mut value) = (vec![Record::default(); BATCH], Vec::new());
    let (mut gets, mut busy) = (0, Duration::ZERO);
    setup.trials.repeat(|| {
        records::draw(&mut batch, setup.records);
        let started = Instant::now();
        for record in &batch {
            let found = get(&record.key, &mut value)?;
            record.check(found.then_some(&value))?;
        }
        busy += started.elapsed();
        gets += BATCH;
        Ok(())
    })?;
    Ok(gets as f64 / busy.as_secs_f64())
}
