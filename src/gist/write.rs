//! A GiST's writes: straight to the tree while the gate admits them, and otherwise as commits.

use rightlink_bufmgr::{Lsn, Seen};
use rightlink_gist::{self as gist, encode_key};

use super::Class;
use crate::commit::Caller;
use crate::{Gist, Result};

impl<K: Class> Gist<K> {
    pub(super) async fn insert_as(&self, key: &K, row: u64, caller: Caller) -> Result<()> {
        let (tree, gate) = (self.writable()?, self.opened.engine.gate());
        let inserted = if gate.seems_open()
            && let Some(inserted) = tree.insert(key, row, &|| gate.admits()).await?
        {
            inserted
        } else {
            self.opened.target().insert(&encode_key(key)?, row, caller).await?.map(drop)
        };
        self.settle(inserted).await
    }

    pub(super) async fn remove_as(&self, key: &K, row: u64, caller: Caller) -> Result<bool> {
        let (tree, gate) = (self.writable()?, self.opened.engine.gate());
        if gate.seems_open()
            && let Some(removed) = tree.remove(key, row, &|| gate.admits()).await?
        {
            return self.settle(removed).await;
        }
        let encoded = match encode_key(key) {
            // It is too long to have been stored.
            Err(gist::Error::Invalid(_)) if key.validate().is_ok() => return Ok(false),
            other => other?,
        };
        self.settle(self.opened.target().remove(&encoded, row, caller).await?).await
    }

    pub(super) async fn bulk_delete_as(
        &self,
        mut is_dead: impl FnMut(&K, u64) -> bool,
        caller: Caller,
    ) -> Result<u64> {
        let (target, gate) = (self.opened.target(), self.opened.engine.gate());
        let (tree, mut queued) = (self.writable()?, Seen { value: 0, lsn: Lsn::ZERO });
        // The sweep sees only what is in the tree.
        target.engine.commits.catch_up(target.space).await?;
        let mut sweep = tree.sweep();
        while let Some(refused) = sweep.next(&mut is_dead, &|| gate.admits()).await? {
            for (key, row) in refused {
                let one = Box::pin(target.remove_if(
                    &encode_key(&key)?,
                    row,
                    || is_dead(&key, row),
                    caller,
                ))
                .await?;
                queued = Seen {
                    value: queued.value + u64::from(one.value),
                    lsn: queued.lsn.max(one.lsn),
                };
            }
        }
        let Seen { value, lsn } = sweep.removed();
        self.settle(Seen { value: value + queued.value, lsn: lsn.max(queued.lsn) }).await
    }
}
