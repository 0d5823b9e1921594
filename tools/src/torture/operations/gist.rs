//! Operations on GiSTs. A cell is a place, a padding and a row, with no bytes in it.
//!
//! Rows are random, so no entry is ever inserted twice and the contents are a set.

use std::collections::BTreeSet;
use std::ops::Bound::Included;

use futures_util::{StreamExt, stream};
use rightlink::gist::MAX_KEY_LEN;
use rightlink::{Db, Error, Gist};
use rightlink_aio::yield_now;

use super::padded::Padded;
use crate::torture::client::{Client, Stop};
use crate::torture::history::Version;
use crate::torture::model::{Bytes, Cell, Contents, Effect, Kind, Tree};
use crate::torture::referee::Carrier;
use crate::torture::workload::{of_any_size, pick};

/// A place with this many entries gets no more, so that the data levels off.
const CROWD: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) key: Padded,
    pub(super) row: u64,
}

impl Entry {
    pub(super) fn new(place: u32, padding: u16, row: u64) -> Self {
        Self { key: Padded { first: place, last: place, padding }, row }
    }

    fn of(cell: &Cell) -> Self {
        let number = |range| {
            let bytes: &[u8] = &cell.key.as_ref().expect("it is an entry's cell")[range];
            bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
        };
        Self::new(number(0..4) as u32, number(4..6) as u16, number(6..14))
    }

    pub(super) fn cell(self, tree: Tree) -> Cell {
        let Self { key: Padded { first, padding, .. }, row } = self;
        tree.cell([&first.to_be_bytes()[..], &padding.to_be_bytes(), &row.to_be_bytes()].concat())
    }

    fn added(self, tree: Tree) -> Effect {
        Effect::Set(self.cell(tree), Some(Bytes::default()))
    }
}

/// A GiST that exists, and a place in it.
pub(super) struct Target {
    pub(super) gist: Gist<Padded>,
    pub(super) tree: Tree,
    place: u32,
}

pub(super) async fn target(client: &mut Client) -> Result<Option<Target>, Stop> {
    let (tree, began) = (client.pick_tree(Kind::Gist), client.now());
    let gist = client.db.open_gist_async(&tree.name()).await?;
    client.saw(began, &tree.existence(), gist.as_ref().map(|_| &[][..]))?;
    let place = client.pick_key(tree).map(|_| client.key_place as u32);
    Ok(gist.zip(place).map(|(gist, place)| Target { gist, tree, place }))
}

/// An entry that this client may write, if it owns any.
fn new_entry(client: &mut Client, tree: Tree, place: u32) -> Option<Entry> {
    let longest = MAX_KEY_LEN as u16 - 8;
    let usual = [100, 500, 30][usize::from(tree.number) % 3];
    let padding = match client.rng.u8(..6) {
        0 => pick(&mut client.rng, &[0, longest / 2, longest, longest]),
        _ => usual,
    };
    let start = (client.rng.u64(..) ^ client.salt) >> 1;
    let mut entries = (start..start + 64).map(|row| Entry::new(place, padding, row));
    entries.find(|entry| client.owns(&entry.cell(tree)))
}

/// The cells from `first` to `last` that the client's referee has ever known.
fn cells_between(client: &Client, tree: Tree, first: u32, last: u32) -> Vec<Cell> {
    let history = &client.referee.lock().history;
    let cells = history.cells_from(tree, Included(Entry::new(first, 0, 0).cell(tree)));
    cells.take_while(|cell| Entry::of(cell).key.first <= last).cloned().collect()
}

fn present_between(client: &Client, tree: Tree, first: u32, last: u32) -> Vec<Cell> {
    let mut cells = cells_between(client, tree, first, last);
    cells.retain(|cell| client.owns(cell) && client.present(cell).is_some());
    cells
}

pub(super) async fn insert(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let crowd = present_between(client, tree, place, place);
    if crowd.len() >= CROWD {
        return remove_cell(client, &gist, &crowd[0]).await;
    }
    let Some(entry) = new_entry(client, tree, place) else { return Ok(()) };
    let call = gist.insert_async(&entry.key, entry.row);
    client.write(Carrier::Caller, vec![entry.added(tree)], call, |()| true).await.map(drop)
}

async fn remove_cell(client: &mut Client, gist: &Gist<Padded>, cell: &Cell) -> Result<(), Stop> {
    let Entry { key, row } = Entry::of(cell);
    remove_by(client, Carrier::Caller, cell, async {
        gist.remove_async(&key, row).await.map(u64::from)
    })
    .await
}

/// Makes a `call` that removes `cell` if it is there, and counts what it removed.
async fn remove_by(
    client: &mut Client,
    carrier: Carrier,
    cell: &Cell,
    call: impl Future<Output = rightlink::Result<u64>>,
) -> Result<(), Stop> {
    let (began, effects) = (client.now(), vec![Effect::Set(cell.clone(), None)]);
    match client.write(carrier, effects, call, |count| *count > 0).await? {
        (_, None) => client.saw(began, cell, None),
        (1, Some(commit)) if client.replaced(cell, commit).is_some() => Ok(()),
        _ => Err(format!("{cell} was removed more often than it was inserted").into()),
    }
}

/// Of an entry that may have gone already.
pub(super) async fn remove(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let mut known = cells_between(client, tree, place, place + 8);
    known.retain(|cell| client.owns(cell));
    let Some(cell) = known.get(client.rng.u8(..4) as usize) else { return Ok(()) };
    remove_cell(client, &gist, cell).await
}

