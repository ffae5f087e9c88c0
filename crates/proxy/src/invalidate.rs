//! Dropping a URL here and at its owners above.

use ringcdn_rules::CacheKey;
use ringcdn_store::Version;

use crate::job::Job;
use crate::protocol::Errand;
use crate::upstream::{self, Outbound};

/// Drops `key` on this node alone. Fills that are under way for it can no longer be joined or stored.
pub(crate) fn here(job: &Job, key: &CacheKey) {
    job.node.fills.void(key, || job.node.store.remove(key, None));
}

/// Drops `key`, or one version of it, at its owner in every tier and then here. From the top down, no
/// tier can refill from an old copy above it.
pub(crate) async fn forget(job: &Job, key: &CacheKey, version: Option<Version>) {
    let outbound = Outbound::errand(job, Errand::Forget(version), key);
    // An owner that cannot be reached has nothing to answer with either.
    let _ = upstream::send_as(job.role(), outbound, key.as_str()).await;
    match version {
        Some(_) => job.node.store.remove(key, version),
        None => here(job, key),
    }
}
