//! The memory tier: one least-recently-used cache for objects, slices and the weight of buffers.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use ringcdn_purge::Ledger;
use ringcdn_rules::CacheKey;

use crate::holds::Holds;
use crate::pace::Pace;
use crate::review::review;
use crate::{Holding, Label, Object, SliceKey, Usage, Variants, Version};

/// moka's bookkeeping for one entry, and this module's.
const ENTRY_OVERHEAD: usize = 320;
const ALWAYS_COUNTED: u64 = 20_000;
const MAX_CENSUS_REST: Duration = Duration::from_secs(60);
/// moka weighs an entry in 32 bits, so a large memory has its ballast in several.
const MAX_BALLAST: u64 = 1 << 31;

#[derive(Clone)]
struct Entry {
    value: Value,
    holding: Holding,
    /// Tells this entry from a later one under the same key.
    serial: u64,
}

#[derive(Clone)]
enum Value {
    Objects(Variants),
    /// A slice's blocks, its label, and the position up to which no purge has matched it.
    Slice(Arc<[Bytes]>, Arc<(Label, AtomicU64)>),
    /// Weighs as much as the buffers of fills, which thereby displace stored bytes.
    Ballast(u32),
}

fn weigh(key: &str, value: &Value) -> u32 {
    let bytes = match value {
        Value::Objects(variants) => variants.iter().map(|object| object.weight()).sum(),
        Value::Slice(blocks, _) => blocks.iter().map(|block| block.len() + 64).sum(),
        Value::Ballast(bytes) => *bytes as usize,
    };
    (bytes + key.len() + ENTRY_OVERHEAD)
        .try_into()
        .unwrap_or(u32::MAX)
}

pub(crate) struct Memory {
    cache: Cache<Arc<str>, Entry, RandomState>,
    max_variants: usize,
    hot: Share,
    /// Keeps one long download from pushing out every small object.
    slices: Share,
    /// A change to a key's variants reads and then writes them, under one of these.
    writers: [Mutex<()>; 16],
    hasher: RandomState,
    serial: AtomicU64,
    ballast: Mutex<u64>,
    ballast_parts: u64,
    /// The weight of all that has been inserted, and how much of it the ballast may fall behind.
    inserted: AtomicU64,
    ballast_renewal: u64,
    /// The last count of the objects, and until when it stands.
    census: Mutex<Option<(Usage, Instant)>>,
}

impl Memory {
    pub(crate) fn new(capacity: u64, max_variants: usize) -> Self {
        // moka's default policy may refuse a new entry when full. A core sees each key only once a
        // region, so it would fetch it again for every one of them.
        let cache = Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(capacity)
            .weigher(|key: &Arc<str>, entry: &Entry| weigh(key, &entry.value))
            .build_with_hasher(RandomState::default());
        Self {
            cache,
            max_variants,
            hot: Share::new(capacity / 8),
            slices: Share::new(capacity / 4 * 3),
            writers: Default::default(),
            hasher: RandomState::default(),
            serial: AtomicU64::new(0),
            ballast: Mutex::new(0),
            ballast_parts: capacity.div_ceil(MAX_BALLAST),
            inserted: AtomicU64::new(0),
            ballast_renewal: capacity / 16,
            census: Mutex::new(None),
        }
    }

    pub(crate) fn objects(&self, key: &str) -> Option<Variants> {
        match self.cache.get(key)?.value {
            Value::Objects(variants) => Some(variants),
            _ => None,
        }
    }

    pub(crate) fn slice(&self, key: &str) -> Option<Arc<[Bytes]>> {
        match self.cache.get(key)?.value {
            Value::Slice(blocks, _) => Some(blocks),
            _ => None,
        }
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.cache.contains_key(key)
    }

