//! Loom models of appending and group commit. README.md has the command that runs them.

#![allow(clippy::unwrap_used, reason = "a model fails by panicking")]

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::select;
use rightlink_aio::model::{ModelHost, check, spawn};
use rightlink_aio::sync::{AtomicU64, AtomicUsize, spin_until};
use rightlink_aio::{Caching, Disk, Error, Host, Result};

use crate::buffer::AppendBuffer;
use crate::{Batch, Class, Config, Creation, Log, Lsn, PAYLOAD_SIZE, RecordKind, Stored};

const KIND: RecordKind = RecordKind(1);

/// One whole word and a part of another. Framed, it takes 24 bytes.
type Body = [u8; 11];

/// A log whose writes complete on the threads that start them, so in any order.
struct Rig {
    host: Arc<ModelHost>,
    log: Arc<Log>,
    /// Counts writes. Touching it lets loom put a write before or after a power cut.
    device: Arc<AtomicUsize>,
}

impl Rig {
    /// The buffer holds `records`, and the write numbered `failing`, from zero, fails.
    fn new(caching: Caching, records: usize, failing: Option<usize>) -> Arc<Self> {
        let (host, device) = (ModelHost::new(caching), Arc::new(AtomicUsize::new(0)));
        let disk = Disk::new(host.clone());
        let config = Config {
            limit: 64 << 10,
            first_segment: 32 << 10,
            buffer: records * 24,
            largest_record: size_of::<Body>(),
        };
        let open = async {
            Creation::begin(&disk).await?.finish(&config, [0; PAYLOAD_SIZE]).await?;
            let stored = Stored::open(&disk).await?;
            let end = stored.control().start;
            Log::resume(stored, end, config).await
        };
        let log = open.now_or_never().unwrap().unwrap();
        let writes = Arc::clone(&device);
        host.before_writes(move || match Some(writes.fetch_add(1, Relaxed)) == failing {
            true => Err(io::Error::other("the device failed")),
            false => Ok(()),
        });
        Arc::new(Self { host, log, device })
    }

    async fn append(&self, body: Body) -> Result<Lsn> {
        loop {
            match self.log.append(KIND, &body, Class::Ordinary) {
                Ok(lsn) => return Ok(lsn),
                Err(_) => self.log.room(body.len(), Class::Ordinary).await?,
            }
        }
    }

    /// Appends, waits, and if that is acknowledged cuts the power and looks for the record.
    fn commit(&self, body: Body) -> Result<()> {
        let lsn = self.log.disk.block_on(async {
            let lsn = self.append(body).await?;
            self.log.flush(lsn).await.map(|()| lsn)
        })?;
        assert!(self.recovered().contains(&(lsn, body)), "an acknowledged record is lost");
        Ok(())
    }

    fn recovered(&self) -> Vec<(Lsn, Body)> {
        self.device.fetch_add(0, Relaxed);
        let (disk, mut records) = (Disk::new(self.host.after_power_cut()), Vec::new());
        let read = async {
            let mut reader = Stored::open(&disk).await?.reader();
            while let Some(batch) = reader.next().await? {
                records.extend(contents(&batch));
            }
            reader.finish().await
        };
        read.now_or_never().unwrap().unwrap();
        records
    }

    /// Each of `count` threads commits one record. A lost wake-up is a deadlock, which loom reports.
    fn commit_together(self: &Arc<Self>, count: u8) -> Vec<Result<()>> {
        let start = |byte| {
            let rig = Arc::clone(self);
            spawn(move || rig.commit([byte; _]))
        };
        let others: Vec<_> = (2..=count).map(start).collect();
        let own = self.commit([1; _]);
        others.into_iter().map(|thread| thread.join().unwrap()).chain([own]).collect()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.host.shut_down();
    }
}

fn contents(batch: &Batch) -> impl Iterator<Item = (Lsn, Body)> {
    batch.records().map(Result::unwrap).map(|record| (record.lsn, record.body.try_into().unwrap()))
}

