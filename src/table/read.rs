//! A table's point reads: in one step where the page is cached, and otherwise under a driver.

use std::ops::Bound::Unbounded;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use rightlink_nbtree::{Direction, GROUP, Seen};

use super::to_owned;
use crate::btree::{BTree, checked_key};
use crate::versions::Address;
use crate::{Result, Table};

/// The most reads that one `get_many` keeps in flight.
const READ_DEPTH: usize = 255;

impl Table {
    pub(super) async fn outermost(
        &self,
        direction: Direction,
    ) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let mut scan = self.0.scan([Unbounded; 2], None);
        scan.prepare(&self.0, direction).await?;
        Ok(scan.take(direction).map(to_owned))
    }

    pub(super) fn get_at_once(&self, key: &[u8], buffer: &mut Vec<u8>) -> Option<bool> {
        let seen = self.0.space.is_plain().then(|| self.0.tree.get_cached(key, buffer))??;
        self.0.engine.is_key_settled(&self.0.space, key, seen.lsn).then_some(seen.value)
    }

    pub(super) async fn get_overlapping<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = vec![None; keys.len()];
        let mut missed = FuturesUnordered::new();
        let mut firsts = (0..keys.len()).step_by(GROUP);
        loop {
            // Later keys are looked up while the device works on earlier ones.
            while missed.len() + GROUP <= READ_DEPTH
                && let Some(first) = firsts.next()
            {
                let group = first..keys.len().min(first + GROUP);
                let is_done = self.get_group(&keys[group.clone()], &mut values[group.clone()])?;
                for index in group.filter(|index| !is_done[index - first]) {
                    let (key, mut value) = (keys[index].as_ref(), Vec::new());
                    missed.push(
                        async move { (index, self.get_waiting(key, &mut value).await, value) },
                    );
                }
            }
            let Some((index, found, value)) = missed.next().await else { return Ok(values) };
            values[index] = found?.then_some(value);
        }
    }

    /// Fills in the values that can be had without waiting, and says which those are.
    fn get_group<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        values: &mut [Option<Vec<u8>>],
    ) -> Result<[bool; GROUP]> {
        let BTree { tree, space, engine, .. } = &*self.0;
        let (mut checked, mut is_done) = ([&[][..]; GROUP], [false; GROUP]);
        for (key, place) in keys.iter().zip(&mut checked) {
            *place = checked_key(key.as_ref())?;
        }
        if space.is_plain() {
            tree.get_many_cached(&checked[..keys.len()], |index, Seen { value, lsn }| {
                values[index] = value;
                is_done[index] = engine.is_key_settled(space, checked[index], lsn);
            });
        }
        Ok(is_done)
    }

    #[cold]
    pub(super) fn get_blocking(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<bool> {
        self.0.engine.block_on(self.get_waiting(key, buffer))
    }

    pub(super) async fn get_waiting(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<bool> {
        let found = async {
            let seen = match self.0.space.is_plain() {
                true => self.0.tree.get(key, buffer).await?,
                false => self.get_amended(key, buffer).await?,
            };
            Ok(self.0.engine.settle_key(&self.0.space, key, seen).await?)
        };
        // What was copied before a failure may be partial, or never have become durable.
        found.await.inspect_err(|_| buffer.clear())
    }

    fn get_amended<'a>(
        &'a self,
        key: &'a [u8],
        buffer: &'a mut Vec<u8>,
    ) -> BoxFuture<'a, Result<Seen<bool>>> {
        Box::pin(async move {
            let seen = self.0.target().present().get().read(Address { key, row: 0 }).await?;
            buffer.clear();
            Ok(seen.map(|value| value.map(|value| buffer.extend_from_slice(&value)).is_some()))
        })
    }
}
