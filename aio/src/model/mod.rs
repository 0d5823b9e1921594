//! What the engine runs on under `--cfg loom`: stand-ins for what loom cannot see into.

mod host;
pub mod parking;
mod primitives;

pub use host::ModelHost;
pub use primitives::{Mutex, ThreadLocal};

/// Loom's default is too small for unoptimised futures.
const STACK_WORDS: usize = 1 << 15;

/// Runs `model` under every schedule with at most `preemptions` forced switches, and with every
/// stale value that loom lets a load return. `LOOM_MAX_PREEMPTIONS` overrides the bound.
///
/// Start a thread that only loads last. Loom remembers one earlier load of each atomic, so if that
/// thread ran first it could miss the race, and try no other order.
pub fn check(preemptions: usize, model: impl Fn() + Copy + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 5000;
    builder.check(move || spawn(model).join().expect("the model does not panic"));
}

/// Starts a thread of a model. There may be three.
pub fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(work).expect("loom starts threads")
}
