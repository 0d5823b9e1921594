//! Progress during a phase, and YCSB's status line.

use std::time::Duration;

use super::Series;

/// How a phase is going.
#[derive(Clone, Debug)]
pub struct Progress {
    /// The time since the phase began.
    pub elapsed: Duration,
    /// The operations finished so far.
    pub operations: u64,
    /// Operations a second since the last report.
    pub throughput: f64,
    /// The time that the rest is likely to take, if the phase has an end.
    pub remaining: Option<Duration>,
    /// Whether the phase has ended.
    pub is_final: bool,
    /// Latencies since the last report.
    pub series: Vec<Series>,
}

impl Progress {
    /// YCSB's status line, stamped with the local time.
    pub fn status_line(&self, label: &str) -> String {
        self.status_line_at(label, jiff::ZonedDateTime::now().datetime())
    }

    fn status_line_at(&self, label: &str, now: jiff::civil::DateTime) -> String {
        let mut line = format!(
            "{label}{} {} sec: {} operations; {} current ops/sec;",
            now.strftime("%Y-%m-%d %H:%M:%S:%3f"),
            self.elapsed.as_secs(),
            self.operations,
            two_places(self.throughput),
        );
        if let Some(remaining) = self.remaining.filter(|_| !self.is_final) {
            line += &format!(" est completion in {}", roughly(remaining));
        }
        for series in self.series.iter().filter(|series| !series.latency.is_empty()) {
            let [min, mean, max] = series.min_mean_max_micros();
            let (name, count, mean) = (&series.name, series.latency.len(), two_places(mean));
            let (min, max) = (min as u64, max as u64);
            line += &format!(" [{name}: Count={count}, Max={max}, Min={min}, Avg={mean}");
            for percentile in [50.0, 90.0, 99.0, 99.9, 99.99] {
                line += &format!(", {percentile}={}", series.percentile_micros(percentile) as u64);
            }
            line.push(']');
        }
        line
    }
}

fn two_places(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}

/// The largest unit that fits.
fn roughly(time: Duration) -> String {
    let seconds = time.as_secs_f64().ceil();
    let units = [(86_400.0, "day"), (3_600.0, "hour"), (60.0, "minute")];
    let (size, unit) =
        units.into_iter().find(|&(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "second"));
    let count = (seconds / size).round();
    format!("{count} {unit}{}", if count == 1.0 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ycsb::measure;

    #[test]
    fn the_status_line_is_laid_out_as_in_ycsb() {
        let mut latency = measure::histogram();
        latency += 1_000;
        latency += 2_000;
        let progress = Progress {
            elapsed: Duration::from_millis(10_002),
            operations: 5000,
            throughput: 499.999,
            remaining: Some(Duration::from_secs(10)),
            is_final: false,
            series: vec![Series { name: "READ".into(), latency, returns: vec![] }],
        };
        assert_eq!(
            progress.status_line_at("x ", jiff::civil::datetime(2026, 1, 2, 3, 4, 5, 678_000_000)),
            "x 2026-01-02 03:04:05:678 10 sec: 5000 operations; 500 current ops/sec; \
             est completion in 10 seconds \
             [READ: Count=2, Max=2, Min=1, Avg=1.5, 50=1, 90=2, 99=2, 99.9=2, 99.99=2]"
        );
    }

    #[test]
    fn long_waits_are_given_in_larger_units() {
        let texts = [1, 119, 150, 7_200, 300_000].map(|s| roughly(Duration::from_secs(s)));
        assert_eq!(texts, ["1 second", "119 seconds", "3 minutes", "2 hours", "3 days"]);
    }
}
