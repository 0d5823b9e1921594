//! A lock and per-thread storage, shaped like those of `parking_lot` and `thread_local`.

#![allow(missing_docs, reason = "see the originals")]

use std::sync::OnceLock;

use loom::sync::MutexGuard;
use loom::thread::{self, ThreadId};

#[derive(Debug, Default)]
pub struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().expect("a model ends at its first panic")
    }
}

/// Loom's threads all share one of the system's. The values are made ahead, so that taking one
/// orders nothing.
#[derive(Debug)]
pub struct ThreadLocal<T>([(OnceLock<ThreadId>, T); 3]);

impl<T: Default> ThreadLocal<T> {
    #[expect(clippy::new_without_default, reason = "only what the engine calls")]
    pub fn new() -> Self {
        Self(Default::default())
    }

    pub fn get_or_default(&self) -> &T {
        let me = thread::current().id();
        let mine = self.0.iter().find(|(owner, _)| *owner.get_or_init(|| me) == me);
        &mine.expect("at most three threads take steps").1
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }
}
