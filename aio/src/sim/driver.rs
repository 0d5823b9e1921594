//! Carrying out the scheduler's choices, on whichever threads ask for it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::thread;

use parking_lot::MutexGuard;

use super::process::ProcessId;
use super::scheduler::{Activity, Choice, TaskId};
use super::state::{Shared, State};
use crate::Request;

pub(super) type Locked<'a> = MutexGuard<'a, State>;

/// Why a future could not be run to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stall {
    /// It is pending, no timer is set, and nothing can run but requests that are held back.
    #[error("deadlock: a future is pending and nothing can run")]
    Deadlock,
    /// It was still pending when the budget of steps ran out.
    #[error("livelock: a future is still pending after its budget of steps")]
    Livelock,
}

/// Runs a closure when dropped, so that a panic in a task leaves the bookkeeping right.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Shared {
    /// Takes one step outside any blocking call, or hands the lock back if there is none to take.
    pub(super) fn step<'a>(&self, mut state: Locked<'a>) -> Result<(), Locked<'a>> {
        let Some(choice) = state.choose(None) else { return Err(state) };
        self.carry_out(state, choice, &mut |_| unreachable!("only its caller polls a call"));
        Ok(())
    }

    /// Sleeps until there may be a step to take.
    pub(super) fn wait(&self, state: &mut Locked<'_>) {
        match state.time_to_next_event() {
            Some(time) => drop(self.changed.wait_for(state, time)),
            None => self.changed.wait(state),
        }
    }

    /// Takes steps until `future` and the requests that it carries have ended. With a budget, the
    /// caller vouches that no other thread will wake anything, so having no step is a deadlock.
    pub(super) fn run(
        self: &Arc<Self>,
        mut future: Pin<&mut dyn Future<Output = ()>>,
        mut budget: Option<u64>,
    ) -> Result<(), Stall> {
        let call = self.state.lock().add_task(self, None);
        let _remove = Finally(|| drop(self.state.lock().scheduler.remove(call)));
        let mut ended = false;
        loop {
            let mut state = self.state.lock();
            let choice = loop {
                if ended && !state.is_carrying(call) {
                    return Ok(());
                }
                if budget == Some(0) {
                    return Err(Stall::Livelock);
                }
                match state.choose(Some(call)) {
                    Some(choice) => break choice,
                    None if budget.is_some() && !state.clock.is_real() => {
                        return Err(Stall::Deadlock);
                    }
                    None => self.wait(&mut state),
                }
            };
            budget = budget.map(|steps| steps - 1);
            self.carry_out(state, choice, &mut |context| {
                ended = ended || future.as_mut().poll(context).is_ready();
            });
        }
    }

    fn carry_out(
        &self,
        mut state: Locked<'_>,
        choice: Choice,
        poll_call: &mut dyn FnMut(&mut Context<'_>),
    ) {
        match choice {
            Choice::Request(place) => self.move_request(state, place),
            Choice::Timer => {
                let waker = state.clock.fire().expect("a timer was chosen");
                drop(state);
                waker.wake();
            }
            Choice::Poll(place) => {
                let (task, waker, spawned) = state.scheduler.begin_poll(place);
                let mut context = Context::from_waker(&waker);
                let Some((process, future)) = spawned else {
                    return self.unlocked(state, None, Some(task), || {
                        poll_call(&mut context);
                        self.state.lock().end_poll(task, None);
                    });
                };
                self.unlocked(state, Some(process), None, || {
                    let mut future = future;
                    let finished = if future.as_mut().poll(&mut context).is_ready() {
                        self.state.lock().scheduler.remove(task)
                    } else {
                        self.state.lock().end_poll(task, Some(future))
                    };
                    drop(finished);
                });
            }
        }
    }

    /// Carries out a request's next piece, or completes it if none is left.
    pub(super) fn move_request(&self, mut state: Locked<'_>, place: usize) {
        let Some(result) = state.flights[place].result.take() else {
            let starved_until = state.starvation();
            let State { flights, volume, rng, .. } = &mut *state;
            flights[place].starved_until = starved_until;
            return flights[place].advance(volume, rng);
        };
        let flight = state.flights.swap_remove(place);
        state.trace.record([u64::from(result.is_ok())]);
        if let Some(work) = &flight.work {
            state.tell(|observer, view| {
                observer.completed(&work.io, result.as_ref().copied(), view)
            });
        }
        let Request { completion, .. } = flight.request;
        self.unlocked(state, Some(flight.process), flight.caller, || completion.complete(result));
    }

    /// Releases the lock and runs foreign code, noting meanwhile on whose behalf.
    fn unlocked(
        &self,
        mut state: Locked<'_>,
        process: Option<ProcessId>,
        caller: Option<TaskId>,
        code: impl FnOnce(),
    ) {
        let activity = Activity { thread: thread::current().id(), process, caller };
        state.scheduler.running.push(activity);
        drop(state);
        let _end = Finally(|| {
            self.update(|state| {
                let running = &mut state.scheduler.running;
                let place = running.iter().rposition(|other| *other == activity);
                running.remove(place.expect("only this thread ends its activity"));
            });
        });
        code();
    }
}

impl State {
    fn is_carrying(&self, call: TaskId) -> bool {
        self.flights.iter().any(|flight| flight.caller == Some(call))
            || self.scheduler.running.iter().any(|activity| activity.caller == Some(call))
    }
}
