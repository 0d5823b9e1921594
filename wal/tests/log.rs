//! The log on the simulated disk: the order of acknowledgements, reuse of its space, and what a
//! crash leaves beyond its end.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rightlink_aio::sim::{Fault, Hold, Io, Loss, SimDisk, Stall};
use rightlink_aio::{Access, Disk, Error, Point};
use rightlink_wal::points::{OVERLAPPING_FLUSH, SEGMENT_RECYCLED, STALE_BLOCK};
use rightlink_wal::{
    BLOCK_SIZE, Class, Config, Creation, Found, Full, History, Log, Lsn, PAYLOAD_SIZE, RecordKind,
    SEGMENT_PREFIX, Stored,
};

const CONFIG: Config =
    Config { limit: 128 << 10, first_segment: 16 << 10, buffer: 32 << 10, largest_record: 6000 };

struct Opened {
    sim: SimDisk,
    disk: Disk,
    log: Arc<Log>,
    /// The first byte of each record that recovery found.
    replayed: Vec<u8>,
    points: Arc<Mutex<Vec<Point>>>,
}

impl Opened {
    fn on(sim: &SimDisk) -> Self {
        sim.panic_on_stall(1_000_000);
        let points = Arc::<Mutex<Vec<_>>>::default();
        let seen = Arc::clone(&points);
        let disk = sim.attach(Access::ReadWrite).unwrap();
        let disk = disk.with_probe(move |point| seen.lock().unwrap().push(point));
        let mut replayed = Vec::new();
        let open = async {
            if Found::in_directory(&disk)? == Found::Nothing {
                Creation::begin(&disk).await?.finish(&CONFIG, [0; PAYLOAD_SIZE]).await?;
            }
            let stored = Stored::open(&disk).await?;
            let mut reader = stored.reader();
            while let Some(batch) = reader.next().await? {
                replayed.extend(batch.records().map(|record| record.unwrap().body[0]));
            }
            Log::resume(stored, reader.finish().await?, CONFIG).await
        };
        let log = disk.block_on(open).unwrap();
        Self { sim: sim.clone(), disk, log, replayed, points }
    }

    fn try_append(&self, mark: u8, len: usize, class: Class) -> Result<Lsn, Full> {
        self.log.append(RecordKind(1), &vec![mark; len], class)
    }

    fn append(&self, mark: u8, len: usize) -> Lsn {
        self.disk.block_on(self.log.room(len, Class::Ordinary)).unwrap();
        self.try_append(mark, len, Class::Ordinary).unwrap()
    }

    fn commit(&self, mark: u8, len: usize) {
        self.disk.block_on(self.log.flush(self.append(mark, len))).unwrap();
    }

    fn wait(&self, lsn: Lsn) -> Result<Result<(), Error>, Stall> {
        self.sim.run(10_000, self.log.flush(lsn))
    }

    fn checkpoint(&self) {
        self.disk.block_on(self.log.checkpoint(self.log.durable_mark(), [0; _])).unwrap();
    }

    /// Starts a flush for each of two records, and lets only the second reach the disk.
    fn overtake(&self, marks: [u8; 2]) -> [Lsn; 2] {
        while self.sim.step() {}
        self.sim.hold(Hold::BeforeEffect, Io::is_write);
        let lsns = marks.map(|mark| {
            let lsn = self.append(mark, 100);
            self.wait(lsn).unwrap_err();
            lsn
        });
        let is_flush = |io: &Io| io.len == BLOCK_SIZE as u64;
        self.sim.release(self.sim.held().into_iter().filter(is_flush).nth(1).unwrap().index);
        while self.sim.step() {}
        lsns
    }

    fn crash(self) -> Self {
        let sim = self.sim.clone();
        sim.power_cut_with(Loss::Everything);
        sim.release_all();
        drop(self);
        Self::on(&sim)
    }

    fn has_reached(&self, point: Point) -> bool {
        self.points.lock().unwrap().contains(&point)
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        self.disk.shut_down();
    }
}

#[test]
fn a_flush_that_overtakes_another_is_acknowledged_only_after_it() {
    let log = Opened::on(&SimDisk::new(1));
    let [_, second] = log.overtake([1, 2]);
    assert!(log.has_reached(OVERLAPPING_FLUSH));
    assert!(log.wait(second).is_err() && log.log.durable() == Lsn::ZERO);
    log.sim.release_all();
    log.wait(second).unwrap().unwrap();
    assert_eq!(log.crash().replayed, [1, 2]);
}

#[test]
fn a_flush_that_overtook_one_that_then_fails_is_never_acknowledged() {
    let log = Opened::on(&SimDisk::new(1));
    while log.sim.step() {}
    log.sim.fail_once(1, Fault::FailedSync);
    let lsns = log.overtake([1, 2]);
    log.sim.release_all();
    for lsn in lsns {
        assert!(matches!(log.wait(lsn), Ok(Err(Error::Stopped(_)))));
    }
    assert_eq!(log.try_append(3, 1, Class::Reserved), Err(Full));
    assert_eq!(log.crash().replayed, []);
}

#[test]
fn a_block_left_beyond_an_earlier_crash_is_not_replayed_though_it_fits_perfectly() {
    let log = Opened::on(&SimDisk::new(1));
    log.commit(1, 100);
    log.overtake([2, 3]);
    let log = log.crash();
    assert_eq!(log.replayed, [1]);
    // Of the same length as the lost record, so the block after it has the right number and LSN.
    log.commit(4, 100);
    let log = log.crash();
    assert!(log.has_reached(STALE_BLOCK));
    assert_eq!(log.replayed, [1, 4]);
    assert_eq!(log.crash().replayed, [1, 4]);
}

