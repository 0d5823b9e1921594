//! The page map on disk: a tree of pages in the data file, saved copy-on-write.
//!
//! The lowest level holds the map's entries. Each level above holds the locations of the one below,
//! and the control block holds the location of the single page at the top. An absent location stands
//! for a page of zeros.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use rightlink_aio::{Buffer, Disk, Error, File, Op, Place, Result};
use rightlink_wal::{CONTROL_FILE, PAYLOAD_SIZE, Payload};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::map::{PageMap, StoredEntry, StoredLocation};
use crate::salvage::Tolerance;
use crate::{DATA_FILE, Location, PageId, PageSize, Pool, Slot};

/// Pages of the map in flight at once.
const DEPTH: usize = 32;

/// What a checkpoint keeps in the control block.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Root {
    page_bytes: U32,
    /// No page from this number on has an entry.
    pub(crate) end: U32,
    pub(crate) top: StoredLocation,
}
const _: () = assert!(size_of::<Root>() == 16);
const _: () = assert!(size_of::<StoredLocation>() == 8 && size_of::<StoredEntry>() == 14);

impl Root {
    pub(crate) fn empty(page_size: PageSize) -> Self {
        Self { page_bytes: (page_size.bytes() as u32).into(), end: U32::ZERO, top: None.into() }
    }

    pub(crate) fn encode(self) -> Payload {
        let mut payload = [0; PAYLOAD_SIZE];
        payload[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        payload
    }

    pub(crate) fn decode(payload: &Payload) -> Result<(Self, PageSize)> {
        let root = Self::read_from_prefix(payload).expect("the payload holds a root").0;
        let page_size = PageSize::from_bytes(root.page_bytes.get() as usize);
        let problem = "the page size or the count of pages is impossible";
        let page_size = page_size.filter(|_| root.end.get() <= PageId::MAX + 1);
        Ok((root, page_size.ok_or_else(|| Error::corrupt(CONTROL_FILE, Place::File, problem))?))
    }
}

/// Where the last checkpoint put each page of the map, lowest level first.
#[derive(Debug, Default)]
pub(crate) struct SavedMap(Vec<Vec<Option<Location>>>);

fn fanout(page_size: PageSize) -> usize {
    page_size.bytes() / size_of::<StoredLocation>()
}

/// How many pages each level has for page numbers below `end`, lowest level first.
pub(crate) fn level_sizes(
    map: &PageMap,
    page_size: PageSize,
    end: u32,
) -> impl Iterator<Item = usize> + use<> {
    let chunks = end.div_ceil(map.entries_per_chunk).max(1) as usize;
    std::iter::successors(Some(chunks), move |below| {
        (*below > 1).then(|| below.div_ceil(fanout(page_size)))
    })
}

impl SavedMap {
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.locations().map(|location| location.slot)
    }

    pub(crate) fn locations(&self) -> impl Iterator<Item = Location> {
        self.0.iter().flatten().flatten().copied()
    }

    /// Fills `map` from the checkpoint that `root` names.
    pub(crate) async fn load(
        disk: &Disk,
        file: &File,
        map: &PageMap,
        root: Root,
        page_size: PageSize,
        tolerance: &mut Tolerance<'_>,
    ) -> Result<Self> {
        let (end, bytes) = (root.end.get(), page_size.bytes());
        let sizes: Vec<_> = level_sizes(map, page_size, end).collect();
        // Every page of the lowest level is saved at least once, so this bounds what we allocate.
        if end > 0 && sizes[0] as u64 > disk.len(file)? / bytes as u64 {
            return Err(Error::corrupt(DATA_FILE, Place::File, "it is too short for its page map"));
        }
        let mut levels = vec![vec![root.top.get()]];
        for level in (0..sizes.len()).rev() {
            let mut below = Vec::new();
            let reads =
                levels[0].clone().into_iter().map(|location| read(disk, file, location, bytes));
            let mut images = stream::iter(reads).buffered(DEPTH).enumerate();
            while let Some((index, image)) = images.next().await {
                let image = tolerance.bear(image)?.unwrap_or_else(|| Buffer::zeroed(bytes));
                if level == 0 {
                    map.load_chunk(index as u32, &image, end);
                } else {
                    let stored =
                        <[StoredLocation]>::ref_from_bytes(&image).expect("they tile a page");
                    below.extend(stored.iter().map(|location| location.get()));
                }
            }
            if level > 0 {
                below.truncate(sizes[level - 1]);
                levels.insert(0, below);
            }
        }
        map.state.lock().end = end;
        Ok(Self(levels))
    }

