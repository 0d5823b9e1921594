//! What the driver asks of an engine.

mod engine;
#[cfg(test)]
pub(crate) mod memory;

pub use engine::{Rightlink, Settings};

/// Whatever went wrong inside a store.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// An ordered map from bytes to bytes, shared by all clients.
///
/// An engine without an asynchronous interface leaves the `_async` methods alone: they then block.
pub trait Store: Send + Sync + 'static {
    /// Replaces `value` with the value of `key`, and returns whether there is one.
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError>;

    /// Inserts or overwrites.
    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError>;

    /// Shows `visit` up to `limit` values in key order, from `start` inclusive.
    fn scan(&self, start: &[u8], limit: u64, visit: impl FnMut(&[u8])) -> Result<(), StoreError>;

    /// Makes every write durable and releases the files.
    fn close(self) -> Result<(), StoreError>;

    /// How the store reaches its device, for the report.
    fn backend(&self) -> String;

    /// Named counts that only grow, such as pages read. Reports give their increase.
    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// The twin of [`get`](Self::get).
    fn get_async(
        &self,
        key: &[u8],
        value: &mut Vec<u8>,
    ) -> impl Future<Output = Result<bool, StoreError>> {
        async move { self.get(key, value) }
    }

    /// The twin of [`put`](Self::put).
    fn put_async(&self, key: &[u8], value: &[u8]) -> impl Future<Output = Result<(), StoreError>> {
        async move { self.put(key, value) }
    }

    /// The twin of [`scan`](Self::scan).
    fn scan_async(
        &self,
        start: &[u8],
        limit: u64,
        visit: impl FnMut(&[u8]),
    ) -> impl Future<Output = Result<(), StoreError>> {
        async move { self.scan(start, limit, visit) }
    }
}
