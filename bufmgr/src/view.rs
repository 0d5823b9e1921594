//! Reading a page that every thread reads, with code that must see plain bytes and never torn ones.

use std::cell::Cell;
use std::mem;
use std::ops::Deref;

use crate::{Glimpse, PageId, Shared, Stall, Step};

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A page as it was at some moment of the step.
#[derive(Debug)]
pub struct View<'s>(Source<'s>);

#[derive(Debug)]
enum Source<'s> {
    Latched(Shared<'s>),
    Copied(Vec<u8>),
}

impl Step<'_> {
    /// Copies `page` if it can be glimpsed, which writes nothing that other threads read, and
    /// otherwise latches it. `used` says how many of its first bytes matter; the rest may be any.
    #[inline]
    pub fn view(
        &self,
        page: PageId,
        used: impl FnOnce(&Glimpse<'_>) -> usize,
    ) -> Result<View<'_>, Stall> {
        let copy = self.glance(|glance| {
            let glimpse = glance.page(page)?;
            let mut copy = SPARE.try_with(Cell::take).unwrap_or_default();
            copy.resize(self.pool.page_size().bytes(), 0);
            let words = copy.as_chunks_mut().0.iter_mut().take(used(&glimpse).div_ceil(8));
            words.enumerate().for_each(|(index, word)| *word = glimpse.word(index));
            glimpse.is_valid().then_some(View(Source::Copied(copy)))
        });
        copy.inspect(|_| self.period.count_hit())
            .map_or_else(|| self.shared(page).map(View::from), Ok)
    }
}

impl<'s> From<Shared<'s>> for View<'s> {
    #[inline]
    fn from(guard: Shared<'s>) -> Self {
        Self(Source::Latched(guard))
    }
}

impl Deref for View<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Source::Latched(guard) => guard,
            Source::Copied(bytes) => bytes,
        }
    }
}

impl Drop for View<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Source::Copied(bytes) = &mut self.0 {
            let _ = SPARE.try_with(|spare| spare.set(mem::take(bytes)));
        }
    }
}