    /// Writes the changed parts of the map to free slots, without syncing. Returns the new root, and
    /// the slots that are free once the control block names it.
    pub(crate) async fn save(&mut self, pool: &Pool) -> Result<(Root, Vec<Slot>)> {
        let (page_size, map) = (pool.page_size(), &pool.map);
        let (end, usable, mut changed): (_, _, BTreeSet<usize>) = {
            let state = map.state.lock();
            (
                state.end,
                state.slots.len(),
                state.changed_chunks.iter().map(|chunk| *chunk as usize).collect(),
            )
        };
        let mut superseded = Vec::new();
        let sizes: Vec<_> = level_sizes(map, page_size, end).collect();
        self.0.resize(sizes.len(), Vec::new());
        for (level, size) in sizes.into_iter().enumerate() {
            self.0[level].resize(size, None);
            let is_misplaced =
                |index: &usize| self.0[level][*index].is_none_or(|saved| saved.slot.0 >= usable);
            changed.extend((0..size).filter(is_misplaced));
            let mut rest = &Vec::from_iter(changed.iter().copied())[..];
            while !rest.is_empty() {
                let slots = pool.wait_for_slots(rest.len().min(DEPTH)).await?;
                let now;
                (now, rest) = rest.split_at(slots.len());
                let mut writes = Vec::new();
                for (&index, slot) in now.iter().zip(slots) {
                    let image = self.image(pool, level, index);
                    let location = Location { slot, checksum: crc32c::crc32c(&image) };
                    superseded.extend(self.0[level][index].replace(location).map(|old| old.slot));
                    let (file, offset) = pool.place(slot);
                    writes.push(pool.disk.transfer(file, Op::Write { offset }, image));
                }
                for write in writes {
                    write.await?;
                }
            }
            changed = changed.into_iter().map(|index| index / fanout(page_size)).collect();
        }
        let top = self.0.last().and_then(|top| top[0]).into();
        Ok((Root { end: end.into(), top, ..Root::empty(page_size) }, superseded))
    }

    fn image(&self, pool: &Pool, level: usize, index: usize) -> Buffer {
        let mut image = Buffer::zeroed(pool.page_size().bytes());
        if level == 0 {
            pool.map.save_chunk(&mut pool.map.state.lock(), index as u32, &mut image);
        } else {
            let places = <[StoredLocation]>::mut_from_bytes(&mut image).expect("they tile a page");
            let below = &self.0[level - 1][index * places.len()..];
            places.iter_mut().zip(below).for_each(|(place, location)| *place = (*location).into());
        }
        image
    }
}

/// Writes a whole map to consecutive slots from `first`, without syncing. Returns `root`, changed to
/// name it.
pub(crate) async fn write_whole(
    disk: &Disk,
    file: &File,
    first: Slot,
    entries: &[StoredEntry],
    root: Root,
) -> Result<Root> {
    let bytes = root.page_bytes.get() as usize;
    let mut writer = LevelWriter { disk, file, bytes, next: first };
    let mut level = writer.write(entries).await?;
    while level.len() > 1 {
        level = writer.write(&level).await?;
    }
    Ok(Root { end: (entries.len() as u32).into(), top: level.pop().unwrap_or_default(), ..root })
}

struct LevelWriter<'a> {
    disk: &'a Disk,
    file: &'a File,
    bytes: usize,
    next: Slot,
}

impl LevelWriter<'_> {
    /// Writes `items` as pages, and returns where those are.
    async fn write<T: IntoBytes + Immutable>(
        &mut self,
        items: &[T],
    ) -> Result<Vec<StoredLocation>> {
        let (per_page, mut above) = (self.bytes / size_of::<T>(), Vec::new());
        for batch in items.chunks(per_page * DEPTH) {
            let offset = u64::from(self.next.0) * self.bytes as u64;
            let mut images = Buffer::zeroed(batch.len().div_ceil(per_page) * self.bytes);
            for (items, image) in batch.chunks(per_page).zip(images.chunks_mut(self.bytes)) {
                image[..size_of_val(items)].copy_from_slice(items.as_bytes());
                let location = Location { slot: self.next, checksum: crc32c::crc32c(image) };
                above.push(Some(location).into());
                self.next.0 += 1;
            }
            self.disk.transfer(self.file, Op::Write { offset }, images).await?;
        }
        Ok(above)
    }
}

pub(crate) async fn read(
    disk: &Disk,
    file: &File,
    location: Option<Location>,
    bytes: usize,
) -> Result<Buffer> {
    let Some(Location { slot, checksum }) = location else { return Ok(Buffer::zeroed(bytes)) };
    let offset = u64::from(slot.0) * bytes as u64;
    let corrupt = |problem| Err(Error::corrupt(DATA_FILE, Place::Offset(offset), problem));
    match disk.read(file, offset, bytes).await {
        Ok(image) if crc32c::crc32c(&image) == checksum => Ok(image),
        Ok(_) => corrupt("a page of the page map fails its checksum"),
        Err(error) if error.is_end_of_file() => corrupt("a page of the page map is beyond the end"),
        Err(error) => Err(error),
    }
}
