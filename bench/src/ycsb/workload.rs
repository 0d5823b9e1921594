//! What the clients ask for: the mix of operations, and the records they touch.

use std::ops::Range;

use fastrand::Rng;

use super::chooser::{Chooser, Population};
use super::length::Lengths;
use super::record::Schema;
use super::{KeyFormat, Properties};
use crate::Error;

/// Counts stay far enough below 2^64 that sums of them cannot overflow.
pub(super) const MAX_COUNT: u64 = i64::MAX as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

/// Each operation, the property that holds its weight, and the default weight.
pub(super) const WEIGHTS: [(Operation, &str, f64); 5] = [
    (Operation::Read, "readproportion", 0.95),
    (Operation::Update, "updateproportion", 0.05),
    (Operation::Insert, "insertproportion", 0.0),
    (Operation::Scan, "scanproportion", 0.0),
    (Operation::ReadModifyWrite, "readmodifywriteproportion", 0.0),
];

#[derive(Clone, Debug)]
pub(super) struct Workload {
    pub(super) records: u64,
    /// The ordinals that the load phase inserts.
    pub(super) loaded: Range<u64>,
    /// The length of the run phase, if it is limited.
    pub(super) operations: Option<u64>,
    pub(super) keys: KeyFormat,
    pub(super) schema: Schema,
    pub(super) reads_all_fields: bool,
    pub(super) writes_all_fields: bool,
    pub(super) chooser: Chooser,
    pub(super) scan_lengths: Lengths,
    /// The operations that have any weight, each with the sum of the weights up to it. Not empty.
    mix: Vec<(Operation, f64)>,
}

impl Workload {
    pub(super) fn new(properties: &Properties) -> Result<Self, Error> {
        let count = |name| properties.integer(name, 0..=MAX_COUNT);
        let records = count("recordcount")?.filter(|&n| n > 0).unwrap_or(i32::MAX as u64);
        let operations = count("operationcount")?.filter(|&n| n > 0);
        let first = count("insertstart")?.unwrap_or(0);
        let own_count = properties.integer("insertcount", 1..=MAX_COUNT)?;
        if first >= records {
            let problem = format_args!("must be below recordcount, {records}");
            return Err(properties.invalid("insertstart", problem));
        }
        let own = first..own_count.map_or(records, |count| first + count);
        if own.end > records {
            let problem =
                format_args!("from insertstart, {first}, it passes recordcount, {records}");
            return Err(properties.invalid("insertcount", problem));
        }

        let (mut mix, mut total, mut expected_inserts) = (Vec::new(), 0.0, 0.0);
        for (operation, name, default) in WEIGHTS {
            let weight = properties.real(name, 0.0..=1e9)?.unwrap_or(default);
            if weight > 0.0 {
                total += weight;
                mix.push((operation, total));
            }
            if operation == Operation::Insert {
                expected_inserts = operations.unwrap_or(0) as f64 * weight;
            }
        }
        if mix.is_empty() {
            return Err(properties.invalid("readproportion", "every proportion is zero"));
        }

        // A record is one value, so naming all its fields is the same as asking for all of it.
        properties.flag("readallfieldsbyname", false)?;
        Ok(Self {
            records,
            loaded: first..first + own_count.unwrap_or(records),
            operations,
            keys: key_format(properties)?,
            schema: Schema::new(properties)?,
            reads_all_fields: properties.flag("readallfields", true)?,
            writes_all_fields: properties.flag("writeallfields", false)?,
            chooser: Chooser::new(properties, Population { records, own, expected_inserts })?,
            scan_lengths: Lengths::of_scans(properties)?,
            mix,
        })
    }

    pub(super) fn draw_operation(&self, rng: &mut Rng) -> Operation {
        let (last, total) = self.mix[self.mix.len() - 1];
        let point = rng.f64() * total;
        self.mix.iter().find(|(_, bound)| point < *bound).map_or(last, |(operation, _)| *operation)
    }
}

fn key_format(properties: &Properties) -> Result<KeyFormat, Error> {
    let order = properties.text("insertorder").unwrap_or("hashed");
    if !["hashed", "ordered"].contains(&order) {
        properties.note("insertorder", "anything but `hashed` means ordered");
    }
    let min_digits = properties.integer("zeropadding", 0..=65_532)?.unwrap_or(1) as usize;
    Ok(KeyFormat { hashed: order == "hashed", min_digits })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workload(words: &str) -> Workload {
        Workload::new(&Properties::from_words(words)).unwrap()
    }

    #[test]
    fn an_omitted_weight_keeps_its_default() {
        let (workload, mut rng) = (workload("scanproportion=1"), Rng::with_seed(1));
        let mut percents = [0.0f64; 5];
        (0..100_000).for_each(|_| percents[workload.draw_operation(&mut rng) as usize] += 0.001);
        for (actual, expected) in percents.into_iter().zip([47.5, 2.5, 0.0, 50.0, 0.0]) {
            assert!((actual - expected).abs() <= expected.min(0.5), "{percents:?}");
        }
    }

    #[test]
    fn the_load_inserts_insertcount_records_or_else_recordcount() {
        assert_eq!(workload("recordcount=100 insertstart=20 insertcount=30").loaded, 20..50);
        assert_eq!(workload("recordcount=100 insertstart=20").loaded, 20..120);
        assert_eq!(workload("recordcount=0").loaded, 0..(1 << 31) - 1);
    }
}
