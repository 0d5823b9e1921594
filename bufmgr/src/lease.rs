//! The budget of pins that waiting operations may hold.
//!
//! An operation keeps the last few pages that it waited for, so that each retry gets further. It
//! first takes a lease on that many frames, and leases cover half of the pool at most, so any number
//! of operations can wait without starving one another of frames.
//!
//! A lease's holder may be a future that nobody is polling. If leases stop coming back, the others
//! go on without: they pin nothing, and rely on the half of the pool that is never leased.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use event_listener::{Event, IntoNotification};
use rightlink_aio::Result;
use rightlink_aio::sync::{AtomicBool, AtomicUsize};
use smallvec::SmallVec;

use crate::{Pinned, Pool, points};

/// Enough for a path from root to leaf, and the neighbours that a split needs.
const PINS_PER_LEASE: usize = 8;

/// How often waiters are looked after.
const TICK: Duration = Duration::from_millis(5);

/// Ticks without a lease coming back, after which their holders are taken to be idle.
const PATIENCE_TICKS: u32 = 10;

/// All orderings are `SeqCst`: waiters count themselves and then look, and givers give and then
/// look for waiters.
#[derive(Debug, Default)]
pub(crate) struct Leases {
    available: AtomicUsize,
    returned_lately: AtomicBool,
    stuck: AtomicBool,
    pub(crate) waiters: Waiters,
    /// Rouses `watch_waiters`.
    first_waiter: Event,
}

/// An event that costs one load to fire while nobody waits.
#[derive(Debug, Default)]
pub(crate) struct Waiters {
    count: AtomicUsize,
    event: Event,
}

impl Waiters {
    pub(crate) fn any(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    pub(crate) fn wake(&self, count: usize) {
        if self.any() {
            self.event.notify(count.additional());
        }
    }

    pub(crate) fn wake_all(&self) {
        self.event.notify(usize::MAX);
    }
}

struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Leases {
    pub(crate) fn new(frames: usize) -> Self {
        Self { available: AtomicUsize::new(frames / 2 / PINS_PER_LEASE), ..Self::default() }
    }
}

#[derive(Debug)]
pub(crate) struct Lease<'p> {
    pool: &'p Pool,
    pins: SmallVec<[Pinned<'p>; 1]>,
}

impl<'p> Lease<'p> {
    pub(crate) fn pins(&self) -> &[Pinned<'p>] {
        &self.pins
    }

    /// Adds a pin, in place of the oldest if the lease is full.
    pub(crate) fn keep(&mut self, pin: Pinned<'p>) {
        if self.pins.len() == PINS_PER_LEASE {
            self.pins.remove(0);
        }
        self.pins.push(pin);
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let (leases, unpinned) = (&self.pool.leases, self.pins.len());
        self.pins.clear();
        leases.available.fetch_add(1, SeqCst);
        if leases.waiters.any() || leases.stuck.load(SeqCst) {
            leases.returned_lately.store(true, SeqCst);
            leases.stuck.store(false, SeqCst);
            leases.waiters.wake(1);
        }
        self.pool.clock.waiters.wake(unpinned);
    }
}

impl Pool {
    /// A lease, or `None` if there is no hope of one.
    pub(crate) async fn wait_for_lease(&self) -> Result<Option<Lease<'_>>> {
        let leases = &self.leases;
        self.wait_among(&leases.waiters, || {
            if leases.available.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
                return Some(Ok(Some(Lease { pool: self, pins: SmallVec::new() })));
            }
            leases.stuck.load(SeqCst).then(|| {
                self.disk.reach(points::UNLEASED);
                Ok(None)
            })
        })
        .await
    }

    /// Waits until `attempt` has an answer, or the pool closes.
    pub(crate) async fn wait_among<T>(
        &self,
        waiters: &Waiters,
        mut attempt: impl FnMut() -> Option<Result<T>>,
    ) -> Result<T> {
        if let Some(answer) = attempt() {
            return answer;
        }
        if waiters.count.fetch_add(1, SeqCst) == 0 {
            self.leases.first_waiter.notify(1);
        }
        let _counted = Counted(&waiters.count);
        loop {
            let changed = waiters.event.listen();
            self.check_open()?;
            if let Some(answer) = attempt() {
                return answer;
            }
            changed.await;
        }
    }

    /// The background task that covers for wake-ups which went to futures that nobody polls, and for
    /// latches, whose release wakes no waiter for a frame.
    pub(crate) async fn watch_waiters(self: Arc<Self>) {
        let leases = &self.leases;
        let mut quiet_ticks = 0;
        while !self.is_closed() {
            let roused = leases.first_waiter.listen();
            if !leases.waiters.any() && !self.clock.waiters.any() {
                quiet_ticks = 0;
                roused.await;
            }
            self.disk.sleep(TICK).await;
            self.clock.waiters.wake_all();
            let quiet = leases.waiters.any() && !leases.returned_lately.swap(false, SeqCst);
            quiet_ticks = if quiet { quiet_ticks + 1 } else { 0 };
            if quiet_ticks >= PATIENCE_TICKS {
                leases.stuck.store(true, SeqCst);
                leases.waiters.wake_all();
            } else {
                leases.waiters.wake(leases.available.load(SeqCst));
            }
        }
    }
}
