//! Dropping a URL here and at its owners above.

use ringcdn_rules::CacheKey;
use ringcdn_store::Version;

use crate::fill::Hint;
use crate::job::Job;
use crate::node::Node;
use crate::protocol::Errand;
use crate::upstream::{self, Outbound};

/// Drops `key` on this node alone. Fills that are under way for it can no longer be joined or stored.
pub(crate) fn here(job: &Job, key: &CacheKey) {
    job.node.fills.void(key, || job.node.store.remove(key, None));
}

/// Drops a version on this node alone, because the origin no longer has it.
pub(crate) fn drop_replaced(job: &Job, key: &CacheKey, version: Version) {
    let Node { store, hints, .. } = &*job.node;
    if store
        .get(key.as_str())
        .is_some_and(|variants| variants.iter().any(|object| object.head.version == version))
    {
        hints.set(key, if hints.has(key, Hint::Replaced) { Hint::Unsteady } else { Hint::Replaced });
    }
    store.remove(key, Some(version));
}

/// Drops `key`, or one version of it, at its owner in every tier and then here. From the top down, no
/// tier can refill from an old copy above it.
pub(crate) async fn forget(job: &Job, key: &CacheKey, version: Option<Version>) {
    let outbound = Outbound::errand(job, Errand::Forget(version), key);
    // An owner that cannot be reached has nothing to answer with either.
    let _ = upstream::send_as(job.role(), outbound, key.as_str()).await;
    match version {
        Some(version) => drop_replaced(job, key, version),
        None => here(job, key),
    }
}
