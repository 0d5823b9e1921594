//! Running one row: the engines warm up, find their best clients, and then take turns.

use std::time::Duration;

use rightlink_bench::console;

use super::stage::{Runner, Stage};
use super::{Choices, machine, now};
use crate::Result;
use crate::engines::Kind;
use crate::plan::{Clients, Fit, Request, Setup, Work};
use crate::results::{Measured, Series, Trial};
use crate::rows::{Entrant, Row, Schedule};

/// The share of Rightlink's peak at which latency is judged, and those that are offered once each.
const JUDGED_LOAD: f64 = 0.5;
const OTHER_LOADS: [f64; 3] = [0.1, 0.25, 0.75];

pub struct Contestant {
    setup: Setup,
    candidates: Vec<Clients>,
    runner: Option<Runner>,
    series: Series,
}

impl Contestant {
    pub fn new(row: &Row, entrant: &Entrant, choices: &Choices) -> Result<Self> {
        let mut setup = Setup::new(row.data, row.fit, row.commit, choices.records);
        if entrant.is_tenfold {
            setup = setup.tenfold();
        }
        if row.data.is_spatial() {
            let places = choices.places().ok_or("the GiST's rows need --places")?;
            setup.records = crate::spatial::read_places(&places)?.len() as u64;
            setup.places = Some(places);
        }
        let candidates = match choices.clients.filter(|_| entrant.engine == Kind::Rightlink) {
            Some(clients) if row.admits(clients) => vec![clients],
            Some(clients) => return Err(format!("`{}` cannot use {clients}", row.name).into()),
            None => entrant.clients.clone(),
        };
        let series = Series {
            is_tenfold: entrant.is_tenfold,
            records: setup.records,
            cache_bytes: setup.cache_bytes,
            ..Series::new(entrant.engine, candidates[0])
        };
        Ok(Self { setup, candidates, runner: None, series })
    }

    /// Starts the engine, warms it up, and picks the clients that it is fastest with.
    pub fn prepare(&mut self, stage: &mut Stage, row: &Row, length: Duration) -> Result<()> {
        self.start(stage)?;
        if matches!(row.work, Work::Load | Work::Build) {
            return Ok(());
        }
        // A small cache takes longer to learn what is popular than a large one does to be touched.
        let is_learning = row.fit == Fit::Cold && self.series.engine != Kind::Fio;
        self.series.clients = self.candidates[self.candidates.len() / 2];
        self.trial(stage, row.work, if is_learning { length } else { length / 2 }, None)?;
        if self.candidates.len() > 1 {
            for clients in self.candidates.clone() {
                self.series.clients = clients;
                let rate = self.trial(stage, row.work, length / 2, None)?.rate();
                self.series.sweep.push((clients, rate));
            }
        }
        if let Some(&(best, _)) = self.series.sweep.iter().max_by(|a, b| a.1.total_cmp(&b.1)) {
            self.series.clients = best;
        }
        Ok(())
    }

    fn start(&mut self, stage: &mut Stage) -> Result<&mut Runner> {
        let runner = match self.runner.take() {
            Some(runner) => runner,
            None => stage.runner(self.series.engine, &self.setup)?,
        };
        if let Runner::Worker { process, .. } = &runner {
            self.series.backend.clone_from(&process.backend);
        }
        Ok(self.runner.insert(runner))
    }

    pub fn process_id(&self) -> Option<u32> {
        let Some(Runner::Worker { process, .. }) = &self.runner else { return None };
        Some(process.id())
    }

    pub fn trial(
        &mut self,
        stage: &mut Stage,
        work: Work,
        length: Duration,
        offered: Option<f64>,
    ) -> Result<Trial> {
        let length = if self.series.engine == Kind::Null { length / 4 } else { length };
        let request = Request { work, clients: self.series.clients, length, offered };
        let runner = self.start(stage)?;
        let trial = stage.trial(runner, &request);
        if work == Work::Load {
            self.runner = None;
        }
        trial
    }

