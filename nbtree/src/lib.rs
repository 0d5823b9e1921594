//! The Lehman-Yao B-link tree of `rightlink`.
//!
//! This crate is internal: its interface changes without notice. Use the `rightlink` crate.
//!
//! Every operation is a series of steps on the buffer manager, each of which leaves a valid tree.
//! README.md says why, and gives the latch order.

#![forbid(unsafe_code)]

mod change;
mod check;
mod descend;
mod downlink;
mod edit;
mod get;
mod key;
mod layout;
mod node;
mod overflow;
mod read_ahead;
mod scan;
mod search;
mod split;
mod split_point;
mod tree;
mod verify;
mod write;

use rightlink_bufmgr::PageFormat;

pub use layout::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use rightlink_bufmgr::Seen;
pub use scan::{Direction, Scan};
pub use tree::Tree;
pub use write::{Expect, Written};

/// How the buffer manager changes and checks this crate's pages.
pub const FORMAT: PageFormat = PageFormat { apply: change::apply, verify: verify::verify };

/// Places where tests can watch or pause a tree. No latch is held at those marked "unlatched".
pub mod points {
    use rightlink_aio::Point;

    /// A descent has found the page that it will latch. Unlatched.
    pub const DESCENDED: Point = Point("descended");
    /// A put or delete has just taken its place in the log, and in its leaf. Unlatched.
    pub const COMMITTED: Point = Point("committed");
    /// A descent follows a right-link past a split. Unlatched.
    pub const MOVED_RIGHT: Point = Point("moved right");
    /// A leaf has split, and its parent does not know. Unlatched.
    pub const LEAF_SPLIT: Point = Point("leaf split");
    /// An inner page has split, and its parent does not know. Unlatched.
    pub const INNER_SPLIT: Point = Point("inner split");
    /// The tree has gained a level. Unlatched.
    pub const NEW_ROOT: Point = Point("root split");
    /// A writer met a split that somebody else began. Unlatched.
    pub const INCOMPLETE_SPLIT: Point = Point("incomplete split met");
    /// A split turned out to have been finished by somebody else.
    pub const ALREADY_POSTED: Point = Point("downlink already posted");
    /// A child's downlink was not on the page that the descent had come through.
    pub const PARENT_MOVED: Point = Point("parent moved right");
    /// The parent's level did not exist when the descent began.
    pub const PARENT_ABOVE_PATH: Point = Point("parent found from the root");
    /// A separator needs overflow pages. Unlatched.
    pub const LONG_SEPARATOR: Point = Point("long separator");
    /// A comparison needs a key's overflow pages.
    pub const TAIL_COMPARED: Point = Point("key tail compared");
    /// A reader is about to copy from overflow pages. Unlatched.
    pub const READING_OVERFLOW: Point = Point("reading overflow pages");
    /// An insert went straight to the rightmost leaf.
    pub const FAST_PATH: Point = Point("rightmost fast path");
    /// A backward scan found that its left neighbour had split.
    pub const LEFT_SIBLING_SPLIT: Point = Point("left sibling split under a scan");
}
