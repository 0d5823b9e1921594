//! How the simulated disk schedules tasks, requests and timers.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::future::join_all;
use parking_lot::Mutex;
use rightlink_aio::sim::{Crash, Hold, Io, SimDisk, Stall};
use rightlink_aio::{ALIGNMENT, Access, Buffer, Disk, File, Op, OpenMode, Result};

const TICK: Duration = Duration::from_millis(1);

fn setup(seed: u64) -> (SimDisk, Disk, File) {
    let sim = SimDisk::new(seed);
    sim.create("f", &[0; 4 * ALIGNMENT]);
    let disk = sim.attach(Access::ReadWrite).unwrap();
    let file = disk.open("f", OpenMode::Existing).unwrap();
    (sim, disk, file)
}

fn write(
    disk: &Disk,
    file: &File,
    block: u64,
    blocks: usize,
    byte: u8,
) -> impl Future<Output = Result<Buffer>> + use<> {
    let mut buffer = Buffer::zeroed(blocks * ALIGNMENT);
    buffer.fill(byte);
    disk.transfer(file, Op::Write { offset: block * ALIGNMENT as u64 }, buffer)
}

fn spawn<T: Send + 'static>(
    disk: &Disk,
    future: impl Future<Output = T> + Send + 'static,
) -> oneshot::Receiver<T> {
    let (sender, receiver) = oneshot::channel();
    disk.spawn(Box::pin(async move { drop(sender.send(future.await)) }));
    receiver
}

/// Racing writers until a power cut: the hash, the order of their writes and the bytes left.
fn race(seed: u64) -> (u64, Vec<u8>, Vec<u8>) {
    let (sim, disk, file) = setup(seed);
    let order = Arc::new(Mutex::new(Vec::new()));
    sim.crash_at(60, Crash::PowerCut);
    let writers = (1..=4).map(|id| {
        let (own, file, order) = (disk.clone(), file.clone(), order.clone());
        spawn(&disk, async move {
            while write(&own, &file, id.into(), 3, id).await.is_ok() {
                order.lock().push(id);
                own.sleep(TICK).await;
            }
        })
    });
    sim.run(100_000, join_all(writers)).unwrap();
    (sim.trace_hash(), order.lock().clone(), sim.read("f").unwrap())
}

#[test]
fn one_seed_replays_exactly_and_others_differ() {
    let runs: Vec<_> = (0..50).map(race).collect();
    let again = thread::spawn(|| (0..50).map(race).collect::<Vec<_>>()).join().unwrap();
    assert!(runs == again);
    assert_eq!(runs.iter().map(|run| run.0).collect::<BTreeSet<_>>().len(), 50);
    assert_eq!(runs.iter().map(|run| &run.1).collect::<BTreeSet<_>>().len(), 50);
}

#[test]
fn long_write_sometimes_lands_in_pieces() {
    let mut seen = BTreeSet::new();
    for seed in 0..100 {
        let (sim, disk, file) = setup(seed);
        drop(write(&disk, &file, 0, 4, 1));
        assert!(sim.step());
        seen.insert(sim.read("f").unwrap().iter().filter(|&&byte| byte == 1).count() / ALIGNMENT);
        while sim.step() {}
        assert_eq!(sim.read("f").unwrap(), [1; 4 * ALIGNMENT]);
    }
    assert_eq!(seen, BTreeSet::from([1, 2, 3, 4]));
}

#[test]
fn requests_sometimes_starve_and_timers_sometimes_fire_early() {
    let (mut starved, mut early) = (0, 0);
    for seed in 0..400 {
        let (sim, disk, file) = setup(seed);
        drop(write(&disk, &file, 0, 1, 1));
        disk.wake_at(TICK, Waker::noop().clone());
        disk.spawn(Box::pin(poll_fn(|context| {
            context.waker().wake_by_ref();
            Poll::Pending
        })));
        sim.step();
        early += u32::from(disk.now() == TICK);
        (0..60).for_each(|_| assert!(sim.step()));
        starved += u32::from(sim.read("f").unwrap()[0] == 0);
    }
    assert!((1..100).contains(&starved) && (1..100).contains(&early), "{starved} {early}");
}

