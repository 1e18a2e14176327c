//! Work that is shared among the cores, on threads that end with it. A forked child has no lasting pool.

use std::sync::{Mutex, PoisonError};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// `work` on each item. The results are in the items' order.
pub fn map_in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let items = Vec::from_iter(items);
    let helpers = cores().min(items.len()).saturating_sub(1);
    let queue = Mutex::new(items.into_iter().enumerate());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let run = || Vec::from_iter(std::iter::from_fn(next).map(|(index, item)| (index, work(item))));
    let mut results = std::thread::scope(|scope| {
        // Where no thread can be started, this one does it all.
        let spawn = |_| {
            std::thread::Builder::new()
                .stack_size(16 << 20)
                .spawn_scoped(scope, run)
                .ok()
        };
        let threads = Vec::from_iter((0..helpers).filter_map(spawn));
        let mut results = run();
        for thread in threads {
            results.extend(
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            );
        }
        results
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
