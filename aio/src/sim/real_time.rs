//! Driving the disk from a thread of its own, for futures that run on another executor.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::SimDisk;
use super::state::Shared;

/// Keeps a [`SimDisk`] running on the real clock until dropped.
///
/// If a task panics on the driving thread, the rest go on, and the drop repeats the panic.
#[derive(Debug)]
#[must_use = "the disk stops running when this is dropped"]
pub struct RealTime {
    sim: SimDisk,
    driver: Option<JoinHandle<thread::Result<()>>>,
}

impl SimDisk {
    /// Drives the scheduler from a background thread, on the real clock. Each request takes at
    /// least `latency`, and any number overlap. Such a run cannot be replayed.
    ///
    /// # Panics
    /// If the disk is already running in real time.
    pub fn run_in_real_time(&self, latency: Duration) -> RealTime {
        self.0.update(|state| state.clock.make_real(latency));
        let shared = self.0.clone();
        RealTime { sim: self.clone(), driver: Some(thread::spawn(move || drive(&shared))) }
    }
}

fn drive(shared: &Arc<Shared>) -> thread::Result<()> {
    let mut outcome = Ok(());
    loop {
        let state = shared.state.lock();
        if !state.clock.is_real() {
            return outcome;
        }
        outcome = outcome.and(panic::catch_unwind(AssertUnwindSafe(|| {
            if let Err(mut state) = shared.step(state) {
                shared.wait(&mut state);
            }
        })));
    }
}

impl Drop for RealTime {
    fn drop(&mut self) {
        self.sim.0.update(|state| state.clock.make_virtual());
        if let Some(Ok(Err(payload)) | Err(payload)) = self.driver.take().map(JoinHandle::join)
            && !thread::panicking()
        {
            panic::resume_unwind(payload);
        }
    }
}
