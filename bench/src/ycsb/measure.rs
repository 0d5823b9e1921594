//! Collecting latencies and outcomes.

use std::time::Duration;

use hdrhistogram::{Counter, Histogram};

/// What is timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Update,
    Scan,
    ScanPerRecord,
    Insert,
    ReadModifyWrite,
    Verify,
}

impl Kind {
    pub(super) const ALL: [Self; 7] = [
        Self::Read,
        Self::Update,
        Self::Scan,
        Self::ScanPerRecord,
        Self::Insert,
        Self::ReadModifyWrite,
        Self::Verify,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Update => "UPDATE",
            Self::Insert => "INSERT",
            Self::Scan => "SCAN",
            Self::ScanPerRecord => "SCAN-LATENCY-PER-RECORD",
            Self::ReadModifyWrite => "READ-MODIFY-WRITE",
            Self::Verify => "VERIFY",
        }
    }

    /// Whether it has an outcome of its own, rather than being derived from other kinds.
    pub(super) fn has_status(self) -> bool {
        !matches!(self, Self::ScanPerRecord | Self::ReadModifyWrite)
    }
}

/// How something ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Ok,
    NotFound,
    Error,
    UnexpectedState,
}

impl Status {
    pub(super) const ALL: [Self; 4] =
        [Self::Ok, Self::NotFound, Self::Error, Self::UnexpectedState];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ok => "OK",
            Self::NotFound => "NOT_FOUND",
            Self::Error => "ERROR",
            Self::UnexpectedState => "UNEXPECTED_STATE",
        }
    }
}

/// Where a latency is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Call,
    Timetable,
}

/// One latency.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) origin: Origin,
    pub(super) kind: Kind,
    pub(super) status: Status,
    pub(super) latency: Duration,
}

/// A histogram of nanoseconds to three digits, which grows as far as its values need.
pub(super) fn histogram<C: Counter>() -> Histogram<C> {
    Histogram::new(3).expect("three significant digits are supported")
}

/// Latencies by origin, kind and status. Only the combinations that occur take memory.
#[derive(Debug)]
pub(super) struct Measurements<C: Counter = u64> {
    pub(super) operations: u64,
    histograms: Vec<Option<Histogram<C>>>,
}

impl<C: Counter> Default for Measurements<C> {
    fn default() -> Self {
        Self { operations: 0, histograms: vec![None; 2 * Kind::ALL.len() * Status::ALL.len()] }
    }
}

fn slot(origin: Origin, kind: Kind, status: Status) -> usize {
    (origin as usize * Kind::ALL.len() + kind as usize) * Status::ALL.len() + status as usize
}

impl<C: Counter> Measurements<C> {
    pub(super) fn record(&mut self, sample: Sample) {
        let slot = &mut self.histograms[slot(sample.origin, sample.kind, sample.status)];
        let nanos = sample.latency.as_nanos().min(i64::MAX as u128 / 2) as u64;
        slot.get_or_insert_with(histogram).record(nanos).expect("the histogram grows to fit");
    }

    pub(super) fn get(&self, origin: Origin, kind: Kind, status: Status) -> Option<&Histogram<C>> {
        self.histograms[slot(origin, kind, status)].as_ref().filter(|found| !found.is_empty())
    }

    /// Moves everything to `total`, keeping the memory for further samples.
    pub(super) fn drain_into(&mut self, total: &mut Measurements) {
        total.operations += std::mem::take(&mut self.operations);
        for (own, total) in self.histograms.iter_mut().zip(&mut total.histograms) {
            let Some(own) = own else { continue };
            let total = total.get_or_insert_with(histogram);
            for step in own.iter_recorded() {
                total
                    .record_n(step.value_iterated_to(), step.count_at_value().as_u64())
                    .expect("the histogram grows to fit");
            }
            own.reset();
        }
    }
}
