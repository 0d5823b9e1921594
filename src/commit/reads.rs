//! What a transaction has read: keys, the parts of ranges that it went through, and GiST queries.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink_gist::Traversal;
use rightlink_nbtree::Direction::{Backward, Forward};

use crate::Result;
use crate::versions::{
    Address, Moment, OwnedAddress, OwnedSpan, Part, Passed, Reach, Space, Span, View,
};

/// Reads of one tree beyond this many count as reading all of it, so memory stays bounded.
const MAX_READS: usize = 1 << 16;

/// The distance at which a search would show an entry, if it would.
type Measure = Arc<dyn Fn(Address<'_>) -> Option<f64> + Send + Sync>;

/// The reads so far. Ranges and searches that are open go on adding to it.
#[derive(Default)]
pub(crate) struct ReadLog(Vec<TreeLog>);

struct TreeLog {
    reads: TreeReads,
    scans: Vec<(OwnedSpan, Arc<Mutex<Passed>>)>,
    searches: Vec<(Measure, Reach)>,
}

/// The reads of a transaction that has ended.
#[derive(Default)]
pub(crate) struct ReadSet(Vec<TreeReads>);

struct TreeReads {
    space: Arc<Space>,
    keys: BTreeSet<OwnedAddress>,
    spans: Vec<OwnedSpan>,
    /// Each with the distance up to which it was followed.
    searches: Vec<(Measure, f64)>,
    is_whole: bool,
}

impl ReadLog {
    pub(crate) fn note_key(&mut self, space: &Arc<Space>, address: Address<'_>) {
        if let Some(log) = self.of(space) {
            log.reads.keys.insert(space.order().own(address));
        }
    }

    pub(crate) fn note_span(&mut self, space: &Arc<Space>, span: Span<'_>) {
        if let Some(log) = self.of(space) {
            log.reads.spans.push(span.to_owned(&space.order()));
        }
    }

    /// Gives what the scan must keep up to date.
    pub(crate) fn note_scan(
        &mut self,
        space: &Arc<Space>,
        span: Span<'_>,
    ) -> Option<Arc<Mutex<Passed>>> {
        let (log, passed) = (self.of(space)?, Arc::default());
        log.scans.push((span.to_owned(&space.order()), Arc::clone(&passed)));
        Some(passed)
    }

    /// Gives what the search must keep up to date.
    pub(crate) fn note_search<T: Traversal>(
        &mut self,
        space: &Arc<Space>,
        search: &T,
    ) -> Option<Reach> {
        let (log, judge, reach) = (self.of(space)?, search.judge(), Arc::new(Mutex::new(f64::NAN)));
        let measure =
            move |Address { key, row }: Address<'_>| judge(key, row).as_ref().map(T::distance);
        log.searches.push((Arc::new(measure), Arc::clone(&reach)));
        Some(reach)
    }

    pub(crate) fn finish(self) -> ReadSet {
        ReadSet(self.0.into_iter().map(TreeLog::finish).collect())
    }

    /// `None` if the whole tree counts as read.
    fn of(&mut self, space: &Arc<Space>) -> Option<&mut TreeLog> {
        let fresh = |is_whole| TreeLog {
            reads: TreeReads {
                space: Arc::clone(space),
                keys: BTreeSet::new(),
                spans: Vec::new(),
                searches: Vec::new(),
                is_whole,
            },
            scans: Vec::new(),
            searches: Vec::new(),
        };
        let index =
            self.0.iter().position(|log| log.reads.space.id == space.id).unwrap_or_else(|| {
                self.0.push(fresh(false));
                self.0.len() - 1
            });
        let log = &mut self.0[index];
        if log.reads.keys.len() + log.reads.spans.len() + log.scans.len() + log.searches.len()
            >= MAX_READS
        {
            *log = fresh(true);
        }
        (!log.reads.is_whole).then_some(log)
    }
}

impl TreeLog {
    fn finish(self) -> TreeReads {
        let Self { mut reads, scans, searches } = self;
        let order = reads.space.order();
        for (span, passed) in scans {
            let passed = passed.lock();
            if passed.all {
                reads.spans.push(span);
                continue;
            }
            for direction in [Forward, Backward] {
                if let Some(last) = &passed.last[direction as usize] {
                    reads.spans.push(span.get().up_to(Some(last), direction).to_owned(&order));
                }
            }
        }
        // NaN is for a search that has shown nothing yet, and no distance is within it.
        reads
            .searches
            .extend(searches.into_iter().map(|(measure, reach)| (measure, *reach.lock())));
        reads
    }
}

impl ReadSet {
    pub(super) fn spaces(&self) -> impl Iterator<Item = &Arc<Space>> {
        self.0.iter().map(|reads| &reads.space)
    }

    /// Whether `writes` changes anything that was read.
    pub(super) fn meets(&self, writes: Part<'_>) -> bool {
        self.0.iter().any(|reads| reads.space.id == writes.space.id && reads.meets(writes))
    }

    /// Whether nothing that was read has been written since `basis`. All of it is locked.
    pub(super) async fn are_unchanged_since(&self, basis: &Moment) -> Result<bool> {
        for reads in &self.0 {
            if reads.have_changed(View { space: &reads.space, moment: basis, own: None }).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl TreeReads {
    fn spans(&self) -> impl Iterator<Item = Span<'_>> {
        let whole = self.is_whole.then_some(Span::ALL);
        let keys = self.keys.iter().map(OwnedAddress::get).map(Span::only);
        whole.into_iter().chain(keys).chain(self.spans.iter().map(OwnedSpan::get))
    }

    fn was_searched_for(&self, address: Address<'_>) -> bool {
        self.searches.iter().any(|(measure, reach)| measure(address).is_some_and(|at| at <= *reach))
    }

    fn meets(&self, writes: Part<'_>) -> bool {
        self.spans().any(|span| writes.first_in(span, Forward).is_some())
            || (!self.searches.is_empty()
                && writes.changes().any(|change| self.was_searched_for(change.address)))
    }

    async fn have_changed(&self, view: View<'_>) -> Result<bool> {
        for span in self.spans() {
            let past = view.past(span, Forward).await?;
            if past.is_loaded || past.first.is_some() {
                return Ok(true);
            }
        }
        let mut last = None::<OwnedAddress>;
        while !self.searches.is_empty() {
            let past = view.past(Span::ALL.after(last.as_ref()), Forward).await?;
            match past.first {
                _ if past.is_loaded => return Ok(true),
                Some(image) if self.was_searched_for(image.address.get()) => return Ok(true),
                Some(image) => last = Some(image.address),
                None => break,
            }
        }
        Ok(false)
    }
}

impl fmt::Debug for ReadSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.spaces().map(|space| space.id)).finish()
    }
}
