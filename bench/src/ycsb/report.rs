//! The results of a phase, as YCSB's text and as JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};

use super::config::{Interval, Measuring};
use super::measure::{self, Kind, Measurements, Origin, Status};
use super::{Executor, Phase};
use crate::Error;

/// The latencies and outcomes under one of YCSB's headings, such as `READ`.
#[derive(Clone, Debug)]
pub struct Series {
    /// The heading.
    pub name: String,
    /// Latencies in nanoseconds.
    pub latency: Histogram<u64>,
    /// How many calls ended with each of YCSB's statuses.
    pub returns: Vec<(&'static str, u64)>,
}

impl Series {
    /// Arranges measurements under YCSB's headings.
    pub(super) fn arrange(measurements: &Measurements, measuring: &Measuring) -> Vec<Self> {
        let origins: &[_] = match measuring.interval {
            Interval::Operation => &[(Origin::Call, "")],
            Interval::Intended => &[(Origin::Timetable, "")],
            Interval::Both => &[(Origin::Call, ""), (Origin::Timetable, "Intended-")],
        };
        let mut all = Vec::new();
        for &(origin, prefix) in origins {
            for (kind, status) in Kind::ALL.iter().flat_map(|&k| Status::ALL.map(|s| (k, s))) {
                let Some(latency) = measurements.get(origin, kind, status) else { continue };
                let name = format!("{prefix}{}", kind.name());
                if prefix.is_empty() && kind.has_status() {
                    Self::named(&mut all, &name).returns.push((status.name(), latency.len()));
                }
                let name = if status == Status::Ok || kind == Kind::Verify {
                    name
                } else if measuring.tracked_failures.contains(&status) {
                    format!("{name}-{}", status.name())
                } else {
                    format!("{name}-FAILED")
                };
                Self::named(&mut all, &name).latency += latency;
            }
        }
        all
    }

    fn named<'a>(all: &'a mut Vec<Self>, name: &str) -> &'a mut Self {
        let index = all.iter().position(|series| series.name == name).unwrap_or_else(|| {
            all.push(Self { name: name.into(), latency: measure::histogram(), returns: vec![] });
            all.len() - 1
        });
        &mut all[index]
    }

    /// The latency, in microseconds, that `percentile` percent of the samples do not exceed.
    pub fn percentile_micros(&self, percentile: f64) -> f64 {
        self.latency.value_at_percentile(percentile) as f64 / 1e3
    }

    /// The least, mean and greatest latency in microseconds.
    pub fn min_mean_max_micros(&self) -> [f64; 3] {
        let latency = &self.latency;
        [latency.min() as f64, latency.mean().round(), latency.max() as f64].map(|ns| ns / 1e3)
    }
}

/// The results of one phase.
#[derive(Clone, Debug)]
pub struct Report {
    /// Which phase.
    pub phase: Phase,
    /// How long it took.
    pub runtime: Duration,
    /// How many operations it made, failed ones included.
    pub operations: u64,
    /// The series, in the order they are printed.
    pub series: Vec<Series>,
    /// The percentiles to print.
    pub percentiles: Vec<f64>,
    /// What went wrong first, if anything did.
    pub first_failure: Option<String>,
    /// How the store reached its device.
    pub backend: String,
    /// By how much the store's counters grew.
    pub counters: Vec<(&'static str, u64)>,
    /// The number of client threads.
    pub threads: u64,
    /// The number of async clients, and what ran them.
    pub tasks: Option<(u64, Executor)>,
}

impl Report {
    /// Counts opening and closing the store into the run time, as YCSB does.
    pub fn include_open_and_close(&mut self, open: Duration, close: Duration) {
        self.runtime += open + close;
        Series::named(&mut self.series, "CLEANUP").latency += close.as_nanos() as u64;
        self.series.sort_by_key(|series| series.name.starts_with("Intended-"));
    }

    /// Operations a second.
    pub fn throughput(&self) -> f64 {
        self.operations as f64 / self.runtime.as_secs_f64()
    }

    /// The series with this heading, if it has any samples or outcomes.
    pub fn series(&self, name: &str) -> Option<&Series> {
        self.series.iter().find(|series| series.name == name)
    }

