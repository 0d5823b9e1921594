//! Each kind of damage, in pages that pass their checksums: they are forged through the log.

use std::sync::Arc;

use rightlink_aio::sim::SimDisk;
use rightlink_aio::{Access, Place};
use rightlink_bufmgr::{
    Check, Config, Extent, Findings, Owner, PageFormat, PageHeader, PageId, PageSize, Pool, Step,
};
use zerocopy::{FromBytes, IntoBytes};

use crate::edit::{self, Outline, header_mut};
use crate::key::{Item, Key, Payload};
use crate::layout::{Level, Meta, Shape, kind};
use crate::node::Node;
use crate::{Expect, FORMAT, Purpose, Sorting, Tree};

const PAGE: usize = PageSize::KiB4.bytes();

/// The real format, and one more change: a whole page, which must verify.
const FORGEABLE: PageFormat = PageFormat {
    apply: |page, change| match change {
        [0xff, image @ ..] => {
            page.copy_from_slice(image);
            (FORMAT.verify)(page)
        }
        _ => (FORMAT.apply)(page, change),
    },
    ..FORMAT
};

struct Specimen(Arc<Tree>);

impl Specimen {
    /// Three levels or more. Neighbouring keys differ only after `shared` bytes.
    fn new(shared: usize) -> Self {
        let disk = SimDisk::new(1).attach(Access::ReadWrite).unwrap();
        let config = Config { cache_bytes: 0, page_size: PageSize::KiB4, log_limit: 1 << 20 };
        let specimen = Self(disk.block_on(async {
            let pool = Pool::open(&disk, &config, FORGEABLE).await.unwrap();
            let tree = Tree::create(&pool, Purpose::Table, Sorting::Bytewise).await.unwrap();
            for n in 0..1200_u32 {
                let key = [&[(n / 20) as u8][..], &vec![7; shared], &n.to_be_bytes()].concat();
                let value = vec![1; if n % 2 == 0 { 9000 } else { 900 }];
                tree.write(&key, Some(&value), Expect::Anything).await.unwrap();
            }
            tree
        }));
        assert!(specimen.meta().roots.top.level >= 2);
        assert_eq!(specimen.check().damage, []);
        specimen
    }

    fn short() -> Self {
        Self::new(400)
    }

    fn long() -> Self {
        Self::new(600)
    }

    fn step<T>(&self, step: impl FnMut(&Step<'_>) -> Result<T, rightlink_bufmgr::Stall>) -> T {
        self.0.pool.disk().block_on(self.0.pool.driver().run(step)).unwrap()
    }

    fn read(&self, page: PageId) -> Vec<u8> {
        self.step(|step| Ok(step.shared(page)?.to_vec()))
    }

    fn meta(&self) -> Meta {
        Meta::read_from_prefix(&self.read(self.0.owner.0)).unwrap().0
    }

    fn level(&self, level: u8) -> Vec<PageId> {
        let mut page = PageId::new(self.meta().roots.top.page.get()).unwrap();
        for _ in level..self.meta().roots.top.level {
            page = Node::new(&self.read(page)).child(0);
        }
        std::iter::successors(Some(page), |page| Node::new(&self.read(*page)).right()).collect()
    }

    fn forge(&self, page: PageId, edit: impl FnOnce(&mut [u8])) {
        let mut image = self.read(page);
        edit(&mut image);
        self.step(|step| {
            let mut action = step.action();
            action.change(step.exclusive(page)?, |_, out| out.extend([0xff].iter().chain(&image)));
            action.commit()
        });
    }

    fn rebuild(&self, page: PageId, edit: impl for<'a> FnOnce(&mut Vec<Item<'a>>)) {
        let before = self.read(page);
        let node = Node::new(&before);
        let mut items = node.items(0..node.count()).collect();
        edit(&mut items);
        self.forge(page, |image| edit::build(image, Outline::of(node), items.into_iter()).unwrap());
    }

    fn set_child(&self, page: PageId, index: usize, child: PageId) {
        let child = Vec::leak(PageId::encode(Some(child)).as_bytes().to_vec());
        self.rebuild(page, |items| items[index].payload = Payload::new(child));
    }

