//! A leaf on its own, for the micro-benchmarks.

use std::convert::Infallible;

use rightlink_bufmgr::PageSize;

use crate::edit::{self, Outline};
use crate::key::{Item, Key, Payload};
use crate::layout::{Level, Limits};
use crate::node::Node;
use crate::search::{Row, Target, search};

/// A table's leaf that is in no tree.
#[derive(Debug)]
pub struct SampleLeaf(Vec<u8>);

impl SampleLeaf {
    /// A leaf with `keys`, which are short and ascend, each with `value`. `None` if they do not fit.
    pub fn new(page_size: PageSize, keys: &[Vec<u8>], value: &[u8]) -> Option<Self> {
        let items = keys.iter().map(|key| Item::new(Key::new(key, None), Payload::new(value)));
        edit::image(Limits { page: page_size.bytes() }, Outline::root(Level::LEAF, 0), items)
            .map(Self)
    }

    /// The page.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The index of `key`, found as a descent would find it.
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let node = Node::new(&self.0);
        let target = Target::key(key, Row::Any, node.limits());
        let Ok(position) = search::<_, Infallible>(node.bytes, node.shape(), target, &mut |_| {
            unreachable!("the keys are short")
        });
        position.found.then_some(position.index)
    }
}