/// Removes a stretch of entries one by one, which empties leaves.
pub(super) async fn clear(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let count = of_any_size(&mut client.rng, 7) as usize;
    for cell in present_between(client, tree, place, u32::MAX).iter().take(count) {
        remove_cell(client, &gist, cell).await?;
    }
    Ok(())
}

/// Of one entry, since each leaf's removals are a commit of their own.
pub(super) async fn bulk_delete(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let Some(cell) = present_between(client, tree, place, place + 32).pop() else { return Ok(()) };
    let condemned = Entry::of(&cell).row;
    remove_by(client, Carrier::Sweep, &cell, gist.bulk_delete_async(|_, row| row == condemned))
        .await
}

pub(super) async fn bulk_load(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, .. }) = target(client).await? else { return Ok(()) };
    let (places, count) = (client.workload.keys.len() as u32, of_any_size(&mut client.rng, 8));
    let entry = |_| {
        let place = client.rng.u32(..places);
        new_entry(client, tree, place)
    };
    let entries: Vec<_> = (0..count).filter_map(entry).collect();
    let effects: Vec<_> = entries.iter().map(|entry| entry.added(tree)).collect();
    let pairs: Vec<_> = entries.iter().map(|entry| (entry.key, entry.row)).collect();
    let call = async {
        match gist.bulk_load_async(stream::iter(pairs)).await {
            Err(Error::NotEmpty | Error::Busy) => Ok(false),
            other => other.map(|_| true),
        }
    };
    let (_, commit) = client.write(Carrier::Caller, effects, call, |loaded| *loaded).await?;
    let earlier = |commit| {
        let mut cells = cells_between(client, tree, 0, u32::MAX).into_iter();
        cells.find(|cell| client.replaced(cell, commit).is_some())
    };
    commit.and_then(earlier).map_or(Ok(()), |cell| Err(format!("{cell} was loaded over").into()))
}

/// What one search has shown.
struct Witness {
    tree: Tree,
    began: Version,
    seen: BTreeSet<Cell>,
}

impl Witness {
    fn new(client: &Client, tree: Tree) -> Self {
        Self { tree, began: client.now(), seen: BTreeSet::new() }
    }

    /// Now and then lets the others run, so that the tree changes under the search.
    async fn note(&mut self, client: &mut Client, entry: Entry) -> Result<(), Stop> {
        let cell = entry.cell(self.tree);
        client.saw(self.began, &cell, Some(&[]))?;
        if let Some(cell) = self.seen.replace(cell) {
            return Err(format!("{cell} came twice").into());
        }
        if client.rng.bool() {
            yield_now().await;
        }
        Ok(())
    }

    /// The search has shown all that there is from `first` to `last`.
    fn covers(&self, client: &Client, first: u32, last: u32) -> Result<(), Stop> {
        let known = cells_between(client, self.tree, first, last);
        let mut passed_over = known.iter().filter(|cell| !self.seen.contains(cell));
        passed_over.try_for_each(|cell| client.saw(self.began, cell, None))
    }
}

pub(super) async fn search(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let reach = of_any_size(&mut client.rng, 8) as u32 - 1;
    let range = place.saturating_sub(reach)..=place + reach;
    let (mut witness, mut hits) = (Witness::new(client, tree), gist.search_async(range.clone()));
    while let Some(hit) = hits.next().await.transpose()? {
        if !range.contains(&hit.key.first) {
            return Err(format!("{hit:?} is not in {range:?}").into());
        }
        witness.note(client, Entry { key: hit.key, row: hit.row }).await?;
    }
    witness.covers(client, *range.start(), *range.end())
}

pub(super) async fn nearest(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, tree, place }) = target(client).await? else { return Ok(()) };
    let (mut witness, mut neighbours) = (Witness::new(client, tree), gist.nearest_async(place));
    let mut reached = 0;
    for _ in 0..of_any_size(&mut client.rng, 7) {
        let Some(neighbour) = neighbours.next().await.transpose()? else {
            return witness.covers(client, 0, u32::MAX);
        };
        let distance = place.abs_diff(neighbour.key.first);
        if distance < reached || neighbour.distance != f64::from(distance) {
            return Err(format!("{neighbour:?} is out of order from {place}").into());
        }
        reached = distance;
        witness.note(client, Entry { key: neighbour.key, row: neighbour.row }).await?;
    }
    let Some(within) = reached.checked_sub(1) else { return Ok(()) };
    witness.covers(client, place.saturating_sub(within), place + within)
}

pub(super) async fn vacuum(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, .. }) = target(client).await? else { return Ok(()) };
    Ok(gist.vacuum_async().await?)
}

pub(super) async fn compact(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { gist, .. }) = target(client).await? else { return Ok(()) };
    Ok(gist.compact_async().await?)
}

pub(super) async fn read_out(tree: Tree, db: &Db, into: &mut Contents) -> Result<(), Stop> {
    let gist = db.open_gist_async::<Padded>(&tree.name()).await?;
    let gist = gist.ok_or_else(|| format!("{} is listed and cannot be opened", tree.name()))?;
    let mut hits = gist.search_async(0..=u32::MAX);
    while let Some(hit) = hits.next().await.transpose()? {
        let cell = Entry { key: hit.key, row: hit.row }.cell(tree);
        if into.insert(cell.clone(), Bytes::default()).is_some() {
            return Err(format!("{cell} is there twice").into());
        }
    }
    Ok(())
}
