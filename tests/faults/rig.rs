//! A simulated disk with a record of what the engine did to it, and ways to run it step by step.

use std::sync::Arc;
use std::{io, mem, thread};

use parking_lot::Mutex;
use rightlink::{Db, Options, Result, Table};
use rightlink_aio::sim::{Io, Loss, Observer, SimDisk, View};
use rightlink_aio::{Access, Disk};

use crate::fixture::{Visits, open_on};
use crate::requests::is_data_write;

pub(crate) const PAGE: usize = 4096;

/// No call needs this many steps, so one that takes them hangs.
const BUDGET: u64 = 5_000_000;

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) submitted: Vec<Io>,
    pub(crate) failed: Vec<Io>,
    /// Each page written to the data file, once this is `Some`.
    pub(crate) images: Option<Vec<Vec<u8>>>,
}

struct Recorder(Arc<Mutex<Traffic>>);

impl Observer for Recorder {
    fn submitted(&mut self, io: &Io, bytes: &[u8], _: View<'_>) {
        let mut traffic = self.0.lock();
        traffic.submitted.push(io.clone());
        if let Some(images) = traffic.images.as_mut().filter(|_| is_data_write(io)) {
            images.extend(bytes.chunks(PAGE).map(<[u8]>::to_vec));
        }
    }

    fn completed(&mut self, io: &Io, result: Result<(), &io::Error>, _: View<'_>) {
        self.0.lock().failed.extend(result.is_err().then(|| io.clone()));
    }
}

#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) sim: SimDisk,
    pub(crate) visits: Visits,
    pub(crate) traffic: Arc<Mutex<Traffic>>,
}

impl Rig {
    pub(crate) fn new(seed: u64) -> Self {
        Self::around(SimDisk::new(seed))
    }

    fn around(sim: SimDisk) -> Self {
        let traffic = Arc::default();
        sim.set_observer(Recorder(Arc::clone(&traffic)));
        sim.panic_on_stall(BUDGET);
        Self { sim, visits: Visits::default(), traffic }
    }

    /// A copy of the disk as it is now.
    pub(crate) fn fork(&self) -> Self {
        Self::around(self.sim.fork())
    }

    /// What a power cut at this moment might leave, for each kind of loss.
    pub(crate) fn after_power_cuts(&self) -> [Self; 4] {
        [Loss::Everything, Loss::Nothing, Loss::ByWrite, Loss::BySector].map(|loss| {
            let copy = self.fork();
            copy.sim.power_cut_with(loss);
            copy
        })
    }

    pub(crate) fn attach(&self, access: Access) -> Disk {
        self.visits.watch(self.sim.attach(access).unwrap())
    }

    pub(crate) fn try_open(&self, options: &Options, access: Access) -> Result<Open> {
        let disk = self.attach(access);
        Ok(Open { db: open_on(disk.clone(), options)?, disk })
    }

    #[track_caller]
    pub(crate) fn open(&self, options: &Options) -> Open {
        self.try_open(options, Access::ReadWrite).unwrap()
    }

    #[track_caller]
    pub(crate) fn run_until(&self, mut reached: impl FnMut() -> bool) {
        for _ in 0..BUDGET {
            if reached() {
                return;
            }
            assert!(self.sim.step(), "nothing more can happen");
        }
        panic!("it never happened");
    }

    /// Lets all that can happen do so. Tasks that poll on a timer never come to rest by themselves.
    pub(crate) fn idle(&self) {
        (0..20_000).take_while(|_| self.sim.step()).for_each(drop);
    }

    pub(crate) fn count(&self, chosen: impl Fn(&Io) -> bool) -> usize {
        self.traffic.lock().submitted.iter().filter(|io| chosen(io)).count()
    }

    pub(crate) fn flip(&self, file: &str, offset: usize) {
        let byte = self.sim.read(file).unwrap()[offset];
        self.sim.overwrite(file, offset as u64, &[byte ^ 1 << (offset % 8)]).unwrap();
    }
}

/// An open database and its disk.
pub(crate) struct Open {
    pub(crate) db: Db,
    pub(crate) disk: Disk,
}

impl Open {
    /// The table that most tests use.
    #[track_caller]
    pub(crate) fn table(&self) -> Table {
        self.db.table("t").unwrap()
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // Closing could stall on held requests, and a second panic would hide the first.
        if thread::panicking() {
            mem::forget(self.db.clone());
        }
    }
}

/// Work that goes on whenever the disk takes steps.
pub(crate) struct Started<T>(Arc<Mutex<Option<T>>>);

impl<T: Send + 'static> Started<T> {
    pub(crate) fn on(disk: &Disk, work: impl Future<Output = T> + Send + 'static) -> Self {
        let result = Arc::new(Mutex::new(None));
        let place = Arc::clone(&result);
        disk.spawn(Box::pin(async move {
            let value = work.await;
            *place.lock() = Some(value);
        }));
        Self(result)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.0.lock().is_some()
    }

    #[track_caller]
    pub(crate) fn finish(self, rig: &Rig) -> T {
        rig.run_until(|| self.is_done());
        self.0.lock().take().unwrap()
    }
}
