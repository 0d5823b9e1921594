//! Whether a cached get pays for the size of its table, or for how much of it is being read.

use std::error::Error;
use std::time::{Duration, Instant};

use rightlink::{Db, Durability, Options, Table};

const SMALL: u64 = 2_000_000;
const LARGE: u64 = 10 * SMALL;
const ROUNDS: usize = 9;
const TRIAL: Duration = Duration::from_secs(1);

/// As long as the keys of `peers`, and spread as widely.
fn key(number: u64, records: u64) -> [u8; 23] {
    let (mut key, mut digits) = (*b"user0000000000000000000", itoa::Buffer::new());
    let digits = digits.format(number * (i64::MAX as u64 / records)).as_bytes();
    key[23 - digits.len()..].copy_from_slice(digits);
    key
}

fn load(db: &Db, records: u64) -> rightlink::Result<Table> {
    let table = db.table(&records.to_string())?;
    table.bulk_load((0..records).map(|number| (key(number, records), [0; 100])))?;
    Ok(table)
}

/// Gets a second, among the first `read` of a table's records.
fn rate(table: &Table, read: u64) -> rightlink::Result<f64> {
    let (records, mut value, mut gets) = (table.len()?, Vec::new(), 0);
    let began = Instant::now();
    while began.elapsed() < TRIAL {
        for _ in 0..1000 {
            gets += u32::from(table.get_into(key(fastrand::u64(..read), records), &mut value)?);
        }
    }
    Ok(f64::from(gets) / began.elapsed().as_secs_f64())
}

fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir_in(".")?;
    let options = Options::new().cache_size(4 << 30).durability(Durability::Deferred);
    let db = options.open(directory.path())?;
    let (small, large) = (load(&db, SMALL)?, load(&db, LARGE)?);
    db.checkpoint()?;
    // A load leaves little in the cache, and so would a scan.
    for (table, records) in [(&small, SMALL), (&large, LARGE)] {
        let keys: Vec<_> = (0..records).step_by(8).map(|number| key(number, records)).collect();
        keys.chunks(4096).try_for_each(|keys| table.get_many(keys).map(drop))?;
    }

    let (reads_before, mut ratios) = (db.stats().page_reads, [Vec::new(), Vec::new()]);
    for _ in 0..ROUNDS {
        let base = rate(&small, SMALL)?;
        for (read, ratios) in [SMALL, LARGE].into_iter().zip(&mut ratios) {
            ratios.push(rate(&large, read)? / base);
        }
    }
    for (part, mut ratios) in ["a tenth", "all"].into_iter().zip(ratios) {
        ratios.sort_by(f64::total_cmp);
        let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| ratios[at]);
        println!(
            "{part} of the large table to the small one: {median:.2} ({least:.2} to {most:.2})"
        );
    }
    println!("pages read meanwhile: {}", db.stats().page_reads - reads_before);
    Ok(())
}
