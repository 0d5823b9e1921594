//! The GiST beside rstar and SQLite's R*Tree, on one thread, with everything cached.
//!
//! `spatial CITIES.csv [DIR]` reads lines of `id,name,lon,lat,country` after a header, and makes its
//! databases in `DIR`, which is the current directory by default.

mod engines;

use std::error::Error;
use std::path::Path;
use std::time::Instant;
use std::{env, fs};

use engines::{Engine, Place, Rightlink, Rstar, Sqlite, Sum};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The engines take turns this many times, and each figure is the median.
const ROUNDS: usize = 5;
const QUERIES: usize = 20_000;

const TASKS: [&str; 6] = [
    "insert one by one",
    "1° × 1° window",
    "10 nearest",
    "bulk build",
    "1° × 1° window, bulk-built",
    "10 nearest, bulk-built",
];

/// Operations a second, and what they found. `None` if the engine has no such operation.
type Outcome = Option<(f64, Sum)>;

fn main() -> Result<()> {
    let mut args = env::args().skip(1);
    let file = args.next().ok_or("usage: spatial CITIES.csv [DIR]")?;
    let directory = args.next().unwrap_or_else(|| ".".to_owned());
    let text = fs::read_to_string(file)?;
    let places = text.lines().skip(1).map(parse).collect::<Option<Vec<_>>>();
    let places = places.filter(|places| !places.is_empty()).ok_or("the file is malformed")?;
    let mut rng = fastrand::Rng::with_seed(1);
    let centres: Vec<_> = (0..QUERIES).map(|_| places[rng.usize(..places.len())].at).collect();

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let scratch = tempfile::tempdir_in(&directory)?;
        let round = [
            measure::<Rightlink>(scratch.path(), &places, &centres)?,
            measure::<Rstar>(scratch.path(), &places, &centres)?,
            measure::<Sqlite>(scratch.path(), &places, &centres)?,
        ];
        compare(&round)?;
        rounds.push(round);
    }

    let hits = rounds[0][0][1].map_or(0, |(_, sum)| sum.count) / QUERIES as u64;
    println!("{} places, {hits} in a window, SQLite {}", places.len(), rusqlite::version());
    println!("Thousands a second, medians of {ROUNDS} rounds\n");
    println!("| | Rightlink | rstar | SQLite | × rstar | × SQLite |\n|---|---|---|---|---|---|");
    for (task, name) in TASKS.iter().enumerate() {
        let rates = [0, 1, 2].map(|engine| median(rounds.iter().map(|round| round[engine][task])));
        let shown = rates.map(|rate| rate.map_or(String::new(), |it| format!("{:.0}", it / 1e3)));
        let ratio = |peer: Option<f64>| {
            rates[0].zip(peer).map_or(String::new(), |(ours, peer)| format!("{:.2}", ours / peer))
        };
        println!("| {name} | {} | {} | {} |", shown.join(" | "), ratio(rates[1]), ratio(rates[2]));
    }
    Ok(())
}

/// Only the name can have a comma in it.
fn parse(line: &str) -> Option<Place> {
    let mut from_end = line.rsplit(',').skip(1).map(|field| field.parse().ok());
    let (lat, lon) = (from_end.next()??, from_end.next()??);
    Some(Place { id: line.split(',').next()?.parse().ok()?, at: [lon, lat] })
}

/// In the order of [`TASKS`].
fn measure<E: Engine>(dir: &Path, places: &[Place], centres: &[[f64; 2]]) -> Result<Vec<Outcome>> {
    let mut outcomes = Vec::new();
    for (name, build) in [("inserted", E::insert as fn(&mut E, &[Place]) -> _), ("built", E::load)]
    {
        let mut engine = E::create(&dir.join(name))?;
        let built = timed(places.len(), |_| build(&mut engine, places))?;
        outcomes.push(built);
        for query in [E::windows, E::nearest] {
            let run = |sum: &mut Sum| Ok(built.is_some() && query(&engine, centres, sum)?);
            outcomes.push(timed(centres.len(), run)?);
        }
    }
    Ok(outcomes)
}

fn timed(count: usize, work: impl FnOnce(&mut Sum) -> Result<bool>) -> Result<Outcome> {
    let (mut sum, start) = (Sum::default(), Instant::now());
    let is_supported = work(&mut sum)?;
    Ok(is_supported.then(|| (count as f64 / start.elapsed().as_secs_f64(), sum)))
}

/// Rightlink and rstar must find the same. SQLite rounds its boxes outwards, and may find a few more.
fn compare([ours, rstar, sqlite]: &[Vec<Outcome>; 3]) -> Result<()> {
    for (task, name) in TASKS.iter().enumerate() {
        let [ours, rstar, sqlite] = [ours, rstar, sqlite].map(|all| all[task].map(|(_, sum)| sum));
        let (ours, rstar) = ours.zip(rstar).ok_or("a task was not run")?;
        let is_near =
            |theirs: Sum| (ours.count..=ours.count + ours.count / 100).contains(&theirs.count);
        if ours != rstar || !sqlite.is_none_or(is_near) {
            return Err(format!("{name}: the answers differ: {ours:?} {rstar:?} {sqlite:?}").into());
        }
    }
    Ok(())
}

fn median(outcomes: impl Iterator<Item = Outcome>) -> Option<f64> {
    let mut rates: Vec<_> = outcomes.flatten().map(|(rate, _)| rate).collect();
    rates.sort_by(f64::total_cmp);
    rates.get(rates.len() / 2).copied()
}
