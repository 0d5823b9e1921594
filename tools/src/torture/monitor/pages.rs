//! The rules for the data file: an image is durable before it is named, and untouched while it is.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rightlink_aio::sim::View;
use rightlink_bufmgr::record::{ACTION, MOVES, Move, Part};
use rightlink_bufmgr::{DATA_FILE, Location, Malformed, MapSurvey, PageId, PageSize, Slot};
use rightlink_wal::{Batch, Lsn};

use super::{Account, Verdict, require};

/// What a record does to one entry of the page map.
#[derive(Clone, Copy, Debug)]
pub(super) struct Remap {
    lsn: Lsn,
    page: PageId,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Free,
    /// Allocated, and without an image.
    New,
    At(Location),
}

impl State {
    fn location(self) -> Option<Location> {
        if let Self::At(location) = self { Some(location) } else { None }
    }
}

/// The page map as the durable log has it.
#[derive(Debug)]
pub(super) struct Pages {
    page_bytes: u64,
    latest: BTreeMap<PageId, Remap>,
    named: BTreeSet<Slot>,
    allocated: u64,
}

impl Pages {
    pub(super) fn new(page_size: PageSize) -> Self {
        let page_bytes = page_size.bytes() as u64;
        Self { page_bytes, latest: BTreeMap::new(), named: BTreeSet::new(), allocated: 0 }
    }

    /// Goes through records that are on their way to the disk.
    pub(super) fn read(&self, batch: &Batch, view: View<'_>) -> Result<Vec<Remap>, String> {
        let malformed = |Malformed(problem)| problem.to_owned();
        let mut remaps = Vec::new();
        for record in batch.records() {
            let record = record.map_err(|error| error.to_string())?;
            let mut remap = |page, state| remaps.push(Remap { lsn: record.lsn, page, state });
            if record.kind == MOVES {
                for moved in Move::all_in(record.body) {
                    let Move { page, location, image, .. } = moved.map_err(malformed)?;
                    let start = u64::from(location.slot.0) * self.page_bytes;
                    let is_safe = view.is_durable(DATA_FILE, start..start + self.page_bytes);
                    require!(is_safe, "page {page}'s move is logged before its image is durable");
                    require!(image < record.lsn, "page {page}'s image is newer than its move");
                    remap(page, State::At(location));
                }
            } else if record.kind == ACTION {
                for part in Part::all_in(record.body) {
                    match part.map_err(malformed)? {
                        Part::Create(page, ..) => remap(page, State::New),
                        Part::Free(pages) => {
                            pages.pages().for_each(|page| remap(page, State::Free))
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(remaps)
    }

    /// Takes in records that have become durable.
    pub(super) fn adopt(&mut self, remaps: &[Remap], view: View<'_>) -> Verdict {
        for &remap in remaps {
            let Remap { page, state, .. } = remap;
            let old = self.latest.insert(page, remap).map_or(State::Free, |old| old.state);
            let is_legal = state == State::Free || (state == State::New) == (old == State::Free);
            require!(is_legal, "the log takes page {page} from {old:?} to {state:?}");
            self.allocated += u64::from(state != State::Free);
            self.allocated -= u64::from(old != State::Free);
            old.location().map(|old| self.named.remove(&old.slot));
            let is_alone = state.location().is_none_or(|new| self.named.insert(new.slot));
            require!(is_alone, "page {page} moves to another page's slot");
        }
        let needed = self.allocated * self.page_bytes;
        let has_room = view.is_durable(DATA_FILE, needed..needed);
        require!(has_room, "the log allocates pages that the durable data file has no room for");
        Ok(())
    }

    /// A checkpoint's map may differ from the log's only where redo from `start` will correct it.
    pub(super) fn check_saved(&self, map: &MapSurvey, start: Lsn) -> Verdict {
        for page in map.pages.keys().chain(self.latest.keys()) {
            let logged = self.latest.get(page);
            let agrees =
                logged.and_then(|remap| remap.state.location()).as_ref() == map.pages.get(page);
            let is_redone = logged.is_some_and(|remap| remap.lsn > start);
            require!(
                agrees || is_redone,
                "the saved map and the durable log disagree on page {page}"
            );
        }
        Ok(())
    }
}

impl Account {
    pub(super) fn cut_data(&self, len: u64) -> Verdict {
        let slots = len / self.pages.page_bytes;
        let in_flight = self.tail.flushes.iter().flat_map(|flush| &flush.remaps);
        let named = in_flight.filter_map(|remap| Some(remap.state.location()?.slot));
        let named = named.chain(self.pages.named.last().copied());
        for slot in named.chain(self.anchor.last_map_slot()) {
            require!(u64::from(slot.0) < slots, "{slot:?} is cut off while it is named");
        }
        require!(self.pages.allocated <= slots, "the file is cut to fewer slots than it has pages");
        Ok(())
    }

    pub(super) fn write_data(&self, range: Range<u64>) -> Verdict {
        let bytes = self.pages.page_bytes;
        for slot in (range.start / bytes..range.end.div_ceil(bytes)).map(|slot| Slot(slot as u32)) {
            let mut in_flight = self.tail.flushes.iter().flat_map(|flush| &flush.remaps);
            let is_named = self.pages.named.contains(&slot)
                || in_flight.any(|remap| remap.state.location().is_some_and(|at| at.slot == slot));
            require!(!is_named, "{slot:?} is overwritten while the log names it");
            require!(
                !self.anchor.has_map_in(slot),
                "{slot:?} is overwritten while it holds the map"
            );
        }
        Ok(())
    }
}
