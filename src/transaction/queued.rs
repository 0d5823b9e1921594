//! Single writes while the gate is shut. They queue as commits, so that snapshots and locks hold.
//!
//! None of these waits for the log.

use futures_util::future::BoxFuture;
use rightlink_bufmgr::Seen;
use rightlink_nbtree::{Expect, Written};

use super::Target;
use super::retry::Attempts;
use crate::Result;
use crate::commit::{Caller, Proposal};
use crate::versions::{Address, Change, WriteSet};

impl<'a> Target<'a> {
    /// Says whether anything was there.
    pub(crate) fn set(
        self,
        address: Address<'a>,
        content: Option<&'a [u8]>,
        caller: Caller,
    ) -> BoxFuture<'a, Result<Seen<bool>>> {
        Box::pin(async move {
            let writes = WriteSet::of_one(self.space, Change { address, content });
            self.engine.propose(Proposal::blind(writes), caller).await
        })
    }

    /// Puts or deletes in a table.
    pub(crate) fn write(
        self,
        key: &'a [u8],
        new: Option<&'a [u8]>,
        expect: Expect<'a>,
        caller: Caller,
    ) -> BoxFuture<'a, Result<Seen<Written>>> {
        Box::pin(async move {
            let address = Address { key, row: 0 };
            let over =
                |was_there| if was_there { Written::OverValue } else { Written::OverNothing };
            let Expect::Value(expected) = expect else {
                return Ok(self.set(address, new, caller).await?.map(over));
            };
            let mut attempts = Attempts::new(self.engine, caller);
            loop {
                let mut tx = attempts.begin().await?;
                let swapped = match tx.peek(self.space, address).await {
                    Ok(present) if present.as_deref() != expected => {
                        return Ok(Seen { value: Written::Refused(present), lsn: tx.lsn });
                    }
                    Ok(present) => tx
                        .set(self.space, address, new.map(<[u8]>::to_vec))
                        .map(|()| over(present.is_some())),
                    Err(error) => Err(error),
                };
                if let Some(done) = attempts.conclude(tx, swapped, WriteSet::default()).await? {
                    return Ok(done);
                }
            }
        })
    }

    /// Adds an entry to an index or a GiST, and says whether it is new.
    pub(crate) fn insert(
        self,
        key: &'a [u8],
        row: u64,
        caller: Caller,
    ) -> BoxFuture<'a, Result<Seen<bool>>> {
        Box::pin(async move {
            if !self.space.writes_need_reads() {
                return Ok(self
                    .set(Address { key, row }, Some(&[]), caller)
                    .await?
                    .map(|was_there| !was_there));
            }
            let mut attempts = Attempts::new(self.engine, caller);
            loop {
                let mut tx = attempts.begin().await?;
                let added = tx.add(self.space, self.liveness, key, row).await;
                if let Some(done) = attempts.conclude(tx, added, WriteSet::default()).await? {
                    return Ok(done);
                }
            }
        })
    }

    /// Removes an entry from an index or a GiST, and says whether it was there.
    pub(crate) fn remove(
        self,
        key: &'a [u8],
        row: u64,
        caller: Caller,
    ) -> BoxFuture<'a, Result<Seen<bool>>> {
        Box::pin(async move {
            match self.space.writes_need_reads() {
                true => self.remove_if(key, row, || true, caller).await,
                false => self.set(Address { key, row }, None, caller).await,
            }
        })
    }

    /// Like [`remove`](Self::remove), if `condemn` says so. It is asked again if the entry is written
    /// after it has been asked.
    pub(crate) async fn remove_if(
        self,
        key: &[u8],
        row: u64,
        mut condemn: impl FnMut() -> bool,
        caller: Caller,
    ) -> Result<Seen<bool>> {
        let mut attempts = Attempts::new(self.engine, caller);
        loop {
            let mut tx = attempts.begin().await?;
            let taken = if condemn() { tx.take(self.space, key, row).await } else { Ok(false) };
            if let Some(done) = attempts.conclude(tx, taken, WriteSet::default()).await? {
                return Ok(done);
            }
        }
    }
}
