//! The rules for the control file: all that a control block names is durable before it is.

use std::ops::Range;

use rightlink_aio::sim::View;
use rightlink_aio::{Error, Place};
use rightlink_bufmgr::{DATA_FILE, MapSurvey, Slot};
use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE, Control, Payload, SEGMENT_PREFIX};

use super::log::Tail;
use super::pages::Pages;
use super::{Account, Verdict, require};

const BLOCK: u64 = BLOCK_SIZE as u64;

/// The control blocks that recovery might start from.
#[derive(Debug, Default)]
pub(super) struct Anchor {
    /// Each copy as it reads now, and as a power cut could leave it.
    pub(super) copies: Vec<Control>,
    /// The slots of the page maps that they name, and of one on its way to the disk.
    maps: Vec<(Payload, Vec<Slot>)>,
}

impl Anchor {
    pub(super) fn refresh(&mut self, view: View<'_>) {
        let versions = [view.read(CONTROL_FILE), view.read_durable(CONTROL_FILE)];
        let mut blocks: Vec<_> =
            versions.iter().flatten().flat_map(|file| file.chunks(BLOCK_SIZE)).collect();
        blocks.dedup();
        self.copies = blocks.into_iter().filter_map(|block| Control::decode(block).ok()).collect();
        self.maps.retain(|(payload, _)| self.copies.iter().any(|copy| copy.payload == *payload));
    }

    pub(super) fn names(&self, file: &str) -> bool {
        let id = file.strip_prefix(SEGMENT_PREFIX).and_then(|id| id.parse().ok());
        let mut segments = self.copies.iter().flat_map(|copy| &copy.segments);
        [CONTROL_FILE, DATA_FILE].contains(&file) || segments.any(|segment| Some(segment.0) == id)
    }

    pub(super) fn has_map_in(&self, slot: Slot) -> bool {
        self.maps.iter().any(|(_, slots)| slots.contains(&slot))
    }

    pub(super) fn last_map_slot(&self) -> Option<Slot> {
        self.maps.iter().flat_map(|(_, slots)| slots).copied().max()
    }

    fn check_new_segments(&self, control: &Control, view: View<'_>) -> Verdict {
        for &(id, blocks) in &control.segments {
            let name = segment_name(id);
            if !self.names(&name) {
                require!(
                    view.is_name_durable(&name),
                    "{name} is put to use with an undurable name"
                );
                let zeros = 0..u64::from(blocks) * BLOCK;
                require!(
                    view.is_durable(&name, zeros),
                    "{name} is put to use with undurable zeros"
                );
            }
        }
        Ok(())
    }
}

impl Account {
    /// Begins the account when the control file gets its name.
    pub(super) fn of_new_database(view: View<'_>) -> Result<Self, String> {
        require!(view.is_durable(CONTROL_FILE, 0..2 * BLOCK), "an undurable control file is named");
        let has_data = view.is_name_durable(DATA_FILE) && view.is_durable(DATA_FILE, 0..0);
        require!(has_data, "the database is published before its data file is durable");
        let block = view.read_at(CONTROL_FILE, 0, BLOCK_SIZE).map_err(|error| error.to_string())?;
        let control = Control::decode(&block).map_err(|error| error.to_string())?;
        let mut anchor = Anchor::default();
        anchor.check_new_segments(&control, view)?;
        anchor.refresh(view);
        let pages = Pages::new(survey(&control, view)?.page_size);
        Ok(Self { anchor, tail: Tail::default(), pages })
    }

    pub(super) fn write_control(
        &mut self,
        range: Range<u64>,
        bytes: &[u8],
        view: View<'_>,
    ) -> Verdict {
        let control = Control::decode(bytes).map_err(|error| error.to_string())?;
        let other = if range.start == 0 { BLOCK } else { 0 };
        let spare = view.read_at(CONTROL_FILE, other, BLOCK_SIZE).ok();
        require!(
            view.is_durable(CONTROL_FILE, other..other + BLOCK)
                && spare.is_some_and(|spare| Control::decode(&spare).is_ok()),
            "a control block is overwritten while the other copy is not whole and durable"
        );
        if self.anchor.copies.iter().all(|copy| copy.incarnation < control.incarnation) {
            let has_slots = view.is_length_durable(DATA_FILE);
            require!(has_slots, "an opening counts on slots that a power cut could take away");
            self.resume(&control, view)?;
        }
        let (claimed, durable) = (control.durable.max(control.start.lsn), self.tail.durable.lsn);
        require!(claimed <= durable, "a control block vouches for LSN {claimed}, beyond {durable}");
        self.anchor.check_new_segments(&control, view)?;
        let map = survey(&control, view)?;
        self.pages.check_saved(&map, control.start.lsn)?;
        self.anchor.maps.push((control.payload, map.own_slots));
        Ok(())
    }
}

fn survey(control: &Control, view: View<'_>) -> Result<MapSurvey, String> {
    let read = |range: Range<u64>| {
        if !view.is_durable(DATA_FILE, range.clone()) {
            return Err(Error::corrupt(DATA_FILE, Place::Offset(range.start), "it is not durable"));
        }
        let bytes = view.read_at(DATA_FILE, range.start, (range.end - range.start) as usize);
        bytes.map_err(|error| Error::io(DATA_FILE, error))
    };
    MapSurvey::take(&control.payload, read)
        .map_err(|error| format!("a control block names a page map that is not safe: {error}"))
}

pub(super) fn segment_name(id: u32) -> String {
    format!("{SEGMENT_PREFIX}{id}")
}

/// The file and offset at which recovery from `control` would look for a log block.
pub(super) fn locate(control: &Control, block: u64) -> Option<(String, u64)> {
    let mut skip = block.checked_sub(control.first_block)?;
    for &(id, blocks) in &control.segments {
        match skip.checked_sub(blocks.into()) {
            Some(rest) => skip = rest,
            None => return Some((segment_name(id), skip * BLOCK)),
        }
    }
    None
}
