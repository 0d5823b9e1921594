//! Snapshots, brief or kept across other operations. Each must show exactly one state of the model.

use std::ops::Bound::Excluded;

use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use rightlink::{Gist, Index, Snapshot, Table};
use rightlink_aio::yield_now;

use super::accounts::{self, GIST, INDEX, TABLE};
use super::bank::{Bank, TELLERS};
use super::padded::Padded;
use super::{entry, gist, index, table};
use crate::torture::client::{Client, Stop};
use crate::torture::history::Viewpoint;
use crate::torture::model::{Bytes, Cell, Contents, Tree};
use crate::torture::workload::below;

#[derive(Debug)]
enum Handle {
    Table(Table),
    Index(Index),
    Gist(Gist<Padded>),
}

/// A snapshot, with trees that existed when it was taken. They may have been dropped since.
#[derive(Debug)]
pub(in crate::torture) struct Held {
    snapshot: Snapshot,
    viewpoint: Viewpoint,
    /// Each is read as a whole: one of the workload's trees, or the bank's three.
    groups: Vec<Vec<(Tree, Handle)>>,
}

impl Held {
    pub(in crate::torture) async fn take(client: &mut Client) -> Result<Self, Stop> {
        let (began, mut groups) = (client.now(), Vec::new());
        if let Some(found) = table::target(client).await? {
            groups.push(vec![(found.cell.tree, Handle::Table(found.table))]);
        }
        if let Some(found) = index::target(client).await? {
            groups.push(vec![(found.tree, Handle::Index(found.index))]);
        }
        if let Some(found) = gist::target(client).await? {
            groups.push(vec![(found.tree, Handle::Gist(found.gist))]);
        }
        if let Some(Bank { table, index, gist }) = Bank::open(client).await? {
            let handles = [Handle::Table(table), Handle::Index(index), Handle::Gist(gist)];
            groups.push([TABLE, INDEX, GIST].into_iter().zip(handles).collect());
        }
        // No tree may be said to have been dropped, whatever becomes of it.
        client.tree = None;
        let snapshot = client.db.snapshot();
        let history = &client.referee.lock().history;
        groups.retain(|group| !history.lingered(group[0].0, began));
        Ok(Self { snapshot, viewpoint: history.viewpoint(), groups })
    }

    /// Lets the others run now and then, so that the tree changes under the scan.
    async fn read_tree(
        &self,
        client: &mut Client,
        (tree, handle): &(Tree, Handle),
    ) -> Result<Contents, Stop> {
        let (tree, backward) = (*tree, client.rng.bool());
        let mut cells: BoxStream<'_, _> = match handle {
            Handle::Table(table) => {
                let range = self.snapshot.range_async(table, ..);
                let range = if backward { range.rev() } else { range };
                Box::pin(range.map_ok(move |(key, value)| Some((tree.cell(key), value.into()))))
            }
            Handle::Index(index) => {
                let range = self.snapshot.range_async(index, ..);
                let range = if backward { range.rev() } else { range };
                Box::pin(range.map_ok(move |(key, row)| {
                    entry::is_live(row).then(|| (entry::cell(tree, &key, row), Bytes::default()))
                }))
            }
            Handle::Gist(gist) => {
                Box::pin(self.snapshot.search_async(gist, 0..=u32::MAX).map_ok(move |hit| {
                    Some((gist::Entry { key: hit.key, row: hit.row }.cell(tree), Bytes::default()))
                }))
            }
        };
        let mut found = Contents::new();
        while let Some(next) = cells.try_next().await? {
            let Some((cell, value)): Option<(Cell, Bytes)> = next else { continue };
            client.saw_from(&self.viewpoint, &cell, Some(&value))?;
            let is_onward = match backward {
                true => found.first_key_value().is_none_or(|(last, _)| cell < *last),
                false => found.last_key_value().is_none_or(|(last, _)| cell > *last),
            };
            if !is_onward && !matches!(handle, Handle::Gist(_)) {
                return Err(format!("{cell} is out of order").into());
            }
            if found.insert(cell.clone(), value).is_some() {
                return Err(format!("{cell} came twice").into());
            }
            if client.rng.u8(..8) == 0 {
                yield_now().await;
            }
        }
        let passed_over: Vec<_> = (client.referee.lock().history)
            .cells_from(tree, Excluded(tree.existence()))
            .filter(|cell| !found.contains_key(cell))
            .cloned()
            .collect();
        passed_over.iter().try_for_each(|cell| client.saw_from(&self.viewpoint, cell, None))?;
        Ok(found)
    }

    async fn read_group(&self, client: &mut Client, group: &[(Tree, Handle)]) -> Result<(), Stop> {
        if let [(tree, Handle::Table(table))] = group
            && let Some(key) = client.pick_key(*tree)
        {
            let value = self.snapshot.get_async(table, &key).await?;
            client.saw_from(&self.viewpoint, &tree.cell(key), value.as_deref())?;
        }
        let mut found = Contents::new();
        for tree in group {
            found.append(&mut self.read_tree(client, tree).await?);
        }
        for teller in 0..TELLERS {
            client.saw_receipt(teller, found.get(&accounts::receipt(teller)).map(|value| &**value));
        }
        Ok(accounts::audit(&found)?)
    }
}

/// Reads the client's old snapshot if it has one, and otherwise a new one.
pub(super) async fn read(client: &mut Client) -> Result<(), Stop> {
    let held = match client.snapshot.take() {
        Some(held) => held,
        None => Held::take(client).await?,
    };
    if let Some(group) = held.groups.get(below(&mut client.rng, held.groups.len().max(1))) {
        held.read_group(client, group).await?;
    }
    if client.keeps_snapshots && client.rng.u8(..4) > 0 {
        client.snapshot = Some(held);
    }
    Ok(())
}