    fn failures(&self) -> impl Iterator<Item = (&str, &str, u64)> {
        let all = self.series.iter().flat_map(|series| {
            series.returns.iter().map(|&(status, count)| (series.name.as_str(), status, count))
        });
        all.filter(|&(_, status, _)| status != Status::Ok.name())
    }

    /// Fails if any call to the store or any verification did.
    pub fn check(&self) -> Result<(), Error> {
        let counts = self.failures().map(|(name, status, n)| format!("{n} {name} {status}"));
        let counts = counts.collect::<Vec<_>>().join(", ");
        if counts.is_empty() {
            return Ok(());
        }
        let (phase, first) = (self.phase, self.first_failure.as_deref().unwrap_or("unknown"));
        Err(Error::Failed(format!("the {phase} had failures ({counts}); the first was {first}")))
    }

    /// YCSB's text format.
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        let mut line = |series: &str, metric: &str, value: &dyn std::fmt::Display| {
            text += &format!("[{series}], {metric}, {value}\n");
        };
        line("OVERALL", "RunTime(ms)", &self.runtime.as_millis());
        line("OVERALL", "Throughput(ops/sec)", &java_double(self.throughput()));
        // Scripts split these lines at commas.
        line("OVERALL", "Backend", &self.backend.replace(", ", " + "));
        for series in &self.series {
            let [min, mean, max] = series.min_mean_max_micros();
            line(&series.name, "Operations", &series.latency.len());
            line(&series.name, "AverageLatency(us)", &java_double(mean));
            line(&series.name, "MinLatency(us)", &(min as u64));
            line(&series.name, "MaxLatency(us)", &(max as u64));
            for &percentile in &self.percentiles {
                let metric = format!("{}PercentileLatency(us)", ordinal(percentile));
                line(&series.name, &metric, &(series.percentile_micros(percentile) as u64));
            }
            for (status, count) in &series.returns {
                line(&series.name, &format!("Return={status}"), count);
            }
        }
        text
    }

    /// The same figures and more, with latencies not truncated to whole microseconds.
    pub fn to_json(&self) -> Value {
        let series = self.series.iter().map(|series| {
            let [min, mean, max] = series.min_mean_max_micros();
            let percentiles =
                self.percentiles.iter().map(|&p| (p.to_string(), series.percentile_micros(p)));
            let figures = json!({
                "operations": series.latency.len(),
                "min_us": min,
                "mean_us": mean,
                "max_us": max,
                "percentiles_us": percentiles.collect::<Value>(),
                "returns": series.returns.iter().copied().collect::<BTreeMap<_, _>>(),
            });
            (&series.name, figures)
        });
        json!({
            "phase": self.phase.to_string(),
            "runtime_ms": self.runtime.as_micros() as f64 / 1e3,
            "operations": self.operations,
            "throughput": self.throughput(),
            "failures": self.failures().map(|(_, _, count)| count).sum::<u64>(),
            "backend": self.backend,
            "threads": self.threads,
            "tasks": self.tasks.map_or(0, |(count, _)| count),
            "executor": self.tasks.map(|(_, executor)| executor.to_string()),
            "counters": self.counters.iter().copied().collect::<BTreeMap<_, _>>(),
            "series": series.collect::<Value>(),
        })
    }
}

/// A number as Java prints a `double`.
fn java_double(number: f64) -> String {
    if number == 0.0 || (1e-3..1e7).contains(&number) {
        return format!("{number:?}");
    }
    let text = format!("{number:E}");
    if text.contains('.') { text } else { text.replace('E', ".0E") }
}

