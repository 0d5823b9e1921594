//! What the simulated disk keeps and loses, under crashes and faults.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, mpsc};

use futures_util::future::join_all;
use rightlink_aio::sim::{Crash, Fault, Hold, Io, Loss, Observer, SimDisk, View};
use rightlink_aio::{Access, Buffer, Disk, Error, File, Op, OpenMode, Result};

const BLOCK: usize = 4096;
const SECTOR: usize = 512;

/// A disk with a host, and a durable file `f` of `blocks` blocks filled with ones.
fn setup(seed: u64, blocks: usize) -> (SimDisk, Disk, File) {
    let sim = SimDisk::new(seed);
    sim.panic_on_stall(100_000);
    sim.create("f", &vec![1; blocks * BLOCK]);
    let disk = sim.attach(Access::ReadWrite).unwrap();
    let file = disk.open("f", OpenMode::Existing).unwrap();
    (sim, disk, file)
}

fn filled(blocks: usize, byte: u8) -> Buffer {
    let mut buffer = Buffer::zeroed(blocks * BLOCK);
    buffer.fill(byte);
    buffer
}

fn at(block: usize) -> u64 {
    (block * BLOCK) as u64
}

fn write(disk: &Disk, file: &File, block: usize, blocks: usize, byte: u8) -> Result<()> {
    let op = Op::Write { offset: at(block) };
    disk.block_on(disk.transfer(file, op, filled(blocks, byte))).map(drop)
}

/// The byte that fills each `unit` of the file `f`.
fn units(sim: &SimDisk, unit: usize) -> Vec<u8> {
    let bytes = sim.read("f").unwrap();
    assert!(bytes.chunks(unit).all(|chunk| chunk == vec![chunk[0]; unit]), "torn within {unit}");
    bytes.into_iter().step_by(unit).collect()
}

