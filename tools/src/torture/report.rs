//! What runs have done and met.

use std::collections::BTreeMap;
use std::fmt;

use rightlink::CheckReport;
use serde::Serialize;

use super::Mode;

type Counts = BTreeMap<&'static str, u64>;

#[derive(Debug, Default, Serialize)]
pub(super) struct Tally {
    /// Those after which the database was opened and found right.
    pub(super) crashes: u64,
    /// On the simulated disk.
    pub(super) ios: u64,
    /// A hash of all that the simulated disk did. Equal seeds give equal ones.
    #[serde(serialize_with = "in_hex")]
    pub(super) trace: u64,
    /// How real files were reached.
    pub(super) backend: Option<String>,
    /// The operations that succeeded.
    pub(super) operations: Counts,
    /// What the harness did and saw.
    pub(super) events: Counts,
    /// Visits to the engine's points.
    pub(super) points: Counts,
}

fn in_hex<S: serde::Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{number:016x}"))
}

impl Tally {
    pub(super) fn note(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub(super) fn note_check(&mut self, report: &CheckReport) {
        self.note("check passed");
        if report.incomplete_splits > 0 {
            self.note("recovered with an incomplete split");
        }
        if report.unlinked_pages > 0 {
            self.note("recovered with unlinked pages");
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.crashes += other.crashes;
        self.ios += other.ios;
        self.trace = self.trace.rotate_left(1) ^ other.trace;
        self.backend = other.backend.or(self.backend.take());
        let own = [&mut self.operations, &mut self.events, &mut self.points];
        for (own, other) in own.into_iter().zip([other.operations, other.events, other.points]) {
            other.into_iter().for_each(|(name, count)| *own.entry(name).or_default() += count);
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Failure {
    pub(super) seed: u64,
    pub(super) problem: String,
    pub(super) replay: String,
}

#[derive(Debug, Serialize)]
pub(super) struct Report {
    pub(super) mode: Mode,
    /// That of the first run. Each run has the next.
    pub(super) seed: u64,
    /// Those that passed.
    pub(super) runs: u64,
    pub(super) seconds: f64,
    #[serde(flatten)]
    pub(super) tally: Tally,
    pub(super) failure: Option<Failure>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mode, seed, runs, seconds, tally, failure } = self;
        let sections = [
            ("Operations", &tally.operations),
            ("Events", &tally.events),
            ("States reached in the engine", &tally.points),
        ];
        for (title, counts) in sections.into_iter().filter(|(_, counts)| !counts.is_empty()) {
            writeln!(f, "{title}")?;
            counts.iter().try_for_each(|(name, count)| writeln!(f, "{count:>12}  {name}"))?;
        }
        match &tally.backend {
            Some(backend) => writeln!(f, "Backend: {backend}")?,
            None if tally.ios > 0 => writeln!(f, "{} I/Os, trace {:016x}", tally.ios, tally.trace)?,
            None => {}
        }
        let crashes = tally.crashes;
        writeln!(
            f,
            "{crashes} crashes survived in {runs} {mode} runs from seed {seed}, in {seconds:.1} s"
        )?;
        failure.iter().try_for_each(|Failure { seed, problem, replay }| {
            writeln!(f, "FAILED with seed {seed}: {problem}\nReplay with: {replay}")
        })
    }
}