/// Whole percentiles take an English suffix; fractional ones take none.
fn ordinal(percentile: f64) -> String {
    let suffix = match percentile as u64 {
        _ if percentile.fract() != 0.0 => "",
        11..=13 => "th",
        whole => ["th", "st", "nd", "rd"].get(whole as usize % 10).unwrap_or(&"th"),
    };
    format!("{percentile}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ycsb::measure::Sample;
    use crate::ycsb::{Config, Properties};

    /// Two good reads, a missing record and an error, each 1 ms behind the timetable.
    fn report(words: &str) -> Report {
        let measuring = Config::new(&Properties::from_words(words)).unwrap().measuring;
        let mut measurements = Measurements::default();
        for (status, nanos) in
            [(Status::Ok, 1_000), (Status::Ok, 2_000), (Status::NotFound, 9), (Status::Error, 9)]
        {
            for (origin, late) in [(Origin::Call, 0), (Origin::Timetable, 1_000_000)] {
                let latency = Duration::from_nanos(nanos + late);
                measurements.record(Sample { origin, kind: Kind::Read, status, latency });
            }
        }
        Report {
            phase: Phase::Run,
            runtime: Duration::from_millis(250),
            operations: 4,
            series: Series::arrange(&measurements, &measuring),
            percentiles: measuring.percentiles,
            first_failure: Some("this".into()),
            backend: "io_uring, O_DIRECT".into(),
            counters: vec![("page_reads", 7)],
            threads: 1,
            tasks: None,
        }
    }

    fn names(report: &Report) -> Vec<&str> {
        report.series.iter().map(|series| series.name.as_str()).collect()
    }

    #[test]
    fn the_text_is_laid_out_as_in_ycsb() {
        let expected = "\
            [OVERALL], RunTime(ms), 250\n\
            [OVERALL], Throughput(ops/sec), 16.0\n\
            [OVERALL], Backend, io_uring + O_DIRECT\n\
            [READ], Operations, 2\n\
            [READ], AverageLatency(us), 1.5\n\
            [READ], MinLatency(us), 1\n\
            [READ], MaxLatency(us), 2\n\
            [READ], 50thPercentileLatency(us), 1\n\
            [READ], 95thPercentileLatency(us), 2\n\
            [READ], 99thPercentileLatency(us), 2\n\
            [READ], 99.9PercentileLatency(us), 2\n\
            [READ], 99.99PercentileLatency(us), 2\n\
            [READ], Return=OK, 2\n\
            [READ], Return=NOT_FOUND, 1\n\
            [READ], Return=ERROR, 1\n\
            [READ-FAILED], Operations, 2\n";
        assert_eq!(&report("").to_text()[..expected.len()], expected);
    }

    #[test]
    fn failures_get_series_of_their_own_on_request() {
        let each = report("reportlatencyforeacherror=true");
        assert_eq!(names(&each), ["READ", "READ-NOT_FOUND", "READ-ERROR"]);
        let listed = report("latencytrackederrors=FORBIDDEN,ERROR");
        assert_eq!(names(&listed), ["READ", "READ-FAILED", "READ-ERROR"]);
    }

    #[test]
    fn intended_latency_replaces_or_follows_the_ordinary_series() {
        let intended = report("measurement.interval=intended");
        assert_eq!(names(&intended), ["READ", "READ-FAILED"]);
        assert!(intended.series[0].percentile_micros(50.0) > 1_000.0);

        let mut both = report("measurement.interval=both");
        both.include_open_and_close(Duration::from_millis(20), Duration::from_millis(30));
        let expected = ["READ", "READ-FAILED", "CLEANUP", "Intended-READ", "Intended-READ-FAILED"];
        assert_eq!(names(&both), expected);
        assert_eq!((both.series[3].returns.len(), both.runtime.as_millis()), (0, 300));
    }

    #[test]
    fn failures_show_in_the_json_and_fail_the_check() {
        let json = report("").to_json();
        assert_eq!(json["failures"], 2);
        assert_eq!(json["counters"]["page_reads"], 7);
        assert_eq!(json["series"]["READ"]["percentiles_us"]["99.99"], 2.0);
        assert_eq!(json["series"]["READ"]["returns"], json!({"OK": 2, "NOT_FOUND": 1, "ERROR": 1}));
        assert_eq!(
            report("").check().unwrap_err().to_string(),
            "the run had failures (1 READ NOT_FOUND, 1 READ ERROR); the first was this"
        );
    }

    #[test]
    fn numbers_are_spelled_as_in_java() {
        let doubles = [0.0, 4000.0, 12.5, 9_999_999.0, 1e7, 1.25e7, 0.0005].map(java_double);
        assert_eq!(doubles, ["0.0", "4000.0", "12.5", "9999999.0", "1.0E7", "1.25E7", "5.0E-4"]);
        let ordinals = [1.0, 2.0, 3.0, 11.0, 12.0, 21.0, 95.0, 100.0, 99.9].map(ordinal);
        assert_eq!(ordinals.join(" "), "1st 2nd 3rd 11th 12th 21st 95th 100th 99.9");
    }
}
