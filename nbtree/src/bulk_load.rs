//! Filling an empty tree from sorted entries, bottom up.
//!
//! The pages are loose until the end, when one action links them all and makes them the tree. Until
//! then nobody sees them, and a crash or a dropped loader frees them. Memory holds one unfinished page
//! for each level, and two keys.

use std::cmp::Ordering;
use std::mem;
use std::num::NonZeroU32;

use rightlink_aio::Result;
use rightlink_bufmgr::{Admit, Loose, Lsn, PageId, Patience, Stall, Step};
use zerocopy::IntoBytes;

use crate::change::{Change, Contents};
use crate::edit::{self, Outline};
use crate::key::{Item, Key, OwnedKey, Payload};
use crate::layout::{Blob, Level, Roots, Shape};
use crate::node::{Node, node_len, shared_prefix_len};
use crate::split_point::LEAF_FILL;
use crate::{MAX_KEY_LEN, MAX_VALUE_LEN, Purpose, Seen, Tree, points, posting};

/// The first extent's pages. Each later one adds an eighth to the total, so that the extents of any
/// load fit in the one record that links them.
const FIRST_EXTENT: u32 = 16;

/// Why a load was refused. The tree is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The tree has entries.
    NotEmpty,
    /// An entry does not come after the one before it.
    Unsorted,
    /// A cursor is on one of the tree's empty leaves, or for two seconds the load was not admitted.
    Busy,
}

/// A load in progress.
#[derive(Debug)]
pub struct Loader<'t> {
    tree: &'t Tree,
    pages: Pages<'t>,
    levels: Vec<Unfinished>,
    /// The entry that is still taking rows. Nothing of it has been stored but a long value.
    open: Option<Open>,
    /// The whole key of the entry before that.
    closed_key: Option<Vec<u8>>,
    first_leaf: Option<PageId>,
    entries: u64,
}

#[derive(Debug)]
struct Open {
    key: Vec<u8>,
    /// The first and the last.
    rows: Option<(u64, u64)>,
    payload: Vec<u8>,
    rest: Option<Blob>,
}

#[derive(Debug)]
struct Pages<'t> {
    extents: Vec<Loose<'t>>,
    used_of_last: u32,
    used: u32,
}

/// A page of `Pages`.
#[derive(Clone, Copy, Debug)]
struct Spot {
    extent: usize,
    index: u32,
}

#[derive(Debug)]
struct OwnedItem {
    key: OwnedKey,
    payload: Vec<u8>,
    rest: Option<Blob>,
}

/// An entry, and the separator that would go before it if it began a page.
#[derive(Debug)]
struct Arrival {
    item: OwnedItem,
    separator: OwnedKey,
    /// The separator's tail, which is stored only if it is used.
    separator_tail: Vec<u8>,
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

impl Tree {
    /// Begins a load.
    pub fn loader(&self) -> Result<Result<Loader<'_>, Refusal>> {
        self.pool.check_writable()?;
        let pages = Pages { extents: Vec::new(), used_of_last: 0, used: 0 };
        let loader = Loader {
            tree: self,
            pages,
            levels: Vec::new(),
            open: None,
            closed_key: None,
            first_leaf: None,
            entries: 0,
        };
        Ok(if self.entries()?.value == 0 { Ok(loader) } else { Err(Refusal::NotEmpty) })
    }
}

impl<'t> Loader<'t> {
    /// Adds an entry to a table. The caller has checked the lengths.
    pub async fn push_value(&mut self, key: &[u8], value: &[u8]) -> Result<Result<(), Refusal>> {
        assert!(self.tree.purpose == Purpose::Table && value.len() <= MAX_VALUE_LEN);
        if self.order_after_open(key).is_le() {
            return Ok(Err(Refusal::Unsorted));
        }
        let (inline, rest) = self.tree.split_value(key, value);
        let rest = self.pages.store(self.tree, rest).await?;
        self.begin_entry(Open { key: key.to_vec(), rows: None, payload: inline.to_vec(), rest })
            .await
            .map(Ok)
    }

