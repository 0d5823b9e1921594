//! The ring of words that records are appended to without a lock.
//!
//! An appender claims a range by compare-and-swap, copies its body in, and stores the header word
//! last. The one thread that drains the ring knows from a non-zero header that the body is there,
//! and leaves zeros behind it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
use rightlink_aio::sync::{AtomicU64, spin_until};

use crate::record::{self, WORD};
use crate::{Lsn, RecordKind};

pub(crate) struct AppendBuffer {
    words: Box<[AtomicU64]>,
    end: CachePadded<AtomicU64>,
}

impl AppendBuffer {
    pub(crate) fn new(bytes: usize, end: Lsn) -> Self {
        assert!(bytes.is_power_of_two());
        let words = (0..bytes / WORD).map(|_| AtomicU64::new(0)).collect();
        Self { words, end: CachePadded::new(AtomicU64::new(end.0)) }
    }

    pub(crate) fn capacity(&self) -> u64 {
        (self.words.len() * WORD) as u64
    }

    /// The LSN of the last record claimed.
    ///
    /// `SeqCst`, with the claim in `append`: a checkpoint that sees a record also sees the dirty
    /// mark made before it, and the deferred flusher never sleeps on one.
    pub(crate) fn end(&self) -> Lsn {
        Lsn(self.end.load(SeqCst))
    }

    /// Appends a record unless it would end beyond `limit`, which must stay within
    /// [`capacity`](Self::capacity) of what has been drained.
    #[inline]
    pub(crate) fn append(&self, kind: RecordKind, body: &[u8], limit: &AtomicU64) -> Option<Lsn> {
        assert!(!body.is_empty());
        let len = record::framed_len(body.len());
        // The Acquire pairs with the store of a new limit, which follows the zeroing in `drain`.
        let claim = |start| Some(start + len).filter(|end| *end <= limit.load(Acquire));
        let start = self.end.fetch_update(SeqCst, SeqCst, claim).ok()?;

        let (whole, tail) = body.as_chunks::<WORD>();
        let mut at = start + WORD as u64;
        let mut rest = whole;
        for stretch in self.stretches(at, whole.len()) {
            let now;
            (now, rest) = rest.split_at(stretch.len());
            for (word, bytes) in stretch.iter().zip(now) {
                word.store(u64::from_le_bytes(*bytes), Relaxed);
            }
        }
        at += (whole.len() * WORD) as u64;
        if !tail.is_empty() {
            let last = tail.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte));
            self.word(at).store(last, Relaxed);
        }
        // Pairs with the load in `settle`.
        self.word(start).store(record::header(kind, body.len()), Release);
        Some(Lsn(start + len))
    }

    /// Waits until the records between two LSNs have been copied in.
    pub(crate) fn settle(&self, after: Lsn, end: Lsn) {
        let mut at = after.0;
        while at < end.0 {
            let mut header = 0;
            spin_until(|| {
                // Pairs with the store of the header in `append`.
                header = self.word(at).load(Acquire);
                header != 0
            });
            at += record::framed_len(record::body_len(header));
        }
        assert_eq!(at, end.0);
    }

    /// Moves settled bytes, starting after `after`, out of the ring.
    pub(crate) fn drain(&self, after: Lsn, out: &mut [u8]) {
        let mut rest = out.as_chunks_mut::<WORD>().0;
        for stretch in self.stretches(after.0, rest.len()) {
            let now;
            (now, rest) = rest.split_at_mut(stretch.len());
            for (word, bytes) in stretch.iter().zip(now) {
                *bytes = word.load(Relaxed).to_le_bytes();
                word.store(0, Relaxed);
            }
        }
    }

    fn index(&self, at: u64) -> usize {
        (at / WORD as u64) as usize & (self.words.len() - 1)
    }

    fn word(&self, at: u64) -> &AtomicU64 {
        &self.words[self.index(at)]
    }

    /// `count` words from `at`: those before the ring wraps, and those after.
    fn stretches(&self, at: u64, count: usize) -> [&[AtomicU64]; 2] {
        let (front, back) = self.words.split_at(self.index(at));
        let unwrapped = count.min(back.len());
        [&back[..unwrapped], &front[..count - unwrapped]]
    }
}
