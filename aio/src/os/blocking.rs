//! Running a future on the calling thread, which carries the future's I/O on its own ring.
//!
//! Requests are only collected while the future runs. When it can go no further they reach the
//! kernel together, so a caller that starts many reads pays for one system call.

use std::cell::{Cell, RefCell};
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};

use super::OsHost;
use super::ring::{BATCH, Ended, Ring};
use super::transfer::Transfer;
use crate::{Host, IoMethod, Request, Scope};

/// Waiting for this share of the requests in flight, not for one, keeps the refills in batches.
const BATCH_DIVISOR: usize = 4;

thread_local! {
    /// Whether this thread is polling a future for `block_on`.
    static COLLECTING: Cell<bool> = const { Cell::new(false) };
    static COLLECTED: RefCell<Vec<Request>> = const { RefCell::new(Vec::new()) };
    /// Lent to the call in progress. A nested call finds none, and makes its own.
    static CARRIER: Cell<Option<Box<Carrier>>> = const { Cell::new(None) };
}

/// Keeps `request` for this thread if it is inside `block_on`; otherwise gives it back.
pub(super) fn adopt(request: Request) -> Option<Request> {
    let mut request = Some(request);
    if COLLECTING.get() {
        // The list is gone if we are called from another thread-local's destructor.
        let _ = COLLECTED.try_with(|list| list.borrow_mut().extend(request.take()));
    }
    request
}

/// Runs `work` so that its requests go to the engine thread, even inside a blocking call. Others may
/// come to wait for those, so a thread that is about to run the user's code must hold none.
pub fn without_carrying<T>(work: impl FnOnce() -> T) -> T {
    // After a panic, the end of the call puts the flag right.
    let was_collecting = COLLECTING.replace(false);
    let outcome = work();
    COLLECTING.set(was_collecting);
    outcome
}

pub(super) fn block_on(host: &OsHost, mut future: Pin<&mut dyn Future<Output = ()>>) {
    let mut kept = CARRIER.try_with(Cell::take).ok().flatten();
    // A forked child may have closed the ring's descriptor, and given its number to something else.
    mem::forget(kept.take_if(|carrier| carrier.process != host.process));
    let carrier = kept.unwrap_or_else(|| Carrier::new(host.process));
    let mut call = Call { host, carrier: Some(carrier), nested: COLLECTING.get() };
    loop {
        COLLECTING.set(true);
        let poll = future.as_mut().poll(&mut Context::from_waker(&call.carrier().waker));
        COLLECTING.set(false);
        if poll.is_ready() {
            return;
        }
        // Pairs with the store in `wake`.
        while !call.carrier().signal.woken.swap(false, Ordering::Acquire) {
            if !call.carry() {
                thread::park();
            }
        }
    }
}

struct Signal {
    woken: AtomicBool,
    thread: Thread,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// What a thread keeps from one call to the next.
struct Carrier {
    /// A forked child inherits the carrier, whose ring is memory shared with the parent.
    process: u32,
    signal: Arc<Signal>,
    waker: Waker,
    /// Made at the first need. `Some(None)` once the kernel has refused.
    ring: Option<Option<Ring>>,
    requests: Vec<Request>,
    ended: Vec<Ended>,
}

impl Carrier {
    fn new(process: u32) -> Box<Self> {
        let signal = Arc::new(Signal { woken: AtomicBool::new(false), thread: thread::current() });
        let waker = Waker::from(Arc::clone(&signal));
        Box::new(Self {
            process,
            signal,
            waker,
            ring: None,
            requests: Vec::new(),
            ended: Vec::new(),
        })
    }
}

/// One call. However it ends, its requests end first: the kernel cancels those of a thread that
/// exits, and other threads may be waiting for them.
struct Call<'a> {
    host: &'a OsHost,
    carrier: Option<Box<Carrier>>,
    nested: bool,
}

impl Call<'_> {
    fn carrier(&mut self) -> &mut Carrier {
        self.carrier.as_mut().expect("it is there until the call ends")
    }

    /// Moves this thread's requests along, and says whether there were any.
    fn carry(&mut self) -> bool {
        let host = self.host;
        let Carrier { ring, requests, ended, .. } = self.carrier();
        let _ = COLLECTED.try_with(|list| mem::swap(&mut *list.borrow_mut(), requests));
        let on_ring = host.engine.method() == IoMethod::IoUring;
        if on_ring && ring.is_none() && !requests.is_empty() {
            let refused = |reason: &String| {
                tracing::warn!(reason, "this thread has no io_uring; using ordinary system calls");
            };
            *ring = Some(Ring::new().inspect_err(refused).ok());
        }
        let Some(ring) = ring.as_mut().and_then(Option::as_mut).filter(|_| on_ring) else {
            let any = !requests.is_empty();
            match requests.len() {
                1 => requests.drain(..).for_each(|request| Transfer::new(request).run()),
                _ => requests.drain(..).for_each(|request| host.submit(request, Scope::Engine)),
            }
            return any;
        };
        requests.drain(..).for_each(|request| ring.push(request));
        if ring.outstanding() == 0 {
            return false;
        }
        ring.turn(ring.outstanding().div_ceil(BATCH_DIVISOR).min(BATCH), None, ended);
        ended.drain(..).for_each(|(transfer, outcome)| transfer.finish(outcome));
        true
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        COLLECTING.set(false);
        while self.carry() {}
        COLLECTING.set(self.nested);
        let _ = CARRIER.try_with(|slot| slot.set(self.carrier.take()));
    }
}