    /// Adds an entry to an index. The caller has checked the length.
    pub async fn push_row(&mut self, key: &[u8], row: u64) -> Result<Result<(), Refusal>> {
        let (tree, order) = (self.tree, self.order_after_open(key));
        assert_ne!(tree.purpose, Purpose::Table);
        match (order, &mut self.open) {
            (Ordering::Greater, _) => {}
            (Ordering::Equal, Some(Open { rows: Some((_, last)), payload, .. }))
                if tree.purpose == Purpose::Index && row > *last =>
            {
                if tree.deduplicates()
                    && payload.len() + posting::distance_len(row - *last) <= tree.limits.posting()
                {
                    posting::push(payload, row - mem::replace(last, row));
                    self.entries += 1;
                    return Ok(Ok(()));
                }
            }
            _ => return Ok(Err(Refusal::Unsorted)),
        }
        self.begin_entry(Open {
            key: key.to_vec(),
            rows: Some((row, row)),
            payload: Vec::new(),
            rest: None,
        })
        .await
        .map(Ok)
    }

    /// Makes the entries the tree's, all at once, and says how many there are. That happens in the
    /// poll that returns, or not at all.
    pub async fn finish(mut self, admit: Admit<'_>) -> Result<Seen<Result<u64, Refusal>>> {
        let tree = self.tree;
        let Some(last) = self.open.take() else {
            return Ok(Seen { value: Ok(0), lsn: tree.entries()?.lsn });
        };
        self.close_entry(last).await?;
        let mut level = 0;
        while let Some(waiting) = self.levels.get_mut(level).and_then(|page| page.waiting.take()) {
            if let Some(downlink) = self.place(level, waiting, 0).await? {
                self.arrive(level + 1, downlink).await?;
            }
            self.write(level, None).await?;
            level += 1;
        }
        self.pages.trim();
        let roots =
            Roots::both(self.pages.page(self.levels[level - 1].spot), Level(level as u8 - 1));

        let licence = tree.upkeep.licence.lock().await;
        tree.vacuum_with(&licence).await?;
        tree.pool.disk().reach(points::LOAD_BUILT);
        let mut patience = Patience::default();
        loop {
            match tree.pool.driver().run(|step| self.publish(step, roots, admit)).await? {
                Some(outcome) => return Ok(outcome),
                None if patience.wait(&tree.pool).await => {}
                None => return Ok(Seen { value: Err(Refusal::Busy), lsn: Lsn::ZERO }),
            }
        }
    }

    /// How `key` sorts against the key before it.
    fn order_after_open(&self, key: &[u8]) -> Ordering {
        assert!(key.len() <= MAX_KEY_LEN);
        self.open.as_ref().map_or(Ordering::Greater, |open| self.tree.compare(key, &open.key))
    }

    async fn begin_entry(&mut self, entry: Open) -> Result<()> {
        self.entries += 1;
        match self.open.replace(entry) {
            Some(before) => self.close_entry(before).await,
            None => Ok(()),
        }
    }

    async fn close_entry(&mut self, Open { key, rows, payload, rest }: Open) -> Result<()> {
        let (tree, row) = (self.tree, rows.map(|(first, _)| first));
        let inline_len = |bytes: &[u8]| bytes.len().min(tree.limits.inline_key());
        let (inline, tail) = key.split_at(inline_len(&key));
        let item = OwnedItem {
            key: OwnedKey {
                inline: inline.to_vec(),
                tail: self.pages.store(tree, tail).await?,
                row,
            },
            payload,
            rest,
        };
        let (len, needs_row) = self
            .closed_key
            .as_ref()
            .map_or((0, false), |before| tree.shortest_separator(before, &key));
        let (inline, tail) = key[..len].split_at(inline_len(&key[..len]));
        let separator =
            OwnedKey { inline: inline.to_vec(), tail: None, row: row.filter(|_| needs_row) };
        let arrival = Arrival { item, separator, separator_tail: tail.to_vec() };
        if self.closed_key.replace(key).is_none() {
            self.add_level().await?;
        }
        self.arrive(0, arrival).await
    }