    /// The length and the offered load of the trials that `row` is judged by.
    pub fn judged_trial(
        &mut self,
        stage: &mut Stage,
        row: &Row,
        length: Duration,
    ) -> Result<(Duration, Option<f64>)> {
        if row.schedule != Schedule::OfferedLoads {
            return Ok((length, None));
        }
        let peak = self.trial(stage, row.work, length, None)?.rate();
        Ok((2 * length, Some(JUDGED_LOAD * peak)))
    }

    pub fn finish(self, trial: Trial) -> Series {
        Series { trials: vec![trial], ..self.series }
    }
}

/// The contestants of a row.
struct Field<'a> {
    stage: &'a mut Stage,
    contestants: Vec<Contestant>,
    turns: usize,
}

impl Field<'_> {
    /// Gives each a turn, starting one further on each time. One that fails drops out.
    fn round(&mut self, turn: impl Fn(&mut Contestant, &mut Stage) -> Result<()>) -> Result<()> {
        let count = self.contestants.len();
        for index in (0..count).map(|index| (index + self.turns) % count) {
            let contestant = &mut self.contestants[index];
            if contestant.series.failure.is_some() {
                continue;
            }
            let outcome = turn(contestant, self.stage);
            self.stage.interrupt.check()?;
            if let Err(error) = outcome {
                let Contestant { runner, series, .. } = contestant;
                console::say(format_args!("  {} failed: {error}", series.label()));
                (*runner, series.failure) = (None, Some(error.to_string()));
                (series.trials, series.curve, series.half_load) = Default::default();
            }
        }
        self.turns += 1;
        Ok(())
    }

    fn offer_loads(&mut self, work: Work, choices: &Choices) -> Result<()> {
        let ours = self.contestants.iter().find(|it| it.series.engine == Kind::Rightlink);
        let Some(peak) = ours.and_then(|ours| ours.series.rate()) else { return Ok(()) };
        let paced = |it: &mut Contestant, stage: &mut Stage, share: f64| {
            it.trial(stage, work, 2 * choices.seconds, Some(share * peak.median))
        };
        for _ in 0..choices.runs {
            self.round(|it, stage| {
                paced(it, stage, JUDGED_LOAD).map(|trial| it.series.half_load.push(trial))
            })?;
        }
        OTHER_LOADS.into_iter().try_for_each(|share| {
            self.round(|it, stage| paced(it, stage, share).map(|trial| it.series.curve.push(trial)))
        })
    }
}

pub fn run(stage: &mut Stage, row: &Row, choices: &Choices) -> Result<Measured> {
    let started = now();
    let (present, absent): (Vec<_>, Vec<_>) =
        row.entrants.iter().partition(|entrant| choices.includes(entrant.engine));
    let contestants = present.iter().map(|entrant| Contestant::new(row, entrant, choices));
    let contestants = contestants.collect::<Result<Vec<_>>>()?;
    stage.release_all_but(&contestants.iter().map(|it| it.setup.clone()).collect::<Vec<_>>());

    let mut field = Field { stage, contestants, turns: 0 };
    field.round(|contestant, stage| contestant.prepare(stage, row, choices.seconds))?;
    let (runs, length) = match row.schedule {
        Schedule::Endurance => (1, choices.endurance_seconds),
        _ => (choices.runs, choices.seconds),
    };
    for _ in 0..runs {
        field.round(|it, stage| {
            it.trial(stage, row.work, length, None).map(|trial| it.series.trials.push(trial))
        })?;
    }
    if row.schedule == Schedule::OfferedLoads {
        field.offer_loads(row.work, choices)?;
    }

    let mut all = Vec::new();
    for Contestant { setup, runner, series, .. } in field.contestants {
        if let Some(runner) = runner.filter(|_| row.work.only_reads()) {
            stage.keep(series.engine, setup, runner);
        }
        all.push(series);
    }
    Ok(Measured {
        name: row.name.clone(),
        title: row.title.clone(),
        unit: row.unit().into(),
        started,
        seconds: now() - started,
        context: machine::context(stage.scratch()),
        targets: row.targets.clone(),
        series: all,
        absent: absent.iter().map(|entrant| entrant.engine).collect(),
    })
}
