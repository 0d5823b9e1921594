//! `rightlink-bench ycsb`: the driver, pointed at Rightlink.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use bytesize::ByteSize;
use rightlink::Durability;
use serde_json::{Value, json};

use super::arguments::Ycsb;
use crate::console::{self, columns, grouped};
use crate::store::{Rightlink, Settings};
use crate::ycsb::{Config, Phase, Progress, Properties, Report, Step, Suite, drive};
use crate::{Directory, Error, Interrupt, Store};

/// Several times smaller than the suite's records.
const SUITE_CACHE: &str = "64MiB";

pub(super) fn main(arguments: &Ycsb, interrupt: &Interrupt) -> Result<(), Error> {
    let properties = arguments.properties()?;
    if arguments.names_a_workload(&properties) {
        run_workload(&properties, arguments.json, interrupt)
    } else if properties.contains("dotransactions") {
        Err(Error::Usage("a single phase needs a workload; name it with --workload or -P".into()))
    } else {
        run_suite(properties, arguments.json, interrupt)
    }
}

fn run_workload(properties: &Properties, json: bool, interrupt: &Interrupt) -> Result<(), Error> {
    let config = Config::new(properties)?;
    let settings = Settings::new(properties)?;
    let phases = phases(properties, &config, &settings)?;
    let mut output = Output::new(properties)?;
    let directory = Directory::named_or_temporary(settings.directory.as_deref())?;

    let mut reports = Vec::new();
    let outcome = phases.iter().try_for_each(|&phase| {
        let is_preparation = phase == Phase::Load && phases.len() > 1;
        let config = if is_preparation { config.unrestrained() } else { config.clone() };
        // Each phase opens the store afresh, so that both in one command equal one after the other.
        let opening = Instant::now();
        let store = Arc::new(match phase {
            Phase::Load => Rightlink::create(directory.path(), &config.table, &settings)?,
            Phase::Run => Rightlink::open(directory.path(), &config.table, &settings)?,
        });
        let open_time = opening.elapsed();
        let observe = |progress: &Progress| output.progress(&phase.to_string(), progress);
        let mut report = drive(&store, &config, phase, interrupt, observe)?;
        let closing = Instant::now();
        let closed = close(store);
        report.include_open_and_close(open_time, closing.elapsed());

        if json {
            reports.push(report.to_json());
        } else if phases.len() > 1 {
            output.write(&format!("[OVERALL], Phase, {phase}\n{}", report.to_text()))?;
        } else {
            output.write(&report.to_text())?;
        }
        report.check().and(closed).and(interrupt.check())
    });
    if !reports.is_empty() {
        output.write_json(reports)?;
    }
    outcome
}

fn phases(
    properties: &Properties,
    config: &Config,
    settings: &Settings,
) -> Result<&'static [Phase], Error> {
    let phases: &[Phase] = match properties.flag("dotransactions", true)? {
        _ if !properties.contains("dotransactions") => &[Phase::Load, Phase::Run],
        true => &[Phase::Run],
        false => &[Phase::Load],
    };
    match (phases, &settings.directory) {
        ([Phase::Run], None) => {
            let problem =
                "`run` needs the directory that was loaded; or leave `run` out to do both";
            return Err(properties.invalid("rightlink.dir", problem));
        }
        ([Phase::Load], None) => {
            properties.note("rightlink.dir", "not set, so the records are removed after the load");
        }
        _ => {}
    }
    // YCSB's default of two billion records would only fill the disk.
    let is_timed = phases == [Phase::Load] && config.time_limit().is_some();
    let is_sized = properties.contains("recordcount") || properties.contains("insertcount");
    if phases[0] == Phase::Load && !is_sized && !is_timed {
        return Err(properties.invalid("recordcount", "not set, so the load would not end"));
    }
    let is_endless = config.operations(Phase::Run).is_none() && config.time_limit().is_none();
    if phases.contains(&Phase::Run) && is_endless {
        properties.note("operationcount", "no limit, so the run goes on until interrupted");
    }
    Ok(phases)
}

