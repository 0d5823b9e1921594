//! When a thread's operations start, and how many there are.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use tokio::net::unix::pipe::Receiver;
use tokio::sync::Mutex;

use super::Config;

/// Long waits are cut into naps, so that a request to stop is noticed.
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// Tells every client to stop after its present operation.
#[derive(Clone, Debug, Default)]
pub(super) struct Stop(Arc<AtomicBool>);

// Relaxed: the flag publishes no other data.
impl Stop {
    pub(super) fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Leave to make one operation.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    /// When the operation should have started, if there is a timetable.
    pub(super) due: Option<Instant>,
}

/// One thread's timetable. Its tasks share it: whichever is free takes the next turn.
///
/// The timetable is fixed, so a thread that falls behind skips nothing and catches up.
#[derive(Debug)]
pub(super) struct Pace {
    quota: Cell<u64>,
    taken: Cell<u64>,
    start: Instant,
    period: Option<Duration>,
    sleeper: Sleeper,
    stop: Stop,
}

#[derive(Debug)]
enum Sleeper {
    Thread,
    SpinningThread,
    /// Tokio's timers round up to a millisecond, which would swamp intended latencies. The lock
    /// is fair, so tasks reach this timer in the order of their turns.
    Timer(Mutex<Receiver>),
    SpinningTask,
}

impl Pace {
    /// With async clients, this must be called inside their runtime.
    pub(super) fn new(config: &Config, quota: Option<u64>, stop: Stop) -> io::Result<Self> {
        let sleeper = match (config.tasks, config.spins) {
            (None, false) => Sleeper::Thread,
            (None, true) => Sleeper::SpinningThread,
            (Some(_), true) => Sleeper::SpinningTask,
            (Some(_), false) => {
                let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
                let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
                // Not a pipe, but read just like one, and tokio has no other safe wrapper.
                Sleeper::Timer(Mutex::new(Receiver::from_owned_fd_unchecked(timer)?))
            }
        };
        let period = config
            .target
            .map(|target| Duration::from_nanos(config.threads * 1_000_000_000 / target));
        // Slow threads start out of step, so that they do not all arrive at once.
        let stagger = period.filter(|&period| period >= Duration::from_millis(1));
        Ok(Self {
            quota: Cell::new(quota.unwrap_or(u64::MAX)),
            taken: Cell::new(0),
            start: Instant::now() + stagger.unwrap_or_default().mul_f64(fastrand::f64()),
            period,
            sleeper,
            stop,
        })
    }

    /// Waits for the next turn; there is none once the quota is used or the phase is stopped.
    pub(super) async fn next_turn(&self) -> io::Result<Option<Turn>> {
        let index = self.taken.get();
        let is_within_quota = index < self.quota.get();
        self.taken.set(index + u64::from(is_within_quota));
        let due = self.period.map(|period| {
            self.start + Duration::from_nanos((period.as_nanos() as u64).saturating_mul(index))
        });
        // The last operation's period is waited out too, or the rate would exceed the target.
        if let Some(due) = due {
            self.sleep_until(due).await?;
        }
        Ok((is_within_quota && !self.is_stopped()).then_some(Turn { due }))
    }

    /// Gives out no more turns on this thread.
    pub(super) fn abandon(&self) {
        self.quota.set(0);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stop.is_raised()
    }

    /// Returns at `moment`, or sooner if the phase is stopped.
    pub(super) async fn sleep_until(&self, moment: Instant) -> io::Result<()> {
        let nap = || {
            let left = moment.saturating_duration_since(Instant::now());
            (!left.is_zero() && !self.is_stopped()).then(|| left.min(LONGEST_NAP))
        };
        while let Some(length) = nap() {
            match &self.sleeper {
                Sleeper::Thread => thread::sleep(length),
                Sleeper::SpinningThread => hint::spin_loop(),
                Sleeper::SpinningTask => tokio::task::yield_now().await,
                Sleeper::Timer(timer) => {
                    let timer = timer.lock().await;
                    while let Some(length) = nap() {
                        ring_after(&timer, length).await?;
                    }
                }
            }
        }
        Ok(())
    }
}

async fn ring_after(timer: &Receiver, length: Duration) -> io::Result<()> {
    let it_value = Timespec::try_from(length).map_err(io::Error::other)?;
    let once = Itimerspec { it_value, it_interval: Timespec::default() };
    time::timerfd_settime(timer, TimerfdTimerFlags::empty(), &once)?;
    loop {
        timer.readable().await?;
        match timer.try_read(&mut [0; size_of::<u64>()]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return outcome.map(drop),
        }
    }
}
