//! Compaction: merging sparse siblings, tightening bounds and lowering the root, beside other work.
//!
//! Entries never move into a page that exists, since a search that had passed one page and not the
//! other would miss or repeat them. One record makes a new page, and deletes the old ones with their
//! entries still on them. An older search reads those, and a newer one reads only the new page.

use rightlink_aio::{self as aio, Scope};
use rightlink_bufmgr::{PageId, Step};
use smallvec::SmallVec;

use crate::change::{Change, Edit, Image, position};
use crate::drain::Hold;
use crate::error::Halt;
use crate::keys::{push_downlink, push_redirected, union_of, width};
use crate::layout::{Entry, Level, Node, State};
use crate::parent::{AtFlag, Parent};
use crate::post::Unfinished;
use crate::walk::{Link, Walk};
use crate::{Class, Error, Result, Tree, points};

/// With their parent, the pages of one merge can all stay pinned while the operation waits.
const MAX_MERGED: usize = 6;

/// Merging inner pages makes siblings of pages that were not, so the work is done in rounds. A tree
/// at rest needs no more of them than it has levels.
const MAX_ROUNDS: usize = 16;

/// A page that might be merged.
struct Child<B> {
    link: Link,
    used: usize,
    /// The tightest bound, or the one in the downlink if it is empty.
    bound: B,
    /// Whether the downlink has a wider one.
    is_loose: bool,
}

impl Tree {
    /// Packs the entries into fewer pages. If the class is not [known](Self::learn), only vacuums.
    pub async fn compact(&self) -> Result<()> {
        match self.code.get() {
            Some(code) => (code.compact)(self).await,
            None => self.vacuum().await,
        }
    }

    pub(crate) async fn compact_as<K: Class>(&self) -> Result<()> {
        self.vacuum().await?;
        let mut rounds = 0;
        while rounds < MAX_ROUNDS {
            let era = self.drain.era();
            match self.compact_levels::<K>().await {
                Ok(false) => break,
                Ok(true) | Err(Error::Expired) => rounds += 1,
                // Each merge needs a page. Those that this round has deleted can be had by the next.
                Err(Error::Engine(aio::Error::NoSpace { .. })) if self.drain.era() > era => {}
                Err(Error::Engine(aio::Error::NoSpace { .. })) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// One round, from the leaves up. Says whether another could do more.
    async fn compact_levels<K: Class>(&self) -> Result<bool> {
        let (mut level, mut again) = (Level::LEAF.above(), false);
        while level <= self.root_level().await? {
            let (hold, mut walk) = (self.hold(), Walk::new(self));
            while walk.next().is_some() {
                let visit = |step: &Step<'_>| {
                    hold.check()?;
                    walk.visit(self, step, |walk, _, node| self.children::<K>(walk, node, level))
                };
                let downlinks = self.run(visit).await?.unwrap_or_default();
                downlinks.iter().for_each(|_| self.pool.note_tended());
                again |= self.compact_family::<K>(&hold, downlinks).await?;
            }
            level = level.above();
        }
        while self.run(|step| self.lower_root(step)).await? {}
        Ok(again)
    }

    pub(crate) async fn root_level(&self) -> Result<Level> {
        self.run(|step| Ok(self.node(Link::root(self), &step.shared(self.root)?)?.level())).await
    }

    /// The downlinks of `node` if it is on `level`. If it is above, they go to the walk.
    fn children<K: Class>(
        &self,
        walk: &mut Walk,
        node: Node<'_>,
        level: Level,
    ) -> Result<Vec<(Link, K::Bound)>> {
        if node.level() > level {
            walk.push_children(node);
        }
        if node.level() != level || node.is(State::Deleted) {
            return Ok(Vec::new());
        }
        let downlink =
            |entry: Entry<'_>| Ok((Link::down(node, entry.child()), self.decode(node, entry)?));
        self.downlinks::<K>(node)?.map(downlink).collect()
    }

    /// Merges among the children of one page. Says whether another round could do more.
    async fn compact_family<K: Class>(
        &self,
        hold: &Hold,
        downlinks: Vec<(Link, K::Bound)>,
    ) -> Result<bool> {
        let (mut children, mut again) = (Vec::new(), false);
        for (at, (link, bound)) in downlinks.iter().enumerate() {
            let mut unfinished = Unfinished::default();
            let measure = |step: &Step<'_>| loop {
                hold.check()?;
                unfinished.finish::<K>(self, step, &[])?;
                let page = step.shared_in_passing(link.page).inspect_err(|_| {
                    let later = downlinks[at + 1..].iter().map(|(link, _)| link.page);
                    step.read_ahead(later.take(self.pool.read_ahead_limit()), Scope::Engine);
                })?;
                let node = self.node(*link, &page)?;
                if !node.is(State::FollowRight) {
                    let tight = self.bound_of::<K>(node)?.unwrap_or_else(|| bound.clone());
                    let (used, is_loose) = (node.body().len(), tight != *bound);
                    return Ok(Child { link: *link, used, bound: tight, is_loose });
                }
                // The page that this link came from may have no downlink yet, and must not split.
                unfinished.push(Link { page: link.page, level: link.level, ..Link::root(self) });
                again = true;
            };
            children.push(self.run(measure).await?);
        }
        while let Some(group) = next_group::<K>(&mut children, self.capacity() * 15 / 16) {
            again |= group.len() > 1 && group[0].level != Some(Level::LEAF);
            self.merge_group::<K>(hold, group).await?;
        }
        Ok(again)
    }

    async fn merge_group<K: Class>(&self, hold: &Hold, mut group: Vec<Link>) -> Result<()> {
        loop {
            let mut some = group.split_off(group.len().saturating_sub(MAX_MERGED));
            some.sort_unstable_by_key(|link| link.page);
            some.dedup_by_key(|link| link.page);
            let merge = |step: &Step<'_>| {
                hold.check()?;
                self.merge::<K>(step, &mut some)
            };
            let merged = self.run(merge).await?;
            if group.is_empty() {
                return Ok(());
            }
            group.extend(merged);
        }
    }

