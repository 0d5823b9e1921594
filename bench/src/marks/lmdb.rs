//! LMDB, loaded with the same records in the same order.

use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions};

use super::Setup;
use super::records::{RECORD_BYTES, Record};
use crate::Error;

/// Large transactions only shorten the load; the tree that results is the same.
const RECORDS_PER_TRANSACTION: u64 = 250_000;

/// Reader slots are kept in thread-local storage, LMDB's quickest way to begin a read.
pub(super) struct Lmdb<'env> {
    env: &'env Env,
    database: Database<'env, Bytes, Bytes>,
}

impl From<heed::Error> for Error {
    fn from(error: heed::Error) -> Self {
        Self::Store(format!("LMDB: {error}").into())
    }
}

pub(super) fn create_environment(setup: &Setup) -> Result<Env, Error> {
    let path = setup.directory.path().join("lmdb");
    std::fs::create_dir(&path).map_err(Error::io("create LMDB's directory"))?;
    let mut options = EnvOpenOptions::new();
    options.map_size((setup.records * RECORD_BYTES * 16).next_multiple_of(1 << 30) as usize);
    #[expect(unsafe_code)]
    // SAFETY: the mapped file must not be changed behind LMDB's back. It is in a directory
    // that was just made for this run, and only this environment opens it.
    let env = unsafe { options.open(&path) }?;

    Ok(env)
}

impl<'env> Lmdb<'env> {
    pub(super) fn load(env: &'env Env, setup: &Setup) -> Result<Self, Error> {
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
            opener
                .create_database::<Bytes, Bytes>(transaction, None)
                .map(CommitOrAbort::<_, ()>::Commit)
        });
        let database = created?.unwrap_commit();
        let mut transaction = env.write_txn()?;
        let mut record = Record::default();
        for ordinal in 0..setup.records {
            setup.interrupt.check()?;
            record.assign(ordinal);
            database.put(&mut transaction, &record.key, &record.value)?;
            if (ordinal + 1) % RECORDS_PER_TRANSACTION == 0 {
                transaction.commit()?;
                transaction = env.write_txn()?;
            }
        }
        transaction.commit()?;
        Ok(Self { env, database })
    }

    /// One read as an operation of its own: a transaction, a search and a copy.
    pub(super) fn get_into(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, Error> {
        let transaction = self.env.read_txn()?;
        let found = self.database.get(&transaction, key)?;
        value.clear();
        value.extend_from_slice(found.unwrap_or_default());
        Ok(found.is_some())
    }
}
