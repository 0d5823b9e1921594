//! Rightlink, with its defaults.

use std::path::Path;

use rightlink::{Caching, Db, Durability};
pub use rightlink_bench::store::Rightlink;
use rightlink_bench::store::Settings;

use super::Engine;
use crate::Result;
use crate::plan::{Commit, Fit, Setup};
use crate::worker::Record;

pub const SETTINGS: &str = "The defaults, apart from the cache size and the durability. \
    Deferred writes are logged, and synced within about 10 ms, which no peer is asked to do. \
    Every page read from the device has its checksum verified. It is not compacted after loading. \
    Durable: the log has reached its size and is being recycled.";

/// Writes until the log has been round twice, as RocksDB's is made to. A young log is still zeroing
/// new segments, which a database that has run for a while never does.
fn age_the_log(db: &Db) -> Result<()> {
    let (filler, value) = (db.table("filler")?, vec![1; 1 << 20]);
    while db.stats().log_bytes <= 2 * db.stats().log_file_size || db.stats().checkpoints == 0 {
        (0..64).try_for_each(|_| filler.put("filler", &value))?;
    }
    filler.delete("filler")?;
    Ok(db.checkpoint()?)
}

impl Engine for Rightlink {
    fn open(directory: &Path, setup: &Setup) -> Result<Self> {
        let durability = match setup.commit {
            Commit::Durable => Durability::Sync,
            Commit::Deferred => Durability::Deferred,
        };
        let cache_bytes = Some(setup.cache_bytes as usize);
        let settings = Settings { directory: None, cache_bytes, durability };
        let engine = Self::create(directory, "records", &settings)?;
        let backend = engine.db().backend();
        if setup.fit == Fit::Cold && backend.caching != Caching::Direct {
            return Err(format!("a cold row must bypass the page cache, not use {backend}").into());
        }
        if setup.commit == Commit::Durable {
            age_the_log(engine.db())?;
        }
        Ok(engine)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db().flush()?)
    }

    fn put_batch(&self, records: &[Record]) -> Result<()> {
        let mut batch = self.db().batch();
        for Record { key, value } in records {
            batch.put(self.table(), key, value);
        }
        Ok(batch.commit()?)
    }

    fn get_many(&self, keys: &[Vec<u8>], mut visit: impl FnMut(Option<&[u8]>)) -> Result<()> {
        self.table().get_many(keys)?.iter().for_each(|value| visit(value.as_deref()));
        Ok(())
    }

    fn bulk_load(&self, records: impl Iterator<Item = Record>) -> Result<()> {
        self.table().bulk_load(records.map(|record| (record.key, record.value)))?;
        Ok(())
    }

    fn checkpoint(&self) -> Result<()> {
        Ok(self.db().checkpoint()?)
    }
}