#[test]
fn recycled_segments_keep_the_log_bounded_and_their_old_blocks_are_never_replayed() {
    for seed in 0..8 {
        let (mut log, mut rng) = (Opened::on(&SimDisk::new(seed)), fastrand::Rng::with_seed(seed));
        let (mut live, mut recycled) = (Vec::new(), 0);
        for mark in (0..=u8::MAX).cycle().take(1000) {
            log.commit(mark, rng.usize(1..6000));
            live.push(mark);
            if log.log.is_checkpoint_wanted() {
                log.checkpoint();
                live.clear();
            }
            assert!(log.sim.used() <= CONFIG.limit + CONFIG.first_segment + 2 * BLOCK_SIZE as u64);
            if rng.u8(..30) == 0 {
                recycled += u32::from(log.has_reached(SEGMENT_RECYCLED));
                log = log.crash();
                assert_eq!(log.replayed, live);
            }
        }
        assert!(recycled > 5);
    }
}

#[test]
fn a_log_at_its_limit_keeps_its_reserve_and_makes_appends_wait_for_a_checkpoint() {
    let log = Opened::on(&SimDisk::new(1));
    log.disk.block_on(log.log.reserve(12_000, 3)).unwrap();
    let room = || log.sim.run(100_000, log.log.room(4000, Class::Ordinary));
    let mut appended = 0;
    while room().is_ok() {
        log.commit(1, 4000);
        appended += BLOCK_SIZE as u64;
        assert!(appended <= CONFIG.limit);
    }
    assert!(appended > CONFIG.limit / 2 && log.log.is_checkpoint_wanted());
    for _ in 0..3 {
        log.wait(log.try_append(2, 4000, Class::Reserved).unwrap()).unwrap().unwrap();
    }
    log.checkpoint();
    room().unwrap().unwrap();
}

#[test]
fn a_log_that_has_lost_the_segment_with_its_redo_point_opens_as_an_empty_one() {
    let log = Opened::on(&SimDisk::new(1));
    log.commit(1, 10);
    log.checkpoint();
    let (sim, start) = (log.sim.fork(), log.log.start());
    sim.remove(&format!("{SEGMENT_PREFIX}0")).unwrap();
    let disk = sim.attach(Access::ReadOnly).unwrap();
    let open = async {
        let stored = Stored::open_remains(&disk).await?;
        assert!(stored.reader().next().await?.is_none());
        Log::resume(stored, start, CONFIG).await
    };
    let remains = disk.block_on(open).unwrap();
    assert_eq!((remains.end(), remains.stats().file_bytes), (start.lsn, 0));
}

#[test]
fn a_pause_holds_back_ordinary_appends_only() {
    let log = Opened::on(&SimDisk::new(1));
    let [first, second] = [(); 2].map(|()| log.log.pause());
    log.wait(log.try_append(1, 10, Class::Reserved).unwrap()).unwrap().unwrap();
    drop(first);
    assert_eq!(log.try_append(2, 10, Class::Ordinary), Err(Full));
    drop(second);
    log.commit(3, 10);
    assert_eq!(log.crash().replayed, [1, 3]);
}

#[test]
fn a_record_that_nobody_waits_for_is_durable_within_ten_milliseconds() {
    for seed in 0..20 {
        let (log, mut rng) = (Opened::on(&SimDisk::new(seed)), fastrand::Rng::with_seed(seed));
        for mark in 0..10 {
            // From a flusher that is idle, and from one that is anywhere in its round.
            (0..rng.u8(..12)).for_each(|_| _ = log.sim.step());
            let (start, lsn) = (log.disk.now(), log.append(mark, 100));
            while log.log.durable() < lsn {
                assert!(log.sim.step(), "nothing is going to flush it");
            }
            assert!(log.disk.now() - start <= Duration::from_millis(10));
        }
        assert_eq!(log.crash().replayed, Vec::from_iter(0..10));
    }
}

/// The first byte of each record that the files still hold.
fn history(log: &Opened) -> Vec<u8> {
    let disk = log.sim.fork().attach(Access::ReadOnly).unwrap();
    let (mut history, mut marks) = (disk.block_on(History::open(&disk)).unwrap(), Vec::new());
    assert!(history.damage.is_none());
    while let Some(batch) = disk.block_on(history.next()).unwrap() {
        marks.extend(batch.records().map(|record| record.unwrap().body[0]));
    }
    marks
}

#[test]
fn the_history_is_the_latest_records_and_never_one_that_a_crash_cut_off() {
    const CUT_OFF: u8 = 255;
    let mut reached_back = 0;
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut log, mut committed, mut to_replay) = (Opened::on(&SimDisk::new(seed)), vec![], 0);
        for mark in 0..60 {
            if to_replay >= rng.usize(1..8) {
                log.checkpoint();
                to_replay = 0;
            }
            if rng.u8(..6) == 0 {
                log.overtake([CUT_OFF; 2]);
                log = log.crash();
            } else {
                log.commit(mark, rng.usize(1..6000));
                committed.push(mark);
                to_replay += 1;
            }
            let found = history(&log);
            assert!(committed.ends_with(&found) && found.len() >= to_replay, "{seed}: {found:?}");
            reached_back += found.len() - to_replay;
        }
    }
    assert!(reached_back > 1000);
}
