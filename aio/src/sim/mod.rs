//! The simulated disk: one directory in memory, with a seeded scheduler, crashes and faults.
//!
//! A [`SimDisk`] outlives the hosts attached to it, as a disk outlives processes. Their tasks,
//! requests and timers move only when some thread takes a [step](SimDisk::step), which
//! [`Host::block_on`](crate::Host::block_on) does while it waits. With one thread, a seed replays
//! its run exactly.
//!
//! ```
//! use rightlink_aio::sim::{Loss, SimDisk};
//! use rightlink_aio::{Access, OpenMode};
//!
//! let sim = SimDisk::new(7);
//! let disk = sim.attach(Access::ReadWrite)?;
//! disk.open("kept", OpenMode::Fresh)?;
//! disk.block_on(disk.sync_directory())?;
//! disk.open("lost", OpenMode::Fresh)?;
//! sim.power_cut_with(Loss::Everything);
//! assert_eq!(sim.attach(Access::ReadWrite)?.list()?, ["kept"]);
//! # Ok::<(), rightlink_aio::Error>(())
//! ```

#![forbid(unsafe_code)]

mod block;
mod clock;
mod crash;
mod directory;
mod driver;
mod fault;
mod files;
mod flight;
mod inode;
mod observer;
mod process;
mod real_time;
mod scheduler;
mod state;
mod trace;
mod volume;

use std::fmt;
use std::pin::pin;
use std::sync::Arc;

pub use crash::{Crash, Loss};
pub use driver::Stall;
pub use fault::{Call, Fault, Hold, Io};
pub use observer::{Observer, View};
use parking_lot::{Condvar, Mutex};
use process::SimHost;
pub use real_time::RealTime;
use state::{Shared, State, Trigger};

use crate::{Access, Disk, Result};

/// A simulated directory. Clones are handles to the same one.
///
/// Closures given to it run while it is locked. They must not call it or its hosts, or wake one of
/// their tasks.
#[derive(Clone)]
pub struct SimDisk(Arc<Shared>);

impl SimDisk {
    /// An empty directory, whose every random choice follows from `seed`.
    pub fn new(seed: u64) -> Self {
        Self::holding(State::new(seed, Default::default(), 0))
    }

