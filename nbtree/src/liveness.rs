//! The user's word on which of an index's rows are dead, and the hints that a scan leaves of it.

use std::fmt;
use std::sync::Arc;

use rightlink_bufmgr::{PageHeader, Step};
use zerocopy::little_endian::U16;

use crate::change::Change;
use crate::node::Node;
use crate::{Tree, points};

/// Says whether anybody may still need a row under a key. It never runs under a latch.
#[derive(Clone)]
pub struct Liveness(pub Arc<IsLive>);

type IsLive = dyn Fn(&[u8], u64) -> bool + Send + Sync;

impl fmt::Debug for Liveness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Liveness")
    }
}

/// Drops the rows that the user says are dead, and marks the entries that have no others. Each
/// of `rows` follows the index of its entry in `leaf`, which is a copy.
pub(crate) fn weed(
    tree: &Tree,
    Liveness(is_live): &Liveness,
    leaf: Node<'_>,
    long_key: Option<&[u8]>,
    rows: &mut Vec<(u16, u64)>,
) {
    let (mut live, mut dead_entries) = (Vec::with_capacity(rows.len()), Vec::new());
    for of_entry in rows.chunk_by(|a, b| a.0 == b.0) {
        let (index, before) = (of_entry[0].0, live.len());
        let item = leaf.item(index.into());
        let inline = item.key.after(0).concat();
        live.extend(of_entry.iter().filter(|(_, row)| is_live(long_key.unwrap_or(&inline), *row)));
        if live.len() == before && of_entry.len() == item.entries() {
            dead_entries.push(U16::new(index));
        }
    }
    *rows = live;
    if dead_entries.is_empty() {
        return;
    }
    tree.pool.disk().reach(points::JUDGED);
    // It is only a hint, so it waits for nothing. The LSN shows whether it is still the same page.
    let _ = tree.pool.attempt(|step: &Step<'_>| {
        tree.check_alive()?;
        let copied = PageHeader::of(leaf.bytes);
        let page = copied.page().and_then(|page| step.try_exclusive(page));
        // An entry that has been inserted again since the verdict must not die of it.
        if let Some(page) = page.filter(|page| page.lsn() == copied.lsn()) {
            let entries: usize =
                dead_entries.iter().map(|index| leaf.item(index.get().into()).entries()).sum();
            let mut action = step.action();
            action.change(page, |_, out| Change::MarkDead(&dead_entries).encode(out));
            tree.commit_counted(action, -(entries as i64), None)?;
            step.reach(points::MARKED_DEAD);
        }
        Ok(())
    });
}
