//! The commands that measure.

mod contest;
pub mod fio;
mod machine;
mod process;
mod stage;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, SystemTime};

use clap::value_parser;
use rightlink_bench::console;
use rustix::process::{Pid, Signal, kill_process};

use self::contest::Contestant;
use self::stage::Stage;
use crate::engines::Kind;
use crate::plan::Clients;
use crate::results::Measured;
use crate::rows::{self, Row};
use crate::{Result, report};

#[derive(Debug, clap::Args)]
pub struct Choices {
    /// Only these engines [default: all of each row's]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    engines: Vec<Kind>,
    /// The number of small records; YCSB's rows get a tenth as many
    #[arg(long, value_name = "N", default_value_t = 2_000_000)]
    #[arg(value_parser = value_parser!(u64).range(50_000..=1_000_000_000))]
    records: u64,
    /// How many times each engine is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// The length of each run
    #[arg(long, value_name = "S", default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// The length of the endurance rows
    #[arg(long, value_name = "S", default_value = "600", value_parser = seconds)]
    endurance_seconds: Duration,
    /// Rightlink's clients in place of the row's: threads:N, tasks:N/THREADS or keys:N/THREADS
    #[arg(long)]
    clients: Option<Clients>,
    /// Lines of id,name,lon,lat,country [default: $RIGHTLINK_TEST_DATA/data/cities.csv]
    #[arg(long, value_name = "CSV")]
    places: Option<PathBuf>,
    /// Where the databases go
    #[arg(long, default_value = "target/databases")]
    dir: PathBuf,
    /// Keep the loaded databases in DIR/loaded, and use those that are there
    #[arg(long)]
    keep: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.05 to 86400")
}

impl Choices {
    fn includes(&self, engine: Kind) -> bool {
        (self.engines.is_empty() || self.engines.contains(&engine)) && engine.obstacle().is_none()
    }

    fn places(&self) -> Option<PathBuf> {
        let folder = || std::env::var_os("RIGHTLINK_TEST_DATA");
        self.places.clone().or_else(|| Some(Path::new(&folder()?).join("data/cities.csv")))
    }
}

/// Seconds since 1970.
fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// Rewrites the report after each row. Returns whether no engine failed.
pub fn run(mut rows: Vec<Row>, choices: &Choices, out: &Path) -> Result<bool> {
    for &engine in <Kind as clap::ValueEnum>::value_variants() {
        let Some(obstacle) = engine.obstacle() else { continue };
        if choices.engines.contains(&engine) {
            return Err(format!("{}: {obstacle}", engine.name()).into());
        }
        console::say(format_args!("{} is left out: {obstacle}", engine.name()));
    }
    if cfg!(debug_assertions) {
        console::say("This build is unoptimised, so its figures mean nothing: use --release");
    }
    if choices.places().is_none() && rows.extract_if(.., |row| row.data.is_spatial()).count() > 0 {
        console::say("The GiST's rows are left out: they need --places");
    }
    rows.retain(|row| row.entrants.iter().any(|entrant| choices.includes(entrant.engine)));
    if rows.is_empty() {
        return Err("that leaves nothing to measure".into());
    }
    // A bad argument should not show up only after many minutes.
    for row in &rows {
        Contestant::new(row, &row.entrants[0], choices)?;
    }
    let mut results = report::resume(out)?;

    let (mut stage, mut is_sound) = (Stage::new(&choices.dir, choices.keep)?, true);
    for (index, row) in rows.iter().enumerate() {
        console::say(format_args!("[{}/{}] {}: {}", index + 1, rows.len(), row.name, row.title));
        let measured = contest::run(&mut stage, row, choices)?;
        is_sound &= measured.series.iter().all(|series| series.failure.is_none());
        console::print(&report::text::row(&measured))?;
        results.merge(measured);
        report::write(&results, out)?;
    }
    results.rows.retain(|measured| rows.iter().any(|row| row.name == measured.name));
    console::print(&report::text::summary(&results))?;
    console::say(format_args!("Wrote {}", out.join(report::PAGE).display()));
    Ok(is_sound)
}

/// One trial of one engine, with `profiler` attached to it for just that time.
pub fn profile(name: &str, choices: &Choices, profiler: &[String]) -> Result<()> {
    let [row] = &rows::select(&[name.into()])?[..] else { return Err("name one row".into()) };
    let entrant = row.entrants.iter().find(|entrant| choices.includes(entrant.engine));
    let entrant = entrant.ok_or("that engine is not in the row")?;
    let mut stage = Stage::new(&choices.dir, choices.keep)?;
    let mut contestant = Contestant::new(row, entrant, choices)?;
    contestant.prepare(&mut stage, row, choices.seconds.min(Duration::from_secs(2)))?;
    let (length, offered) = contestant.judged_trial(&mut stage, row, choices.seconds)?;

    let attach = |(program, arguments): (&String, &[String])| -> Result<_> {
        let id = contestant.process_id().ok_or("there is no process to attach to")?;
        let child = Command::new(program).args(arguments).args(["-p", &id.to_string()]).spawn();
        // It gives no sign of being ready.
        thread::sleep(Duration::from_secs(1));
        Ok(child.map_err(|error| format!("{program}: {error}"))?)
    };
    let profiler = profiler.split_first().map(attach).transpose()?;
    let trial = contestant.trial(&mut stage, row.work, length, offered);
    if let Some(mut profiler) = profiler {
        kill_process(Pid::from_child(&profiler), Signal::INT)?;
        profiler.wait()?;
    }
    let (name, unit, series) =
        (row.name.clone(), row.unit().into(), vec![contestant.finish(trial?)]);
    Ok(console::print(&report::text::row(&Measured { name, unit, series, ..Measured::default() }))?)
}