    fn add_page(&self, owner: Owner) -> PageId {
        self.step(|step| {
            let [fresh] = step.allocate()?;
            let (page, mut image) = (fresh.page(), vec![0; PAGE]);
            PageHeader::reset(&mut image, page);
            PageHeader::of_mut(&mut image).kind = kind::OVERFLOW;
            let mut action = step.action();
            action.create(fresh, owner, |out| out.extend([0xff].iter().chain(&image)));
            action.commit().map(|_| page)
        })
    }

    fn check(&self) -> Findings {
        let (pool, wanted) = (&self.0.pool, Arc::new(()));
        pool.disk().block_on(async {
            let mut check = Check::new(pool, Arc::downgrade(&wanted));
            check.pause_writers().await;
            check.begin_tree(self.0.owner, "it".into());
            self.0.check(&mut check).await.unwrap();
            check.finish().await.unwrap()
        })
    }

    /// Exactly these are reported, apart from pages that they cut off.
    #[track_caller]
    fn assert_finds(&self, expected: &[(PageId, &str)]) {
        let mut found = self.check().damage;
        found.retain(|damage| !damage.problem.contains("cut off"));
        let matches = found.iter().zip(expected).all(|(damage, (page, words))| {
            damage.place == Place::Page(page.get().into()) && damage.problem.contains(words)
        });
        assert!(matches && found.len() == expected.len(), "{found:#?} is not {expected:?}");
    }
}

impl Drop for Specimen {
    fn drop(&mut self) {
        self.0.pool.disk().shut_down();
    }
}

fn value_extent(leaf: &[u8]) -> Extent {
    let node = Node::new(leaf);
    node.items(0..node.count()).find_map(|item| item.payload.rest).unwrap().extent(node.limits())
}

#[test]
fn wrong_sibling_links_are_all_listed() {
    let tree = Specimen::short();
    let (leaves, inner) = (tree.level(0), tree.level(1));
    let link = |page| PageId::encode(Some(page));
    tree.forge(leaves[0], |page| header_mut(page).links.left = link(leaves[9]));
    tree.forge(leaves[3], |page| header_mut(page).links.right = link(leaves[1]));
    tree.forge(inner[2], |page| header_mut(page).links.left = link(inner[0]));
    tree.assert_finds(&[
        (leaves[0], "first of"),
        (leaves[3], "right-link"),
        (inner[2], "left-link"),
    ]);
}

#[test]
fn a_key_below_its_parents_separator_is_found() {
    let tree = Specimen::short();
    let leaf = tree.level(0)[40];
    tree.rebuild(leaf, |items| {
        items.insert(0, Key::new(b"\0", None).into());
        items.retain(|item| item.payload.rest.is_some() || item.payload.bytes.is_empty());
    });
    tree.assert_finds(&[(leaf, "further left")]);
}

#[test]
fn long_keys_are_ordered_by_their_tails() {
    let tree = Specimen::long();
    let leaf = tree.level(0)[0];
    tree.rebuild(leaf, |items| items.swap(0, 1));
    tree.assert_finds(&[(leaf, "long keys are out of order")]);
}

#[test]
fn a_missing_downlink_is_damage_unless_the_split_is_marked_incomplete() {
    let tree = Specimen::long();
    let (leaf, parent) = (tree.level(0)[0], tree.level(1)[0]);
    tree.rebuild(parent, |items| _ = items.remove(1));
    tree.assert_finds(&[(leaf, "disagrees with its parent")]);
    tree.forge(leaf, |page| header_mut(page).shape.flags = Shape::INCOMPLETE_SPLIT);
    let findings = tree.check();
    assert_eq!((findings.damage, findings.incomplete_splits, findings.entries), (vec![], 1, 1200));
}

#[test]
fn a_finished_split_must_not_be_marked_incomplete() {
    let tree = Specimen::short();
    let page = tree.level(1)[1];
    tree.forge(page, |page| header_mut(page).shape.flags = Shape::INCOMPLETE_SPLIT);
    tree.assert_finds(&[(page, "half split")]);
}