    /// `changed` sees the result, in the order in which changes to this key happen.
    pub(crate) fn put(
        &self,
        key: &CacheKey,
        object: Arc<Object>,
        holding: Holding,
        changed: impl FnOnce(&Variants),
    ) {
        let _writing = self.writer(key.as_str()).lock();
        let old = self.objects(key.as_str()).unwrap_or_default();
        let variant = object.head.variant.clone();
        // Once the origin varies on other headers, the old variants would answer requests they do
        // not fit.
        let others = old
            .iter()
            .filter(|old| old.head.variant.varies_like(&variant) && old.head.variant != variant);
        let variants: Variants = [object]
            .into_iter()
            .chain(others.cloned())
            .take(self.max_variants)
            .collect();
        changed(&variants);
        self.insert(key.clone().into(), Value::Objects(variants), holding);
    }

    pub(crate) fn restore(&self, key: &CacheKey, variants: Variants) {
        let _writing = self.writer(key.as_str()).lock();
        if !self.has(key.as_str()) {
            self.insert(key.clone().into(), Value::Objects(variants), Holding::Owned);
        }
    }

    /// `changed` sees the owned variants that are left.
    pub(crate) fn remove(
        &self,
        key: &CacheKey,
        version: Option<Version>,
        changed: impl FnOnce(Option<&Variants>),
    ) {
        let _writing = self.writer(key.as_str()).lock();
        let Some(Entry {
            value: Value::Objects(old),
            holding,
            ..
        }) = self.cache.get(key.as_str())
        else {
            return changed(None);
        };
        let rest: Variants = old
            .iter()
            .filter(|old| version.is_some_and(|v| v != old.head.version))
            .cloned()
            .collect();
        if rest.is_empty() {
            changed(None);
            self.cache.invalidate(key.as_str());
        } else if rest.len() < old.len() {
            changed(if holding == Holding::Owned {
                Some(&rest)
            } else {
                None
            });
            self.insert(key.clone().into(), Value::Objects(rest), holding);
        }
    }

    pub(crate) fn put_slice(
        &self,
        key: &SliceKey,
        label: &Label,
        blocks: Arc<[Bytes]>,
        holding: Holding,
    ) {
        let label = Arc::new((label.clone(), label.stamp.position.into()));
        self.insert(key.as_str().into(), Value::Slice(blocks, label), holding);
        // moka evicts only after dozens of writes, which with slices is dozens of megabytes too
        // late.
        self.cache.run_pending_tasks();
    }

    pub(crate) fn remove_slice(&self, key: &str) {
        self.cache.invalidate(key);
    }

    /// Drops what purges have killed, and notes of the rest that it has been checked.
    pub(crate) fn sweep(&self, ledger: &Ledger, holds: &Holds, pace: &mut Pace<'_>) {
        for (key, entry) in &self.cache {
            let position = ledger.position();
            let key = &*key;
            let replacement = match entry.value {
                Value::Objects(stored) => match review(ledger, key, Arc::clone(&stored)) {
                    Some(left) if Arc::ptr_eq(&left, &stored) => None,
                    left => Some(left),
                },
                Value::Slice(_, label) => {
                    let is_dead =
                        label
                            .0
                            .is_dead(ledger, key, label.1.swap(position, Ordering::Relaxed));
                    if is_dead && !holds.postpones_removal_of(key) {
                        Some(None)
                    } else {
                        None
                    }
                }
                Value::Ballast(_) => None,
            };
            let has_changed = replacement.is_some();
            if let Some(left) = replacement {
                let _writing = self.writer(key).lock();
                match left {
                    _ if self
                        .cache
                        .get(key)
                        .is_none_or(|now| now.serial != entry.serial) => {}
                    Some(left) => self.insert(Arc::clone(key), Value::Objects(left), entry.holding),
                    None => self.cache.invalidate(key),
                }
            }
            pace.step(has_changed);
        }
        self.tidy();
    }

    pub(crate) fn set_ballast(&self, bytes: u64) {
        *self.ballast.lock() = bytes;
        self.renew_ballast();
        self.cache.run_pending_tasks();
    }

    /// Makes the ballast the most recently used entry, so that it is never the one to be evicted.
    fn renew_ballast(&self) {
        let ballast = self.ballast.lock();
        let value = Value::Ballast((*ballast / self.ballast_parts).min(MAX_BALLAST) as u32);
        for part in 0..self.ballast_parts {
            // Every other key has a space in it.
            let key = format!("ballast-{part}").into();
            self.cache.insert(
                key,
                Entry {
                    value: value.clone(),
                    holding: Holding::Owned,
                    serial: 0,
                },
            );
        }
    }

