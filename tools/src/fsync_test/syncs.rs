//! Making one block durable, in each way that Linux offers.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rightlink_aio::{ALIGNMENT, Buffer};
use rustix::fs::{Advice, Mode, OFlags, fadvise};
use rustix::io::Errno;
use serde::Serialize;

use super::latency::{Latency, Samples};

const TIME_EACH: Duration = Duration::from_millis(500);

/// Overwrites go round this many blocks, as the log goes round its segments.
const BLOCKS: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Method {
    Fsync,
    Fdatasync,
    ODsync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Caching {
    Buffered,
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Pattern {
    Overwrite,
    Append,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Way {
    pub(super) method: Method,
    pub(super) caching: Caching,
    pub(super) pattern: Pattern,
}

#[derive(Debug, Serialize)]
pub(super) struct Syncs {
    #[serde(flatten)]
    pub(super) way: Way,
    /// `None` if the file system refuses `O_DIRECT`.
    pub(super) latency: Option<Latency>,
}

pub(super) fn measure_all(path: &Path) -> io::Result<Vec<Syncs>> {
    let mut all = Vec::new();
    for pattern in [Pattern::Overwrite, Pattern::Append] {
        for caching in [Caching::Direct, Caching::Buffered] {
            for method in [Method::ODsync, Method::Fdatasync, Method::Fsync] {
                let way = Way { method, caching, pattern };
                let is_refusal = |error: &io::Error| {
                    caching == Caching::Direct && Errno::from_io_error(error) == Some(Errno::INVAL)
                };
                let latency = match measure(path, way) {
                    Err(error) if is_refusal(&error) => None,
                    other => Some(other?),
                };
                all.push(Syncs { way, latency });
            }
        }
    }
    Ok(all)
}

fn measure(path: &Path, way: Way) -> io::Result<Latency> {
    let mut plain = File::create(path)?;
    let mut flags = OFlags::WRONLY | OFlags::CLOEXEC;
    flags.set(OFlags::DIRECT, way.caching == Caching::Direct);
    // Not `OFlags::DSYNC`, which some versions of rustix give the value of `O_SYNC`.
    flags.set(OFlags::from_bits_retain(libc::O_DSYNC as u32), way.method == Method::ODsync);
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    fs::remove_file(path)?;
    if way.pattern == Pattern::Overwrite {
        (0..BLOCKS).try_for_each(|_| plain.write_all(&[0; ALIGNMENT]))?;
    }
    plain.sync_all()?;
    // Cached pages would have to be dropped by each direct write.
    fadvise(&plain, 0, None, Advice::DontNeed)?;

    let (mut block, start) = (Buffer::zeroed(ALIGNMENT), Instant::now());
    // Zeros, or the same bytes twice, might be spared the trip to the device.
    fastrand::fill(&mut block);
    let samples = Samples::take(TIME_EACH, |n| {
        block[..size_of::<u64>()].copy_from_slice(&n.to_le_bytes());
        let index = if way.pattern == Pattern::Overwrite { n % BLOCKS } else { n };
        file.write_all_at(&block, index * ALIGNMENT as u64)?;
        match way.method {
            Method::Fsync => file.sync_all(),
            Method::Fdatasync => file.sync_data(),
            Method::ODsync => Ok(()),
        }
    })?;
    Ok(samples.summarize(start.elapsed()))
}
