//! Files, I/O and background tasks for `rightlink`.
//!
//! This crate is internal: its interface changes without notice. Use the `rightlink` crate.
//!
//! Everything the engine asks of the outside world goes through one trait, [`Host`]: a directory
//! of files, asynchronous requests on them, a clock and a place to run background tasks.
//! [`os::OsHost`] serves it with io_uring or worker threads, and [`sim`] with a simulated disk.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("Rightlink runs on 64-bit Linux only");

mod buffer;
mod disk;
mod error;
mod host;
mod latency;
#[cfg(loom)]
pub mod model;
pub mod os;
mod request;
pub mod sim;
mod striped;
pub mod sync;

pub use buffer::{ALIGNMENT, Buffer, SpareBuffers};
pub use disk::{Disk, Point, yield_now};
pub use error::{Damage, Error, Place, Result};
pub use host::{Access, Backend, Caching, File, Host, IoMethod, OpenMode, Task};
pub use latency::{Latencies, LatencyRecorder};
pub use request::{Completion, Op, Request, Scope};
pub use striped::{LocalArc, Stripe, Striped, StripedArc};
