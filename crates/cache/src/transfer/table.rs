//! The table in which readers find the transfers that are running.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use ringcdn_rules::CacheKey;
use ringcdn_store::Version;

use super::shared::Transfer;

pub(crate) type Shard = HashMap<(CacheKey, Version), Vec<Arc<Transfer>>>;

/// The transfers that are running on a node. One stores a slice before it lets go of its bytes, and
/// before it leaves this table; so whoever looks here first and in the store second misses nothing.
#[derive(Default)]
pub(crate) struct Transfers {
    shards: [Mutex<Shard>; 32],
    hasher: RandomState,
}

impl Transfers {
    pub(crate) fn shard(&self, version: Version) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(version) as usize % self.shards.len()].lock()
    }

    pub(crate) fn remove(&self, key: &CacheKey, transfer: &Arc<Transfer>) {
        let mut shard = self.shard(transfer.version);
        if let Entry::Occupied(mut entry) = shard.entry((key.clone(), transfer.version)) {
            entry
                .get_mut()
                .retain(|other| !Arc::ptr_eq(other, transfer));
            if entry.get().is_empty() {
                entry.remove();
            }
        }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }
}
