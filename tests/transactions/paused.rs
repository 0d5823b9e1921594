//! Stopping a thread in the middle of an operation.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use rightlink_aio::Point;

use crate::fixture::Visits;

/// Runs `work` on a thread until it reaches `point`. The thread goes on when the guard is finished.
pub(crate) struct Paused<T> {
    resume: mpsc::Sender<()>,
    thread: JoinHandle<T>,
}

impl<T: Send + 'static> Paused<T> {
    pub(crate) fn at(
        visits: &Visits,
        point: Point,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Self {
        let ((arrive, arrived), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        visits.once(point, move || _ = arrive.send(()).map(|()| resumed.recv()));
        let thread = thread::spawn(work);
        arrived.recv_timeout(std::time::Duration::from_secs(60)).expect("it reaches the point");
        Self { resume, thread }
    }

    pub(crate) fn finish(self) -> T {
        drop(self.resume);
        self.thread.join().unwrap()
    }
}
