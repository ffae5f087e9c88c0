//! The tables of one cache. Fills and transfers keep them alive after their first clients have
//! left.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ringcdn_fetch::{FetchRequest, NextHop, StoredCopy, Upstream};
use ringcdn_purge::Ledger;
use ringcdn_rules::Timestamp;
use ringcdn_store::{Holding, Object, Popularity, Store};

use crate::compressions::Compressions;
use crate::lock::{CacheLock, WritePermit};
use crate::predictor::Predictor;
use crate::transfer::Transfers;

pub(crate) struct State {
    pub(crate) store: Store,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) upstream: Arc<dyn Upstream>,
    /// The heads that are being fetched.
    pub(crate) lock: Arc<CacheLock>,
    /// The bodies that are arriving.
    pub(crate) transfers: Transfers,
    /// The variants that are being made.
    pub(crate) compressions: Compressions,
    pub(crate) predictor: Predictor,
    /// Of what other nodes own. A hot object gets a copy here too.
    pub(crate) popularity: Popularity,
    /// How many requests wait for a fill.
    pub(crate) waiting: AtomicU64,
    pub(crate) clock: fn() -> Timestamp,
}

impl State {
    pub(crate) fn now(&self) -> Timestamp {
        (self.clock)()
    }

    /// Stores `object` if `permit` is still good and no purge has matched it, and returns whether
    /// it has.
    pub(crate) fn store_object(
        &self,
        request: &Arc<FetchRequest>,
        permit: &WritePermit,
        object: Arc<Object>,
        holding: Holding,
        came_from: NextHop,
    ) -> bool {
        let put = || self.store.put(&request.key, Arc::clone(&object), holding);
        let is_stored = permit.replace(&object.head.variant, put) == Some(true);
        // Only the owner has replicas.
        if is_stored && came_from == NextHop::Parent {
            self.upstream.announce(request, StoredCopy::Object);
        }
        is_stored
    }
}
