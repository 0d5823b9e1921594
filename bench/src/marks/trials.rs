//! Repeated trials, and their presentation.

use std::time::{Duration, Instant};

use crate::console::{columns, grouped};
use crate::{Error, Interrupt};

pub(super) const ROUNDS: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Trials<'a> {
    pub(super) length: Duration,
    pub(super) interrupt: &'a Interrupt,
}

impl Trials<'_> {
    /// Calls `step` over and over for the length of a trial, and returns the time that took.
    pub(super) fn repeat(
        self,
        mut step: impl FnMut() -> Result<(), Error>,
    ) -> Result<Duration, Error> {
        let started = Instant::now();
        loop {
            step()?;
            self.interrupt.check()?;
            let elapsed = started.elapsed();
            if elapsed >= self.length {
                return Ok(elapsed);
            }
        }
    }
}

/// One contender's rate in each round; none if it could not be measured.
#[derive(Debug, Default)]
pub(super) struct Rates(Vec<f64>);

impl Rates {
    pub(super) fn push(&mut self, rate: f64) {
        self.0.push(rate);
        self.0.sort_by(f64::total_cmp);
    }

    fn median(&self) -> Option<f64> {
        self.0.get(self.0.len() / 2).copied()
    }
}

/// A mark's part of the output.
pub(super) struct Section {
    title: String,
    rows: Vec<Vec<String>>,
}

impl Section {
    pub(super) fn new(title: String) -> Self {
        Self { title, rows: Vec::new() }
    }

    pub(super) fn rate(mut self, label: &str, rates: &Rates) -> Self {
        let mut row = vec![format!("  {label:<44}")];
        match (rates.median(), rates.0.first(), rates.0.last()) {
            (Some(median), Some(&least), Some(&most)) => row.extend([
                format!("{:>12}", grouped(median)),
                format!("({} to {})", grouped(least), grouped(most)),
            ]),
            _ => row.push("not measured".into()),
        }
        self.rows.push(row);
        self
    }

    pub(super) fn ratio(mut self, label: &str, over: &Rates, under: &Rates) -> Self {
        let ratio = over.median().zip(under.median()).map(|(over, under)| over / under);
        let ratio = ratio.map_or("not measured".into(), |ratio| format!("{ratio:.2}"));
        self.rows.push(vec![format!("  ratio: {label}"), ratio]);
        self
    }

    pub(super) fn finish(self) -> String {
        format!("\n{}\n{}", self.title, columns(&self.rows, 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_of_medians_and_absent_without_both() {
        let [mut ours, mut theirs, absent] = <[Rates; 3]>::default();
        [900.0, 100.0, 300.0].into_iter().for_each(|rate| ours.push(rate));
        [200.0, 250.0, 1.0].into_iter().for_each(|rate| theirs.push(rate));
        let section = Section::new("title".into()).rate("ours", &ours);
        let text = section.ratio("a", &ours, &theirs).ratio("b", &ours, &absent).finish();
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(words, "title ours 300 (100 to 900) ratio: a 1.50 ratio: b not measured");
    }
}
