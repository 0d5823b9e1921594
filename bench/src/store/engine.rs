//! Rightlink as a [`Store`], and the properties that configure it.

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rightlink::{Db, Durability, Options, Table};

use super::{Store, StoreError};
use crate::Error;
use crate::ycsb::Properties;

/// The engine's side of the `rightlink.*` properties.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The database's directory, if the user named one.
    pub directory: Option<PathBuf>,
    /// The cache's size, unless it is left to the engine.
    pub cache_bytes: Option<usize>,
    /// When a write returns.
    pub durability: Durability,
}

impl Settings {
    /// Reads `rightlink.dir`, `rightlink.cache` and `rightlink.durability`.
    pub fn new(properties: &Properties) -> Result<Self, Error> {
        let durabilities = [("sync", Durability::Sync), ("deferred", Durability::Deferred)];
        Ok(Self {
            directory: properties.parse("rightlink.dir", "a directory", |text| {
                (!text.is_empty()).then(|| text.into())
            })?,
            cache_bytes: properties.parse("rightlink.cache", "a size such as 64MiB", |text| {
                let size = text.parse::<ByteSize>().ok()?.as_u64();
                usize::try_from(size).ok().filter(|&bytes| bytes > 0)
            })?,
            durability: properties.choice("rightlink.durability", &durabilities)?,
        })
    }

    fn open(&self, directory: &Path) -> Result<Db, rightlink::Error> {
        let mut options = Options::new().durability(self.durability);
        if let Some(bytes) = self.cache_bytes {
            options = options.cache_size(bytes);
        }
        options.open(directory)
    }
}

/// One table of a Rightlink database.
#[derive(Debug)]
pub struct Rightlink {
    db: Db,
    table: Table,
}

impl Rightlink {
    /// Opens the table, creating it and the database if need be.
    pub fn create(directory: &Path, table: &str, settings: &Settings) -> Result<Self, Error> {
        let db = settings.open(directory)?;
        Ok(Self { table: db.table(table)?, db })
    }

    /// Opens a table that has been loaded before.
    pub fn open(directory: &Path, table: &str, settings: &Settings) -> Result<Self, Error> {
        let not_loaded = || {
            let directory = directory.display();
            Error::Usage(format!("there is no table `{table}` in {directory}; `load` it first"))
        };
        // Opening would create a database, and a mistyped path should leave nothing behind.
        let is_absent = directory.read_dir().map_or_else(
            |error| error.kind() == std::io::ErrorKind::NotFound,
            |mut entries| entries.next().is_none(),
        );
        if is_absent {
            return Err(not_loaded());
        }
        let db = settings.open(directory)?;
        Ok(Self { table: db.open_table(table)?.ok_or_else(not_loaded)?, db })
    }

    /// The database.
    pub fn db(&self) -> &Db {
        &self.db
    }

    /// The table.
    pub fn table(&self) -> &Table {
        &self.table
    }
}

impl Store for Rightlink {
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        Ok(self.table.get_into(key, value)?)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        Ok(self.table.put(key, value)?)
    }

    fn scan(
        &self,
        start: &[u8],
        limit: u64,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        let mut cursor = self.table.cursor(start..);
        for _ in 0..limit {
            let Some((_, value)) = cursor.next()? else { break };
            visit(value);
        }
        Ok(())
    }

    fn close(self) -> Result<(), StoreError> {
        Ok(self.db.close()?)
    }

    fn backend(&self) -> String {
        self.db.backend().to_string()
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let stats = self.db.stats();
        vec![
            ("page_reads", stats.page_reads),
            ("page_writes", stats.page_writes),
            ("evictions", stats.evictions),
            ("log_flushes", stats.log_flushes),
            ("log_bytes", stats.log_bytes),
            ("checkpoints", stats.checkpoints),
        ]
    }

    async fn get_async(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        Ok(self.table.get_into_async(key, value).await?)
    }

    async fn put_async(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        Ok(self.table.put_async(key, value).await?)
    }

    async fn scan_async(
        &self,
        start: &[u8],
        limit: u64,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        let mut cursor = self.table.cursor(start..);
        for _ in 0..limit {
            let Some((_, value)) = cursor.next_async().await? else { break };
            visit(value);
        }
        Ok(())
    }
}
