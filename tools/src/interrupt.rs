//! Signals, for commands that have something to put right before they end.

use std::fs;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;

use crate::Result;

/// A request to stop. Once there is one of these, the signals no longer end the process.
pub(crate) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub(crate) fn catch() -> Result<Self> {
        let raised = Arc::default();
        // A handler would undo what `nohup` has arranged.
        let hang_up = (!is_ignored(SIGHUP)).then_some(SIGHUP);
        for signal in [SIGINT, SIGTERM].into_iter().chain(hang_up) {
            flag::register(signal, Arc::clone(&raised))?;
        }
        Ok(Self(raised))
    }

    /// Runs `work`, but drops it at the first pause after the request has been made.
    pub(crate) fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        futures_executor::block_on(poll_fn(|context| {
            self.check()?;
            work.as_mut().poll(context)
        }))
    }

    /// Fails once the request has been made.
    pub(crate) fn check(&self) -> Result<()> {
        // Relaxed: the flag publishes no other data.
        if self.0.load(Ordering::Relaxed) { Err("interrupted".into()) } else { Ok(()) }
    }
}

fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Makes a limit on the size of files act as a full disk does, instead of ending the process.
pub(crate) fn survive_file_size_limit() -> Result<()> {
    Ok(flag::register(SIGXFSZ, Arc::default()).map(drop)?)
}