#[test]
fn stalls_are_reported() {
    let (sim, disk, file) = setup(0);
    assert_eq!(sim.run(1000, pending::<()>()), Err(Stall::Deadlock));
    let ticker = async {
        loop {
            disk.sleep(TICK).await;
        }
    };
    assert_eq!(sim.run::<()>(1000, ticker), Err(Stall::Livelock));
    sim.hold(Hold::BeforeEffect, Io::is_write);
    let mut held = pin!(write(&disk, &file, 0, 1, 1));
    assert_eq!(sim.run(1000, &mut held).unwrap_err(), Stall::Deadlock);
    assert_eq!(sim.held()[0].range(), Some(0..4096));
    assert!(!sim.is_durable("f", 0..1));
    sim.release_all();
    sim.run(1000, held).unwrap().unwrap();
}

#[test]
#[should_panic(expected = "deadlock")]
fn blocking_call_panics_on_a_stall_if_asked() {
    let (sim, disk, _) = setup(0);
    sim.panic_on_stall(1000);
    disk.block_on(pending::<()>());
}

#[test]
fn blocking_call_sees_its_abandoned_requests_through() {
    let (sim, disk, file) = setup(0);
    disk.block_on(async { drop(write(&disk, &file, 0, 4, 1)) });
    assert!(!sim.step());
    assert_eq!(sim.read("f").unwrap(), [1; 4 * ALIGNMENT]);
}

#[test]
fn tasks_and_timers_outlive_a_crash() {
    let (sim, disk, file) = setup(0);
    let own = disk.clone();
    let task = spawn(&disk, async move {
        own.sleep(Duration::from_secs(3600)).await;
        own.sync(&file).await.is_err()
    });
    sim.power_cut();
    assert_eq!(sim.run(1000, task), Ok(Ok(true)));
    assert_eq!(disk.now(), Duration::from_secs(3600));
}

#[test]
fn shutting_down_from_a_task_drops_tasks_finishes_requests_and_unlocks() {
    let (sim, disk, file) = setup(0);
    sim.hold(Hold::BeforeEffect, Io::is_write);
    let held = write(&disk, &file, 0, 4, 1);
    let (idle, own) = (spawn(&disk, pending::<()>()), disk.clone());
    let closer = spawn(&disk, async move {
        own.shut_down();
        pending::<()>().await;
    });
    assert!(sim.run(1000, join_all([idle, closer])).unwrap().iter().all(Result::is_err));
    disk.block_on(held).unwrap();
    disk.block_on(disk.sync(&file)).unwrap_err();
    sim.attach(Access::ReadWrite).unwrap();
    assert_eq!(sim.read("f").unwrap(), [1; 4 * ALIGNMENT]);
}

#[test]
fn threads_block_on_one_disk_together() {
    let (_sim, disk, file) = setup(0);
    thread::scope(|scope| {
        for block in 0..6 {
            let (disk, file) = (&disk, &file);
            scope.spawn(move || {
                for round in 0..=255 {
                    let (own, shared) = (disk.clone(), file.clone());
                    let task = spawn(disk, async move {
                        own.sleep(TICK).await;
                        write(&own, &shared, block, 1, round).await
                    });
                    disk.block_on(task).unwrap().unwrap();
                    let read = async { disk.read(file, block * 4096, ALIGNMENT).await };
                    assert_eq!(*disk.block_on(read).unwrap(), [round; ALIGNMENT]);
                }
            });
        }
    });
}

#[test]
fn idle_thread_waits_for_a_wake_from_outside() {
    let (_sim, disk, _) = setup(0);
    let (sender, receiver) = oneshot::channel();
    let waiter = thread::spawn(move || disk.block_on(receiver));
    thread::sleep(20 * TICK);
    sender.send(5).unwrap();
    assert_eq!(waiter.join().unwrap(), Ok(5));
}

#[test]
fn real_time_serves_a_foreign_executor_with_overlapping_requests() {
    struct Unpark(thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (sim, disk, file) = setup(0);
    let _running = sim.run_in_real_time(200 * TICK);
    let start = Instant::now();
    let mut work = pin!(async {
        let reads = join_all((0..100).map(|_| disk.read(&file, 0, ALIGNMENT))).await;
        assert!(reads.iter().all(Result::is_ok) && start.elapsed() >= 200 * TICK);
        disk.sleep(30 * TICK).await;
    });
    let waker = Arc::new(Unpark(thread::current())).into();
    while work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        thread::park();
    }
    assert!(start.elapsed() >= 230 * TICK);
    assert!(sim.peak_in_flight() > 1);
}
