//! Durable puts from one writer and from many, beside the device's write and sync.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use std::{panic, thread};

use rightlink::Durability;

use super::Setup;
use super::fio::{Fio, Job};
use super::records::Record;
use super::trials::{ROUNDS, Rates, Section};
use crate::store::Rightlink;
use crate::{Error, Store, console};

const WRITERS: usize = 64;

pub(super) fn measure(setup: &Setup, fio: &Fio) -> Result<String, Error> {
    console::say("Measuring durable puts");
    let open_and_verify = |end| {
        let store = setup.open(setup.ample_cache_bytes(), Durability::Sync)?;
        // A scan brings the pages in far sooner than the gets would.
        store.scan(b"", u64::MAX, |_| {})?;
        setup.verify(end, |key, value| Ok(store.get(key, value)?))?;
        Ok::<_, Error>(store)
    };
    let store = open_and_verify(setup.records)?;
    let next = AtomicU64::new(setup.records);

    let [mut one, mut many, mut device] = <[Rates; 3]>::default();
    for _ in 0..ROUNDS {
        one.push(trial(setup, &store, &next, 1)?);
        many.push(trial(setup, &store, &next, WRITERS)?);
        // Otherwise write-back of those puts could slow fio, and flatter the ratio.
        store.db().checkpoint()?;
        fio.trial(Job::OverwriteAndSync, setup.trials, &mut device)?;
    }
    store.close()?;
    open_and_verify(next.into_inner())?.close()?;
    Ok(Section::new("Durable put of new keys, tree in the cache".into())
        .rate("Rightlink, 1 writer", &one)
        .rate(&format!("Rightlink, {WRITERS} writer threads"), &many)
        .rate("fio 4 KiB overwrite and fdatasync", &device)
        .ratio("1 writer / fio", &one, &device)
        .ratio(&format!("{WRITERS} writers / 1 writer"), &many, &one)
        .finish())
}

fn trial(setup: &Setup, store: &Rightlink, next: &AtomicU64, writers: usize) -> Result<f64, Error> {
    let write = || {
        let mut record = Record::default();
        setup.trials.repeat(|| {
            record.assign(next.fetch_add(1, Ordering::Relaxed));
            Ok(store.put(&record.key, &record.value)?)
        })
    };
    // Relaxed throughout: starting and joining the threads orders these loads with their counts.
    let (first, started) = (next.load(Ordering::Relaxed), Instant::now());
    thread::scope(|scope| {
        let threads = (0..writers).map(|_| thread::Builder::new().spawn_scoped(scope, write));
        for thread in threads.collect::<Vec<_>>() {
            let thread = thread.map_err(Error::io("start a writer"))?;
            thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))?;
        }
        Ok::<_, Error>(())
    })?;
    Ok((next.load(Ordering::Relaxed) - first) as f64 / started.elapsed().as_secs_f64())
}
