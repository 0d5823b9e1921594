//! Ending a benchmark early, in good order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::Error;

/// A request to stop, so that the store is closed and a temporary directory is removed.
///
/// The default value is never raised.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Raised by the first `SIGINT` or `SIGTERM`. A second one ends the process at once.
    pub fn on_signals() -> Result<Self, Error> {
        let raised = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // Handlers run in this order, so the first sees the flag as earlier signals left it.
            flag::register_conditional_default(signal, Arc::clone(&raised))
                .and_then(|_| flag::register(signal, Arc::clone(&raised)))
                .map_err(Error::io("handle signals"))?;
        }
        Ok(Self(raised))
    }

    /// Fails once the request has been made.
    pub fn check(&self) -> Result<(), Error> {
        // Relaxed: the flag publishes no other data.
        if self.0.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}
