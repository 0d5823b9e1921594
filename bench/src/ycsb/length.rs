//! How long fields and scans are.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use fastrand::Rng;

use super::zipfian::Zipfian;
use super::{Properties, syntax};
use crate::Error;

const MAX_LENGTH: u64 = i32::MAX as u64;

/// A distribution of lengths.
#[derive(Clone, Debug)]
pub(super) enum Lengths {
    Constant(u64),
    Uniform(RangeInclusive<u64>),
    Zipfian(RangeInclusive<u64>, Zipfian),
    /// Never empty, and the last bucket's running weight is above zero.
    Histogram(Vec<Bucket>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Bucket {
    length: u64,
    /// The weight of this bucket and all before it.
    running_weight: u64,
}

#[derive(Clone, Copy)]
enum Kind {
    Constant,
    Uniform,
    Zipfian,
    Histogram,
}

impl Lengths {
    pub(super) fn of_fields(properties: &Properties) -> Result<Self, Error> {
        let kinds = [
            ("constant", Kind::Constant),
            ("uniform", Kind::Uniform),
            ("zipfian", Kind::Zipfian),
            ("histogram", Kind::Histogram),
        ];
        let min = properties.integer("minfieldlength", 0..=MAX_LENGTH)?.unwrap_or(1);
        let max = properties.integer("fieldlength", 0..=MAX_LENGTH)?.unwrap_or(100);
        let file = properties.text("fieldlengthhistogram").unwrap_or("hist.txt");
        match properties.choice("fieldlengthdistribution", &kinds)? {
            Kind::Constant => Ok(Self::Constant(max)),
            Kind::Histogram => Self::histogram(&syntax::read_text(Path::new(file))?)
                .map_err(|problem| Error::Usage(format!("{file}: {problem}"))),
            _ if min > max => {
                Err(properties.invalid("minfieldlength", format_args!("above fieldlength, {max}")))
            }
            Kind::Uniform => Ok(Self::Uniform(min..=max)),
            Kind::Zipfian => Ok(Self::zipfian(min..=max)),
        }
    }

    pub(super) fn of_scans(properties: &Properties) -> Result<Self, Error> {
        let min = properties.integer("minscanlength", 1..=MAX_LENGTH)?.unwrap_or(1);
        let max = properties.integer("maxscanlength", 1..=MAX_LENGTH)?.unwrap_or(1000);
        if min > max {
            let problem = format_args!("above maxscanlength, {max}");
            return Err(properties.invalid("minscanlength", problem));
        }
        let kinds = [("uniform", Self::Uniform as fn(_) -> Self), ("zipfian", Self::zipfian)];
        Ok(properties.choice("scanlengthdistribution", &kinds)?(min..=max))
    }

    fn zipfian(range: RangeInclusive<u64>) -> Self {
        let ranks = Zipfian::new(range.end() - range.start() + 1);
        Self::Zipfian(range, ranks)
    }

    fn histogram(text: &str) -> Result<Self, String> {
        let number = |word: &str| word.parse::<u32>().ok().map(u64::from);
        let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
        let block = lines
            .next()
            .and_then(|(_, line)| number(line.trim().strip_prefix("BlockSize")?.trim()))
            .ok_or("the first line must be `BlockSize`, a tab and a size")?;
        let mut weights = BTreeMap::new();
        for (line, text) in lines {
            let words: Vec<_> = text.split_whitespace().map(number).collect();
            let [Some(index), Some(weight)] = words[..] else {
                return Err(format!(
                    "line {line}: expected a bucket's index, a tab and its weight"
                ));
            };
            if weights.insert(index, weight).is_some() {
                return Err(format!("line {line}: bucket {index} appears twice"));
            }
        }
        let last = weights.keys().next_back().copied().unwrap_or(0);
        let mut running_weight = 0;
        let buckets =
            weights.into_iter().filter(|&(_, weight)| weight > 0).map(|(index, weight)| {
                running_weight += weight;
                // YCSB's last bucket yields the same length as the one before it.
                Bucket { length: (index + 1).min(last) * block, running_weight }
            });
        let buckets: Vec<_> = buckets.collect();
        if buckets.is_empty() {
            return Err("no bucket has any weight".into());
        }
        Ok(Self::Histogram(buckets))
    }

    pub(super) fn max(&self) -> u64 {
        match self {
            Self::Constant(length) => *length,
            Self::Uniform(range) | Self::Zipfian(range, _) => *range.end(),
            Self::Histogram(buckets) => buckets[buckets.len() - 1].length,
        }
    }

    pub(super) fn draw(&self, rng: &mut Rng) -> u64 {
        match self {
            Self::Constant(length) => *length,
            Self::Uniform(range) => rng.u64(range.clone()),
            Self::Zipfian(range, ranks) => range.start() + ranks.rank(rng.f64()),
            Self::Histogram(buckets) => {
                let point = rng.u64(..buckets[buckets.len() - 1].running_weight);
                buckets[buckets.partition_point(|bucket| bucket.running_weight <= point)].length
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of draws, in percent, that each length gets.
    fn shares(lengths: &Lengths) -> BTreeMap<u64, f64> {
        let (mut rng, mut shares) = (Rng::with_seed(1), BTreeMap::new());
        (0..100_000).for_each(|_| *shares.entry(lengths.draw(&mut rng)).or_default() += 0.001);
        assert_eq!(shares.keys().next_back(), Some(&lengths.max()));
        shares
    }

    #[test]
    fn uniform_scans_of_up_to_100_average_50_and_a_half() {
        let lengths = Lengths::of_scans(&Properties::from_words("maxscanlength=100")).unwrap();
        let shares = shares(&lengths);
        assert!(shares.keys().copied().eq(1..=100));
        let mean: f64 = shares.iter().map(|(&length, share)| length as f64 * share / 100.0).sum();
        assert!((mean - 50.5).abs() < 0.3);
    }

    #[test]
    fn zipfian_lengths_favour_the_shortest() {
        let words = "fieldlengthdistribution=zipfian minfieldlength=11 fieldlength=20";
        let shares = shares(&Lengths::of_fields(&Properties::from_words(words)).unwrap());
        assert!(shares.keys().copied().eq(11..=20));
        assert!((shares[&11] - 33.8).abs() < 0.5 && (shares[&12] - 17.0).abs() < 0.5);
    }

    #[test]
    fn the_last_bucket_of_a_histogram_is_one_block_short() {
        let shares = shares(&Lengths::histogram("BlockSize\t8\n0\t1\n1\t0\n5\t3\n\n").unwrap());
        assert!(shares.keys().eq(&[8, 40]));
        assert!((shares[&8] - 25.0).abs() < 0.5);
    }

    #[test]
    fn a_bad_histogram_is_explained() {
        for (text, problem) in [
            ("", "first line"),
            ("0\t1", "first line"),
            ("BlockSize\t8\n0\t0", "no bucket"),
            ("BlockSize\t8\n0\t-1", "line 2"),
            ("BlockSize\t8\n0\t1\n0\t2", "line 3: bucket 0 appears twice"),
        ] {
            assert!(Lengths::histogram(text).unwrap_err().contains(problem), "{text}");
        }
    }
}