/// The ring holds one record, so the second overwrites words that were drained a moment ago.
#[test]
fn the_append_buffer_gives_out_each_record_whole_and_once() {
    check(4, || {
        let shared = Arc::new((AppendBuffer::new(32, Lsn::ZERO), AtomicU64::new(32)));
        let appenders = [1, 2].map(|byte| {
            let shared = Arc::clone(&shared);
            spawn(move || Some((shared.0.append(KIND, &[byte; 11], &shared.1)?, [byte; 11])))
        });
        let ((buffer, limit), mut batch) = (&*shared, Batch::default());
        let mut drain = || {
            let (after, end) = (batch.bytes.len(), buffer.end());
            buffer.settle(Lsn(after as u64), end);
            batch.bytes.resize(end.0 as usize, 0);
            buffer.drain(Lsn(after as u64), &mut batch.bytes[after..]);
            limit.store(end.0 + buffer.capacity(), Release);
        };
        drain();
        drain();
        let mut appended: Vec<_> =
            appenders.into_iter().filter_map(|thread| thread.join().unwrap()).collect();
        drain();
        appended.sort();
        assert!(!appended.is_empty());
        assert_eq!(Vec::from_iter(contents(&batch)), appended);
    });
}

#[test]
fn a_record_is_acknowledged_only_when_its_flush_and_all_before_it_have_landed() {
    check(2, || {
        assert!(Rig::new(Caching::Direct, 4, None).commit_together(2).iter().all(Result::is_ok));
    });
}

#[test]
fn a_commit_that_finds_the_device_busy_is_flushed_by_a_completion() {
    check(2, || {
        let rig = Rig::new(Caching::Direct, 4, None);
        let flush = |byte| {
            let log = Arc::clone(&rig.log);
            let lsn = log.append(KIND, &[byte; 11], Class::Ordinary).unwrap();
            let flusher = spawn(move || log.request_flush(lsn));
            spin_until(|| rig.log.state.lock().sealed.lsn == lsn);
            flusher
        };
        let flushers = [1, 2].map(flush);
        rig.commit([3; _]).unwrap();
        flushers.into_iter().for_each(|flusher| flusher.join().unwrap());
    });
}

#[test]
fn a_failed_flush_ends_every_wait_and_nothing_behind_it_is_acknowledged() {
    for failing in 0..2 {
        check(2, move || {
            let rig = Rig::new(Caching::Direct, 4, Some(failing));
            let errors: Vec<_> =
                rig.commit_together(2).into_iter().filter_map(Result::err).collect();
            assert!(errors.iter().all(|error| matches!(error, Error::Stopped(_))));
            assert_eq!(errors.is_empty(), rig.device.load(Relaxed) <= failing);
            assert!(errors.is_empty() || rig.commit([3; _]).is_err());
        });
    }
}

#[test]
fn an_append_to_a_full_buffer_goes_on_once_a_flush_makes_room() {
    check(1, || {
        let rig = Rig::new(Caching::Direct, 2, None);
        for _ in 0..2 {
            rig.log.append(KIND, &[9; 11], Class::Ordinary).unwrap();
        }
        assert!(!rig.log.has_room(size_of::<Body>(), Class::Ordinary));
        assert!(rig.commit_together(2).iter().all(Result::is_ok));
        assert_eq!(rig.recovered().len(), 4);
    });
}

#[test]
fn flushes_through_the_page_cache_never_overlap() {
    check(2, || {
        let rig = Rig::new(Caching::Buffered, 4, None);
        let committer = Arc::clone(&rig);
        let committers = spawn(move || committer.commit_together(2));
        assert!(rig.log.state.lock().flushes.len() <= 1);
        assert!(committers.join().unwrap().iter().all(Result::is_ok));
    });
}

#[test]
fn the_deferred_flusher_never_sleeps_on_a_record() {
    check(4, || {
        let rig = Rig::new(Caching::Direct, 16, None);
        // Loom orders a `SeqCst` load only against `SeqCst` stores, and initial values are not such.
        rig.commit([1; _]).unwrap();
        rig.log.flusher_idle.store(false, SeqCst);

        let log = Arc::clone(&rig.log);
        let appender = spawn(move || log.append(KIND, &[2; 11], Class::Ordinary).unwrap());
        let flusher = pin!(Arc::clone(&rig.log).flush_deferred());
        let flushed = |_: &mut std::task::Context<'_>| match rig.log.durable() {
            Lsn(48) => Poll::Ready(()),
            _ => Poll::Pending,
        };
        rig.log.disk.block_on(select(flusher, poll_fn(flushed)));
        assert_eq!(rig.recovered()[1], (appender.join().unwrap(), [2; _]));
    });
}
