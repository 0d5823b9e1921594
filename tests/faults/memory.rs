//! Peak memory with fifty times more data than cache. Set `RIGHTLINK_TEST_FULL_SIZE` for a cache of
//! 32 MiB instead of 2 MiB.

use std::fs;

use rightlink::{Durability, Options};

use crate::child;
use crate::fixture::{noise, scratch, size};

/// What docs/durability.md allows beyond the cache: a fixed part, and a part for each page.
const OVERHEAD: u64 = 40 << 20;
const OVERHEAD_PER_PAGE: u64 = 32;

const PHASES: [&str; 5] =
    ["load and scan", "read-only check", "read-only backup", "recover and check", "backup"];

const VALUE_LEN: usize = 1000;

fn status_bytes(field: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// Ascending within each of 64 runs, so that loading touches many leaves without being slow.
fn key(n: u64) -> [u8; 8] {
    ((n % 64) << 56 | n).to_be_bytes()
}

#[test]
fn loading_scanning_recovering_checking_and_backing_up_stay_within_the_cache_and_its_overhead() {
    let cache: u64 = size(2 << 20, 32 << 20);
    let entries = 50 * cache / VALUE_LEN as u64;
    let Some((path, phase)) = child::orders() else {
        let directory = scratch();
        for (phase, name) in (0..).zip(PHASES) {
            let growth = child::run(directory.path(), phase);
            let pages = fs::metadata(directory.path().join("rightlink.data")).unwrap().len() / 4096;
            println!("{name}: {} KiB with a cache of {} KiB", growth >> 10, cache >> 10);
            assert!(growth <= cache + OVERHEAD + pages * OVERHEAD_PER_PAGE, "{name}: {growth}");
        }
        return;
    };
    let before = status_bytes("VmRSS:");
    let options = Options::new().cache_size(cache as usize).durability(Durability::Deferred);
    let db = options.read_only(matches!(phase, 1 | 2)).open(&path).unwrap();
    let table = db.table("t").unwrap();
    if phase == 0 {
        (0..entries).for_each(|n| table.put(key(n), noise(n, VALUE_LEN)).unwrap());
        assert_eq!(table.range(..).map(Result::unwrap).count() as u64, entries);
        (0..entries).step_by(50).for_each(|n| table.put(key(n), noise(!n, VALUE_LEN)).unwrap());
        db.flush().unwrap();
    } else if phase % 2 == 0 {
        let copy = path.join("copy");
        db.backup(&copy).unwrap();
        assert!(fs::metadata(copy.join("rightlink.data")).unwrap().len() > 25 * cache);
        fs::remove_dir_all(copy).unwrap();
    } else {
        let report = db.check().unwrap();
        assert_eq!((&report.damage[..], report.entries), (&[][..], entries));
        assert_eq!(table.get(key(50)).unwrap(), Some(noise(!50, VALUE_LEN)));
    }
    child::answer_and_die(status_bytes("VmHWM:") - before);
}
