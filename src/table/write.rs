//! A table's writes: straight to the tree while the gate admits them, and otherwise as commits.

use rightlink_bufmgr::Lsn;
use rightlink_nbtree::{Expect, Terms, Written};

use super::checked_value;
use crate::btree::{BTree, checked_key};
use crate::commit::Caller;
use crate::{Result, Table};

impl Table {
    /// Makes the put if that needs no wait, and gives the LSN that must be settled.
    pub(super) fn put_at_once(&self, key: &[u8], value: &[u8]) -> Option<Lsn> {
        let (BTree { tree, space, engine, .. }, gate) = (&*self.0, self.0.engine.gate());
        engine.check_access().ok().filter(|()| gate.seems_open())?;
        let _mark = engine.commits.recent.mark(space, key);
        tree.put_cached(Terms::asking(&|| gate.admits()), None, key, value)
    }

    pub(super) async fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        expect: Expect<'_>,
        caller: Caller,
    ) -> Result<Written> {
        let (key, value) = (checked_key(key)?, value.map(checked_value).transpose()?);
        let (BTree { tree, space, engine, .. }, gate) = (&*self.0, self.0.engine.gate());
        engine.check_access()?;
        let mut written = None;
        if gate.seems_open() {
            let _mark = engine.commits.recent.mark(space, key);
            written = tree.write_on(Terms::asking(&|| gate.admits()), key, value, expect).await?;
        }
        let written = match written {
            Some(written) => written,
            None => self.0.target().write(key, value, expect, caller).await?,
        };
        Ok(engine.settle(written).await?)
    }
}
