//! A store in memory that counts its calls, for testing the driver.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Store, StoreError};

#[derive(Debug, Default)]
pub(crate) struct Memory(pub(crate) Mutex<State>);

#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) records: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) gets: u64,
    pub(crate) puts: u64,
    pub(crate) scanned: u64,
    /// This many puts fail before any succeeds.
    pub(crate) failing_puts: u64,
    /// The next get takes this long.
    pub(crate) stall: Duration,
    waiting_puts: u64,
    pub(crate) most_waiting_puts: u64,
}

impl Store for Memory {
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        let mut state = self.0.lock();
        thread::sleep(std::mem::take(&mut state.stall));
        state.gets += 1;
        Ok(state.records.get(key).map(|stored| value.clone_from(stored)).is_some())
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        let mut state = self.0.lock();
        state.puts += 1;
        if state.failing_puts > 0 {
            state.failing_puts -= 1;
            return Err("the disk is on fire".into());
        }
        state.records.insert(key.to_vec(), value.to_vec());
        Ok(())
    }

    fn scan(
        &self,
        start: &[u8],
        limit: u64,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        let state = &mut *self.0.lock();
        for (_, value) in state.records.range(start.to_vec()..).take(limit as usize) {
            state.scanned += 1;
            visit(value);
        }
        Ok(())
    }

    fn close(self) -> Result<(), StoreError> {
        Ok(())
    }

    fn backend(&self) -> String {
        "memory, no I/O".into()
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("puts", self.0.lock().puts)]
    }

    async fn put_async(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        {
            let mut state = self.0.lock();
            state.waiting_puts += 1;
            state.most_waiting_puts = state.most_waiting_puts.max(state.waiting_puts);
        }
        // Unequal waits make inserts finish out of order.
        for _ in 0..=key.last().map_or(0, |byte| byte % 4) {
            tokio::task::yield_now().await;
        }
        self.0.lock().waiting_puts -= 1;
        self.put(key, value)
    }
}
