//! Opening and reading a damaged database, to save what is left. Nothing here writes to it.

use std::sync::Arc;

use rightlink_aio::{Access, Disk, Error, Result, Scope};

use crate::{Config, Gauge, PageFormat, PageId, Pool, Step};

/// What opening does when it meets damage.
#[derive(Debug)]
pub(crate) enum Tolerance<'a> {
    Fails,
    /// It notes the damage here, and does without what is lost.
    GoesOn(&'a mut Vec<Error>),
}

impl Tolerance<'_> {
    /// `None` for damage that has been noted.
    pub(crate) fn bear<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match (outcome, self) {
            (Err(error @ (Error::Corrupt(_) | Error::Io { .. })), Self::GoesOn(damage)) => {
                damage.push(error);
                Ok(None)
            }
            (outcome, _) => outcome.map(Some),
        }
    }
}

impl Pool {
    /// Like [`open`](Self::open) on a read-only disk, but it goes on past a log that breaks off or
    /// lacks segments, lost parts of the page map, and pages that cannot be redone. Those go to
    /// `damage`. A page that can be read is as it was at the end of what is left of the log.
    pub async fn open_damaged(
        disk: &Disk,
        config: &Config,
        format: PageFormat,
        damage: &mut Vec<Error>,
    ) -> Result<Arc<Self>> {
        assert_eq!(disk.access(), Access::ReadOnly);
        Self::open_with(disk, config, format, &Gauge::default(), &mut Tolerance::GoesOn(damage))
            .await
    }

    /// Makes sure that a page which redo has failed on is never read without its later changes.
    pub(crate) fn give_up(&self, page: PageId) {
        let state = &mut *self.map.state.lock();
        self.discard(page, || self.map.lose_image(state, page));
    }

    /// The verified bytes of `page`. Those `ahead` are asked for too, since they will be wanted.
    pub async fn copy_page(&self, page: PageId, ahead: &[PageId]) -> Result<Vec<u8>> {
        let copy = |step: &Step<'_>| {
            if self.look_up(page).is_none() {
                step.read_ahead(ahead.iter().copied().take(32), Scope::Caller);
            }
            Ok(step.shared_in_passing(page)?.to_vec())
        };
        self.driver().run(copy).await
    }
}