    async fn add_level(&mut self) -> Result<()> {
        let spot = self.pages.take(self.tree, 1).await?;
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
            separator.tail = self.pages.store(self.tree, &separator_tail).await?.or(separator.tail);
            let (full, next) =
                (self.pages.page(self.levels[level].spot), self.pages.take(self.tree, 1).await?);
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
        let (pages, format) =
            (&self.pages.extents[page.spot.extent], Change::Format(Contents::of_node(&image)));
        tree.create_loose(&mut tree.pool.driver(), pages, page.spot.index, format).await
    }

    /// Latches the old leaf, the pages above it, and the meta page. The old leaf is left pointing at
    /// the first new one, for whoever is on the way to it. `None` if it is not admitted.
    fn publish<'s>(
        &'s self,
        step: &'s Step<'_>,
        roots: Roots,
        admit: Admit<'_>,
    ) -> Result<Option<Seen<Result<u64, Refusal>>>, Stall> {
        let tree = self.tree;
        let refuse = |refusal| Ok(Some(Seen { value: Err(refusal), lsn: tree.pool.log_end() }));
        let (page, level) = tree.root(step)?;
        let leaf = step.exclusive(page)?;
        let node = tree.node(page, &leaf, level)?;
        let is_alone = |node: Node<'_>| node.left().is_none() && node.right().is_none();
        if node.count() > 0 || !is_alone(node) {
            return refuse(if tree.stored_entries() == 0 {
                Refusal::Busy
            } else {
                Refusal::NotEmpty
            });
        }
        let Some(leaf) = tree.without_cursors(leaf) else { return refuse(Refusal::Busy) };
        let (mut above, mut at) = tree.roots(&step.shared(tree.owner.0)?)?.top.get();
        let mut action = step.action();
        while at > Level::LEAF {
            let guard = tree.latch_beside(step, above, at, &[page])?;
            if Node::new(&guard).count() > 1 || !is_alone(Node::new(&guard)) {
                return refuse(Refusal::Busy);
            }
            action.unlink(above.into());
            (above, at) = (Node::new(&guard).child(0), at.below());
        }

        if !admit() {
            return Ok(None);
        }
        let outline = Outline {
            right: self.first_leaf.zip(Some(Key::default())),
            ..Outline::root(Level::LEAF, tree.flags | Shape::DELETED)
        };
        let signpost =
            edit::image(tree.limits, outline, std::iter::empty()).expect("an empty page fits");
        tree.set_roots(&mut action, step.exclusive(tree.owner.0)?, roots);
        tree.forget_page(&leaf);
        action.change(leaf, |_, out| Change::Rewrite(Contents::of_node(&signpost)).encode(out));
        action.unlink(page.into());
        self.pages.extents.iter().for_each(|pages| action.link(pages));
        let lsn = tree.commit_counted(action, self.entries as i64, None)?;
        step.reach(points::COMMITTED);
        Ok(Some(Seen { value: Ok(self.entries), lsn }))
    }
}

impl<'t> Pages<'t> {
    /// The first of `count` consecutive pages.
    async fn take(&mut self, tree: &'t Tree, count: u32) -> Result<Spot> {
        if self.extents.last().is_none_or(|last| self.used_of_last + count > last.extent().count())
        {
            self.trim();
            let len = count.max(self.used / 8).max(FIRST_EXTENT);
            self.extents.push(tree.pool.driver().run(|_| tree.pool.reserve(len)).await?);
            self.used_of_last = 0;
        }
        self.used += count;
        self.used_of_last += count;
        Ok(Spot { extent: self.extents.len() - 1, index: self.used_of_last - count })
    }

    /// `None` if there are no bytes.
    async fn store(&mut self, tree: &'t Tree, bytes: &[u8]) -> Result<Option<Blob>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let Spot { extent, index } =
            self.take(tree, tree.limits.overflow_pages(bytes.len())).await?;
        Box::pin(tree.fill_blob(&mut tree.pool.driver(), &self.extents[extent], index, bytes))
            .await
            .map(Some)
    }

    fn trim(&mut self) {
        if let Some((last, used)) = self.extents.last_mut().zip(NonZeroU32::new(self.used_of_last))
        {
            last.truncate(used);
        }
    }

    fn page(&self, spot: Spot) -> PageId {
        self.extents[spot.extent].extent().page(spot.index).expect("the spot was taken from it")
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
