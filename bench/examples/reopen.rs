//! How long opening takes after a crash, against the size of the database and of the log.
//!
//! Each argument is a size in GB, of a database to build under the current directory. In each, a child
//! process overwrites random records until a given amount of log awaits replay, and aborts.

use std::error::Error;
use std::path::Path;
use std::process::{self, Command};
use std::time::Instant;

use rightlink::{Db, Durability, Options};

const RECORD_BYTES: u64 = 123;

/// The last is where a checkpoint starts, with the default settings.
const LOG_MEBIBYTES: [u64; 3] = [8, 32, 128];

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn key(number: u64) -> String {
    format!("user{number:019}")
}

fn main() -> Outcome {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if let [role, path, log_bytes] = &arguments[..]
        && role == "crash"
    {
        return crash(path.as_ref(), log_bytes.parse()?);
    }
    for gigabytes in arguments {
        let directory = tempfile::tempdir_in(".")?;
        let records = gigabytes.parse::<u64>()? * 1_000_000_000 / RECORD_BYTES;
        let db = Db::open(directory.path())?;
        db.table("t")?.bulk_load((0..records).map(|number| (key(number), [0; 100])))?;
        db.close()?;
        time_opening(directory.path(), &format!("{gigabytes} GB, closed"), records)?;
        for mebibytes in LOG_MEBIBYTES {
            let mut child = Command::new(std::env::current_exe()?);
            child.arg("crash").arg(directory.path()).arg((mebibytes << 20).to_string());
            if let Some(code) = child.status()?.code() {
                return Err(format!("the child ended with status {code}, and did not abort").into());
            }
            time_opening(directory.path(), &format!("{gigabytes} GB, crashed"), records)?;
        }
    }
    Ok(())
}

fn time_opening(path: &Path, label: &str, records: u64) -> Outcome {
    let began = Instant::now();
    let db = Db::open(path)?;
    let (seconds, stats) = (began.elapsed().as_secs_f64(), db.stats());
    assert_eq!(db.table("t")?.len()?, records);
    println!(
        "{label}: {} MiB of log, {} pages read, open in {seconds:.3} s",
        stats.log_to_replay >> 20,
        stats.page_reads
    );
    Ok(db.close()?)
}

fn crash(path: &Path, log_bytes: u64) -> Outcome {
    let db = Options::new().durability(Durability::Deferred).open(path)?;
    let (table, mut rng) = (db.table("t")?, fastrand::Rng::new());
    let records = table.len()?;
    while db.stats().log_to_replay < log_bytes {
        let keys: Vec<_> = (0..4096).map(|_| key(rng.u64(..records))).collect();
        table.get_many(&keys)?;
        keys.iter().try_for_each(|key| table.put(key, [rng.u8(..); 100]))?;
    }
    process::abort()
}
