//! What an outgoing request needs of the node that sends it.

use std::sync::Arc;

use ringcdn_purge::Purges;
use ringcdn_route::Identity;
use ringcdn_store::Buffers;

use crate::metrics::Metrics;

pub(crate) struct LocalNode {
    /// For `Via` and `CDN-Loop`.
    pub(crate) identity: Identity,
    /// A peer must have this node's purges before it answers from its store.
    pub(crate) purges: Purges,
    /// Bodies in transit count against the node's memory.
    pub(crate) buffers: Arc<Buffers>,
    pub(crate) metrics: Arc<Metrics>,
}