#[test]
fn a_separator_must_refer_to_the_tail_that_its_leaf_owns() {
    let tree = Specimen::long();
    let (leaves, parent) = (tree.level(0), tree.level(1)[0]);
    let tail = Node::new(&tree.read(leaves[0])).high_key().unwrap().tail.unwrap();
    let (twin, original) = (tree.add_page(tree.0.owner), PageId::new(tail.first.get()).unwrap());
    let body = size_of::<PageHeader>()..;
    tree.forge(twin, |page| page[body.clone()].copy_from_slice(&tree.read(original)[body]));
    tree.rebuild(parent, |items| items[1].key.tail.as_mut().unwrap().first = twin.get().into());
    tree.assert_finds(&[(leaves[0], "disagrees with its parent"), (twin, "nothing links")]);
}

#[test]
fn downlinks_that_loop_or_stray_end_the_walk_there() {
    let tree = Specimen::short();
    let (inner, root) = (tree.level(1), PageId::new(tree.meta().roots.top.page.get()).unwrap());
    let other = Tree::create(&tree.0.pool, Purpose::Table, Sorting::Bytewise);
    let other = tree.0.pool.disk().block_on(other).unwrap().owner.0;
    tree.set_child(inner[0], 1, root);
    tree.set_child(inner[1], 1, other);
    tree.set_child(inner[2], 1, PageId::new(PageId::MAX).unwrap());
    tree.assert_finds(&[(inner[0], "as well"), (inner[1], "another tree"), (inner[2], "is free")]);
    assert!(tree.check().damage.last().unwrap().problem.contains("cut off"));
}

#[test]
fn a_root_of_another_level_than_the_meta_page_says_is_found() {
    let tree = Specimen::short();
    let meta = tree.meta();
    tree.forge(tree.0.owner.0, |page| Meta::mut_from_prefix(page).unwrap().0.roots.top.level += 1);
    tree.assert_finds(&[(PageId::new(meta.roots.top.page.get()).unwrap(), "a node of level")]);
    tree.forge(tree.0.owner.0, |page| PageHeader::of_mut(page).kind = kind::OVERFLOW);
    tree.assert_finds(&[(tree.0.owner.0, "not a meta page")]);
}

#[test]
fn overflow_pages_have_one_owner_and_the_right_kind() {
    let tree = Specimen::short();
    let leaves = tree.level(0);
    let [first, second] = [0, 1].map(|at| value_extent(&tree.read(leaves[at])));
    tree.forge(first.first(), |page| {
        edit::build(page, Outline::root(Level::LEAF, 0), std::iter::empty()).unwrap();
    });
    tree.rebuild(leaves[2], |items| {
        let blob = items.iter_mut().find_map(|item| item.payload.rest.as_mut()).unwrap();
        blob.first = second.first().get().into();
    });
    tree.assert_finds(&[(first.first(), "for an overflow page"), (leaves[2], "as well")]);
}

#[test]
fn a_link_to_pages_that_are_being_freed_is_found() {
    let tree = Specimen::short();
    let leaf = tree.level(0)[5];
    let extent = value_extent(&tree.read(leaf));
    // An operation in progress keeps them from being freed.
    let mut driver = tree.0.pool.driver();
    let hold = driver.run(|step| {
        step.keep_links();
        Ok(())
    });
    tree.0.pool.disk().block_on(hold).unwrap();
    tree.step(|step| {
        let mut action = step.action();
        action.unlink(extent);
        action.commit()
    });
    tree.assert_finds(&[(leaf, "about to be freed")]);
}

#[test]
fn leaked_pages_are_found_and_unlisted_trees_are_not_damage() {
    let tree = Specimen::short();
    tree.0
        .pool
        .disk()
        .block_on(Tree::create(&tree.0.pool, Purpose::Table, Sorting::Bytewise))
        .unwrap();
    let leaked = tree.add_page(tree.0.owner);
    let orphan = tree.add_page(Owner(leaked));
    tree.assert_finds(&[(leaked, "nothing links"), (orphan, "does not exist")]);
    assert_eq!(tree.check().unlinked_pages, 2);
}
