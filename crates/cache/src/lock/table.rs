//! The fills that are under way on a node, by key.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use ringcdn_purge::{Ledger, Stamp};
use ringcdn_rules::{CacheKey, Variant};
use ringcdn_store::Store;

use super::fill::{Fill, Joiner};

/// Variants of one key that can be on their way at once. Further ones are fetched without sharing.
const MAX_FILLS_PER_KEY: usize = 256;

/// Exists while anything is being fetched or loaded for a key.
struct Slot {
    /// Changes when the key is invalidated, which voids the permits that were issued before.
    serial: u64,
    permits: usize,
    fills: Vec<Arc<Fill>>,
    /// The variants that were replaced or removed lately, each with the number of the permit that
    /// did it.
    replaced: VecDeque<(Variant, u64)>,
}

type Shard = HashMap<CacheKey, Slot>;

pub(crate) struct CacheLock {
    shards: [Mutex<Shard>; 32],
    hasher: RandomState,
    next_number: AtomicU64,
    ledger: Arc<Ledger>,
}

/// What a request is at the lock.
pub(crate) enum Place {
    /// It waits for another's fill.
    Waiter(Arc<Fill>),
    /// It starts a fill that others can wait for.
    Leader(Arc<Fill>, WritePermit),
    /// It fetches for itself.
    Alone(WritePermit),
    /// A fill has ended since it looked in the store, so it looks again.
    Late,
}

impl Place {
    /// For the log.
    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Waiter(fill) => format!("waits for the fill of request {}", fill.leader.id()),
            Self::Leader(..) => "starts a fill that others can wait for".into(),
            Self::Alone(_) => "fetches alone".into(),
            Self::Late => "a fill has just ended, so it looks again".into(),
        }
    }
}

impl CacheLock {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Self {
        Self {
            shards: Default::default(),
            hasher: RandomState::default(),
            next_number: 0.into(),
            ledger,
        }
    }

    fn shard(&self, key: &CacheKey) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(key) as usize % self.shards.len()].lock()
    }

    /// Joins a fill that may suit `joiner`, or else starts one, unless `is_late` finds that there
    /// is no more need. A fill stores before it leaves the table, so under this lock no request can
    /// miss both.
    pub(crate) fn join(
        self: &Arc<Self>,
        joiner: &Joiner<'_>,
        store: &Store,
        is_late: impl FnOnce() -> bool,
    ) -> Place {
        let key = &joiner.request.key;
        let mut shard = self.shard(key);
        let fills = shard.get(key).map_or(&[][..], |slot| &slot.fills);
        if let Some(fill) = fills
            .iter()
            .rfind(|fill| fill.may_suit(joiner, store, &self.ledger))
        {
            return Place::Waiter(Arc::clone(fill));
        }
        if is_late() {
            return Place::Late;
        }
        if fills.len() >= MAX_FILLS_PER_KEY {
            return Place::Alone(self.issue(&mut shard, key, None));
        }
        let fill = Fill::new(joiner, self.ledger.stamp());
        Place::Leader(Arc::clone(&fill), self.issue(&mut shard, key, Some(fill)))
    }

    /// For a fetch that nobody can join.
    pub(crate) fn permit(self: &Arc<Self>, key: &CacheKey) -> WritePermit {
        self.issue(&mut self.shard(key), key, None)
    }

    fn issue(
        self: &Arc<Self>,
        shard: &mut Shard,
        key: &CacheKey,
        fill: Option<Arc<Fill>>,
    ) -> WritePermit {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        let new_slot = || Slot {
            serial: number,
            permits: 0,
            fills: Vec::new(),
            replaced: VecDeque::new(),
        };
        let slot = shard.entry(key.clone()).or_insert_with(new_slot);
        slot.permits += 1;
        slot.fills.extend(fill.clone());
        let stamp = fill
            .as_ref()
            .map_or_else(|| self.ledger.stamp(), |fill| fill.stamp);
        WritePermit {
            lock: Arc::clone(self),
            key: key.clone(),
            serial: slot.serial,
            number,
            stamp,
            fill,
        }
    }

    /// Voids the permits for `key`. Nothing is stored for it between that and `remove`.
    pub(crate) fn void(&self, key: &CacheKey, remove: impl FnOnce()) {
        let mut shard = self.shard(key);
        shard.remove(key);
        remove();
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }
}

/// The right to store what is being fetched, unless the key is invalidated first. While it lives,
/// its fill can be joined.
pub(crate) struct WritePermit {
    lock: Arc<CacheLock>,
    key: CacheKey,
    serial: u64,
    /// A fetch that began later has a higher one.
    number: u64,
    /// The place in the purge log at which the fetch began.
    pub(crate) stamp: Stamp,
    fill: Option<Arc<Fill>>,
}

impl WritePermit {
    /// Runs `store` if the permit is still good.
    pub(crate) fn commit<T>(&self, store: impl FnOnce() -> T) -> Option<T> {
        let shard = self.lock.shard(&self.key);
        let is_good = shard
            .get(&self.key)
            .is_some_and(|slot| slot.serial == self.serial);
        if is_good { Some(store()) } else { None }
    }

    /// Like [`Self::commit`], unless a fetch that began later has replaced or removed `variant`
    /// already.
    pub(crate) fn replace<T>(&self, variant: &Variant, store: impl FnOnce() -> T) -> Option<T> {
        let mut shard = self.lock.shard(&self.key);
        let slot = shard
            .get_mut(&self.key)
            .filter(|slot| self.is_current(slot, variant))?;
        if slot.permits > 1 {
            slot.replaced.retain(|(other, _)| other != variant);
            slot.replaced.truncate(MAX_FILLS_PER_KEY);
            slot.replaced.push_front((variant.clone(), self.number));
        }
        Some(store())
    }

    /// Whether [`Self::replace`] would still store.
    pub(crate) fn may_replace(&self, variant: &Variant) -> bool {
        self.lock
            .shard(&self.key)
            .get(&self.key)
            .is_some_and(|slot| self.is_current(slot, variant))
    }

    fn is_current(&self, slot: &Slot, variant: &Variant) -> bool {
        // Storing a variant also drops those that vary on other headers.
        let is_newer = |(other, number): &(Variant, u64)| {
            *number > self.number && (other == variant || !other.varies_like(variant))
        };
        slot.serial == self.serial && !slot.replaced.iter().any(is_newer)
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        let mut shard = self.lock.shard(&self.key);
        let Some(slot) = shard
            .get_mut(&self.key)
            .filter(|slot| slot.serial == self.serial)
        else {
            return;
        };
        slot.fills
            .retain(|fill| !self.fill.as_ref().is_some_and(|own| Arc::ptr_eq(own, fill)));
        slot.permits -= 1;
        if slot.permits == 0 {
            shard.remove(&self.key);
        }
    }
}
