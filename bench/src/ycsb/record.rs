//! A record's fields as one value, laid out as YCSB's RocksDB binding does it.
//!
//! Each field is its name and then its data, both preceded by a four-byte big-endian length.

use fastrand::Rng;

use super::Properties;
use super::length::Lengths;
use crate::Error;

const LENGTH_BYTES: usize = size_of::<u32>();
const MAX_RECORD_BYTES: u64 = 1 << 30;

/// The bytes are not a sequence of fields.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stored value is not a YCSB record")]
pub(super) struct Malformed;

/// The fields that an operation reads or writes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Selection {
    All,
    One(usize),
}

/// What records are made of.
#[derive(Clone, Debug)]
pub(super) struct Schema {
    prefix: String,
    field_count: usize,
    lengths: Lengths,
    /// Whether data follows from the key and the field's name, so that reads can check it.
    pub(super) is_verifiable: bool,
}

impl Schema {
    pub(super) fn new(properties: &Properties) -> Result<Self, Error> {
        let schema = Self {
            prefix: properties.text("fieldnameprefix").unwrap_or("field").to_owned(),
            field_count: properties.integer("fieldcount", 1..=1 << 20)?.unwrap_or(10) as usize,
            lengths: Lengths::of_fields(properties)?,
            is_verifiable: properties.flag("dataintegrity", false)?,
        };
        if schema.is_verifiable && !matches!(schema.lengths, Lengths::Constant(_)) {
            let problem = "needs fieldlengthdistribution=constant";
            return Err(properties.invalid("dataintegrity", problem));
        }
        let name_bytes = schema.prefix.len() + schema.field_count.to_string().len();
        let field_bytes =
            schema.lengths.max().saturating_add((2 * LENGTH_BYTES + name_bytes) as u64);
        if field_bytes.saturating_mul(schema.field_count as u64) > MAX_RECORD_BYTES {
            let (count, length) = (schema.field_count, schema.lengths.max());
            return Err(Error::Usage(format!(
                "fieldcount {count} and field lengths up to {length} make records above 1 GiB"
            )));
        }
        Ok(schema)
    }

    /// Exact for constant lengths, and otherwise estimated from a sample.
    pub(super) fn typical_record_bytes(&self) -> u64 {
        const SAMPLES: u64 = 10_000;
        let mut rng = Rng::with_seed(0);
        let sampled: u64 = (0..SAMPLES).map(|_| self.lengths.draw(&mut rng)).sum();
        let framing = |index: usize| 2 * LENGTH_BYTES + self.prefix.len() + index.to_string().len();
        let framing: usize = (0..self.field_count).map(framing).sum();
        framing as u64 + sampled * self.field_count as u64 / SAMPLES
    }

    pub(super) fn select(&self, all: bool, rng: &mut Rng) -> Selection {
        if all { Selection::All } else { Selection::One(rng.usize(..self.field_count)) }
    }

    fn indexes(&self, selection: Selection) -> std::ops::Range<usize> {
        match selection {
            Selection::All => 0..self.field_count,
            Selection::One(index) => index..index + 1,
        }
    }

    fn selects(&self, selection: Selection, name: &[u8]) -> bool {
        let index = name.strip_prefix(self.prefix.as_bytes()).and_then(|digits| {
            digits.iter().try_fold(0usize, |index, &digit| {
                index.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)? as usize)
            })
        });
        index.is_some_and(|index| self.indexes(selection).contains(&index))
    }

    /// Replaces `record` with new contents for the selected fields.
    pub(super) fn build(&self, key: &[u8], fields: Selection, rng: &mut Rng, record: &mut Vec<u8>) {
        record.clear();
        let mut digits = itoa::Buffer::new();
        for index in self.indexes(fields) {
            let name = [self.prefix.as_bytes(), digits.format(index).as_bytes()];
            push_length(record, name[0].len() + name[1].len());
            name.iter().for_each(|part| record.extend_from_slice(part));
            let length = self.lengths.draw(rng) as usize;
            push_length(record, length);
            if self.is_verifiable {
                push_predictable(record, key, name, length);
            } else {
                push_random(record, rng, length);
            }
        }
    }

    /// Replaces `merged` with `stored`, its selected fields exchanged for those in `fresh`.
    pub(super) fn merge(
        &self,
        stored: &[u8],
        fields: Selection,
        mut fresh: &[u8],
        merged: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        merged.clear();
        decode(stored, |field| {
            let replaced = self.selects(fields, field.name);
            merged.extend_from_slice(if replaced {
                std::mem::take(&mut fresh)
            } else {
                field.whole
            });
        })?;
        merged.extend_from_slice(fresh);
        Ok(())
    }

    /// Whether `stored` has all the selected fields, each with the data that its name predicts.
    pub(super) fn verify(
        &self,
        key: &[u8],
        stored: &[u8],
        fields: Selection,
        scratch: &mut Vec<u8>,
    ) -> bool {
        let (mut right, mut wrong) = (0, 0);
        let decoded = decode(stored, |field| {
            if self.selects(fields, field.name) {
                scratch.clear();
                push_predictable(scratch, key, [field.name, b""], self.lengths.max() as usize);
                *if field.data == scratch { &mut right } else { &mut wrong } += 1;
            }
        });
        decoded.is_ok() && wrong == 0 && right == self.indexes(fields).len()
    }
}

pub(super) struct Field<'a> {
    name: &'a [u8],
    pub(super) data: &'a [u8],
    whole: &'a [u8],
}

