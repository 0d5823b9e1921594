//! Time and timers: virtual, except while a [`RealTime`](super::RealTime) guard lives.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

#[derive(Default)]
pub(super) struct Clock {
    /// The time now, or when the clock became real.
    base: Duration,
    real: Option<Real>,
    /// By deadline, then by age.
    timers: BTreeMap<(Duration, u64), Waker>,
    timers_set: u64,
}

struct Real {
    since: Instant,
    latency: Duration,
}

impl Clock {
    pub(super) fn now(&self) -> Duration {
        let elapsed = self.real.as_ref().map_or(Duration::ZERO, |real| real.since.elapsed());
        self.base.saturating_add(elapsed)
    }

    pub(super) fn is_real(&self) -> bool {
        self.real.is_some()
    }

    pub(super) fn make_real(&mut self, latency: Duration) {
        assert!(!self.is_real(), "the disk is already running in real time");
        self.real = Some(Real { since: Instant::now(), latency });
    }

    pub(super) fn make_virtual(&mut self) {
        self.base = self.now();
        self.real = None;
    }

    /// When a request submitted now may first move.
    pub(super) fn request_due(&self) -> Duration {
        self.real.as_ref().map_or(Duration::ZERO, |real| self.now().saturating_add(real.latency))
    }

    pub(super) fn set_timer(&mut self, deadline: Duration, waker: Waker) {
        self.timers_set += 1;
        self.timers.insert((deadline, self.timers_set), waker);
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.timers.first_key_value().map(|(&(deadline, _), _)| deadline)
    }

    /// Takes the earliest timer, moving a virtual clock on to it.
    pub(super) fn fire(&mut self) -> Option<Waker> {
        let ((deadline, _), waker) = self.timers.pop_first()?;
        if !self.is_real() {
            self.base = self.base.max(deadline);
        }
        Some(waker)
    }
}
