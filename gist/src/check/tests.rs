//! Each kind of damage, in pages that pass their checksums: they are forged through the log.

use std::sync::Arc;

use futures_util::stream;
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use rightlink_bufmgr::{Check, Config, PageId, PageSize, Pool, Step};

use crate::change::{Change, Image};
use crate::keys::{push_downlink, push_key, push_redirected};
use crate::layout::{Node, State};
use crate::{Class, Error, FORMAT, Point, Rect, Result, Search, SpatialQuery, Traversal, Tree};

const EVERYWHERE: Rect = Rect::new(-1e9, -1e9, 1e9, 1e9);

/// A tree of three levels.
struct Specimen(Tree);

impl Specimen {
    fn new() -> Self {
        let disk = SimDisk::new(1).attach(Access::ReadWrite).unwrap();
        let config = Config { cache_bytes: 4 << 20, page_size: PageSize::KiB4, log_limit: 8 << 20 };
        let specimen = Self(disk.block_on(async {
            let pool = Pool::open(&disk, &config, FORMAT).await.unwrap();
            let tree = Tree::create(&pool, Point::NAME).await.unwrap();
            let grid = (0..20_000).map(|n| (Point::new((n / 100) as f64, (n % 100) as f64), n));
            tree.bulk_load(stream::iter(grid.map(Ok::<_, ()>)), &|| true).await.unwrap().unwrap();
            tree
        }));
        assert_eq!(specimen.image(specimen.0.root).level().0, 2);
        assert_eq!(specimen.problems(), [""; 0]);
        specimen
    }

    fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.pool.disk().block_on(future)
    }

    fn image(&self, page: PageId) -> Image {
        let copy = |step: &Step<'_>| Ok(Image::copy_of(Node::new(&step.shared(page)?)));
        self.wait(self.0.run(copy)).unwrap()
    }

    fn child(&self, page: PageId, index: usize) -> PageId {
        self.image(page).entries().nth(index).unwrap().child()
    }

    fn leaf(&self, index: usize) -> PageId {
        self.child(self.child(self.0.root, 0), index)
    }

    fn forge(&self, page: PageId, image: &Image) {
        let write = |step: &Step<'_>| {
            let mut action = step.action();
            action.change(step.exclusive(page)?, |_, out| Change::Format(image).encode(out));
            Ok(action.commit()?)
        };
        self.wait(self.0.run(write)).unwrap();
    }

    fn forge_header(&self, page: PageId, alter: impl FnOnce(&mut Image)) {
        let mut image = self.image(page);
        alter(&mut image);
        self.forge(page, &image);
    }

    /// Replaces the first entry of `page` with `entry`, or with nothing if that is empty.
    fn forge_entry(&self, page: PageId, entry: &[u8]) {
        let old = self.image(page);
        let mut image = Image::new(old.level(), old.fields.width);
        let rest = old.entries().skip(1).map(|entry| entry.bytes);
        rest.chain([entry]).filter(|bytes| !bytes.is_empty()).for_each(|bytes| image.push(bytes));
        self.forge(page, &image);
    }

    fn redirect(&self, page: PageId, child: PageId) {
        let mut entry = Vec::new();
        push_redirected(&mut entry, self.image(page).entries().next().unwrap(), child);
        self.forge_entry(page, &entry);
    }

    fn problems(&self) -> Vec<String> {
        let waiting = Arc::new(());
        let mut check = Check::new(&self.0.pool, Arc::downgrade(&waiting));
        let findings = self.wait(async {
            check.pause_writers().await;
            check.begin_tree(self.0.owner(), "it".to_owned());
            self.0.check(&mut check).await.unwrap();
            check.finish().await.unwrap()
        });
        findings.damage.into_iter().map(|damage| damage.problem).collect()
    }

    #[track_caller]
    fn assert_finds(&self, words: &str) {
        let problems = self.problems();
        assert!(problems.iter().any(|problem| problem.contains(words)), "{problems:?}");
    }

    fn search_all(&self) -> Result<()> {
        let mut search = Search::<Point>::new(&self.0, SpatialQuery::Overlaps(EVERYWHERE))?;
        while search.needs_fetch() {
            self.wait(search.fetch(&self.0))?;
            while search.take().is_some() {}
        }
        Ok(())
    }

    /// Inserts a copy of a key that is in the middle of `leaf`.
    fn insert_into(&self, leaf: PageId) -> Result<()> {
        let image = self.image(leaf);
        let key: Point = crate::Encode::decode(image.entries().nth(70).unwrap().key).unwrap();
        self.wait(self.0.insert(&key, 0, &|| true)).map(drop)
    }
}