/// Shows `visit` each field in turn.
pub(super) fn decode(mut record: &[u8], mut visit: impl FnMut(Field)) -> Result<(), Malformed> {
    fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (length, rest) = bytes.split_first_chunk()?;
        rest.split_at_checked(u32::from_be_bytes(*length) as usize)
    }
    // Every record has at least one field, so an empty value is malformed too.
    loop {
        let (name, rest) = split(record).ok_or(Malformed)?;
        let (data, rest) = split(rest).ok_or(Malformed)?;
        visit(Field { name, data, whole: &record[..record.len() - rest.len()] });
        if rest.is_empty() {
            return Ok(());
        }
        record = rest;
    }
}

fn push_length(record: &mut Vec<u8>, length: usize) {
    record.extend_from_slice(&(length as u32).to_be_bytes());
}

/// YCSB's printable noise, six bytes to a random word. Its skew matters to stores that compress.
fn push_random(record: &mut Vec<u8>, rng: &mut Rng, length: usize) {
    const MASKS: [u8; 6] = [31, 63, 95, 31, 63, 95];
    let start = record.len();
    record.resize(start + length.next_multiple_of(MASKS.len()), 0);
    for chunk in record[start..].as_chunks_mut::<6>().0 {
        let word = rng.u32(..);
        *chunk = std::array::from_fn(|j| b' ' + ((word >> (5 * j)) as u8 & MASKS[j]));
    }
    record.truncate(start + length);
}

/// `key:name`, then over and over a colon and Java's hash of all the text so far.
fn push_predictable(record: &mut Vec<u8>, key: &[u8], name: [&[u8]; 2], length: usize) {
    let step = |hash: i32, unit: u16| hash.wrapping_mul(31).wrapping_add(unit.into());
    let start = record.len();
    [key, b":", name[0], name[1]].iter().for_each(|part| record.extend_from_slice(part));
    let mut hash = String::from_utf8_lossy(&record[start..]).encode_utf16().fold(0, step);
    let mut buffer = itoa::Buffer::new();
    while record.len() < start + length {
        hash = step(hash, b':'.into());
        let digits = buffer.format(hash);
        record.push(b':');
        record.extend_from_slice(digits.as_bytes());
        hash = digits.bytes().map(u16::from).fold(hash, step);
    }
    record.truncate(start + length);
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &[u8] = b"user6284781860667377211";

    fn schema(words: &str) -> Schema {
        Schema::new(&Properties::from_words(words)).unwrap()
    }

    fn build(schema: &Schema, fields: Selection, seed: u64) -> Vec<u8> {
        let mut record = b"stale".to_vec();
        schema.build(KEY, fields, &mut Rng::with_seed(seed), &mut record);
        record
    }

    fn fields(record: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut fields = Vec::new();
        decode(record, |field| fields.push((field.name.to_vec(), field.data.to_vec()))).unwrap();
        fields
    }

    #[test]
    fn a_default_record_is_1140_bytes_of_printable_fields() {
        let record = build(&schema(""), Selection::All, 1);
        assert_eq!((record.len(), schema("").typical_record_bytes()), (1140, 1140));
        assert!(record.starts_with(b"\0\0\0\x06field0\0\0\0\x64"));
        for (index, (name, data)) in fields(&record).into_iter().enumerate() {
            assert_eq!(name, format!("field{index}").as_bytes());
            let masks = [31u8, 63, 95].iter().cycle();
            assert!(data.iter().zip(masks).all(|(byte, mask)| (byte - 32) & !mask == 0));
        }
    }

    #[test]
    fn verifiable_data_is_that_of_ycsb() {
        let record = build(&schema("dataintegrity=true"), Selection::All, 1);
        let expected = "user6284781860667377211:field0:-56807877:2032869390:-165488160:\
            1762371712:-169193395:-1039977118:-10";
        assert_eq!(fields(&record)[0].1, expected.as_bytes());

        let short = build(&schema("dataintegrity=true fieldlength=6"), Selection::One(3), 1);
        assert_eq!(short, b"\0\0\0\x06field3\0\0\0\x06user62");
    }

    #[test]
    fn an_update_changes_only_its_own_fields() {
        let schema = schema("fieldcount=12 fieldlengthdistribution=uniform");
        let (stored, mut merged) = (build(&schema, Selection::All, 1), Vec::new());
        for index in 0..12 {
            let fresh = build(&schema, Selection::One(index), 2);
            schema.merge(&stored, Selection::One(index), &fresh, &mut merged).unwrap();
            let mut expected = fields(&stored);
            expected[index] = fields(&fresh).remove(0);
            assert_eq!(fields(&merged), expected);
        }
    }

    #[test]
    fn an_update_keeps_unknown_fields_and_adds_missing_ones() {
        let (wide, narrow) = (schema("fieldcount=3"), schema("fieldcount=2"));
        let (three, two) = (build(&wide, Selection::All, 1), build(&narrow, Selection::All, 2));
        let mut merged = Vec::new();
        narrow.merge(&three, Selection::All, &two, &mut merged).unwrap();
        assert_eq!(merged, [&two[..], &three[two.len()..]].concat());

        let third = build(&wide, Selection::One(2), 3);
        wide.merge(&two, Selection::One(2), &third, &mut merged).unwrap();
        assert_eq!(merged, [two, third].concat());
    }

    #[test]
    fn verification_notices_any_changed_byte_any_cut_and_a_wrong_key() {
        let schema = schema("dataintegrity=true");
        let record = build(&schema, Selection::All, 1);
        let verify = |key, record: &[u8]| schema.verify(key, record, Selection::All, &mut vec![]);
        assert!(verify(KEY, &record));
        assert!(!verify(b"user1", &record));
        for position in 0..record.len() {
            let mut changed = record.clone();
            changed[position] ^= 1;
            assert!(!verify(KEY, &changed), "byte {position}");
            assert!(!verify(KEY, &record[..position]), "cut at {position}");
        }
    }
}
