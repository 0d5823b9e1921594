//! `rightlink-bench marks`: three speeds, each as a ratio to a peer or the device in the same run.

mod cached;
mod cold;
mod durable;
mod fio;
mod lmdb;
mod records;
mod trials;

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use rightlink::Durability;

use self::fio::Fio;
use self::records::{RECORD_BYTES, Record};
use self::trials::Trials;
use crate::console::{self, grouped};
use crate::store::{Rightlink, Settings};
use crate::{Directory, Error, Interrupt, Store};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The number of records
    #[arg(long, value_name = "N", default_value_t = 2_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(100_000..=1_000_000_000))]
    records: u64,
    /// The length of each trial
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    seconds: Duration,
    /// Work in a temporary directory inside this one
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 3600")
}

/// What the three marks share.
struct Setup<'a> {
    directory: Directory,
    records: u64,
    trials: Trials<'a>,
    interrupt: &'a Interrupt,
}

impl Setup<'_> {
    /// A cache that holds everything, with room to spare.
    fn ample_cache_bytes(&self) -> u64 {
        (self.records * RECORD_BYTES * 4).max(256 << 20)
    }

    fn open(&self, cache_bytes: u64, durability: Durability) -> Result<Rightlink, Error> {
        let settings =
            Settings { directory: None, cache_bytes: Some(cache_bytes as usize), durability };
        Rightlink::create(&self.directory.path().join("rightlink"), "marks", &settings)
    }

    /// Reads back every record with an ordinal below `end`, which also warms the cache.
    fn verify(
        &self,
        end: u64,
        mut get: impl FnMut(&[u8], &mut Vec<u8>) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let (mut record, mut value) = (Record::default(), Vec::new());
        (0..end).try_for_each(|ordinal| {
            self.interrupt.check()?;
            record.assign(ordinal);
            let found = get(&record.key, &mut value)?;
            record.check(found.then_some(&value))
        })
    }
}

pub(crate) fn main(arguments: &Arguments, interrupt: &Interrupt) -> Result<(), Error> {
    let setup = Setup {
        directory: Directory::temporary_in(&arguments.dir)?,
        records: arguments.records,
        trials: Trials { length: arguments.seconds, interrupt },
        interrupt,
    };
    console::say(format_args!("Loading Rightlink in {}", setup.directory.path().display()));
    let store = setup.open(setup.ample_cache_bytes(), Durability::Deferred)?;
    let mut record = Record::default();
    for ordinal in 0..setup.records {
        interrupt.check()?;
        record.assign(ordinal);
        store.put(&record.key, &record.value)?;
    }
    // No write-back is left to compete with the trials.
    store.db().checkpoint()?;
    console::print(&format!(
        "{} records, {} of keys and values; backend {}\n\
         Operations a second: the median (and range) of three alternating trials of {:?}.\n",
        grouped(setup.records as f64),
        size(setup.records * RECORD_BYTES),
        store.backend(),
        arguments.seconds,
    ))?;

    console::print(&cached::measure(&setup, &store)?)?;
    let file_bytes = store.db().stats().data_file_size;
    store.close()?;
    let fio = Fio::prepare(setup.directory.path(), file_bytes, interrupt)?;
    console::print(&cold::measure(&setup, &fio)?)?;
    console::print(&durable::measure(&setup, &fio)?)
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}
