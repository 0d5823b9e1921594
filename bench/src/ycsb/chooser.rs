//! Which record an operation goes to.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;

use super::Properties;
use super::key::hash;
use super::zipfian::Zipfian;
use crate::Error;

/// Zipfian draws that land on records not yet inserted are repeated. With more room for inserts
/// than this many times the loaded set, a run would do little else.
const MAX_INSERTS_PER_RECORD: f64 = 100_000.0;

/// The ordinals that a run works on.
#[derive(Clone, Debug)]
pub(super) struct Population {
    /// The size of the whole loaded set.
    pub(super) records: u64,
    /// The part of it that belongs to this client. Never empty.
    pub(super) own: Range<u64>,
    pub(super) expected_inserts: f64,
}

/// A request distribution.
#[derive(Clone, Debug)]
pub(super) enum Chooser {
    Uniform(Range<u64>),
    Sequential(Range<u64>),
    Hotspot { hot: Range<u64>, cold: Range<u64>, hot_share: f64 },
    Exponential { rate: f64 },
    Scrambled { ranks: Zipfian, first: u64, modulus: u64 },
    Latest(Zipfian),
}

#[derive(Clone, Copy)]
enum Kind {
    Uniform,
    Zipfian,
    Latest,
    Hotspot,
    Sequential,
    Exponential,
}

impl Chooser {
    pub(super) fn new(properties: &Properties, population: Population) -> Result<Self, Error> {
        let Population { records, own, expected_inserts } = population;
        let count = own.end - own.start;
        let hot_data = fraction(properties, "hotspotdatafraction")?.unwrap_or(0.2);
        let hot_share = fraction(properties, "hotspotopnfraction")?.unwrap_or(0.8);
        let percentile = properties.real("exponential.percentile", 1.0..=100.0)?.unwrap_or(95.0);
        let span = properties.real("exponential.frac", 0.0..=100.0)?.unwrap_or(0.857_142_857_1);
        let kinds = [
            ("uniform", Kind::Uniform),
            ("zipfian", Kind::Zipfian),
            ("latest", Kind::Latest),
            ("hotspot", Kind::Hotspot),
            ("sequential", Kind::Sequential),
            ("exponential", Kind::Exponential),
        ];
        Ok(match properties.choice("requestdistribution", &kinds)? {
            Kind::Uniform => Self::Uniform(own),
            Kind::Sequential => Self::Sequential(own),
            Kind::Latest => Self::Latest(Zipfian::new(records - 1)),
            Kind::Hotspot => {
                let border = own.start + ((count as f64 * hot_data) as u64).min(count);
                Self::Hotspot { hot: own.start..border, cold: border..own.end, hot_share }
            }
            Kind::Exponential => Self::Exponential {
                rate: -(1.0 - percentile / 100.0).ln() / (records as f64 * span.abs()),
            },
            Kind::Zipfian => {
                if expected_inserts > count as f64 * MAX_INSERTS_PER_RECORD {
                    let problem = "so many inserts leave a zipfian run almost no existing record \
                        to choose; for an unlimited run use 0, with maxexecutiontime";
                    return Err(properties.invalid("operationcount", problem));
                }
                let modulus = (count + 1).saturating_add((2.0 * expected_inserts) as u64);
                Self::Scrambled { ranks: Zipfian::for_scrambling(), first: own.start, modulus }
            }
        })
    }

    /// Draws an ordinal no higher than `newest`. All clients share `turn`.
    pub(super) fn draw(&self, rng: &mut Rng, newest: u64, turn: &AtomicU64) -> u64 {
        loop {
            let drawn = match self {
                Self::Uniform(own) => Some(rng.u64(own.clone())),
                // Relaxed: the count orders nothing else.
                Self::Sequential(own) => {
                    Some(own.start + turn.fetch_add(1, Ordering::Relaxed) % (own.end - own.start))
                }
                Self::Hotspot { hot, cold, hot_share } => {
                    let is_hot = cold.is_empty() || (!hot.is_empty() && rng.f64() < *hot_share);
                    Some(rng.u64(if is_hot { hot } else { cold }.clone()))
                }
                Self::Exponential { rate } => {
                    newest.checked_sub((-(1.0 - rng.f64()).ln() / rate) as u64)
                }
                Self::Scrambled { ranks, first, modulus } => {
                    first.checked_add(hash(ranks.rank(rng.f64())) % modulus)
                }
                Self::Latest(ranks) => Some(newest - ranks.grown_to(newest).rank(rng.f64())),
            };
            if let Some(ordinal) = drawn.filter(|&ordinal| ordinal <= newest) {
                return ordinal;
            }
        }
    }
}

