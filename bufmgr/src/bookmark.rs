//! Pins that outlive a call.
//!
//! They are on the page's number and not on its frame. So they keep cleanup locks off the page as any
//! pin does, but however many idle cursors there are, they take nothing from the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use rightlink_aio::sync::Mutex;

use crate::{Exclusive, PageId, Shared};

const STRIPES: usize = 16;

/// How many bookmarks each page has.
type Stripe = CachePadded<Mutex<BTreeMap<PageId, usize>>>;

#[derive(Debug)]
pub(crate) struct Bookmarks([Arc<Stripe>; STRIPES]);

impl Bookmarks {
    pub(crate) fn new() -> Self {
        Self(std::array::from_fn(|_| Arc::default()))
    }

    fn stripe(&self, page: PageId) -> &Arc<Stripe> {
        &self.0[page.index() % STRIPES]
    }
}

/// While it lives, its page gives no [cleanup lock](crate::Step::cleanup).
#[derive(Debug)]
pub struct Bookmark {
    stripe: Arc<Stripe>,
    page: PageId,
}

impl Shared<'_> {
    /// Pins the page beyond this step.
    pub fn bookmark(&self) -> Bookmark {
        let (page, stripe) = (self.page(), Arc::clone(self.0.pool.bookmarks.stripe(self.page())));
        *stripe.lock().entry(page).or_default() += 1;
        Bookmark { stripe, page }
    }
}

impl Exclusive<'_> {
    /// Whether the page has a [`Bookmark`]. It cannot get one while it is latched so.
    pub fn is_bookmarked(&self) -> bool {
        self.0.pool.bookmarks.stripe(self.page()).lock().contains_key(&self.page())
    }
}

impl Drop for Bookmark {
    fn drop(&mut self) {
        let mut counts = self.stripe.lock();
        let count = counts.get_mut(&self.page).expect("it was counted");
        *count -= 1;
        if *count == 0 {
            counts.remove(&self.page);
        }
    }
}
