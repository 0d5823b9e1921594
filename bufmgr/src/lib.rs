//! The buffer manager of `rightlink`: frames, latches, the page map, checkpoints and redo.
//!
//! This crate is internal: its interface changes without notice. Use the `rightlink` crate.
//!
//! Tree code runs as a [`Step`] over resident pages, which it reaches through guards and changes
//! through an [`Action`]. When a step lacks something it returns a [`Stall`], and a [`Driver`]
//! obtains the thing and runs the step again. README.md has the invariants and the lock order.

mod action;
mod allocation;
mod arena;
mod backup;
mod bitmap;
mod bookmark;
mod census;
mod check;
mod check_files;
mod checkpoint;
mod clock;
mod close;
pub mod describe;
mod driver;
mod frame;
mod free_frames;
mod garbage;
mod gauge;
mod grace;
mod growth;
mod guard;
mod latch;
mod lease;
mod load;
mod map;
mod map_store;
mod map_survey;
#[cfg(all(test, loom))]
mod models;
mod moves;
mod numbers;
mod optimistic;
mod page;
mod paged_array;
mod patience;
mod pool;
mod prefetch;
mod read;
mod read_ahead;
pub mod record;
mod recovery;
mod retention;
mod salvage;
mod shrink;
mod slots;
mod stats;
mod step;
mod tour;
mod view;
mod write_back;

pub use action::Action;
pub use allocation::{Fresh, Loose};
pub use backup::BackupError;
pub use bookmark::Bookmark;
pub use check::{Check, Findings};
pub use driver::Driver;
pub use gauge::Gauge;
pub use grace::Epoch;
pub use guard::{Cleanup, Exclusive, Pinned, Shared};
pub use latch::Latch;
pub use map::Location;
pub use map_survey::MapSurvey;
pub use optimistic::{Glance, Glimpse};
pub use page::{Extent, Malformed, Owner, PageFormat, PageHeader, PageId, PageSize};
pub use patience::Patience;
pub use pool::{Config, DATA_FILE, Pool};
pub use prefetch::prefetch;
pub use rightlink_wal::{Config as LogConfig, LogStats, Lsn};
pub use slots::Slot;
pub use stats::PoolStats;
pub use step::{Admit, Seen, Stall, Step};
pub use view::View;

/// Places where tests can watch or pause the buffer manager.
pub mod points {
    use rightlink_aio::Point;

    /// A checkpoint has chosen its redo point.
    pub const CHECKPOINT_BEGUN: Point = Point("checkpoint begun");
    /// A checkpoint has written its pages and not yet the map.
    pub const CHECKPOINT_WROTE_PAGES: Point = Point("checkpoint wrote its pages");
    /// A checkpoint has written the map and not yet the control block.
    pub const CHECKPOINT_WROTE_MAP: Point = Point("checkpoint wrote the map");
    /// A checkpoint has switched the control block.
    pub const CHECKPOINT_ENDED: Point = Point("checkpoint ended");
    /// A page was freed while its image was being written.
    pub const FREED_WHILE_WRITING: Point = Point("page freed during its write");
    /// A page was changed while its image was being written.
    pub const CHANGED_WHILE_WRITING: Point = Point("page changed during its write");
    /// Write-back found no free slot.
    pub const OUT_OF_SLOTS: Point = Point("write-back waited for slots");
    /// An operation found no free frame.
    pub const OUT_OF_FRAMES: Point = Point("waited for a frame");
    /// An operation went on without pins, because their holders were not being polled.
    pub const UNLEASED: Point = Point("went on without a lease");
    /// A miss joined a read that was already in flight.
    pub const SHARED_READ: Point = Point("miss joined a read");
    /// Pages in neighbouring slots are about to be read with one request.
    pub const JOINT_READ: Point = Point("neighbours read together");
    /// A frame that is read optimistically is about to wait for its readers.
    pub const GRACE_PERIOD: Point = Point("inner page evicted");
    /// The data file is about to be shortened.
    pub const SHRINKING: Point = Point("data file shrunk");
    /// A backup has copied the map in memory, and not yet chosen the end of its log.
    pub const BACKUP_COPIED_MAP: Point = Point("backup copied the map");
    /// A backup has copied the log and no page yet.
    pub const BACKUP_COPIED_LOG: Point = Point("backup copied the log");
    /// A backup has copied a batch of pages.
    pub const BACKUP_COPIED_PAGES: Point = Point("backup copied pages");
    /// The data file is about to be lengthened, to make up for slots that a backup holds.
    pub const GROWING_FOR_BACKUP: Point = Point("data file grown for a backup");
    /// Recovery begins to redo records.
    pub const REDO_BEGUN: Point = Point("redo begun");
    /// Recovery has redone every record.
    pub const REDO_ENDED: Point = Point("redo ended");
    /// Recovery found pages that no tree links to.
    pub const LOOSE_PAGES_FOUND: Point = Point("loose pages recovered");
}