impl Drop for Specimen {
    fn drop(&mut self) {
        self.0.pool.disk().shut_down();
    }
}

fn is_damage(outcome: Result<()>) -> bool {
    matches!(outcome, Err(Error::Engine(rightlink_aio::Error::Corrupt(_))))
}

#[test]
fn a_key_outside_its_parents_bound_is_found() {
    let (specimen, mut stray) = (Specimen::new(), Vec::new());
    push_key(&mut stray, &Point::new(-1.0, 0.0), 0).unwrap();
    specimen.forge_entry(specimen.leaf(3), &stray);
    specimen.assert_finds("does not cover");
}

#[test]
fn a_key_that_only_a_higher_ancestor_fails_to_cover_is_found() {
    let (specimen, mut narrow) = (Specimen::new(), Vec::new());
    let root = specimen.0.root;
    push_downlink::<Point>(&mut narrow, &Rect::new(0.0, 0.0, 1.0, 1.0), specimen.child(root, 0))
        .unwrap();
    specimen.forge_entry(root, &narrow);
    specimen.assert_finds(&format!("the bound on page {root} does not cover"));
}

#[test]
fn a_leaf_at_the_wrong_depth_is_found_and_stops_a_search() {
    let specimen = Specimen::new();
    specimen.redirect(specimen.0.root, specimen.leaf(0));
    specimen.assert_finds("on level 1");
    assert!(is_damage(specimen.search_all()));
}

#[test]
fn a_page_without_a_downlink_is_found() {
    let specimen = Specimen::new();
    specimen.forge_entry(specimen.child(specimen.0.root, 0), &[]);
    assert_eq!(specimen.problems().len(), 1);
}

#[test]
fn a_page_with_two_downlinks_is_found() {
    let specimen = Specimen::new();
    specimen.redirect(specimen.child(specimen.0.root, 0), specimen.leaf(1));
    specimen.assert_finds("something else links to as well");
}

#[test]
fn a_downlink_back_to_the_root_is_found_and_stops_a_search() {
    let specimen = Specimen::new();
    specimen.redirect(specimen.0.root, specimen.0.root);
    specimen.assert_finds("something else links to as well");
    assert!(is_damage(specimen.search_all()));
}

#[test]
fn right_links_in_a_circle_are_found_and_hang_nobody() {
    let specimen = Specimen::new();
    let leaves = [specimen.leaf(0), specimen.leaf(1)];
    specimen.forge_header(leaves[0], |image| image.lead_to(leaves[1]));
    specimen.forge_header(leaves[1], |image| image.lead_to(leaves[0]));
    specimen.assert_finds("something else links to as well");
    assert!(is_damage(specimen.search_all()));
    assert!(is_damage(specimen.insert_into(leaves[0])));
}

#[test]
fn a_deleted_page_with_a_downlink_is_found_and_hangs_nobody() {
    let specimen = Specimen::new();
    let leaf = specimen.leaf(0);
    specimen.forge_header(leaf, |image| image.fields.state = State::Deleted as u8);
    specimen.assert_finds("it is deleted");
    assert!(is_damage(specimen.insert_into(leaf)));
    let mut sweep = specimen.0.sweep();
    let bulk_delete = async {
        while sweep.next::<Point>(&mut |_, _| true, &|| true).await?.is_some() {}
        Ok(())
    };
    assert!(is_damage(specimen.wait(bulk_delete)));
}

#[test]
fn an_nsn_that_the_parent_does_not_account_for_is_found() {
    let specimen = Specimen::new();
    let (leaf, other, now) = (specimen.leaf(0), specimen.leaf(1), specimen.0.pool.log_end());
    specimen.forge_header(leaf, |image| {
        (image.fields.nsn, image.fields.right) = (now.0.into(), other.get().into());
    });
    specimen.assert_finds("its NSN");
    assert!(is_damage(specimen.insert_into(leaf)));
}
