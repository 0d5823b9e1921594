//! A running hash of events, by which two runs can be compared.

use super::{Call, Io};
use crate::Op;

#[derive(Default)]
pub(super) struct Trace(u64);

impl Trace {
    pub(super) fn hash(&self) -> u64 {
        self.0
    }

    pub(super) fn record(&mut self, words: impl IntoIterator<Item = u64>) {
        for word in words {
            let mixed = (self.0 ^ word).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            self.0 = mixed ^ (mixed >> 29);
        }
    }

    pub(super) fn record_io(&mut self, io: &Io) {
        let kind = match &io.call {
            Call::Submit(Op::Read { .. }) => 0,
            Call::Submit(Op::Write { .. }) => 1,
            Call::Submit(Op::WriteDurably { .. }) => 2,
            Call::Submit(Op::Sync) => 3,
            Call::Submit(Op::Allocate { .. }) => 4,
            Call::List => 5,
            Call::Scratch => 6,
            Call::Len => 7,
            Call::Remove => 8,
            Call::Truncate { .. } => 20,
            Call::Rename { to } => {
                self.record(to.bytes().map(u64::from));
                9
            }
            Call::Open(mode) => 10 + *mode as u64,
        };
        self.record([kind, io.len, io.range().map_or(0, |range| range.start)]);
        self.record(io.file.bytes().map(u64::from));
    }
}
