//! The records: YCSB's hashed keys padded to 23 bytes, each with 100 random bytes.

use fastrand::Rng;

use crate::Error;
use crate::ycsb::KeyFormat;

const KEYS: KeyFormat = KeyFormat { hashed: true, min_digits: 19 };
const VALUE_BYTES: usize = 100;
pub(super) const RECORD_BYTES: u64 = 23 + VALUE_BYTES as u64;

/// A key and the value that belongs to it. Both follow from the ordinal, so any read can be checked.
#[derive(Clone, Debug)]
pub(super) struct Record {
    pub(super) key: Vec<u8>,
    pub(super) value: [u8; VALUE_BYTES],
}

impl Default for Record {
    fn default() -> Self {
        Self { key: Vec::new(), value: [0; VALUE_BYTES] }
    }
}

impl Record {
    pub(super) fn assign(&mut self, ordinal: u64) {
        KEYS.write(ordinal, &mut self.key);
        Rng::with_seed(ordinal).fill(&mut self.value);
    }

    /// Fails unless a read of the key returned the value.
    pub(super) fn check(&self, returned: Option<&Vec<u8>>) -> Result<(), Error> {
        let problem = match returned {
            Some(value) if *value == self.value => return Ok(()),
            Some(_) => "has the wrong value",
            None => "is missing",
        };
        Err(Error::Failed(format!("{} {problem}", self.key.escape_ascii())))
    }
}

/// Stands for the key, so that a batch of records can be given to `get_many`.
impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

/// Fills `batch` with records drawn uniformly from the first `count`.
pub(super) fn draw(batch: &mut [Record], count: u64) {
    batch.iter_mut().for_each(|record| record.assign(fastrand::u64(..count)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_accepts_only_its_own_value() {
        let (mut record, mut previous) = (Record::default(), Record::default());
        for ordinal in 0..1000 {
            record.assign(ordinal);
            assert_eq!((record.key.len() + record.value.len()) as u64, RECORD_BYTES);
            record.check(Some(&record.value.to_vec())).unwrap();
            assert!(record.check(Some(&previous.value.to_vec())).is_err());
            assert!(record.check(None).is_err());
            previous.clone_from(&record);
        }
    }
}
