//! Pins that outlive a call.
//!
//! They are on the page's number and not on its frame. So they keep cleanup locks off the page as any
//! pin does, but however many idle cursors there are, they take nothing from the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use rightlink_aio::sync::Mutex;
use rightlink_aio::{Stripe, Striped};

use crate::{Exclusive, PageId, Shared};

/// How many bookmarks some threads have made on each page.
type Counts = CachePadded<Mutex<BTreeMap<PageId, usize>>>;

/// By the thread that made them, so that scans on different threads share nothing.
pub(crate) type Bookmarks = Striped<Arc<Counts>>;

/// While it lives, its page gives no [cleanup lock](crate::Step::cleanup).
#[derive(Debug)]
pub struct Bookmark {
    stripe: Arc<Counts>,
    page: PageId,
}

impl Shared<'_> {
    /// Pins the page beyond this step.
    pub fn bookmark(&self) -> Bookmark {
        let (page, stripe) = (self.page(), Arc::clone(&self.0.pool.bookmarks[Stripe::own()]));
        *stripe.lock().entry(page).or_default() += 1;
        Bookmark { stripe, page }
    }
}

impl Exclusive<'_> {
    /// Whether the page has a [`Bookmark`]. It cannot get one while it is latched so.
    pub fn is_bookmarked(&self) -> bool {
        self.0.pool.bookmarks.iter().any(|stripe| stripe.lock().contains_key(&self.page()))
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
