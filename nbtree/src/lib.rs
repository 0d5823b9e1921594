//! The Lehman-Yao B-link tree of `rightlink`.
//!
//! This crate is internal: its interface changes without notice. Use the `rightlink` crate.
//!
//! Every operation is a series of steps on the buffer manager, each of which leaves a valid tree.
//! README.md says why, and gives the latch order.

#![forbid(unsafe_code)]

mod apply;
mod bulk_load;
mod change;
mod check;
mod compact;
mod descend;
pub mod describe;
mod downlink;
mod edit;
mod fetch;
mod get;
mod get_many;
mod half_dead;
mod index;
mod key;
mod layout;
mod limit;
mod liveness;
mod node;
mod order;
mod overflow;
mod patch;
mod posting;
mod probe;
mod put;
mod put_cached;
mod read_ahead;
mod reaper;
mod remove;
mod rewrite;
pub mod salvage;
mod sample;
mod scan;
mod search;
mod split;
mod split_point;
mod sweep;
mod terms;
mod tree;
mod verify;
mod writer;

use rightlink_bufmgr::PageFormat;

pub use bulk_load::{Loader, Refusal};
pub use get::Found;
pub use get_many::GROUP;
pub use index::Inserted;
pub use key::{common_len, first_word};
pub use layout::{KEY_SLACK, MAX_KEY_LEN, MAX_VALUE_LEN};
pub use liveness::Liveness;
pub use order::KeyOrder;
pub use put::{Expect, Written};
pub use put_cached::Lead;
pub use rightlink_bufmgr::Seen;
pub use sample::SampleLeaf;
pub use scan::{Direction, Entry, Scan};
pub use sweep::{Ending, Removed};
pub use terms::{Tally, Terms};
pub use tree::{Purpose, Sorting, Tree};

/// How the buffer manager changes and checks this crate's pages.
pub const FORMAT: PageFormat =
    PageFormat { apply: apply::apply, verify: verify::verify, successor: node::successor };

/// Places where tests can watch or pause a tree. No latch is held at those marked "unlatched".
pub mod points {
    use rightlink_aio::Point;

    /// A descent has found the page that it will latch. Unlatched.
    pub const DESCENDED: Point = Point("descended");
    /// A write has just taken its place in the log, and in its leaf. The deletion of a range gets here
    /// once for each entry, and the dropping of dead rows never. Unlatched.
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
    /// A backward scan is about to follow a left-link. Unlatched.
    pub const STEPPING_LEFT: Point = Point("stepping left");
    /// A backward scan found its left neighbour deleted, or drained into the leaf that it came from.
    pub const LEFT_SIBLING_GONE: Point = Point("left sibling gone under a scan");
    /// An index's leaf split far from its middle, to keep a key's rows together. Unlatched.
    pub const SPLIT_BETWEEN_KEYS: Point = Point("split between duplicates");
    /// A leaf with the rows of one key was left nearly full. Unlatched.
    pub const SPLIT_SINGLE_VALUE: Point = Point("split of a single value");
    /// A full leaf's repeated keys have been merged into posting lists. Unlatched.
    pub const DEDUPLICATED: Point = Point("leaf deduplicated");
    /// A posting list has been split to take a row. Unlatched.
    pub const POSTING_SPLIT: Point = Point("posting split");
    /// The user has given verdicts on a leaf's rows, and they have not been applied. Unlatched.
    pub const JUDGED: Point = Point("rows judged");
    /// A scan has marked entries as dead. Unlatched.
    pub const MARKED_DEAD: Point = Point("dead hint set");
    /// An insert has dropped entries that were marked dead. Unlatched.
    pub const SIMPLE_DELETION: Point = Point("simple deletion");
    /// An insert has dropped rows that it asked the user about. Unlatched.
    pub const BOTTOM_UP_DELETION: Point = Point("bottom-up deletion");
    /// A sweep could not get a cleanup lock. Unlatched.
    pub const LEAF_PINNED: Point = Point("sweep deferred a pinned leaf");
    /// A sweep goes back to a page that split off behind it. Unlatched.
    pub const BACKTRACKED: Point = Point("vacuum backtrack");
    /// A leaf has lost its downlink, and is still linked to its siblings. Unlatched.
    pub const HALF_DEAD: Point = Point("half-dead page");
    /// Inner pages have become half-dead along with a leaf. Unlatched.
    pub const HALF_DEAD_CHAIN: Point = Point("half-dead chain");
    /// A half-dead page's left-link has been read. Unlatched.
    pub const UNLINKING: Point = Point("unlinking a page");
    /// A half-dead page has been deleted. Unlatched.
    pub const UNLINKED: Point = Point("page unlinked");
    /// Descents start one level lower.
    pub const FAST_ROOT_LOWERED: Point = Point("fast root lowered");
    /// The fast root has split, and descents start one level higher. Unlatched.
    pub const FAST_ROOT_RAISED: Point = Point("fast root raised");
    /// Compaction has filled a page from its left sibling. Unlatched.
    pub const SHIFTED: Point = Point("entries shifted");
    /// Compaction has left a page half-dead. Unlatched.
    pub const MERGED: Point = Point("pages merged");
    /// A bulk load has made all its pages, and linked none. Unlatched.
    pub const LOAD_BUILT: Point = Point("bulk load built");
}
