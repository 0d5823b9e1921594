//! Bulk loading: sort the entries, pack them into pages from the leaves up, and publish the root.
//!
//! The pages are loose until the one record that fills the root, so a load that fails, is dropped or
//! is cut off by a crash leaves the tree empty and leaks nothing.

use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::pin::pin;

use futures_core::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use rightlink_bufmgr::{Admit, Loose, Lsn, PageId, Patience, Seen, Step};

use crate::change::{Change, Image};
use crate::keys::{push_downlink, push_key, union_of, width};
use crate::layout::{Entries, Level, Node};
use crate::sort::Sorter;
use crate::walk::{Link, Walk};
use crate::{Class, Error, Result, Sorted, Tree, points};

/// A page ends at the widest gap in the order that leaves it this many hundredths full. Cutting at a
/// fixed fill would make pages straddle those gaps, and their bounds overlap.
const FILL: RangeInclusive<usize> = 60..=97;

/// A sort takes a quarter as much memory as the cache, up to this.
const MAX_SORT_MEMORY: usize = 256 << 20;

/// Page numbers are set aside this many at a time at first. Later extents grow with the tree, so
/// that one record can link them all.
const FIRST_EXTENT: u32 = 16;

/// How far apart two neighbours are in the order: the highest bit in which their places differ.
type Gap = u32;

/// The entries of a level that are on no page yet.
#[derive(Default)]
struct Open {
    bytes: Vec<u8>,
    /// Where each entry starts, and the gap before it.
    starts: Vec<(usize, Gap)>,
}

impl Open {
    fn push(&mut self, entry: &[u8], gap: Gap) {
        self.starts.push((self.bytes.len(), gap));
        self.bytes.extend_from_slice(entry);
    }

    /// How many entries should go on a page of `capacity` bytes, if there are more than should.
    fn best_cut(&self, capacity: usize) -> Option<usize> {
        let (least, most) = (capacity * FILL.start() / 100, capacity * FILL.end() / 100);
        let cuts =
            self.starts.iter().enumerate().filter(|(_, (at, _))| (least..=most).contains(at));
        let widest = || cuts.max_by_key(|(_, (_, gap))| *gap).expect("entries are small").0;
        (self.bytes.len() > most).then(widest)
    }

    /// Takes out the first `count` entries, and gives the gap before them too.
    fn take<K: Class>(&mut self, level: Level, count: usize) -> (Image, Gap) {
        let end = self.starts.get(count).map_or(self.bytes.len(), |(at, _)| *at);
        let mut image = Image::new(level, width::<K>(level));
        let entries = Entries::new(&self.bytes[..end], image.fields.width, level);
        entries.for_each(|entry| image.push(entry.bytes));
        let gap = self.starts.drain(..count).next().map_or(0, |(_, gap)| gap);
        self.bytes.drain(..end);
        self.starts.iter_mut().for_each(|(at, _)| *at -= end);
        (image, gap)
    }
}

struct Builder<'t, K> {
    tree: &'t Tree,
    /// By level.
    open: Vec<Open>,
    extents: Vec<Loose<'t>>,
    used_of_last: u32,
    pages: u32,
    class: PhantomData<K>,
}

impl Tree {
    /// Fills an empty tree, all at once or not at all, and counts the entries. The inner error is the
    /// first one among `entries`.
    pub async fn bulk_load<K: Sorted, E>(
        &self,
        entries: impl Stream<Item = Result<(K, u64), E>>,
        admit: Admit<'_>,
    ) -> Result<Result<Seen<u64>, E>> {
        self.pool.check_writable()?;
        self.learn::<K>();
        self.make_bare().await?;
        let cache = self.pool.capacity() * self.pool.page_size().bytes();
        let mut sorter = Sorter::new(self.pool.disk(), (cache / 4).min(MAX_SORT_MEMORY));
        let (mut entry, mut count) = (Vec::new(), 0);
        let mut entries = pin!(entries);
        while let Some(given) = entries.next().await {
            let (key, row) = match given {
                Ok(given) => given,
                Err(error) => return Ok(Err(error)),
            };
            entry.clear();
            push_key(&mut entry, &key, row)?;
            if sorter.push(key.sort_key(), &entry) {
                sorter.spill().await?;
            }
            count += 1;
        }
        let mut sorted = sorter.finish().await?;
        let (mut builder, mut last) = (Builder::<K>::new(self), 0);
        while let Some(order) = sorted.next(&mut entry).await? {
            builder.open[0].push(&entry, u128::BITS - (order ^ last).leading_zeros());
            builder.write_full_pages(Level::LEAF).await?;
            last = order;
        }
        Ok(Ok(Seen { value: count, lsn: builder.publish(admit).await? }))
    }