/// Every distinct result of a scenario over many seeds.
fn outcomes<T: Ord>(scenario: impl Fn(u64) -> T) -> Vec<T> {
    (0..400).map(scenario).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn unsynced_writes_are_kept_lost_and_reordered_whole() {
    let seen = outcomes(|seed| {
        let (sim, disk, file) = setup(seed, 3);
        write(&disk, &file, 0, 2, 2).unwrap();
        write(&disk, &file, 1, 2, 3).unwrap();
        sim.power_cut_with(Loss::ByWrite);
        units(&sim, BLOCK)
    });
    assert_eq!(seen, [[1, 1, 1], [1, 3, 3], [2, 2, 1], [2, 3, 3]]);
}

#[test]
fn writes_tear_by_sector_whether_completed_or_in_flight() {
    for complete in [false, true] {
        let seen = outcomes(|seed| {
            let (sim, disk, file) = setup(seed, 1);
            drop(disk.transfer(&file, Op::Write { offset: 0 }, filled(1, 2)));
            while complete && sim.step() {}
            sim.power_cut();
            units(&sim, SECTOR)
        });
        assert!(seen.contains(&vec![1; 8]) && seen.contains(&vec![2; 8]));
        assert!(seen.iter().any(|sectors| sectors[0] == 2 && sectors[3] == 1 && sectors[7] == 2));
    }
}

#[test]
fn unsynced_length_is_lost_apart_from_its_data() {
    let seen = outcomes(|seed| {
        let (sim, disk, file) = setup(seed, 1);
        write(&disk, &file, 1, 1, 2).unwrap();
        sim.power_cut_with(Loss::ByWrite);
        units(&sim, BLOCK)
    });
    assert_eq!(seen, [vec![1], vec![1, 0], vec![1, 2]]);
}

#[test]
fn emptying_is_lost_unless_synced_and_never_undoes_a_durable_write() {
    let scenario = |op: Op| {
        outcomes(|seed| {
            let (sim, disk, _) = setup(seed, 2);
            let file = disk.open("f", OpenMode::Fresh).unwrap();
            disk.block_on(disk.transfer(&file, op, filled(1, 2))).unwrap();
            sim.power_cut_with(Loss::ByWrite);
            units(&sim, BLOCK)
        })
    };
    let unsynced = [vec![], vec![0], vec![1, 1], vec![2], vec![2, 1]];
    assert_eq!(scenario(Op::Write { offset: 0 }), unsynced);
    assert_eq!(scenario(Op::WriteDurably { offset: 0 }), [[2]]);
    assert_eq!(scenario(Op::Sync), [[]]);
}

#[test]
fn directory_changes_are_lost_unless_synced() {
    let scenario = |sync: bool| {
        outcomes(|seed| {
            let (sim, disk, _) = setup(seed, 1);
            sim.create("x", b"");
            disk.rename("f", "g").unwrap();
            let new = disk.open("f", OpenMode::Fresh).unwrap();
            disk.block_on(disk.sync(&new)).unwrap();
            disk.remove("x").unwrap();
            if sync {
                disk.block_on(disk.sync_directory()).unwrap();
            }
            assert_eq!(sim.is_name_durable("g"), sync);
            sim.power_cut();
            let old = sim.read("g").or_else(|_| sim.read("f")).unwrap();
            assert_eq!(old, [1; BLOCK], "a renamed file is under one name or the other");
            sim.list().concat()
        })
    };
    assert_eq!(scenario(false), ["f", "fg", "fgx", "fx", "g", "gx"]);
    assert_eq!(scenario(true), ["fg"]);
}

#[test]
fn sync_covers_only_writes_completed_before_its_submission() {
    let (sim, disk, file) = setup(0, 3);
    write(&disk, &file, 0, 1, 2).unwrap();
    sim.hold(Hold::BeforeCompletion, Io::is_write);
    let early = disk.transfer(&file, Op::Write { offset: at(1) }, filled(1, 2));
    while sim.step() {}
    assert_eq!(units(&sim, BLOCK), [2, 2, 1]);
    sim.hold(Hold::BeforeEffect, Io::is_sync);
    let sync = disk.transfer(&file, Op::Sync, Buffer::default());
    sim.release(sim.held()[0].index);
    disk.block_on(early).unwrap();
    write(&disk, &file, 2, 1, 2).unwrap();
    sim.release_all();
    disk.block_on(sync).unwrap();
    assert!(sim.is_durable("f", 0..at(1)) && !sim.is_durable("f", 0..at(1) + 1));
    sim.power_cut_with(Loss::Everything);
    assert_eq!(units(&sim, BLOCK), [2, 1, 1]);
}

#[test]
fn durable_write_covers_only_its_bytes_and_the_length_to_reach_them() {
    let (sim, disk, file) = setup(0, 1);
    write(&disk, &file, 0, 4, 2).unwrap();
    disk.block_on(disk.transfer(&file, Op::WriteDurably { offset: at(2) }, filled(1, 3))).unwrap();
    let durable = sim.read_durable("f").unwrap();
    sim.power_cut_with(Loss::Everything);
    assert_eq!(units(&sim, BLOCK), [1, 0, 3]);
    assert_eq!(sim.read("f").unwrap(), durable);
}

#[test]
fn synced_data_survives_crashes_at_any_io() {
    const LANES: usize = 4;
    let mut crashes = 0;
    for seed in 0..300 {
        let (sim, ..) = setup(seed, 0);
        let mut rng = fastrand::Rng::with_seed(seed);
        // Each lane writes rising numbers to its own two blocks: (latest durable, latest begun).
        let mut lanes = [(0, 0); LANES];
        for _ in 0..5 {
            let disk = &sim.attach(Access::ReadWrite).unwrap();
            let file = &disk.open("f", OpenMode::Existing).unwrap();
            sim.crash_at(rng.u64(1..40), if rng.bool() { Crash::Kill } else { Crash::PowerCut });
            let clients = lanes.iter_mut().enumerate().map(|(lane, (durable, begun))| {
                let (mut rng, offset) = (rng.fork(), at(2 * lane));
                async move {
                    loop {
                        *begun += 1;
                        let way = rng.u8(..3);
                        let op = if way == 0 {
                            Op::WriteDurably { offset }
                        } else {
                            Op::Write { offset }
                        };
                        if disk.transfer(file, op, filled(2, *begun)).await.is_err()
                            || (way == 1 && disk.sync(file).await.is_err())
                        {
                            return;
                        }
                        *durable = if way < 2 { *begun } else { *durable };
                    }
                }
            });
            disk.block_on(join_all(clients));
            crashes += u32::from(sim.has_struck());
            let mut sectors = units(&sim, SECTOR);
            sectors.resize(LANES * 16, 0);
            for (sectors, &(durable, begun)) in sectors.chunks(16).zip(&lanes) {
                assert!(sectors.iter().all(|s| (durable..=begun).contains(s)), "seed {seed}");
            }
        }
    }
    assert_eq!(crashes, 1500);
}

#[test]
fn kill_keeps_completed_writes_unsynced_and_lands_others_in_part() {
    let landed = outcomes(|seed| {
        let (sim, disk, file) = setup(seed, 2);
        write(&disk, &file, 0, 1, 2).unwrap();
        sim.crash_at(1, Crash::Kill);
        assert!(!sim.has_struck());
        write(&disk, &file, 1, 1, 3).unwrap_err();
        let sectors = units(&sim, SECTOR);
        assert_eq!(sectors[..8], [2; 8]);
        sim.power_cut_with(Loss::Everything);
        assert_eq!(units(&sim, BLOCK), [1, 1]);
        sectors.iter().filter(|&&byte| byte == 3).count()
    });
    assert_eq!(landed, (0..=8).collect::<Vec<_>>());
}

#[test]
fn dead_host_loses_its_lock_and_cannot_touch_the_disk() {
    let (sim, disk, file) = setup(0, 1);
    sim.hold(Hold::BeforeEffect, |_| true);
    let held = disk.transfer(&file, Op::Write { offset: 0 }, filled(1, 2));
    sim.crash_at(1, Crash::PowerCut);
    disk.remove("f").unwrap_err();
    let (count, _successor) = (sim.io_count(), sim.attach(Access::ReadWrite).unwrap());
    disk.block_on(held).unwrap_err();
    write(&disk, &file, 0, 1, 3).unwrap_err();
    disk.list().unwrap_err();
    disk.shut_down();
    assert!(matches!(sim.attach(Access::ReadOnly), Err(Error::InUse)));
    assert_eq!((units(&sim, BLOCK), sim.io_count()), (vec![1], count));
}

#[test]
fn failed_sync_drops_its_data_and_a_retry_hides_that() {
    let (sim, disk, file) = setup(0, 2);
    write(&disk, &file, 0, 1, 2).unwrap();
    disk.open("g", OpenMode::Fresh).unwrap();
    sim.fail_from(1, Fault::FailedSync);
    disk.block_on(disk.sync(&file)).unwrap_err();
    disk.block_on(disk.sync_directory()).unwrap_err();
    sim.clear_faults();
    write(&disk, &file, 1, 1, 3).unwrap();
    disk.block_on(disk.sync(&file)).unwrap();
    disk.block_on(disk.sync_directory()).unwrap();
    assert_eq!(*disk.block_on(disk.read(&file, 0, BLOCK)).unwrap(), [2; BLOCK]);
    assert!(!sim.is_durable("f", 0..1));
    disk.shut_down();
    assert_eq!(sim.attach(Access::ReadWrite).unwrap().list().unwrap(), ["f"]);
    assert_eq!(units(&sim, BLOCK), [1, 3]);
}

#[test]
fn failed_write_may_land_in_part_and_fails_once() {
    let landed = outcomes(|seed| {
        let (sim, disk, file) = setup(seed, 3);
        sim.fail_once(2, Fault::Eio);
        write(&disk, &file, 0, 1, 2).unwrap();
        assert!(matches!(write(&disk, &file, 0, 3, 3), Err(Error::Io { .. })));
        disk.block_on(disk.sync(&file)).unwrap();
        assert_eq!(sim.faults_injected(), 1);
        units(&sim, SECTOR).iter().filter(|&&byte| byte == 3).count()
    });
    assert!([0, 8, 13, 24].iter().all(|sectors| landed.contains(sectors)), "{landed:?}");
}

#[test]
fn silent_faults_report_success() {
    let scenario = |fault| {
        outcomes(|seed| {
            let (sim, disk, file) = setup(seed, 3);
            sim.fail_from(1, fault);
            write(&disk, &file, 1, 1, 2).unwrap();
            disk.block_on(disk.sync(&file)).unwrap();
            sim.power_cut();
            units(&sim, BLOCK)
        })
    };
    assert_eq!(scenario(Fault::LostWrite), [[1, 1, 1]]);
    assert_eq!(scenario(Fault::MisdirectedWrite), [[1, 1, 2], [2, 1, 1]]);
}

#[test]
fn full_disk_refuses_growth_but_not_overwrites() {
    let (sim, disk, file) = setup(0, 1);
    sim.create("ballast", &[0; 2 * BLOCK]);
    sim.set_capacity(at(5));
    disk.block_on(disk.allocate(&file, at(3), at(1))).unwrap();
    assert!(matches!(disk.block_on(disk.allocate(&file, 0, at(4))), Err(Error::NoSpace { .. })));
    assert!(matches!(write(&disk, &file, 0, 4, 2), Err(Error::NoSpace { .. })));
    write(&disk, &file, 3, 1, 3).unwrap();
    assert_eq!((units(&sim, BLOCK), sim.used()), (vec![2, 2, 0, 3], at(5)));
    let ballast = disk.open("ballast", OpenMode::Existing).unwrap();
    disk.remove("ballast").unwrap();
    write(&disk, &file, 2, 1, 4).unwrap_err();
    drop(ballast);
    write(&disk, &file, 2, 1, 4).unwrap();
    sim.fail_once(1, Fault::NoSpace);
    assert!(matches!(disk.open("g", OpenMode::Fresh), Err(Error::NoSpace { .. })));
}

#[test]
fn readers_share_the_lock_and_change_nothing() {
    let (sim, writer, _) = setup(0, 1);
    assert!(matches!(sim.attach(Access::ReadOnly), Err(Error::InUse)));
    drop(writer);
    let [disk, _other] = [(); 2].map(|()| sim.attach(Access::ReadOnly).unwrap());
    assert!(matches!(sim.attach(Access::ReadWrite), Err(Error::InUse)));
    let file = disk.open("f", OpenMode::Existing).unwrap();
    write(&disk, &file, 0, 1, 2).unwrap_err();
    disk.block_on(disk.allocate(&file, 0, at(2))).unwrap_err();
    disk.open("f", OpenMode::Fresh).unwrap_err();
    disk.rename("f", "g").unwrap_err();
    disk.remove("f").unwrap_err();
    let scratch = disk.scratch().unwrap();
    write(&disk, &scratch, 0, 1, 7).unwrap();
    assert_eq!(*disk.block_on(disk.read(&scratch, 0, BLOCK)).unwrap(), [7; BLOCK]);
    assert_eq!((sim.list().concat(), units(&sim, BLOCK)), ("f".into(), vec![1]));
}

#[test]
fn misaligned_and_wild_requests_are_refused() {
    struct Skewed(Buffer, mpsc::Sender<io::Result<()>>);
    impl rightlink_aio::Completion for Skewed {
        fn buffer(&mut self) -> &mut [u8] {
            &mut self.0[SECTOR..][..BLOCK]
        }
        fn complete(self: Box<Self>, result: io::Result<()>) {
            self.1.send(result).unwrap();
        }
    }
    let (_sim, disk, file) = setup(0, 2);
    for (offset, len) in [(512, BLOCK), (0, 512), (u64::MAX - 4095, BLOCK)] {
        let error = disk.block_on(disk.read(&file, offset, len)).unwrap_err();
        assert!(matches!(error, Error::Io { source, .. } if source.raw_os_error() == Some(22)));
    }
    assert!(disk.block_on(disk.read(&file, at(1), 2 * BLOCK)).unwrap_err().is_end_of_file());
    assert!(matches!(write(&disk, &file, 1 << 40, 1, 2), Err(Error::NoSpace { .. })));
    let (sender, receiver) = mpsc::channel();
    let (op, completion) = (Op::Read { offset: 0 }, Box::new(Skewed(filled(2, 0), sender)));
    disk.submit(rightlink_aio::Request { file, op, completion }, rightlink_aio::Scope::Engine);
    disk.shut_down();
    assert_eq!(receiver.recv().unwrap().unwrap_err().kind(), io::ErrorKind::InvalidInput);
}

#[test]
fn forks_are_independent_and_keep_unsynced_state() {
    let (sim, disk, file) = setup(0, 2);
    write(&disk, &file, 0, 1, 2).unwrap();
    let seen = outcomes(|_| {
        let copy = sim.fork();
        copy.power_cut_with(Loss::ByWrite);
        units(&copy, BLOCK)
    });
    assert_eq!(seen, [[1, 1], [2, 1]]);
    let copy = sim.fork();
    copy.overwrite("f", at(1) - 1, &[8, 9]).unwrap();
    copy.overwrite("f", at(2) - 1, &[8, 9]).unwrap_err();
    copy.truncate("f", at(1) + 2).unwrap();
    copy.truncate("f", at(1) + 3).unwrap();
    assert_eq!(copy.read("f").unwrap()[BLOCK - 2..], [2, 8, 9, 1, 0]);
    copy.remove("f").unwrap();
    assert_eq!((copy.list().len(), units(&sim, BLOCK)), (0, vec![2, 1]));
}

#[test]
fn observer_sees_each_event_with_what_is_durable_then() {
    struct Log(Arc<parking_lot::Mutex<Vec<String>>>);
    impl Observer for Log {
        fn submitted(&mut self, io: &Io, bytes: &[u8], _: View<'_>) {
            self.0.lock().push(format!("submit {} {:?}", io.file, bytes.first()));
        }
        fn completed(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {
            let durable = view.is_durable(&io.file, 0..1);
            self.0.lock().push(format!("ok {} durable {durable}", result.is_ok()));
        }
        fn called(&mut self, io: &Io, _: Result<(), &io::Error>, _: View<'_>) {
            self.0.lock().push(format!("{:?}", io.call));
        }
        fn crashed(&mut self, crash: Crash, _: View<'_>) {
            self.0.lock().push(format!("{crash:?}"));
        }
    }
    let (sim, disk, file) = setup(0, 1);
    let log = Arc::default();
    sim.set_observer(Log(Arc::clone(&log)));
    write(&disk, &file, 0, 1, 2).unwrap();
    disk.rename("f", "g").unwrap();
    disk.block_on(disk.sync(&file)).unwrap();
    sim.kill();
    let expected = [
        "submit f Some(2)",
        "ok true durable false",
        "Rename { to: \"g\" }",
        "submit g None",
        "ok true durable true",
        "Kill",
    ];
    assert_eq!(*log.lock(), expected);
}
