//! An index's writes: straight to the tree while the gate admits them, and otherwise as commits.

use std::ops::Bound::Unbounded;

use rightlink_aio::yield_now;
use rightlink_bufmgr::{Lsn, Patience};
use rightlink_nbtree::{Direction, Ending, Inserted, Seen, Terms};

use crate::btree::{BTree, ENTRIES_PER_TURN, checked_key};
use crate::commit::Caller;
use crate::{Error, Index, Result};

impl Index {
    pub(super) async fn insert_as(&self, key: &[u8], row: u64, caller: Caller) -> Result<bool> {
        let (BTree { tree, engine, .. }, gate) = (&*self.tree, self.tree.engine.gate());
        engine.check_access()?;
        let (key, liveness) = (checked_key(key)?, self.liveness.as_ref());
        if gate.seems_open()
            && let Some(inserted) =
                tree.insert_row(Terms::asking(&|| gate.admits()), key, row, liveness).await?
        {
            return match engine.settle(inserted).await? {
                Inserted::New => Ok(true),
                Inserted::Present => Ok(false),
                Inserted::Conflict(row) => Err(Error::Duplicate { row }),
            };
        }
        Ok(engine.settle(self.target().insert(key, row, caller).await?).await?)
    }

    pub(super) async fn remove_as(&self, key: &[u8], row: u64, caller: Caller) -> Result<bool> {
        let (BTree { tree, engine, .. }, gate) = (&*self.tree, self.tree.engine.gate());
        engine.check_access()?;
        let key = checked_key(key)?;
        let removed = if gate.seems_open()
            && let Some(removed) =
                tree.remove_row(Terms::asking(&|| gate.admits()), key, row).await?
        {
            removed
        } else {
            self.target().remove(key, row, caller).await?
        };
        Ok(engine.settle(removed).await?)
    }

    pub(super) async fn bulk_delete_as(
        &self,
        mut is_dead: impl FnMut(&[u8], u64) -> bool,
        caller: Caller,
    ) -> Result<u64> {
        let (BTree { tree, engine, .. }, gate) = (&*self.tree, self.tree.engine.gate());
        engine.check_access()?;
        let (mut total, mut ending) = (Seen { value: 0, lsn: Lsn::ZERO }, Ending::NotAdmitted);
        if gate.seems_open() {
            let swept = tree.bulk_delete(&mut is_dead, &|| gate.admits()).await?;
            (total, ending) = (swept.map(|removed| removed.entries), swept.value.ending);
        }
        if ending == Ending::NotAdmitted {
            total.value += Box::pin(self.remove_one_by_one(is_dead, caller)).await?;
            // It removes nothing, and waits for the scans that may have copied those entries.
            let swept = tree.bulk_delete(|_, _| false, &|| true).await?;
            (total.lsn, ending) = (swept.lsn, swept.value.ending);
        }
        let (removed, scans) = (engine.settle(total).await?, self.tree.space.enrolled_scans());
        let mut patience = Patience::default();
        while ending != Ending::Busy && scans.iter().any(|scan| scan.strong_count() > 0) {
            if !patience.wait(&engine.pool).await {
                ending = Ending::Busy;
            }
        }
        if ending == Ending::Busy { Err(Error::Busy) } else { Ok(removed) }
    }

    async fn remove_one_by_one(
        &self,
        mut is_dead: impl FnMut(&[u8], u64) -> bool,
        caller: Caller,
    ) -> Result<u64> {
        let (mut scan, mut removed) = (self.tree.scan([Unbounded; 2], None), 0);
        for turn in 1_u64.. {
            scan.prepare(&self.tree, Direction::Forward).await?;
            let Some(entry) = scan.take(Direction::Forward) else { break };
            let condemn = || is_dead(entry.key, entry.row);
            removed += u64::from(
                self.target().remove_if(entry.key, entry.row, condemn, caller).await?.value,
            );
            if turn.is_multiple_of(ENTRIES_PER_TURN) {
                yield_now().await;
            }
        }
        Ok(removed)
    }
}
