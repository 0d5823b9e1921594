//! Packing a load's entries into leaves, and their separators into the levels above.

use rightlink_aio::Result;
use rightlink_bufmgr::PageId;
use zerocopy::IntoBytes;

use super::pages::{Pages, Spot};
use crate::Tree;
use crate::edit::{self, Outline};
use crate::key::{Item, Key, OwnedKey, Payload};
use crate::layout::{Blob, Level, Roots};
use crate::node::{node_len, shared_prefix_len};
use crate::split_point::LEAF_FILL;

#[derive(Debug)]
pub(super) struct Packer<'t> {
    tree: &'t Tree,
    pub(super) pages: Pages<'t>,
    /// From the leaves up.
    levels: Vec<Unfinished>,
    first_leaf: Option<PageId>,
}

/// The ways into a tree whose pages have all been written.
#[derive(Clone, Copy, Debug)]
pub(super) struct Built {
    pub(super) roots: Roots,
    pub(super) first_leaf: PageId,
}

#[derive(Debug)]
pub(super) struct OwnedItem {
    pub(super) key: OwnedKey,
    pub(super) payload: Vec<u8>,
    pub(super) rest: Option<Blob>,
}

/// An entry, and the separator that would go before it if it began a page.
#[derive(Debug)]
pub(super) struct Arrival {
    pub(super) item: OwnedItem,
    pub(super) separator: OwnedKey,
    /// The separator's tail, which is stored only if it is used.
    pub(super) separator_tail: Vec<u8>,
}

/// The rightmost page of one level.
#[derive(Debug)]
struct Unfinished {
    spot: Spot,
    left: Option<PageId>,
    items: Vec<OwnedItem>,
    cells: usize,
    /// An entry joins the page only if the page could end after it, which the next entry decides.
    waiting: Option<Arrival>,
}

impl<'t> Packer<'t> {
    pub(super) fn new(tree: &'t Tree) -> Self {
        Self { tree, pages: Pages::new(tree), levels: Vec::new(), first_leaf: None }
    }

    /// Adds the next entry of the leaves.
    pub(super) async fn push(&mut self, entry: Arrival) -> Result<()> {
        if self.levels.is_empty() {
            self.add_level().await?;
        }
        self.arrive(0, entry).await
    }

    /// Writes the last page of each level. There has been at least one entry.
    pub(super) async fn finish(&mut self) -> Result<Built> {
        let mut level = 0;
        while let Some(waiting) = self.levels.get_mut(level).and_then(|page| page.waiting.take()) {
            if let Some(downlink) = self.place(level, waiting, 0).await? {
                self.arrive(level + 1, downlink).await?;
            }
            self.write(level, None).await?;
            level += 1;
        }
        self.pages.trim();
        let root = self.pages.page(self.levels[level - 1].spot);
        Ok(Built {
            roots: Roots::both(root, Level(level as u8 - 1)),
            first_leaf: self.first_leaf.expect("there is a level"),
        })
    }

    async fn add_level(&mut self) -> Result<()> {
        let spot = self.pages.take(1).await?;
        self.first_leaf.get_or_insert(self.pages.page(spot));
        self.levels.push(Unfinished {
            spot,
            left: None,
            items: Vec::new(),
            cells: 0,
            waiting: None,
        });
        Ok(())
    }

    async fn arrive(&mut self, mut level: usize, mut arrival: Arrival) -> Result<()> {
        loop {
            let tail_len = if arrival.separator_tail.is_empty() { 0 } else { Blob::LEN };
            let high_key_len = arrival.separator.borrow().cell_len(0) + tail_len;
            let Some(waiting) = self.levels[level].waiting.replace(arrival) else { return Ok(()) };
            let Some(downlink) = self.place(level, waiting, high_key_len).await? else {
                return Ok(());
            };
            (level, arrival) = (level + 1, downlink);
        }
    }

    /// Adds an entry to the level's page, or to a new one, and then returns the downlink to that.
    async fn place(
        &mut self,
        level: usize,
        arrival: Arrival,
        high_key_len: usize,
    ) -> Result<Option<Arrival>> {
        let Arrival { item, mut separator, separator_tail } = arrival;
        let mut downlink = None;
        if !self.levels[level].has_room(self.tree, level, &item, high_key_len) {
            separator.tail = self.pages.store(&separator_tail).await?.or(separator.tail);
            let (full, next) =
                (self.pages.page(self.levels[level].spot), self.pages.take(1).await?);
            self.write(level, Some((self.pages.page(next), separator.borrow()))).await?;
            let page = &mut self.levels[level];
            (page.spot, page.left, page.cells) = (next, Some(full), 0);
            page.items.clear();
            if level + 1 == self.levels.len() {
                self.add_level().await?;
                self.levels[level + 1].add(OwnedItem::downlink(OwnedKey::default(), full));
            }
            downlink = Some(Arrival {
                item: OwnedItem::downlink(separator.clone(), self.pages.page(next)),
                separator,
                separator_tail: Vec::new(),
            });
        }
        self.levels[level].add(item);
        Ok(downlink)
    }

    async fn write(&self, level: usize, right: Option<(PageId, Key<'_>)>) -> Result<()> {
        let (tree, page) = (self.tree, &self.levels[level]);
        let outline =
            Outline { left: page.left, right, ..Outline::root(Level(level as u8), tree.flags) };
        let image = edit::image(tree.limits, outline, page.items.iter().map(OwnedItem::borrow))
            .expect("each entry was known to fit");
        self.pages.write(page.spot, &image).await
    }
}

impl OwnedItem {
    fn downlink(key: OwnedKey, child: PageId) -> Self {
        Self { key, payload: PageId::encode(Some(child)).as_bytes().to_vec(), rest: None }
    }

    fn borrow(&self) -> Item<'_> {
        Item::new(self.key.borrow(), Payload { rest: self.rest, bytes: &self.payload })
    }
}

impl Unfinished {
    fn add(&mut self, item: OwnedItem) {
        self.cells += item.borrow().cell_len();
        self.items.push(item);
    }

    /// Any two entries fit. Beyond that, some room is left for later changes.
    fn has_room(&self, tree: &Tree, level: usize, item: &OwnedItem, high_key_len: usize) -> bool {
        let (keyless, count) = (usize::from(level > 0), self.items.len() + 1);
        if count <= 2 {
            return true;
        }
        let prefix_len = shared_prefix_len(
            tree.flags,
            [&self.items[keyless], item].map(|item| item.key.borrow()).into_iter(),
        );
        let len = node_len(
            count,
            count - keyless,
            prefix_len,
            self.cells + item.borrow().cell_len() + high_key_len,
        );
        let is_within_fill =
            len - item.borrow().cell_len() / 2 <= tree.limits.page * LEAF_FILL / 100;
        is_within_fill && len <= tree.limits.page
    }
}
