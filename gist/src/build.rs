//! Bulk loading: sort the entries, pack them into pages from the leaves up, and publish the root.
//!
//! The pages are loose until the one record that fills the root, so a load that fails, is dropped or
//! is cut off by a crash leaves the tree empty and leaks nothing.

use std::marker::PhantomData;
use std::mem;
use std::num::NonZeroU32;

use rightlink_bufmgr::{Loose, Lsn, PageId, Seen, Step};

use crate::change::{Change, Image};
use crate::keys::{push_downlink, push_key, union_of, width};
use crate::layout::{Level, Node};
use crate::sort::Sorter;
use crate::walk::{Link, Walk};
use crate::{Class, Error, Result, Sorted, Tree, points};

/// Pages are left this many tenths full, so that the first inserts do not split them all.
const FILL_TENTHS: usize = 9;

/// A sort takes a quarter as much memory as the cache, up to this.
const MAX_SORT_MEMORY: usize = 256 << 20;

/// Page numbers are set aside this many at a time at first. Later extents grow with the tree, so
/// that one record can link them all.
const FIRST_EXTENT: u32 = 16;

struct Builder<'t, K> {
    tree: &'t Tree,
    /// The page that is being filled on each level, the leaves' first.
    open: Vec<Image>,
    extents: Vec<Loose<'t>>,
    used_of_last: u32,
    pages: u32,
    class: PhantomData<K>,
}

impl Tree {
    /// Fills an empty tree, all at once or not at all, and counts the entries.
    pub async fn bulk_load<K: Sorted>(
        &self,
        entries: impl Iterator<Item = (K, u64)>,
    ) -> Result<Seen<u64>> {
        self.pool.check_writable()?;
        self.make_bare::<K>().await?;
        let cache = self.pool.capacity() * self.pool.page_size().bytes();
        let mut sorter = Sorter::new(self.pool.disk(), (cache / 4).min(MAX_SORT_MEMORY));
        let (mut entry, mut count) = (Vec::new(), 0);
        for (key, row) in entries {
            entry.clear();
            push_key(&mut entry, &key, row)?;
            if sorter.push(key.sort_key(), &entry) {
                sorter.spill().await?;
            }
            count += 1;
        }
        let mut sorted = sorter.finish().await?;
        let mut builder = Builder::<K>::new(self);
        while sorted.next(&mut entry).await? {
            if builder.has_room(Level::LEAF, &entry) {
                builder.open[0].push(&entry);
            } else {
                builder.add(Level::LEAF, entry.clone()).await?;
            }
        }
        Ok(Seen { value: count, lsn: builder.publish().await? })
    }

    /// Fails if the tree has entries. If it has none, reduces it to its root.
    async fn make_bare<K: Class>(&self) -> Result<()> {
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
        if self.root_level().await? > Level::LEAF { self.compact_as::<K>().await } else { Ok(()) }
    }
}

impl<'t, K: Class> Builder<'t, K> {
    fn new(tree: &'t Tree) -> Self {
        let open = vec![Self::empty(Level::LEAF)];
        Self { tree, open, extents: Vec::new(), used_of_last: 0, pages: 0, class: PhantomData }
    }

    fn empty(level: Level) -> Image {
        Image::new(level, width::<K>(level))
    }

    fn has_room(&self, level: Level, entry: &[u8]) -> bool {
        let used = self.open.get(usize::from(level.0)).map_or(0, Image::used);
        used + entry.len() <= self.tree.capacity() * FILL_TENTHS / 10
    }

    /// Adds an entry to `level`. A page that it does not fit is written, and gets a downlink.
    async fn add(&mut self, mut level: Level, mut entry: Vec<u8>) -> Result<()> {
        loop {
            if self.open.len() == usize::from(level.0) {
                self.open.push(Self::empty(level));
            }
            let downlink =
                if self.has_room(level, &entry) { None } else { Some(self.close(level).await?) };
            self.open[usize::from(level.0)].push(&entry);
            let Some(downlink) = downlink else { return Ok(()) };
            (level, entry) = (level.above(), downlink);
        }
    }

    /// Writes the open page of `level`, and gives its downlink.
    async fn close(&mut self, level: Level) -> Result<Vec<u8>> {
        let tree = self.tree;
        let image = mem::replace(&mut self.open[usize::from(level.0)], Self::empty(level));
        let page = self.write(&image).await?;
        let bound = union_of::<K>(tree.bounds::<K>(page, level, image.entries())?.iter())?;
        let mut downlink = Vec::new();
        push_downlink::<K>(&mut downlink, &bound.expect("no open page is empty"), page)?;
        Ok(downlink)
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

    async fn publish(mut self) -> Result<Lsn> {
        let (tree, mut level) = (self.tree, Level::LEAF);
        while usize::from(level.0) + 1 < self.open.len() {
            let downlink = self.close(level).await?;
            level = level.above();
            self.add(level, downlink).await?;
        }
        if let Some((last, used)) = self.extents.last_mut().zip(NonZeroU32::new(self.used_of_last))
        {
            last.truncate(used);
        }
        let mut top = self.open.pop().expect("there is a level");
        tree.pool.disk().reach(points::BUILT);
        let publish = |step: &Step<'_>| {
            let root = step.exclusive(tree.root)?;
            let node = tree.node(Link::root(tree), &root)?;
            if node.count() > 0 {
                return Err(Error::NotEmpty.into());
            }
            top.succeed(node);
            let mut action = step.action();
            action.change(root, |_, out| Change::Format(&top).encode(out));
            self.extents.iter().for_each(|extent| action.link(extent));
            let lsn = action.commit()?;
            step.reach(points::COMMITTED);
            Ok(lsn)
        };
        tree.run(publish).await
    }
}