fn fraction(properties: &Properties, name: &str) -> Result<Option<f64>, Error> {
    let number = properties.parse(name, "a number from 0 to 1", |text| text.parse().ok())?;
    if number.is_some_and(|number: f64| !(0.0..=1.0).contains(&number)) {
        properties.note(name, "not from 0 to 1, so taken as 0");
        return Ok(Some(0.0));
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::ycsb::Config;

    const DRAWS: usize = 200_000;

    fn draws(words: &str, newest: u64) -> Vec<u64> {
        let config = Config::new(&Properties::from_words(words)).unwrap();
        let (mut rng, turn) = (Rng::with_seed(1), AtomicU64::new(0));
        (0..DRAWS).map(|_| config.workload.chooser.draw(&mut rng, newest, &turn)).collect()
    }

    fn percent(draws: &[u64], range: Range<u64>) -> f64 {
        draws.iter().filter(|draw| range.contains(draw)).count() as f64 * 100.0 / DRAWS as f64
    }

    fn hottest(draws: &[u64]) -> u64 {
        let mut counts = BTreeMap::new();
        draws.iter().for_each(|&draw| *counts.entry(draw).or_insert(0) += 1);
        counts.into_iter().max_by_key(|&(_, count)| count).unwrap().0
    }

    #[track_caller]
    fn assert_near(actual: f64, expected: f64, tolerance: f64) {
        assert!((actual - expected).abs() < tolerance, "{actual} is not near {expected}");
    }

    #[test]
    fn zipfian_has_the_hottest_records_of_ycsb() {
        for (records, ordinal, share) in
            [(1_000, 144, 3.86), (100_000, 42_439, 3.78), (1_000_000, 801_320, 3.78)]
        {
            let words = format!("requestdistribution=zipfian recordcount={records}");
            let draws = draws(&words, records - 1);
            assert_eq!(hottest(&draws), ordinal);
            assert_near(percent(&draws, ordinal..ordinal + 1), share, 0.15);
            assert_eq!(percent(&draws, 0..records), 100.0);
        }
    }

    #[test]
    fn zipfian_leaves_room_for_twice_the_expected_inserts() {
        let words = "requestdistribution=zipfian recordcount=1000 operationcount=1000 \
            insertproportion=0.05";
        let draws = draws(words, 5_000);
        assert_eq!(draws.iter().max(), Some(&1_100));
        assert_eq!(hottest(&draws), hash(0) % 1_101);
    }

    #[test]
    fn latest_favours_the_newest_record_as_the_set_grows() {
        for (newest, share) in [(999, 12.9), (99_999, 7.8), (999_999, 6.5)] {
            let draws = draws("requestdistribution=latest recordcount=1000", newest);
            assert_near(percent(&draws, newest..newest + 1), share, 0.25);
        }
    }

    #[test]
    fn uniform_keeps_to_the_clients_own_records() {
        let draws = draws("recordcount=1000 insertstart=100 insertcount=200", 5_000);
        assert_eq!((draws.iter().min(), draws.iter().max()), (Some(&100), Some(&299)));
        assert_near(percent(&draws, 100..150), 25.0, 0.4);
    }

    #[test]
    fn sequential_wraps_around() {
        let draws = draws("requestdistribution=sequential recordcount=10 insertstart=7", 9);
        assert_eq!(draws[..7], [7, 8, 9, 7, 8, 9, 7]);
    }

    #[test]
    fn hotspot_sends_its_share_to_the_hot_set() {
        let draws = draws("requestdistribution=hotspot recordcount=1100 insertstart=100", 1_099);
        assert_near(percent(&draws, 100..300), 80.0, 0.4);
        assert_near(percent(&draws, 300..1_100), 20.0, 0.4);
    }

    #[test]
    fn exponential_keeps_its_percentile_within_its_fraction() {
        let draws = draws("requestdistribution=exponential recordcount=7000", 1_000_000);
        assert_near(percent(&draws, 994_001..1_000_001), 95.0, 0.25);
    }

    #[test]
    fn every_distribution_copes_with_one_record_and_extreme_fractions() {
        for kind in ["uniform", "zipfian", "latest", "hotspot", "sequential", "exponential"] {
            for fraction in ["0", "-0", "1", "7"] {
                let words = format!(
                    "requestdistribution={kind} recordcount=1 hotspotdatafraction={fraction} \
                     exponential.frac={fraction}"
                );
                assert_eq!(percent(&draws(&words, 0), 0..1), 100.0, "{words}");
            }
        }
    }
}