    /// Replaces `siblings`, which are in order of number, with one page. `None` if they or their
    /// parent have changed so that this cannot be done.
    fn merge<K: Class>(
        &self,
        step: &Step<'_>,
        siblings: &mut [Link],
    ) -> Result<Option<Link>, Halt> {
        let numbers: SmallVec<[PageId; MAX_MERGED]> = siblings.iter().map(|it| it.page).collect();
        let (mut pages, mut image) = (Vec::new(), None::<Image>);
        for link in &*siblings {
            let page = step.exclusive(link.page)?;
            let node = self.node(*link, &page)?;
            let used = image.as_ref().map_or(0, Image::used) + node.body().len();
            if !node.is(State::Whole) || used > self.capacity() {
                return Ok(None);
            }
            let image =
                image.get_or_insert_with(|| Image::new(node.level(), width::<K>(node.level())));
            self.entries::<K>(node)?.for_each(|entry| image.push(entry.bytes));
            pages.push(page);
        }
        let image = image.expect("there are siblings");
        let bound =
            union_of::<K>(self.bounds::<K>(numbers[0], image.level(), image.entries())?.iter())?;

        let Parent::Found(parent) =
            self.latch_parent(step, &mut siblings[0], &numbers, AtFlag::GoOn)?
        else {
            return Ok(None);
        };
        let node = Node::new(&parent);
        self.downlinks::<K>(node)?;
        let Some(old) = numbers.iter().map(|page| node.downlink(*page)).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let mut removed: Vec<_> = old.iter().map(|(index, _)| position(*index)).collect();
        removed.sort_unstable();
        let [fresh] = step.allocate()?;
        let (link, mut downlink) = (Link::down(node, fresh.page()), Vec::new());
        match bound {
            Some(bound) => push_downlink::<K>(&mut downlink, &bound, link.page)?,
            None => push_redirected(&mut downlink, old[0].1, link.page),
        }
        let edit = Edit::of(node, &removed, &downlink);
        if !edit.fits(node) {
            return Ok(None);
        }

        let mut action = step.action();
        pages.into_iter().try_for_each(|page| self.delete_page(&mut action, page))?;
        action.change(parent, |_, out| Change::Edit(edit).encode(out));
        action.create(fresh, self.owner(), |out| Change::Format(&image).encode(out));
        let parent_lsn = action.commit()?;
        numbers.into_iter().for_each(|page| self.drain.retire(page));
        step.reach(points::MERGED);
        Ok(Some(Link { parent_lsn, ..link }))
    }

    /// If the root has one child, moves that child's entries into it.
    fn lower_root(&self, step: &Step<'_>) -> Result<bool, Halt> {
        let only_child = |root: &[u8]| -> Result<_> {
            let node = self.node(Link::root(self), root)?;
            let entry = node.entries().next().filter(|_| !node.is_leaf() && node.count() == 1);
            Ok(entry.map(|entry| Link::down(node, entry.child())))
        };
        let Some(link) = only_child(&step.shared(self.root)?)? else { return Ok(false) };
        let child = step.exclusive(link.page)?;
        let node = self.node(link, &child)?;
        let root = step.exclusive(self.root)?;
        if !node.is(State::Whole) || only_child(&root)?.is_none_or(|now| now.page != link.page) {
            return Ok(false);
        }
        let (mut image, mut action) = (Image::copy_of(node), step.action());
        image.succeed(Node::new(&root));
        action.change(root, |_, out| Change::Format(&image).encode(out));
        self.delete_page(&mut action, child)?;
        action.commit()?;
        self.drain.retire(link.page);
        step.reach(points::ROOT_LOWERED);
        Ok(true)
    }
}

/// Takes out of `children` the next ones to be replaced by one page: the emptiest, and those that go
/// best with it and fit in `room`. One is worth replacing alone if that tightens its bound.
fn next_group<K: Class>(children: &mut Vec<Child<K::Bound>>, room: usize) -> Option<Vec<Link>> {
    loop {
        let emptiest = (0..children.len()).min_by_key(|at| children[*at].used)?;
        let Child { link, mut used, mut bound, is_loose } = children.swap_remove(emptiest);
        let mut group = vec![link];
        loop {
            let fitting = children.iter().enumerate().filter(|(_, it)| used + it.used <= room);
            let costs = fitting.map(|(at, child)| (at, K::penalty(&bound, &child.bound)));
            let Some((best, _)) = costs.min_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            let child = children.swap_remove(best);
            (used, bound) = (used + child.used, K::union(&bound, &child.bound));
            group.push(child.link);
        }
        if group.len() > 1 || is_loose {
            return Some(group);
        }
    }
}
