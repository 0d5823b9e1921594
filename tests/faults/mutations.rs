//! The fuzz targets on seeded input. `RIGHTLINK_TEST_MUTATIONS` sets how many inputs each gets.

use std::{env, panic};

use crate::fixture::noise;
use crate::fuzz::{self, Verdict};

fn mutate(target: fn(&[u8]) -> Verdict) {
    assert_eq!(target(&[]), Verdict::Sound);
    let count = env::var("RIGHTLINK_TEST_MUTATIONS").map_or(400, |count| count.parse().unwrap());
    let run = |seed: u64| {
        let input = noise(seed, 8 << (seed % 3));
        panic::catch_unwind(|| target(&input)).map_err(|_| input)
    };
    let verdicts: Vec<_> = (0..count).map(run).collect();
    assert_eq!(verdicts.iter().find(|verdict| verdict.is_err()), None, "this input fails");
    // The edits get past the checksums, and do harm there.
    for verdict in [Verdict::Refused, Verdict::Damaged, Verdict::Sound] {
        assert!(verdicts.contains(&Ok(verdict)), "no input was {verdict:?}");
    }
}

#[test]
fn no_page_causes_a_panic_or_a_hang() {
    mutate(fuzz::page);
}

#[test]
fn no_log_causes_a_panic_or_a_hang() {
    mutate(fuzz::log);
}

#[test]
fn no_control_block_causes_a_panic_or_a_hang() {
    mutate(fuzz::control);
}
