//! Group commit.
//!
//! A flush starts as soon as somebody waits and the device has room for it, and takes every record
//! appended so far. Flushes overlap, and are acknowledged in order.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::select;
use rightlink_aio::sync::MutexGuard;
use rightlink_aio::{Buffer, Caching, Completion, Error, File, Op, Request, Result, Scope};
use smallvec::SmallVec;

use crate::block::{CAPACITY, blocks_for};
use crate::log::State;
use crate::space::no_space;
use crate::{BLOCK_SIZE, BlockHeader, Class, Log, Lsn, Mark, points};

/// More would shrink the groups, and a device's cache flushes do not scale.
const MAX_OVERLAP: usize = 2;

/// Among more waiters than this the processors are the limit, and a second flush in flight would
/// only halve the groups.
const CROWD: usize = 32;

/// How long a record that nobody waits for stays in memory. With the flush itself, this keeps the
/// promised 10 ms on any ordinary device.
const DEFERRAL: Duration = Duration::from_millis(4);

/// How many flushes may be in flight at once.
pub(crate) fn max_overlap(caching: Caching) -> usize {
    // Through the page cache, a file's write errors go to whichever sync asks first. A later flush
    // could take an earlier one's, and that would be acknowledged.
    if caching == Caching::Direct { MAX_OVERLAP } else { 1 }
}

pub(crate) struct Flush {
    end: Mark,
    /// Writes still in flight; one for each segment touched.
    writes: usize,
    /// On the host's clock.
    begun: Duration,
}

impl Log {
    /// Resolves once `lsn` is durable. Dropping the future leaves the flush to go on.
    pub fn flush(self: &Arc<Self>, lsn: Lsn) -> impl Future<Output = Result<()>> + Send + '_ {
        Durable { log: self, lsn, waiter: None }
    }

    /// Has the log flushed up to `lsn`, without waiting.
    pub(crate) fn request_flush(self: &Arc<Self>, lsn: Lsn) {
        let mut state = self.state.lock();
        state.wanted = state.wanted.max(lsn);
        self.start_flush(state, Scope::Engine);
    }

    /// Stops the log, and waits until none of its writes is in flight.
    pub async fn quiesce(&self) {
        self.stop(Error::Closed);
        loop {
            let changed = self.space_changed.listen();
            if self.state.lock().flushes.iter().all(|flush| flush.writes == 0) {
                return;
            }
            changed.await;
        }
    }

    /// The background task that flushes what nobody waits for: after a short time, or as soon as a
    /// quarter of the buffer has filled.
    pub(crate) async fn flush_deferred(self: Arc<Self>) {
        while self.check(Class::Reserved).is_ok() {
            let appended = self.appended.listen();
            // SeqCst pairs with `append`, which claims its place and then looks at the flag.
            self.flusher_idle.store(true, SeqCst);
            if self.end() == self.state.lock().sealed.lsn {
                appended.await;
            } else {
                drop(appended);
            }
            self.flusher_idle.store(false, SeqCst);
            select(self.appended.listen(), pin!(self.disk.sleep(DEFERRAL))).await;
            let end = self.end();
            self.request_flush(end);
            if self.state.lock().sealed.lsn < end {
                // The device is busy, and the flush will start by itself.
                let _ = self.flush(end).await;
            }
        }
    }

    /// Starts a flush if one is wanted and allowed.
    fn start_flush(self: &Arc<Self>, mut state: MutexGuard<'_, State>, scope: Scope) {
        let overlap = state.flushes.len();
        let max_overlap = if state.waiters.len() > CROWD { 1 } else { self.max_overlap };
        if state.wanted <= state.sealed.lsn || overlap >= max_overlap || state.failure.is_some() {
            return;
        }
        let Some(requests) = self.seal(&mut state) else {
            drop(state);
            self.fail(no_space());
            return;
        };
        self.publish_limits(&state);
        let news = state.stalled > 0 || self.wants_attention(&state);
        // A lone committer does its own write and spares two thread switches. Among many it would
        // keep them all waiting whenever it lost the processor.
        let scope = if state.waiters.len() <= 1 { scope } else { Scope::Engine };
        drop(state);
        requests.into_iter().for_each(|request| self.disk.submit(request, scope));
        if overlap > 0 {
            self.disk.reach(points::OVERLAPPING_FLUSH);
        }
        if news {
            self.space_changed.notify(usize::MAX);
        }
    }

    /// Moves every appended record into blocks. `None` if they have no place, which the limits on
    /// appending rule out.
    fn seal(self: &Arc<Self>, state: &mut State) -> Option<SmallVec<[Request; 2]>> {
        let (mut at, lsn) = (state.sealed, self.end());
        let end = Mark { block: at.block + blocks_for(lsn.0 - at.lsn.0), lsn };
        if end.block > state.segments.end_block() {
            return None;
        }
        self.buffer.settle(at.lsn, end.lsn);
        let mut requests = SmallVec::new();
        while at != end {
            let stretch = state.segments.locate(at.block)?;
            let mut buffer = state.spare_buffers.pop().unwrap_or_default();
            let blocks = stretch.blocks.min(end.block - at.block);
            buffer.resize_to_overwrite(blocks as usize * BLOCK_SIZE);
            for block in buffer.chunks_mut(BLOCK_SIZE) {
                at = self.fill_block(block, at, end, state.durable.lsn);
            }
            state.stats.bytes_written += buffer.len() as u64;
            let file = stretch.file.clone();
            let write = Write { log: Arc::clone(self), file: file.clone(), flush: end, buffer };
            let op = Op::WriteDurably { offset: stretch.offset };
            requests.push(Request { file, op, completion: Box::new(write) });
        }
        state.usual_flush_bytes = (7 * state.usual_flush_bytes + lsn.0 - state.sealed.lsn.0) / 8;
        state.sealed = end;
        state.stats.flushes += 1;
        state.flushes.push_back(Flush { end, writes: requests.len(), begun: self.disk.now() });
        Some(requests)
    }

    fn fill_block(&self, block: &mut [u8], at: Mark, end: Mark, durable: Lsn) -> Mark {
        let used = (end.lsn.0 - at.lsn.0).min(CAPACITY as u64);
        let (records, padding) = block[size_of::<BlockHeader>()..].split_at_mut(used as usize);
        self.buffer.drain(at.lsn, records);
        padding.fill(0);
        let next = Mark { block: at.block + 1, lsn: Lsn(at.lsn.0 + used) };
        let header = BlockHeader {
            checksum: 0.into(),
            used: (used as u16).into(),
            flags: if next == end { BlockHeader::ENDS_FLUSH } else { 0 }.into(),
            incarnation: self.incarnation.into(),
            number: at.block.into(),
            after: at.lsn.0.into(),
            durable: durable.0.into(),
        };
        header.seal(block);
        next
    }

    fn write_ended(self: &Arc<Self>, flush: Mark, buffer: Buffer) {
        let now = self.disk.now();
        let mut state = self.state.lock();
        let flush = state.flushes.iter_mut().find(|each| each.end == flush);
        let flush = flush.expect("a flush is listed until its writes end");
        flush.writes -= 1;
        if flush.writes == 0 {
            self.flush_times.record(now.saturating_sub(flush.begun));
        }
        if state.failure.is_some() {
            return self.announce_space(state);
        }
        if state.spare_buffers.len() < MAX_OVERLAP {
            state.spare_buffers.push(buffer);
        }
        while let Some(done) = state.flushes.pop_front_if(|flush| flush.writes == 0) {
            state.durable = done.end;
        }
        let durable = state.durable.lsn;
        // Pairs with the load in `Log::durable`.
        self.durable.store(durable.0, Release);
        let mut served = SmallVec::new();
        while let Some(first) = state.waiters.first_entry().filter(|first| first.key().0 <= durable)
        {
            served.push(first.remove());
        }
        state.stats.groups += u64::from(!served.is_empty());
        state.stats.waiters_served += served.len() as u64;
        let is_followed = state.wanted > state.sealed.lsn;
        self.start_flush(state, Scope::Engine);
        let served = Served(served);
        if is_followed && served.0.len() > FEW {
            // Waking them takes as long as a flush. A task runs after the next has reached the device.
            self.disk.spawn(Box::pin(async move { drop(served) }));
        }
    }
}