    fn holding(state: State) -> Self {
        Self(Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() }))
    }

    /// Starts a new process on the directory, or fails with [`InUse`](crate::Error::InUse).
    ///
    /// Dropping the last handle shuts it down. A task that holds a handle prevents that, so call
    /// [`shut_down`](crate::Host::shut_down) on such a host, even after a crash.
    pub fn attach(&self, access: Access) -> Result<Disk> {
        Ok(Disk::new(Arc::new(SimHost::attach(&self.0, access)?)))
    }

    /// An independent copy of the files, their unsynced changes and the capacity, with no hosts,
    /// faults or observer. Each copy has a seed of its own, and this disk's run is undisturbed.
    pub fn fork(&self) -> Self {
        let mut state = self.0.state.lock();
        state.forks += 1;
        let seed = state.rng.clone().u64(..).wrapping_add(state.forks);
        let mut volume = state.volume.clone();
        volume.close_all();
        Self::holding(State::new(seed, volume, state.io_count))
    }

    /// Polls one task, moves one request on or fires one timer. False if there is nothing to do.
    pub fn step(&self) -> bool {
        self.0.step(self.0.state.lock()).is_ok()
    }

    /// Runs `future` for at most `budget` steps, in a test where no other thread uses the disk.
    pub fn run<T>(&self, budget: u64, future: impl Future<Output = T>) -> Result<T, Stall> {
        let mut output = None;
        self.0.run(pin!(async { output = Some(future.await) }), Some(budget))?;
        Ok(output.expect("the future ran to its end"))
    }

    /// Makes each later `block_on` panic where [`run`](Self::run) would report a [`Stall`].
    pub fn panic_on_stall(&self, budget: u64) {
        self.0.state.lock().scheduler.call_budget = Some(budget);
    }

    /// The steps taken so far.
    pub fn steps(&self) -> u64 {
        self.0.state.lock().scheduler.steps
    }

    /// A hash of every step, wake, I/O (but not its bytes), fault and crash so far.
    pub fn trace_hash(&self) -> u64 {
        self.0.state.lock().trace.hash()
    }

    /// The requests and metadata calls made so far by live hosts: the latest [`Io::index`].
    pub fn io_count(&self) -> u64 {
        self.0.state.lock().io_count
    }

    /// The most requests that have been in flight together.
    pub fn peak_in_flight(&self) -> usize {
        self.0.state.lock().peak_in_flight
    }

    /// The most bytes that have been in flight together since the last call.
    pub fn take_peak_bytes_in_flight(&self) -> u64 {
        std::mem::take(&mut self.0.state.lock().peak_bytes_in_flight)
    }

    /// Cuts the power, with a [`Loss`] chosen at random. Hosts die as in [`kill`](Self::kill).
    pub fn power_cut(&self) {
        self.0.update(|state| state.crash(Crash::PowerCut));
    }

    /// Cuts the power, with the given loss.
    pub fn power_cut_with(&self, loss: Loss) {
        self.0.update(|state| state.crash_with(Some(loss)));
    }

    /// Kills every attached host. Completed writes stay as they are, and those in flight may land
    /// in part. A dead host holds no lock and all its I/O fails, but its tasks and timers go on, so
    /// that whatever used it can be closed.
    pub fn kill(&self) {
        self.0.update(|state| state.crash(Crash::Kill));
    }

    /// Arms a crash for the `nth` I/O from now, where the next is 1. It strikes with that request
    /// in flight, or before that metadata call takes effect.
    pub fn crash_at(&self, nth: u64, crash: Crash) {
        let index = self.index_of(nth);
        self.0.state.lock().trigger = Trigger::Armed { index, crash };
    }

    /// Whether the crash armed last has struck.
    pub fn has_struck(&self) -> bool {
        self.0.state.lock().trigger == Trigger::Struck
    }

    /// Forgets the crash armed last.
    pub fn disarm(&self) {
        self.0.state.lock().trigger = Trigger::Unarmed;
    }

    /// Lets `choose` pick a fault for each later I/O, in place of any faults set before.
    pub fn set_faults(&self, choose: impl FnMut(&Io) -> Option<Fault> + Send + 'static) {
        let _old = self.0.state.lock().faults.replace(Box::new(choose));
    }

    /// Sets one fault, for the `nth` I/O from now, where the next is 1.
    pub fn fail_once(&self, nth: u64, fault: Fault) {
        let index = self.index_of(nth);
        self.set_faults(move |io| (io.index == index).then_some(fault));
    }

    /// Sets a fault for the `nth` I/O from now and all that follow.
    pub fn fail_from(&self, nth: u64, fault: Fault) {
        let index = self.index_of(nth);
        self.set_faults(move |io| (io.index >= index).then_some(fault));
    }

    /// Lets later I/Os succeed. Nothing else does: faults outlast crashes.
    pub fn clear_faults(&self) {
        let _old = self.0.state.lock().faults.take();
    }

    /// How many I/Os have been given a fault.
    pub fn faults_injected(&self) -> u64 {
        self.0.state.lock().faults_injected
    }

    /// Holds back each later request that `choose` picks, in place of any earlier rule, until it is
    /// released or its host dies or shuts down.
    pub fn hold(&self, at: Hold, mut choose: impl FnMut(&Io) -> bool + Send + 'static) {
        let _old = self.0.state.lock().holds.replace(Box::new(move |io| choose(io).then_some(at)));
    }

    /// The requests that have reached their [`Hold`], oldest first.
    pub fn held(&self) -> Vec<Io> {
        let state = self.0.state.lock();
        let held = state.flights.iter().filter(|flight| flight.is_held());
        let mut held: Vec<_> = held.flat_map(|f| &f.work).map(|work| work.io.clone()).collect();
        held.sort_by_key(|io| io.index);
        held
    }

    /// Lets the request with this [`Io::index`] go on.
    pub fn release(&self, index: u64) {
        self.release_where(|io| io.index == index);
    }

    /// Lets every held request go on, and holds no more.
    pub fn release_all(&self) {
        let _old = self.0.state.lock().holds.take();
        self.release_where(|_| true);
    }

    /// Tells `observer`, in place of any other, of all that happens from now on.
    pub fn set_observer(&self, observer: impl Observer) {
        let _old = self.0.state.lock().observer.replace(Box::new(observer));
    }

    fn release_where(&self, chosen: impl Fn(&Io) -> bool) {
        self.0.update(|state| {
            let all = state.flights.iter_mut().flat_map(|flight| &mut flight.work);
            all.filter(|work| chosen(&work.io)).for_each(|work| work.hold = None);
        });
    }

    fn index_of(&self, nth: u64) -> u64 {
        assert!(nth > 0, "the next I/O is the first");
        self.io_count().saturating_add(nth)
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk").finish_non_exhaustive()
    }
}
