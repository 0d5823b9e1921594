//! Reading a checkpoint's page map without opening the database, for tools that watch its files.

use std::collections::BTreeMap;
use std::ops::Range;

use rightlink_aio::{Error, Place, Result};
use rightlink_wal::Payload;
use zerocopy::FromBytes;

use crate::map::{StoredEntry, StoredLocation};
use crate::map_store::Root;
use crate::{DATA_FILE, Location, PageId, PageSize, Slot};

/// What a saved page map says, and where it lies itself.
#[derive(Debug)]
pub struct MapSurvey {
    /// The size of a page, and so of a slot.
    pub page_size: PageSize,
    /// The slots that hold the map.
    pub own_slots: Vec<Slot>,
    /// The pages that have an image.
    pub pages: BTreeMap<PageId, Location>,
}

impl MapSurvey {
    /// Follows the map that a control block's `payload` names. `read` gives bytes of the data file.
    pub fn take(
        payload: &Payload,
        mut read: impl FnMut(Range<u64>) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let (root, page_size) = Root::decode(payload)?;
        let (bytes, end) = (page_size.bytes() as u64, u64::from(root.end.get()));
        let per_chunk = bytes / size_of::<StoredEntry>() as u64;
        let fanout = bytes / size_of::<StoredLocation>() as u64;
        let mut top_span = per_chunk;
        while top_span < end {
            top_span *= fanout;
        }
        let mut survey = Self { page_size, own_slots: Vec::new(), pages: BTreeMap::new() };
        // Each with the first page number that it covers, and how many it does.
        let mut unread = Vec::from_iter(root.top.get().map(|top| (top, 0, top_span)));
        while let Some((Location { slot, checksum }, first, span)) = unread.pop() {
            let offset = u64::from(slot.0) * bytes;
            let image = read(offset..offset + bytes)?;
            if crc32c::crc32c(&image) != checksum {
                let problem = "a page of the page map fails its checksum";
                return Err(Error::corrupt(DATA_FILE, Place::Offset(offset), problem));
            }
            survey.own_slots.push(slot);
            if span == per_chunk {
                let entries = <[StoredEntry]>::ref_from_prefix(&image).expect("unaligned").0;
                survey.pages.extend((first..end).zip(entries).filter_map(|(number, entry)| {
                    PageId::new(number as u32).zip(entry.location.get())
                }));
            } else {
                let below = <[StoredLocation]>::ref_from_prefix(&image).expect("unaligned").0;
                let firsts = (first..end).step_by((span / fanout) as usize);
                unread.extend(
                    firsts.zip(below).filter_map(|(first, location)| {
                        Some((location.get()?, first, span / fanout))
                    }),
                );
            }
        }
        Ok(survey)
    }
}
