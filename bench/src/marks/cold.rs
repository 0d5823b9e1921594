//! Batches of uniform gets that mostly miss the cache, beside the device's batched random reads.

use rightlink::Durability;

use super::fio::{Fio, Job};
use super::records::{self, RECORD_BYTES, Record};
use super::trials::{ROUNDS, Rates, Section};
use super::{Setup, size};
use crate::store::Rightlink;
use crate::{Error, Store, console};

const BATCH: usize = 1024;

pub(super) fn measure(setup: &Setup, fio: &Fio) -> Result<String, Error> {
    console::say("Measuring cold gets");
    let cache_bytes = setup.records * RECORD_BYTES / 8;
    let store = setup.open(cache_bytes, Durability::Sync)?;
    // This one fills the cache, so that the trials evict as a long run does.
    trial(setup, &store)?;

    let [mut keys, mut pages, mut device] = <[Rates; 3]>::default();
    for _ in 0..ROUNDS {
        let (key_rate, page_rate) = trial(setup, &store)?;
        keys.push(key_rate);
        pages.push(page_rate);
        fio.trial(Job::BatchedRandomReads, setup.trials, &mut device)?;
    }
    store.close()?;
    let (cache, file) = (size(cache_bytes), size(fio.file_bytes));
    let title =
        format!("Cold get_many of {BATCH} uniform keys, 1 thread, cache {cache}, file {file}");
    Ok(Section::new(title)
        .rate("Rightlink keys", &keys)
        .rate("Rightlink page reads", &pages)
        .rate("fio 4 KiB reads, depth 128, 32 at a time", &device)
        .ratio("keys / fio", &keys, &device)
        .ratio("page reads / fio", &pages, &device)
        .finish())
}

/// Returns keys and page reads a second. Drawing and checking are inside the time.
fn trial(setup: &Setup, store: &Rightlink) -> Result<(f64, f64), Error> {
    let mut batch = vec![Record::default(); BATCH];
    let (mut keys, reads_before) = (0, store.db().stats().page_reads);
    let elapsed = setup.trials.repeat(|| {
        records::draw(&mut batch, setup.records);
        let values = store.table().get_many(&batch)?;
        keys += BATCH;
        let value = |index: usize| values.get(index).and_then(Option::as_ref);
        batch.iter().enumerate().try_for_each(|(index, record)| record.check(value(index)))
    })?;
    let reads = store.db().stats().page_reads - reads_before;
    Ok((keys as f64 / elapsed.as_secs_f64(), reads as f64 / elapsed.as_secs_f64()))
}