    fn insert(&self, key: Arc<str>, value: Value, holding: Holding) {
        let serial = self.serial.fetch_add(1, Ordering::Relaxed);
        let weight = weigh(&key, &value);
        let share = match (holding, &value) {
            (Holding::Hot, _) => Some(&self.hot),
            (Holding::Owned, Value::Slice(..)) => Some(&self.slices),
            (Holding::Owned, _) => None,
        };
        let displaced = share.map(|share| {
            share.add(Held {
                weight,
                key: Arc::clone(&key),
                serial,
            })
        });
        self.cache.insert(
            key,
            Entry {
                value,
                holding,
                serial,
            },
        );
        for held in displaced.into_iter().flatten() {
            if self
                .cache
                .get(&held.key)
                .is_some_and(|entry| entry.serial == held.serial)
            {
                self.cache.invalidate(&held.key);
            }
        }
        let before = self.inserted.fetch_add(weight.into(), Ordering::Relaxed);
        if before % self.ballast_renewal + u64::from(weight) >= self.ballast_renewal {
            self.renew_ballast();
        }
    }

    fn writer(&self, key: &str) -> &Mutex<()> {
        &self.writers[self.hasher.hash_one(key) as usize % self.writers.len()]
    }

    pub(crate) fn room(&self, holding: Holding) -> u64 {
        match holding {
            Holding::Owned => self.slices.limit / 8 * 7,
            Holding::Hot => self.hot.limit / 2,
        }
    }

    pub(crate) fn tidy(&self) {
        self.cache.run_pending_tasks();
    }

    pub(crate) fn usage(&self) -> Usage {
        self.tidy();
        let memory_bytes = self.cache.weighted_size();
        let mut census = self.census.lock();
        let began = Instant::now();
        if census
            .as_ref()
            .is_none_or(|(_, good_until)| began >= *good_until)
        {
            let mut usage = Usage::default();
            for (_, entry) in &self.cache {
                if let Value::Objects(variants) = entry.value {
                    usage.objects += variants.len() as u64;
                    usage.hot_copies += if entry.holding == Holding::Hot {
                        variants.len() as u64
                    } else {
                        0
                    };
                }
            }
            // However often a dashboard asks, counting a large store takes a hundredth of a
            // processor.
            let rest = if usage.objects > ALWAYS_COUNTED {
                (began.elapsed() * 100).min(MAX_CENSUS_REST)
            } else {
                Duration::ZERO
            };
            *census = Some((usage, began + rest));
        }
        Usage {
            memory_bytes,
            ..census.map(|(usage, _)| usage).unwrap_or_default()
        }
    }
}

/// A ceiling on one kind of entry. Unlike a cache of its own, it reserves nothing while that kind
/// is scarce, and a hit still takes one lookup.
struct Share {
    limit: u64,
    /// Oldest first, and their total weight.
    held: Mutex<(VecDeque<Held>, u64)>,
}

struct Held {
    key: Arc<str>,
    serial: u64,
    weight: u32,
}

impl Share {
    fn new(limit: u64) -> Self {
        Self {
            limit,
            held: Mutex::default(),
        }
    }

    /// Returns the entries that have to go.
    fn add(&self, new: Held) -> Vec<Held> {
        let (queue, total) = &mut *self.held.lock();
        *total += u64::from(new.weight);
        queue.push_back(new);
        let mut displaced = Vec::new();
        while *total > self.limit
            && let Some(oldest) = queue.pop_front()
        {
            *total -= u64::from(oldest.weight);
            displaced.push(oldest);
        }
        displaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_count_in_full_beyond_what_one_entry_can_weigh() {
        let memory = Memory::new(16 << 30, 1);
        memory.set_ballast(10 << 30);
        assert_eq!(memory.usage().memory_bytes >> 20, 10 << 10);
    }
}
