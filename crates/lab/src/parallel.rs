//! Independent experiments, on several processors.

use std::sync::atomic::{AtomicUsize, Ordering};

/// Each holds a whole network or ring in memory.
const MAX_THREADS: usize = 4;

/// The results are in the order of `batches`. The last, which are the largest, are started first.
pub(crate) fn map<J: Sync, R: Send>(batches: &[J], work: impl Fn(&J) -> R + Sync) -> Vec<R> {
    let taken = AtomicUsize::new(0);
    let take = || {
        batches
            .len()
            .checked_sub(taken.fetch_add(1, Ordering::Relaxed) + 1)
    };
    let worker = || {
        std::iter::from_fn(take)
            .map(|at| (at, work(&batches[at])))
            .collect::<Vec<_>>()
    };
    let threads = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(MAX_THREADS);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
        let results = workers.into_iter().map(|worker| worker.join());
        results
            .flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_unstable_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}
