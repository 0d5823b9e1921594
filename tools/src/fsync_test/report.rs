//! The results as a table, and the verdict on them.

use std::fmt;

use rustix::fs::StatFs;
use serde::Serialize;

use super::commits::Commits;
use super::latency::Latency;
use super::syncs::{Caching, Method, Pattern, Syncs, Way};

/// No round trip to a drive takes less, in microseconds.
const IMPOSSIBLE_US: f64 = 10.0;
/// Programming a page of flash takes longer.
const SUSPICIOUS_US: f64 = 200.0;

#[derive(Debug, Serialize)]
pub(super) struct Report {
    pub(super) syncs: Vec<Syncs>,
    pub(super) backend: String,
    pub(super) commits: Vec<Commits>,
    pub(super) warnings: Vec<String>,
}

/// Whether it is tmpfs or ramfs.
pub(super) fn is_memory(file_system: &StatFs) -> bool {
    [0x0102_1994, 0x8584_58f6].contains(&(file_system.f_type as u32))
}

pub(super) fn warnings(in_memory: bool, syncs: &[Syncs]) -> Vec<String> {
    let medians = syncs.iter().filter_map(|syncs| Some(syncs.latency.as_ref()?.p50_us));
    let speed = match medians.fold(f64::INFINITY, f64::min) {
        fastest @ ..IMPOSSIBLE_US => Some(format!(
            "a sync takes {fastest:.1} µs, which is too fast to be real: it reaches no drive, and a \
             power cut would lose commits"
        )),
        fastest @ ..SUSPICIOUS_US => Some(format!(
            "a sync takes {fastest:.0} µs, so it ends in a cache: commits survive a power cut only \
             if that cache is protected against one"
        )),
        _ => None,
    };
    let memory =
        in_memory.then(|| "this file system is in memory: nothing on it is durable".into());
    memory.into_iter().chain(speed).collect()
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        heading(f, "One write of 4 KiB, made durable")?;
        for Syncs { way, latency } in &self.syncs {
            match latency {
                Some(latency) => writeln!(f, "  {:<34}{latency}", way.to_string())?,
                None => writeln!(f, "  {:<34} not supported here", way.to_string())?,
            }
        }
        writeln!(f)?;
        heading(f, "Durable commits of 100 bytes")?;
        for Commits { writers, commits_per_flush, latency } in &self.commits {
            let label = format!("{writers:>2} at once, {commits_per_flush:.1} to a flush");
            writeln!(f, "  {label:<34}{latency}")?;
        }
        writeln!(f, "\nThe engine uses {}. Its log overwrites with O_DSYNC.", self.backend)?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))
    }
}

fn heading(f: &mut fmt::Formatter<'_>, title: &str) -> fmt::Result {
    writeln!(f, "{title:<36}  a second    p50 µs    p99 µs    max µs  1 µs      1 ms      1 s")
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { samples, per_second, p50_us, p99_us, max_us, histogram } = self;
        write!(f, "{per_second:>10}{p50_us:>10.1}{p99_us:>10.1}{max_us:>10.1}  ")?;
        let bars = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
        histogram
            .iter()
            .try_for_each(|n| write!(f, "{}", bars[(n * 8).div_ceil(*samples) as usize]))
    }
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.pattern {
            Pattern::Overwrite => "overwrite, ",
            Pattern::Append => "append, ",
        })?;
        f.write_str(match self.caching {
            Caching::Buffered => "buffered, ",
            Caching::Direct => "O_DIRECT, ",
        })?;
        f.write_str(match self.method {
            Method::Fsync => "fsync",
            Method::Fdatasync => "fdatasync",
            Method::ODsync => "O_DSYNC",
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::latency::Samples;
    use super::*;

    #[test]
    fn the_fastest_way_of_syncing_decides_the_warning() {
        let judge = |micros| {
            let way =
                Way { method: Method::Fsync, caching: Caching::Direct, pattern: Pattern::Append };
            let syncs = [Some(5000), None, Some(micros)].map(|micros| {
                let latency = micros.map(Duration::from_micros).map(|time| {
                    let mut samples = Samples::new();
                    samples.record(time);
                    samples.summarize(time)
                });
                Syncs { way, latency }
            });
            warnings(false, &syncs).concat()
        };
        assert!(judge(2).contains("too fast to be real"));
        assert!(judge(50).contains("ends in a cache"));
        assert_eq!(judge(800), "");
    }
}
