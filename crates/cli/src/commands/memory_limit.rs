//! Whether the caches fit the memory that a container or a service may use.

use ringcdn_config::{Node, format_size};

/// For the program, its buffers and a modest number of connections.
const BESIDE_THE_CACHE: u64 = 100 << 20;

/// `nodes` are those that share this process's limit.
pub(super) fn warn_unless_it_fits<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let Some(limit) = ringcdn_platform::process::memory_limit() else {
        return;
    };
    let caches = nodes.into_iter().filter(|node| node.region.is_some());
    let memory: u64 = caches.map(|node| node.memory).sum();
    // Responses that wait for slow clients may take an eighth on top.
    let needed = memory + memory / 8 + BESIDE_THE_CACHE;
    if memory > 0 && needed > limit {
        tracing::warn!(
            "a memory cache of {} needs {} in all, but this container or service is limited to {}. \
             It may be killed as the cache fills. Lower memory in [cache], or raise the limit.",
            format_size(memory),
            format_size(needed),
            format_size(limit)
        );
    }
}
