//! Work that is shared among the cores. Each pool ends with its work, since a lasting one has no threads in a forked child.

use rayon::prelude::*;

use crate::{Error, Result};

/// As FutureSDR gives its own threads.
pub const STACK_BYTES: usize = 16 << 20;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` in the pool that it is called from, or else in a new one with so many `threads`, or 0 for all cores.
pub fn in_pool<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if rayon::current_thread_index().is_some() {
        return work();
    }
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .stack_size(STACK_BYTES)
        .build();
    pool.map_err(|cause| Error::failure(format!("could not start a thread: {cause}")))?
        .install(work)
}

pub fn on_all_cores<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    in_pool(0, work)
}

/// `work` on each item. The results are in the items' order.
pub fn map_in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Send + Sync,
) -> Result<Vec<T>> {
    let items = Vec::from_iter(items);
    on_all_cores(|| items.into_par_iter().with_max_len(1).map(work).collect())
}
