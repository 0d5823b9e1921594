//! The fallback for io_uring: threads that make ordinary system calls.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{io, mem};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::transfer::Transfer;
use crate::Request;

/// Threads are the only source of queue depth here, and are started as the depth is needed.
const MAX_THREADS: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Workers(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Debug, Default)]
struct State {
    queue: VecDeque<Request>,
    threads: Vec<JoinHandle<()>>,
    idle: usize,
    stopped: bool,
}

impl Workers {
    pub(super) fn submit(&self, request: Request) {
        let mut state = self.0.state.lock();
        if state.stopped {
            drop(state);
            return refuse(request);
        }
        if state.queue.len() >= state.idle && state.threads.len() < MAX_THREADS {
            let shared = Arc::clone(&self.0);
            match thread::Builder::new().name("rightlink-io".into()).spawn(move || shared.serve()) {
                Ok(thread) => state.threads.push(thread),
                Err(_) if !state.threads.is_empty() => {}
                Err(error) => {
                    drop(state);
                    return request.completion.complete(Err(error));
                }
            }
        }
        state.queue.push_back(request);
        self.0.work.notify_one();
    }

    /// Finishes what is queued and ends the threads.
    pub(super) fn stop(&self) {
        let mut state = self.0.state.lock();
        state.stopped = true;
        let threads = mem::take(&mut state.threads);
        drop(state);
        self.0.work.notify_all();
        threads.into_iter().for_each(join);
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(request) = state.queue.pop_front() {
                MutexGuard::unlocked(&mut state, || Transfer::new(request).run());
            } else if state.stopped {
                return;
            } else {
                state.idle += 1;
                self.work.wait(&mut state);
                state.idle -= 1;
            }
        }
    }
}

/// Fails a request that came after the host had shut down.
pub(super) fn refuse(request: Request) {
    request.completion.complete(Err(io::Error::other("the database is closed")));
}

/// Waits for one of the host's threads, unless this is that thread dropping the host.
pub(super) fn join(handle: JoinHandle<()>) {
    if handle.thread().id() != thread::current().id() {
        let _ = handle.join();
    }
}
