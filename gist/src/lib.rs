//! The generalized search tree of `rightlink`, and its operator classes.
//!
//! This crate is internal: its interface changes without notice. Use the `rightlink` crate.
//!
//! Every operation is a series of steps on the buffer manager, each of which leaves a valid tree.
//! README.md says why, and gives the latch order.

#![forbid(unsafe_code)]

mod build;
mod bulk_delete;
mod change;
mod check;
mod class;
mod classes;
mod compact;
pub mod describe;
mod divide;
mod drain;
mod encoded;
mod error;
mod insert;
mod keys;
mod layout;
mod nearest;
mod parent;
mod post;
mod queue;
mod remove;
pub mod salvage;
mod search;
mod sort;
mod split;
mod tree;
mod vacuum;
mod walk;

use rightlink_bufmgr::{PageFormat, PageHeader};

pub use bulk_delete::Sweep;
pub use class::{Class, Distance, Encode, Match, Sorted};
pub use classes::{
    IntSet, IntSetQuery, Interval, IntervalQuery, Point, Rect, Signature, SpatialQuery,
};
pub use encoded::Encoded;
pub use error::{Error, Result};
pub use keys::encode_key;
pub use layout::MAX_KEY_LEN;
pub use nearest::{Nearest, Neighbour};
pub use search::{Hit, Judge, Search, Traversal};
pub use tree::Tree;

/// How the buffer manager changes and checks this crate's pages.
pub const FORMAT: PageFormat = PageFormat {
    apply: change::apply,
    verify: layout::verify,
    successor: |page| PageHeader::of(page).page()?.next(),
};

/// The kind in the header of every page of a GiST.
pub const PAGE_KIND: u8 = 16;

/// The first bytes of this crate's changes.
pub const CHANGE_CODES: std::ops::Range<u8> = 64..80;

/// Places where tests can watch or pause a tree. No latch is held at any of them.
pub mod points {
    use rightlink_aio::Point;

    /// An insert has chosen a child, and made sure that its downlink covers the key.
    pub const DESCENDED: Point = Point("gist: descended");
    /// Entries have just been added or removed, in the log and in the tree.
    pub const COMMITTED: Point = Point("gist: committed");
    /// An insert has widened a downlink.
    pub const WIDENED: Point = Point("gist: downlink widened");
    /// An insert met a page that had split or been deleted, and goes back to the parent.
    pub const WENT_BACK: Point = Point("gist: insert went back");
    /// A leaf has split, and its parent does not know.
    pub const LEAF_SPLIT: Point = Point("gist: leaf split");
    /// An inner page has split, and its parent does not know.
    pub const INNER_SPLIT: Point = Point("gist: inner split");
    /// The tree has gained a level.
    pub const ROOT_SPLIT: Point = Point("gist: root split");
    /// The split just made has more than two pieces.
    pub const MULTI_WAY_SPLIT: Point = Point("gist: multi-way split");
    /// The split just made is not the one that the class picked, which was too uneven.
    pub const SPLIT_REPAIRED: Point = Point("gist: uneven split repaired");
    /// A piece of a multi-way split has its downlink, and others still lack theirs.
    pub const HALF_POSTED: Point = Point("gist: split half posted");
    /// A writer met a split that somebody else began.
    pub const INCOMPLETE_SPLIT: Point = Point("gist: incomplete split met");
    /// A split turned out to have been finished by somebody else.
    pub const ALREADY_POSTED: Point = Point("gist: downlink already posted");
    /// A child's downlink was found to the right of the page that had held it.
    pub const PARENT_MOVED: Point = Point("gist: parent moved right");
    /// A child's downlink has to be looked for from the root.
    pub const PARENT_LOST: Point = Point("gist: parent sought from the root");
    /// A traversal has read a page.
    pub const VISITED: Point = Point("gist: page visited");
    /// A traversal will follow a right-link past a split.
    pub const MOVED_RIGHT: Point = Point("gist: moved right");
    /// A removal found its entry on a page that compaction has replaced, and starts again.
    pub const RESTARTED: Point = Point("gist: removal restarted");
    /// A bulk delete found its leaf rearranged, and will judge it again.
    pub const VERDICT_STALE: Point = Point("gist: stale verdict");
    /// Vacuum has seen an empty leaf.
    pub const EMPTY_LEAF: Point = Point("gist: empty leaf seen");
    /// Vacuum has deleted a leaf.
    pub const LEAF_DELETED: Point = Point("gist: leaf deleted");
    /// Compaction has replaced some siblings with one page.
    pub const MERGED: Point = Point("gist: pages merged");
    /// The tree has lost a level.
    pub const ROOT_LOWERED: Point = Point("gist: root lowered");
    /// A traversal has ended, and the deleted pages that were kept for it have not been let go.
    pub const HOLD_ENDED: Point = Point("gist: hold ended");
    /// A bulk load has written a sorted run to its temporary file.
    pub const RUN_SPILLED: Point = Point("gist: run spilled");
    /// A bulk load has written its pages, and nothing links to them yet.
    pub const BUILT: Point = Point("gist: built, not published");
}
