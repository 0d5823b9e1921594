//! The table of tasks, and the seeded choice of what happens next.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::thread::{self, ThreadId};
use std::time::Duration;

use fastrand::Rng;

use super::process::ProcessId;
use super::state::{Shared, State};
use crate::Task;

/// A spawned task, or the future of a blocking call. Never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TaskId(u64);

pub(super) struct Scheduler {
    slots: BTreeMap<TaskId, Slot>,
    tasks_made: u64,
    /// The tasks that are woken and not being polled.
    ready: Vec<Ready>,
    /// What threads are doing outside the lock. A thread's innermost activity is its last.
    pub(super) running: Vec<Activity>,
    pub(super) steps: u64,
    /// If set, a blocking call panics when it stalls or takes more steps than this.
    pub(super) call_budget: Option<u64>,
    /// One in this many tasks and requests is starved. Varies with the seed.
    starvation_odds: u32,
    /// One in this many steps fires a timer although there is other work. Varies with the seed.
    early_timer_odds: u32,
}

struct Slot {
    /// `None` for a blocking call, whose future stays with its thread.
    process: Option<ProcessId>,
    future: Option<Task>,
    waker: Waker,
    woken: bool,
    polling: bool,
}

struct Ready {
    task: TaskId,
    is_call: bool,
    starved_until: u64,
}

/// A poll or a completion in progress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Activity {
    pub(super) thread: ThreadId,
    /// The host whose task or request it is.
    pub(super) process: Option<ProcessId>,
    /// The blocking call on whose behalf it runs.
    pub(super) caller: Option<TaskId>,
}

/// What the next step does.
#[derive(Clone, Copy)]
pub(super) enum Choice {
    /// Polls the task at this place among the ready ones.
    Poll(usize),
    /// Moves on the request at this place among those in flight.
    Request(usize),
    Timer,
}

impl Scheduler {
    pub(super) fn new(rng: &mut Rng) -> Self {
        Self {
            slots: BTreeMap::new(),
            tasks_made: 0,
            ready: Vec::new(),
            running: Vec::new(),
            steps: 0,
            call_budget: None,
            starvation_odds: 16 << rng.u32(..6),
            early_timer_odds: 32 << rng.u32(..6),
        }
    }

    /// Takes a ready task for polling.
    pub(super) fn begin_poll(
        &mut self,
        place: usize,
    ) -> (TaskId, Waker, Option<(ProcessId, Task)>) {
        let task = self.ready.swap_remove(place).task;
        let slot = self.slots.get_mut(&task).expect("a ready task has a slot");
        (slot.woken, slot.polling) = (false, true);
        (task, slot.waker.clone(), slot.process.zip(slot.future.take()))
    }

    pub(super) fn remove(&mut self, task: TaskId) -> Option<Task> {
        self.ready.retain(|ready| ready.task != task);
        self.slots.remove(&task)?.future
    }

    /// Takes away a host's tasks. One that is being polled is dropped by its thread afterwards.
    pub(super) fn remove_tasks_of(&mut self, process: ProcessId) -> Vec<Task> {
        let own = self.slots.iter().filter(|(_, slot)| slot.process == Some(process));
        let own: Vec<_> = own.map(|(&task, _)| task).collect();
        own.into_iter().filter_map(|task| self.remove(task)).collect()
    }

    /// The blocking call on whose behalf this thread is running.
    pub(super) fn current_caller(&self) -> Option<TaskId> {
        let thread = thread::current().id();
        self.running.iter().rfind(|activity| activity.thread == thread)?.caller
    }
}

impl State {
    /// Adds a task, or with `None` a blocking call, ready for its first poll.
    pub(super) fn add_task(
        &mut self,
        shared: &Arc<Shared>,
        spawned: Option<(ProcessId, Task)>,
    ) -> TaskId {
        self.scheduler.tasks_made += 1;
        let task = TaskId(self.scheduler.tasks_made);
        let waker = Arc::new(TaskWaker { shared: Arc::downgrade(shared), task }).into();
        let (process, future) = spawned.unzip();
        let slot = Slot { process, future, waker, woken: false, polling: false };
        self.scheduler.slots.insert(task, slot);
        self.wake(task);
        task
    }