    /// Fails if the tree has entries. If it has none, reduces it to its root.
    fn make_bare(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut walk = Walk::in_passing(self);
            let refuse_entries = |walk: &mut Walk, _, node: Node<'_>| {
                if !node.is_leaf() {
                    walk.push_children(node);
                }
                if node.is_leaf() && node.count() > 0 { Err(Error::NotEmpty) } else { Ok(()) }
            };
            let look = |step: &Step<'_>| {
                while walk.visit(self, step, refuse_entries)?.is_some() {}
                Ok(())
            };
            self.run(look).await?;
            if self.root_level().await? > Level::LEAF { self.compact().await } else { Ok(()) }
        })
    }
}

impl<'t, K: Class> Builder<'t, K> {
    fn new(tree: &'t Tree) -> Self {
        let open = vec![Open::default()];
        Self { tree, open, extents: Vec::new(), used_of_last: 0, pages: 0, class: PhantomData }
    }

    /// After an entry has been added to `level`.
    async fn write_full_pages(&mut self, mut level: Level) -> Result<()> {
        while let Some(count) = self.open[usize::from(level.0)].best_cut(self.tree.capacity()) {
            self.close(level, count).await?;
            level = level.above();
        }
        Ok(())
    }

    /// Writes the first `count` open entries of `level` as a page, and adds its downlink above.
    async fn close(&mut self, level: Level, count: usize) -> Result<()> {
        let (tree, index) = (self.tree, usize::from(level.0));
        let (image, gap) = self.open[index].take::<K>(level, count);
        let page = self.write(&image).await?;
        let bound = union_of::<K>(tree.bounds::<K>(page, level, image.entries())?.iter())?;
        let mut downlink = Vec::new();
        push_downlink::<K>(&mut downlink, &bound.expect("no page is empty"), page)?;
        self.open.resize_with(self.open.len().max(index + 2), Open::default);
        self.open[index + 1].push(&downlink, gap);
        Ok(())
    }

    async fn write(&mut self, image: &Image) -> Result<PageId> {
        let tree = self.tree;
        if self.extents.last().is_none_or(|last| last.extent().count() == self.used_of_last) {
            let count = FIRST_EXTENT.max(self.pages / 8);
            self.extents.push(tree.run(|_| Ok(tree.pool.reserve(count)?)).await?);
            self.used_of_last = 0;
        }
        let (extent, index) = (self.extents.last().expect("there is one"), self.used_of_last);
        let create = |step: &Step<'_>| {
            let (fresh, mut action) = (step.allocate_in(extent, index)?, step.action());
            let page = fresh.page();
            action.create(fresh, tree.owner(), |out| Change::Format(image).encode(out));
            Ok(action.commit().map(|_| page)?)
        };
        let page = tree.run(create).await?;
        self.used_of_last += 1;
        self.pages += 1;
        Ok(page)
    }

    async fn publish(mut self, admit: Admit<'_>) -> Result<Lsn> {
        let (tree, mut level) = (self.tree, Level::LEAF);
        while usize::from(level.0) + 1 < self.open.len() {
            self.close(level, self.open[usize::from(level.0)].starts.len()).await?;
            level = level.above();
            self.write_full_pages(level).await?;
        }
        if let Some((last, used)) = self.extents.last_mut().zip(NonZeroU32::new(self.used_of_last))
        {
            last.truncate(used);
        }
        let mut top = self.open.pop().expect("there is a level");
        let (mut top, _) = top.take::<K>(level, top.starts.len());
        tree.pool.disk().reach(points::BUILT);
        let mut publish = |step: &Step<'_>| {
            let root = step.exclusive(tree.root)?;
            let node = tree.node(Link::root(tree), &root)?;
            if node.count() > 0 {
                return Err(Error::NotEmpty.into());
            }
            if !admit() {
                return Ok(None);
            }
            top.succeed(node);
            let mut action = step.action();
            action.change(root, |_, out| Change::Format(&top).encode(out));
            self.extents.iter().for_each(|extent| action.link(extent));
            let lsn = action.commit()?;
            step.reach(points::COMMITTED);
            Ok(Some(lsn))
        };
        let mut patience = Patience::default();
        loop {
            match tree.run(&mut publish).await? {
                Some(lsn) => return Ok(lsn),
                None if patience.wait(&tree.pool).await => {}
                None => return Err(Error::Busy),
            }
        }
    }
}
