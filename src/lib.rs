//! An embedded, asynchronous storage engine for Linux.
//!
//! A database is a directory that holds named trees. Any number of threads and tasks read and write
//! at once, writes are durable when they return, and memory stays within the cache size that you
//! choose.
//!
//! ```
//! # fn main() -> rightlink::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! # let path = directory.path();
//! let db = rightlink::Db::open(path)?;
//! let born = db.table("born")?;
//! born.put("ada", "1815")?;
//! born.put("grace", "1906")?;
//! assert_eq!(born.get("ada")?.as_deref(), Some(&b"1815"[..]));
//!
//! for entry in born.range("a".."m").rev() {
//!     let (name, year) = entry?;
//!     println!("{} {}", name.escape_ascii(), year.escape_ascii());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Open a database | [`Db::open`], or [`Options`] |
//! | Map keys to values | [`Table`] |
//! | Map keys to row ids | [`Index`] |
//! | Search points, boxes, intervals, sets, or a type of your own | [`Gist`], and the [`gist`] module |
//! | Have numbers, strings and tuples in place of bytes | The [`typed`] module |
//! | Change several trees at once | [`Db::transaction`], [`Db::batch`] |
//! | Read several trees as of one moment | [`Db::snapshot`] |
//! | Look after it | [`Db::backup`], [`Db::check`], [`Db::compact`], [`Db::stats`] |
//!
//! Every call that can wait has a twin whose name ends in `_async`. Those futures are `Send`, run
//! on any executor, never block it on I/O, and may be dropped at any time: a write that is dropped
//! happens whole or not at all.
//!
//! The `serde` feature lets a typed table store any serde type.
//!
//! A program that uses what these pages show will work with every later release, and so will its
//! files. Items that are hidden from them serve the project's own tests and commands, and may change.

#![forbid(unsafe_code)]

mod backup;
mod bounds;
mod brief;
mod btree;
mod catalog;
mod check;
mod commit;
mod cursor;
mod db;
mod engine;
mod error;
pub mod gist;
mod handle;
mod index;
#[doc(hidden)]
pub mod inspect;
#[doc(hidden)]
pub mod inventory;
mod listing;
mod maintenance;
mod naming;
mod options;
#[doc(hidden)]
pub mod points;
mod progress;
mod range;
#[doc(hidden)]
pub mod salvage;
mod stats;
mod table;
mod transaction;
pub mod typed;
mod versions;

pub use bounds::KeyRange;
pub use check::CheckReport;
pub use cursor::{Cursor, IndexCursor};
pub use db::Db;
pub use error::{Error, Result};
pub use gist::handle::Gist;
pub use index::{Index, IndexOptions};
pub use options::{Durability, Options};
pub use progress::{Progress, Task};
pub use range::{Range, RangeStream};
pub use rightlink_aio::os::IoPolicy;
pub use rightlink_aio::{Backend, Caching, Damage, IoMethod, Latencies, Place};
pub use rightlink_bufmgr::PageSize;
pub use rightlink_nbtree::KeyOrder;
pub use stats::Stats;
pub use table::{Mismatch, Table};
pub use transaction::{OrderedTree, RowTree, Snapshot, Transaction, WriteBatch};

/// The longest key: 64 KiB.
pub const MAX_KEY_LEN: usize = rightlink_nbtree::MAX_KEY_LEN - rightlink_nbtree::KEY_SLACK;

/// The longest value: 1 GiB.
pub const MAX_VALUE_LEN: usize = rightlink_nbtree::MAX_VALUE_LEN;

/// The longest name of a tree, or of the code that arranges it, in bytes.
pub const MAX_NAME_LEN: usize = 255;

/// The most that a transaction or a batch may write: 64 MiB. Each write counts for its key, its value
/// and 32 bytes more.
pub const MAX_TRANSACTION_LEN: usize = 64 << 20;