    fn wake(&mut self, task: TaskId) {
        let Some(slot) = self.scheduler.slots.get_mut(&task) else { return };
        let is_call = slot.process.is_none();
        if !std::mem::replace(&mut slot.woken, true) && !slot.polling {
            self.trace.record([task.0]);
            let starved_until = self.starvation();
            self.scheduler.ready.push(Ready { task, is_call, starved_until });
        }
    }

    /// Puts back a task that is still pending, or returns it if its host has shut down.
    pub(super) fn end_poll(&mut self, task: TaskId, future: Option<Task>) -> Option<Task> {
        let Some(slot) = self.scheduler.slots.get_mut(&task) else { return future };
        (slot.future, slot.polling) = (future, false);
        if std::mem::take(&mut slot.woken) {
            self.wake(task);
        }
        None
    }

    /// The step until which to pass over something that has just become runnable: usually none.
    pub(super) fn starvation(&mut self) -> u64 {
        if self.clock.is_real() || self.rng.u32(..self.scheduler.starvation_odds) != 0 {
            return 0;
        }
        self.scheduler.steps + (16 << self.rng.u32(..9))
    }

    /// Picks the next step for a thread that is inside the blocking call `caller`, if any.
    pub(super) fn choose(&mut self, caller: Option<TaskId>) -> Option<Choice> {
        let (now, deadline) = (self.clock.now(), self.clock.next_deadline());
        let can_jump = deadline.is_some() && !self.clock.is_real();
        let timer_is_due = deadline.is_some_and(|deadline| deadline <= now);
        let choice = if (timer_is_due && self.rng.bool())
            || (can_jump && self.rng.u32(..self.scheduler.early_timer_odds) == 0)
        {
            Choice::Timer
        } else if let Some(choice) = self.pick(caller, now, self.scheduler.steps) {
            choice
        } else if can_jump && self.rng.bool() {
            // Time may pass while something starves.
            Choice::Timer
        } else {
            let timer = (can_jump || timer_is_due).then_some(Choice::Timer);
            self.pick(caller, now, u64::MAX).or(timer)?
        };
        self.scheduler.steps += 1;
        self.trace.record(match choice {
            Choice::Poll(place) => [0, self.scheduler.ready[place].task.0],
            Choice::Request(place) => [1, place as u64],
            Choice::Timer => [2, deadline.map_or(0, |deadline| deadline.as_nanos() as u64)],
        });
        Some(choice)
    }

    /// Picks evenly among the runnable tasks and requests that are not starved at `step`.
    fn pick(&mut self, caller: Option<TaskId>, now: Duration, step: u64) -> Option<Choice> {
        let (ready, flights, real) = (&self.scheduler.ready, &self.flights, self.clock.is_real());
        let runnable = |place: usize| match place.checked_sub(ready.len()) {
            None => {
                let Ready { task, is_call, starved_until } = ready[place];
                (starved_until <= step && (!is_call || Some(task) == caller))
                    .then_some(Choice::Poll(place))
            }
            Some(place) => {
                let flight = &flights[place];
                (flight.starved_until <= step && !flight.is_held() && (!real || flight.due <= now))
                    .then_some(Choice::Request(place))
            }
        };
        let places = ready.len() + flights.len();
        // `Rng::usize` would make a seed's meaning depend on the width of a pointer.
        let mut below = |end: usize| (end > 0).then(|| self.rng.u64(..end as u64) as usize);
        runnable(below(places)?).or_else(|| {
            let all = || (0..places).filter_map(runnable);
            all().nth(below(all().count())?)
        })
    }

    /// How long until the real clock makes something runnable.
    pub(super) fn time_to_next_event(&self) -> Option<Duration> {
        let requests = self.flights.iter().filter(|flight| !flight.is_held());
        let next = requests.map(|flight| flight.due).chain(self.clock.next_deadline()).min();
        next.filter(|_| self.clock.is_real()).map(|next| next.saturating_sub(self.clock.now()))
    }
}

struct TaskWaker {
    shared: Weak<Shared>,
    task: TaskId,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(shared) = self.shared.upgrade() {
            shared.update(|state| state.wake(self.task));
        }
    }
}