/// Waiters whose records are durable. Dropping this wakes them, so even a host that stops does.
struct Served(SmallVec<[Waker; FEW]>);

const FEW: usize = 4;

impl Drop for Served {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

struct Write {
    log: Arc<Log>,
    file: File,
    flush: Mark,
    buffer: Buffer,
}

impl Completion for Write {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.buffer
    }

    fn complete(self: Box<Self>, result: io::Result<()>) {
        if let Err(error) = result {
            self.log.fail(Error::io(self.file.name(), error));
        }
        self.log.write_ended(self.flush, self.buffer);
    }
}

struct Durable<'a> {
    log: &'a Arc<Log>,
    lsn: Lsn,
    /// Our key among the waiters, from the first poll on.
    waiter: Option<u64>,
}

impl Future for Durable<'_> {
    type Output = Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let (log, lsn) = (self.log, self.lsn);
        if log.durable() >= lsn {
            return Poll::Ready(Ok(()));
        }
        let mut state = log.state.lock();
        if state.durable.lsn >= lsn {
            return Poll::Ready(Ok(()));
        }
        if let Some(failure) = &state.failure {
            return Poll::Ready(Err(failure.clone()));
        }
        assert!(lsn <= log.end(), "waiting for a record that was never appended");
        let waiter = *self.waiter.get_or_insert_with(|| {
            state.next_waiter += 1;
            state.next_waiter
        });
        let replaced = state.waiters.insert((lsn, waiter), context.waker().clone());
        state.wanted = state.wanted.max(lsn);
        log.start_flush(state, Scope::Caller);
        // Dropping a waker runs the executor's code, so it waits until the lock is released.
        drop(replaced);
        Poll::Pending
    }
}

impl Drop for Durable<'_> {
    fn drop(&mut self) {
        if let Some(waiter) = self.waiter.filter(|_| self.log.durable() < self.lsn) {
            let _waker = self.log.state.lock().waiters.remove(&(self.lsn, waiter));
        }
    }
}
