//! Timing an operation over and over, and what is reported of the times.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

/// Enough for a steady 99th percentile. A fast device gets there before its time is up.
const MAX_SAMPLES: u64 = 5000;

/// The histogram's buckets end at 1, 2, 4... microseconds, and the last takes all that is slower.
pub(super) const BUCKETS: usize = 21;

/// Times, in nanoseconds.
pub(super) struct Samples(Histogram<u64>);

impl Samples {
    pub(super) fn new() -> Self {
        Self(Histogram::new(3).expect("three digits are allowed"))
    }

    /// Times `operation` at least once, and then until `duration` is over.
    pub(super) fn take<E>(
        duration: Duration,
        mut operation: impl FnMut(u64) -> Result<(), E>,
    ) -> Result<Self, E> {
        let (mut samples, start) = (Self::new(), Instant::now());
        for n in 0..MAX_SAMPLES {
            let before = Instant::now();
            operation(n)?;
            samples.record(before.elapsed());
            if start.elapsed() >= duration {
                break;
            }
        }
        Ok(samples)
    }

    pub(super) fn record(&mut self, time: Duration) {
        self.0.record(time.as_nanos() as u64).expect("the histogram grows as needed");
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.0 += other.0;
        self
    }

    /// For samples that were taken in the course of `elapsed`.
    pub(super) fn summarize(&self, elapsed: Duration) -> Latency {
        let micros = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        let mut histogram = [0; BUCKETS];
        for value in self.0.iter_recorded() {
            let bucket = value.value_iterated_to().div_ceil(1000).next_power_of_two().ilog2();
            histogram[(bucket as usize).min(BUCKETS - 1)] += value.count_at_value();
        }
        Latency {
            samples: self.0.len(),
            per_second: (self.0.len() as f64 / elapsed.as_secs_f64()).round() as u64,
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            max_us: micros(1.0),
            histogram,
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Latency {
    pub(super) samples: u64,
    pub(super) per_second: u64,
    pub(super) p50_us: f64,
    pub(super) p99_us: f64,
    pub(super) max_us: f64,
    pub(super) histogram: [u64; BUCKETS],
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_land_in_doubling_buckets_and_percentiles_are_in_microseconds() {
        let mut samples = Samples::new();
        for micros in [vec![100; 97], vec![1, 3, 60_000_000]].concat() {
            samples.record(Duration::from_micros(micros));
        }
        let Latency { per_second, p50_us, histogram, .. } =
            samples.summarize(Duration::from_secs(4));
        assert_eq!((per_second, p50_us.round()), (25, 100.0));
        assert_eq!([0, 2, 7, BUCKETS - 1].map(|bucket| histogram[bucket]), [1, 1, 97, 1]);
    }
}
