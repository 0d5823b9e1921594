//! Operations on tables. A table's cells are simply its keys and values.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use futures_util::StreamExt;
use rightlink::{Db, Table};

use crate::torture::client::{Client, Stop};
use crate::torture::model::{Brief, Bytes, Cell, Contents, Effect, Kind, Tree};
use crate::torture::referee::Carrier;
use crate::torture::workload::{below, of_any_size};

/// A table that exists, and one of its keys.
pub(super) struct Target {
    pub(super) table: Table,
    pub(super) cell: Cell,
    key: Bytes,
}

pub(super) async fn target(client: &mut Client) -> Result<Option<Target>, Stop> {
    let (tree, began) = (client.pick_tree(Kind::Table), client.now());
    let table = client.db.open_table_async(&tree.name()).await?;
    client.saw(began, &tree.existence(), table.as_ref().map(|_| &[][..]))?;
    let both = table.zip(client.pick_key(tree));
    Ok(both.map(|(table, key)| Target { table, cell: tree.cell(key.clone()), key }))
}

pub(super) async fn put(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, key }) = target(client).await? else { return Ok(()) };
    let value = client.workload.value(&mut client.rng);
    let effects = vec![Effect::Set(cell, Some(value.clone()))];
    client.write(Carrier::Caller, effects, table.put_async(key, value), |()| true).await.map(drop)
}

pub(super) async fn delete(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, key }) = target(client).await? else { return Ok(()) };
    let (began, effects) = (client.now(), vec![Effect::Set(cell.clone(), None)]);
    match client.write(Carrier::Caller, effects, table.delete_async(key), |found| *found).await?.1 {
        None => client.saw(began, &cell, None),
        Some(commit) if client.replaced(&cell, commit).is_some() => Ok(()),
        Some(_) => Err(format!("{cell} was absent, and yet it was deleted").into()),
    }
}

pub(super) async fn compare_and_swap(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, key }) = target(client).await? else { return Ok(()) };
    let expected = match client.rng.u8(..8) {
        0 => None,
        1 => Some(client.workload.value(&mut client.rng)),
        _ => client.present(&cell),
    };
    let new = (client.rng.u8(..8) > 0).then(|| client.workload.value(&mut client.rng));
    let (began, effects) = (client.now(), vec![Effect::Set(cell.clone(), new.clone())]);
    let call = table.compare_and_swap_async(key, expected.as_deref(), new.as_deref());
    let changes = expected.is_some() || new.is_some();
    match client.write(Carrier::Caller, effects, call, |swap| swap.is_ok() && changes).await? {
        (_, Some(commit)) if client.replaced(&cell, commit) == expected => Ok(()),
        (_, Some(_)) => Err(format!("{cell} was swapped, and was not as expected").into()),
        (Ok(()), None) => client.saw(began, &cell, None),
        (Err(mismatch), None) if mismatch.current.as_deref() == expected.as_deref() => {
            Err(format!("{cell} was as expected, and was not swapped").into())
        }
        (Err(mismatch), None) => client.saw(began, &cell, mismatch.current.as_deref()),
    }
}

pub(super) async fn batch(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, .. }) = target(client).await? else { return Ok(()) };
    let (mut batch, mut effects) = (client.db.batch(), Vec::new());
    // The last is a put, so that there is something to commit.
    for left in (0..=of_any_size(&mut client.rng, 4)).rev() {
        let Some(key) = client.pick_key(cell.tree) else { return Ok(()) };
        let puts = left == 0 || client.rng.u8(..3) > 0;
        let value = puts.then(|| client.workload.value(&mut client.rng));
        match &value {
            Some(value) => batch.put(&table, &key, value),
            None => batch.delete(&table, &key),
        }
        effects.push(Effect::Set(cell.tree.cell(key), value));
    }
    client.commit_batch(effects, batch).await
}

pub(super) async fn get(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, key }) = target(client).await? else { return Ok(()) };
    let began = client.now();
    client.saw(began, &cell, table.get_async(key).await?.as_deref())
}

pub(super) async fn get_many(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell, .. }) = target(client).await? else { return Ok(()) };
    let count = of_any_size(&mut client.rng, 5);
    let keys: Vec<_> = (0..count).filter_map(|_| client.pick_key(cell.tree)).collect();
    let began = client.now();
    let values = table.get_many_async(&keys).await?;
    if values.len() != keys.len() {
        return Err(format!("{} keys got {} answers", keys.len(), values.len()).into());
    }
    let mut pairs = keys.into_iter().zip(values);
    pairs.try_for_each(|(key, value)| client.saw(began, &cell.tree.cell(key), value.as_deref()))
}

pub(super) async fn scan(client: &mut Client) -> Result<(), Stop> {
    let Some(Target { table, cell: Cell { tree, .. }, .. }) = target(client).await? else {
        return Ok(());
    };
    let (mut range, backward) = ((bound(client), bound(client)), client.rng.bool());
    let (limit, began) = (of_any_size(&mut client.rng, 7) as usize, client.now());
    let stream = table.range_async(range.clone());
    let mut stream = if backward { stream.rev() } else { stream };
    let mut seen = Vec::new();
    let mut ended = false;
    while !ended && seen.len() < limit {
        let Some(entry) = stream.next().await else {
            ended = true;
            continue;
        };
        let (key, value) = entry.map(|(key, value)| (Bytes::from(key), value))?;
        let onward = |last: &Bytes| if backward { key < *last } else { key > *last };
        if !range.contains(&key) || !seen.last().is_none_or(onward) {
            return Err(format!("{} is out of range or order", Brief(Some(&key))).into());
        }
        client.saw(began, &tree.cell(key.clone()), Some(&value))?;
        seen.push(key);
    }
    if let Some(last) = seen.last().filter(|_| !ended) {
        *(if backward { &mut range.0 } else { &mut range.1 }) = Included(last.clone());
    }
    seen.sort();
    let start = match range.0.clone() {
        Unbounded => Excluded(tree.existence()),
        start => start.map(|key| tree.cell(key)),
    };
    let passed_over: Vec<_> = (client.referee.lock().history.cells_from(tree, start))
        .map_while(|cell| Some((cell, cell.key.as_ref().filter(|key| range.contains(*key))?)))
        .filter(|(_, key)| seen.binary_search(key).is_err())
        .map(|(cell, _)| cell.clone())
        .collect();
    passed_over.iter().try_for_each(|cell| client.saw(began, cell, None))
}

pub(super) fn bound(client: &mut Client) -> Bound<Bytes> {
    let keys = &client.workload.keys;
    let key = &keys[below(&mut client.rng, keys.len())];
    match client.rng.u8(..6) {
        0 => Included(key.clone()),
        1 => Excluded(key.clone()),
        2 => Included(key[..key.len().saturating_sub(1)].into()),
        _ => Unbounded,
    }
}

pub(super) async fn read_out(tree: Tree, db: &Db, into: &mut Contents) -> Result<(), Stop> {
    let table = db.open_table_async(&tree.name()).await?;
    let table = table.ok_or_else(|| format!("{} is listed and cannot be opened", tree.name()))?;
    let (mut cursor, mut last, before) = (table.cursor(..), tree.existence(), into.len());
    while let Some((key, value)) = cursor.next_async().await? {
        let cell = tree.cell(key);
        if cell <= last {
            return Err(format!("{cell} comes after {last}").into());
        }
        into.insert(cell.clone(), value.into());
        last = cell;
    }
    super::bulk::expect_len(tree, table.len_async().await?, (into.len() - before) as u64)
}