fn run_suite(mut properties: Properties, json: bool, interrupt: &Interrupt) -> Result<(), Error> {
    properties.set_default("rightlink.cache", SUITE_CACHE);
    let suite = Suite::new(&mut properties)?;
    let settings = Settings::new(&properties)?;
    let mut output = Output::new(&properties)?;
    let directory = Directory::named_or_temporary(settings.directory.as_deref())?;
    let store = Arc::new(Rightlink::create(directory.path(), suite.table(), &settings)?);

    console::say(format_args!("Running YCSB A to F in {}", directory.path().display()));
    let reports = suite.run(&store, interrupt, |step, progress| {
        output.progress(&step.title(), progress);
        if progress.is_final {
            let (count, seconds) = (progress.operations as f64, progress.elapsed.as_secs_f64());
            let (title, count) = (step.title(), grouped(count));
            console::say(format_args!("{title:<20} {count:>11} operations in {seconds:4.1} s"));
        }
    })?;
    let closed = close(store);

    if json {
        let to_json = |(step, report): &(Step, Report)| {
            let mut json = report.to_json();
            if let Step::Run(stock) = step {
                json["workload"] = format!("{stock:?}").to_lowercase().into();
            }
            json
        };
        output.write_json(reports.iter().map(to_json).collect())?;
    } else if let Some((_, load)) = reports.first() {
        let conditions = conditions(load, suite.record_bytes(), &settings);
        console::say("");
        output.write(&format!("{}\n{conditions}", Suite::tabulate(&reports)))?;
    }
    reports.iter().try_for_each(|(_, report)| report.check()).and(closed).and(interrupt.check())
}

/// What a reader must know to make sense of the suite's table.
fn conditions(load: &Report, record_bytes: u64, settings: &Settings) -> String {
    let size = |bytes: u64| ByteSize(bytes).display().iec().to_string();
    let data = size(load.operations.saturating_mul(record_bytes));
    let mut records = format!("{} loaded, {data}", grouped(load.operations as f64));
    if let Some(bytes) = settings.cache_bytes {
        records += &format!("; cache {}", size(bytes as u64));
    }
    let threads = format!("{} thread{}", load.threads, if load.threads == 1 { "" } else { "s" });
    let clients = match load.tasks {
        Some((tasks, executor)) => format!("{tasks} async on {threads} ({executor})"),
        None => format!("{threads}, blocking"),
    };
    let commits = match settings.durability {
        Durability::Sync => "sync: each write is durable before it returns",
        _ => "deferred: writes return before they are durable",
    };
    let rows = [
        ["Backend", &load.backend],
        ["Records", &records],
        ["Clients", &clients],
        ["Commits", commits],
    ];
    columns(&rows.map(|row| row.map(String::from).to_vec()), 2)
}

fn close(store: Arc<Rightlink>) -> Result<(), Error> {
    Ok(Arc::into_inner(store).expect("the driver keeps no clone of the store").close()?)
}

/// Where progress and results go.
struct Output {
    /// The label of status lines, if they are wanted.
    status: Option<String>,
    export: Option<(String, File)>,
}

impl Output {
    /// Reads the last of the properties, and remarks on all of them.
    fn new(properties: &Properties) -> Result<Self, Error> {
        properties.parse("exporter", "TextMeasurementsExporter; for JSON use --json", |class| {
            (class.rsplit('.').next() == Some("TextMeasurementsExporter")).then_some(())
        })?;
        let label = properties.text("label").unwrap_or("");
        let status = properties.flag("status", false)?.then(|| label.to_owned());
        let path = properties.text("exportfile");
        for note in properties.finish()? {
            console::say(format_args!("note: {note}"));
        }
        // Created now, so that a bad path does not cost a whole run.
        let create = |path: &str| {
            let file = File::create(path).map_err(Error::io(format!("create exportfile {path}")));
            file.map(|file| (path.to_owned(), file))
        };
        Ok(Self { status, export: path.map(create).transpose()? })
    }

    fn progress(&self, title: &str, progress: &Progress) {
        match &self.status {
            Some(label) => console::say(progress.status_line(label)),
            None if progress.is_final => console::flash(""),
            None => console::flash(format_args!(
                "{title:<20} {:>11} operations in {:4.1} s, now {} a second",
                grouped(progress.operations as f64),
                progress.elapsed.as_secs_f64(),
                grouped(progress.throughput),
            )),
        }
    }

    fn write(&mut self, text: &str) -> Result<(), Error> {
        match &mut self.export {
            Some((path, file)) => {
                file.write_all(text.as_bytes()).map_err(Error::io(format!("write to {path}")))
            }
            None => console::print(text),
        }
    }

    fn write_json(&mut self, phases: Vec<Value>) -> Result<(), Error> {
        self.write(&format!("{:#}\n", json!({ "phases": phases })))
    }
}
