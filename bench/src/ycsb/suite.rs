//! One load and then workloads A to F, sized to take about a minute on any machine.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::measure::Kind;
use super::workload::WEIGHTS;
use super::{Config, Phase, Progress, Properties, Report, Stock, drive};
use crate::console::{columns, grouped};
use crate::{Error, Interrupt, Store};

const RECORDS: u64 = 400_000;
const TASKS: u64 = 256;
const SECONDS_PER_WORKLOAD: u64 = 7;
/// A slow device gets fewer records rather than a longer wait.
const LOAD_LIMIT: Duration = Duration::from_secs(18);

/// A part of the suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Inserting the records.
    Load,
    /// One of the six workloads.
    Run(Stock),
}

impl Step {
    /// A short heading.
    pub fn title(self) -> String {
        match self {
            Self::Load => "Load".into(),
            Self::Run(stock) => format!("{stock:?} {}", stock.summary()),
        }
    }
}

/// One load and then workloads A to F, on the same store.
#[derive(Debug)]
pub struct Suite {
    properties: Properties,
    load: Config,
}

impl Suite {
    /// Completes `properties` with the suite's defaults, and checks them.
    pub fn new(properties: &mut Properties) -> Result<Self, Error> {
        let weights = WEIGHTS.iter().map(|(_, name, _)| *name);
        let mut fixed = weights.chain(["insertstart", "insertcount"]);
        if let Some(name) = fixed.find(|name| properties.contains(name)) {
            let problem = "this needs one workload; name it with --workload or -P";
            return Err(properties.invalid(name, problem));
        }
        let given = Config::new(properties)?;
        let is_sized = properties.contains("recordcount");
        let cores = thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
        properties.set_default("threadcount", cores.min(given.tasks.unwrap_or(TASKS)));
        properties.set_default("rightlink.tasks", TASKS.max(given.threads));
        properties.set_default("recordcount", RECORDS);
        if !properties.contains("operationcount") {
            properties.set("operationcount", 0);
            properties.set_default("maxexecutiontime", SECONDS_PER_WORKLOAD);
        }
        properties.set_default("status.interval", 1);

        let mut load = Config::new(properties)?.unrestrained();
        load.time_limit = (!is_sized).then_some(LOAD_LIMIT);
        let suite = Self { properties: properties.clone(), load };
        for stock in Stock::ALL {
            suite.config(stock, suite.load.workload.records)?;
        }
        Ok(suite)
    }

    /// The name of the table.
    pub fn table(&self) -> &str {
        &self.load.table
    }

    /// The size of a record, averaged over a sample if lengths vary.
    pub fn record_bytes(&self) -> u64 {
        self.load.workload.schema.typical_record_bytes()
    }

    fn config(&self, stock: Stock, records: u64) -> Result<Config, Error> {
        let mut properties = self.properties.clone();
        properties.set("recordcount", records);
        stock.fill_in(&mut properties);
        Config::new(&properties)
    }

    /// Runs the steps in turn, stopping after one that has failures or is interrupted.
    pub fn run<S: Store>(
        &self,
        store: &Arc<S>,
        interrupt: &Interrupt,
        mut observe: impl FnMut(Step, &Progress),
    ) -> Result<Vec<(Step, Report)>, Error> {
        let mut reports = Vec::new();
        // Each step starts from all the records inserted so far, so that its inserts are new.
        let mut records = 0;
        for step in [Step::Load].into_iter().chain(Stock::ALL.map(Step::Run)) {
            let (config, phase) = match step {
                Step::Load => (self.load.clone(), Phase::Load),
                Step::Run(stock) => (self.config(stock, records)?, Phase::Run),
            };
            let report = drive(store, &config, phase, interrupt, |now| observe(step, now))?;
            records += report.series(Kind::Insert.name()).map_or(0, |series| series.latency.len());
            let is_last = report.check().and(interrupt.check()).is_err();
            reports.push((step, report));
            if is_last {
                break;
            }
        }
        Ok(reports)
    }

    /// The throughput of each step, and the latencies of its operations, as a table.
    pub fn tabulate(reports: &[(Step, Report)]) -> String {
        let Some((_, first)) = reports.first() else { return String::new() };
        let mut heading = ["Workload", "Operation", "Ops/s"].map(String::from).to_vec();
        heading.extend(first.percentiles.iter().map(|percentile| format!("p{percentile} µs")));
        let mut rows = vec![heading];
        for (step, report) in reports {
            let mut totals = Some((step.title(), grouped(report.throughput())));
            let aside = [Kind::Verify, Kind::ScanPerRecord];
            for series in &report.series {
                if aside.iter().any(|kind| series.name.ends_with(kind.name())) {
                    continue;
                }
                let (title, throughput) = totals.take().unwrap_or_default();
                let mut row = vec![title, series.name.to_lowercase(), throughput];
                row.extend(report.percentiles.iter().map(|&percentile| {
                    let micros = series.percentile_micros(percentile);
                    if micros < 99.95 { format!("{micros:.1}") } else { grouped(micros) }
                }));
                rows.push(row);
            }
        }
        columns(&rows, 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::memory::Memory;

    fn run(store: &Arc<Memory>) -> Vec<(Step, Report)> {
        let mut properties = Properties::from_words("recordcount=300 operationcount=600");
        Suite::new(&mut properties).unwrap().run(store, &Interrupt::default(), |_, _| {}).unwrap()
    }

    #[test]
    fn every_insert_of_the_suite_is_a_new_record() {
        let store = Arc::default();
        let reports = run(&store);
        let inserts = reports.iter().filter_map(|(_, report)| report.series("INSERT"));
        let inserts: Vec<u64> = inserts.map(|series| series.latency.len()).collect();
        assert_eq!((reports.len(), inserts.len()), (7, 3));
        assert_eq!(store.0.lock().records.len() as u64, inserts.iter().sum::<u64>());
    }

    #[test]
    fn the_suite_stops_at_a_step_with_failures() {
        let store = Arc::<Memory>::default();
        store.0.lock().failing_puts = 1;
        assert!(matches!(&run(&store)[..], [(Step::Load, report)] if report.check().is_err()));
    }

    #[test]
    fn a_mix_of_ones_own_is_not_passed_off_as_a_to_f() {
        let error = Suite::new(&mut Properties::from_words("readproportion=1")).unwrap_err();
        assert!(error.to_string().contains("--workload"));
    }
}
