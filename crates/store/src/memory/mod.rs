//! The memory tier. moka is its table, which hits read without a lock. The queues in front of it
//! decide what it holds, since moka's own policies know neither sizes nor probation.

mod entry;
mod handover;
mod order;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use foldhash::fast::RandomState;
use moka::sync::Cache;
use parking_lot::Mutex;
use ringcdn_purge::Ledger;

use crate::disk::Disk;
use crate::holds::Holds;
use crate::object::Hits;
use crate::pace::Pace;
use crate::policy::Candidate;
use crate::queues::Queue;
use crate::review::review;
use crate::{BLOCK, Holding, Label, Object, SLICE, SliceKey, Usage, Variants, Version};
use entry::{Entry, StoredSlice, Value};
use order::{HOT_SHARE, Order};

/// moka frees what is removed only after dozens of writes, unless it is told to.
const MAX_UNFREED: u64 = SLICE / 2;

/// All that memory holds, by key. Its clones are the same table.
#[derive(Clone)]
pub(crate) struct Table(Cache<Arc<str>, Entry, RandomState>);

impl Table {
    pub(crate) fn new() -> Self {
        Self(Cache::builder().build_with_hasher(RandomState::default()))
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }
}

pub(crate) struct Memory {
    table: Table,
    /// It sees the changes to a key in the order in which they happen here.
    disk: Option<Arc<Disk>>,
    capacity: u64,
    max_variants: usize,
    hasher: RandomState,
    /// Held for every change to the table.
    order: Mutex<Order>,
}

impl Memory {
    pub(crate) fn new(
        table: Table,
        disk: Option<Arc<Disk>>,
        capacity: u64,
        max_variants: usize,
    ) -> Self {
        Self {
            table,
            disk,
            capacity,
            max_variants,
            hasher: RandomState::default(),
            order: Mutex::new(Order::new(capacity)),
        }
    }

    pub(crate) fn objects(&self, key: &str) -> Option<Variants> {
        match self.table.0.get(key)?.value {
            Value::Objects(variants) => Some(variants),
            Value::Slice(_) => None,
        }
    }

    /// A reader comes back for each block, so only its visit for the first is sure to be a new hit.
    pub(crate) fn slice(&self, key: &str, offset: u64, is_hit: bool) -> Option<Arc<[Bytes]>> {
        let Value::Slice(slice) = self.table.0.get(key)?.value else {
            return None;
        };
        if is_hit && (offset < BLOCK || slice.hits.get() == 0) {
            slice.hits.add_one();
        }
        Some(Arc::clone(&slice.blocks))
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.table.has(key)
    }

    /// Notes a request for something that only the disk has, and returns whether there was another
    /// lately.
    pub(crate) fn is_wanted_again(&self, key: &str) -> bool {
        let id = self.hasher.hash_one(key);
        let order = &mut *self.order.lock();
        let has_room = order.queues.bytes() + order.reserved < self.capacity / 16 * 15;
        let is_wanted = has_room || order.policy.remembers(id);
        if !is_wanted {
            order.policy.remember(id);
        }
        is_wanted
    }

    pub(crate) fn put(&self, key: Arc<str>, object: Arc<Object>, holding: Holding) {
        let order = &mut *self.order.lock();
        let old = self.table.0.get(&*key);
        let variant = &object.head.variant;
        // Once the origin varies on other headers, the old variants would answer requests they do
        // not fit.
        let others = old
            .iter()
            .flat_map(|old| old.value.objects())
            .filter(|old| old.head.variant.varies_like(variant) && old.head.variant != *variant);
        let variants: Variants = [&object]
            .into_iter()
            .chain(others)
            .take(self.max_variants)
            .cloned()
            .collect();
        self.tell_disk(&key, Some(&variants).filter(|_| holding == Holding::Owned));
        self.insert(order, key, Value::Objects(variants), holding, old);
    }

    pub(crate) fn restore(&self, key: Arc<str>, variants: Variants) {
        let order = &mut *self.order.lock();
        if !self.has(&key) {
            self.insert(order, key, Value::Objects(variants), Holding::Owned, None);
        }
    }

    pub(crate) fn remove(&self, key: Arc<str>, version: Option<Version>) {
        let order = &mut *self.order.lock();
        let Some(old) = self.table.0.get(&*key) else {
            return self.tell_disk(&key, None);
        };
        let objects = old.value.objects();
        let is_spared = |old: &&Arc<Object>| version.is_some_and(|it| it != old.head.version);
        let rest: Variants = objects.iter().filter(is_spared).cloned().collect();
        if rest.is_empty() {
            self.tell_disk(&key, None);
            self.take_out(order, &key, &old);
        } else if rest.len() < objects.len() {
            let holding = order.holding_of(&old);
            self.tell_disk(&key, Some(&rest).filter(|_| holding == Holding::Owned));
            self.insert(order, key, Value::Objects(rest), holding, Some(old));
        }
    }

    pub(crate) fn put_slice(
        &self,
        key: &SliceKey,
        label: &Label,
        blocks: Arc<[Bytes]>,
        holding: Holding,
    ) {
        let slice = Arc::new(StoredSlice {
            blocks,
            label: label.clone(),
            checked: label.stamp.position.into(),
            hits: Hits::default(),
        });
        let key = key.as_str();
        let order = &mut *self.order.lock();
        let old = self.table.0.get(key);
        self.insert(order, key.into(), Value::Slice(slice), holding, old);
    }

    pub(crate) fn remove_slice(&self, key: &str) {
        let order = &mut *self.order.lock();
        if let Some(entry) = self.table.0.get(key) {
            self.take_out(order, key, &entry);
        }
    }

    /// Keeps the slices of `version` from eviction while the result lives. It gives nothing if that
    /// would pin more than half of the memory.
    pub(crate) fn pin(self: &Arc<Self>, version: Version, length: u64) -> Option<Pinned> {
        let pinned = &mut self.order.lock().pinned;
        if length == 0 || pinned.values().sum::<u64>() + length > self.capacity / 2 {
            return None;
        }
        pinned.insert(version, length);
        Some(Pinned(Arc::clone(self), version))
    }

    /// Drops what purges have killed, and notes of the rest that it has been checked.
    pub(crate) fn sweep(&self, ledger: &Ledger, holds: &Holds, pace: &mut Pace<'_>) {
        for (key, entry) in &self.table.0 {
            let has_changed = match entry.value {
                Value::Objects(stored) => {
                    let left = review(ledger, &key, Arc::clone(&stored));
                    let is_touched = left.as_ref().is_none_or(|it| !Arc::ptr_eq(it, &stored));
                    if is_touched {
                        self.replace(&key, &stored, left);
                    }
                    is_touched
                }
                Value::Slice(slice) => {
                    let checked = slice.checked.swap(ledger.position(), Ordering::Relaxed);
                    let goes_now = slice.label.is_dead(ledger, &key, checked)
                        && !holds.postpones_removal_of(&key);
                    if goes_now {
                        self.remove_slice(&key);
                    }
                    goes_now
                }
            };
            pace.step(has_changed);
        }
        self.tidy();
    }

    /// Does nothing if `key` no longer has the variants `old`.
    fn replace(&self, key: &Arc<str>, old: &Variants, new: Option<Variants>) {
        let order = &mut *self.order.lock();
        let is_unchanged =
            |it: &Entry| matches!(&it.value, Value::Objects(now) if Arc::ptr_eq(now, old));
        let Some(entry) = self.table.0.get(&**key).filter(is_unchanged) else {
            return;
        };
        match new.map(Value::Objects) {
            Some(value) => {
                let holding = order.holding_of(&entry);
                self.insert(order, Arc::clone(key), value, holding, Some(entry));
            }
            None => self.take_out(order, key, &entry),
        }
    }

    /// Sets how much of the capacity is taken by buffers.
    pub(crate) fn reserve(&self, bytes: u64) {
        let order = &mut *self.order.lock();
        order.reserved = bytes;
        self.make_room(order);
    }

    /// Gives the disk all that only memory has.
    pub(crate) fn write_back(&self) {
        let Some(disk) = self.disk.as_ref().filter(|disk| disk.stop_overflowing()) else {
            return;
        };
        for (key, _) in &self.table.0 {
            let order = self.order.lock();
            if let Some(entry) = self.table.0.get(&**key)
                && let (Value::Objects(variants), Holding::Owned) =
                    (&entry.value, order.holding_of(&entry))
            {
                disk.write_back(&key, variants);
            }
        }
    }

    fn tell_disk(&self, key: &Arc<str>, variants: Option<&Variants>) {
        if let Some(disk) = &self.disk {
            disk.follow(key, variants);
        }
    }

    /// `old` is the entry that `key` has now. What replaces it has earned its hits and its queue.
    fn insert(
        &self,
        order: &mut Order,
        key: Arc<str>,
        value: Value,
        holding: Holding,
        old: Option<Entry>,
    ) {
        let weight = value.weight(&key);
        let mut earned = None;
        if let Some(old) = old {
            value.set_hits(old.value.hits());
            earned = Some(order.queues.queue(old.place)).filter(|it| *it != Queue::Hot);
            order.forget(&old);
        }
        let queue = match (holding, earned) {
            (Holding::Hot, _) => Queue::Hot,
            (Holding::Owned, Some(queue)) => queue,
            (Holding::Owned, None) => {
                let count = order.queues.count();
                order.policy.admit(self.id(&key, &value), weight, count)
            }
        };
        let count = value.objects().len() as u64;
        order.objects += count;
        order.hot_copies += if queue == Queue::Hot { count } else { 0 };
        let place = order.queues.push(queue, Arc::clone(&key), weight);
        self.table.0.insert(key, Entry { value, place });
        self.make_room(order);
    }

    fn take_out(&self, order: &mut Order, key: &str, entry: &Entry) {
        order.forget(entry);
        self.table.0.invalidate(key);
    }

    fn id(&self, key: &str, value: &Value) -> u64 {
        match value {
            Value::Objects(_) => self.hasher.hash_one(key),
            Value::Slice(_) => SliceKey::lasting_id(key),
        }
    }

    fn make_room(&self, order: &mut Order) {
        // A pinned slice goes only if there is nothing else.
        let mut times_spared = 0;
        while let Some(queue) = order.queue_to_shorten(self.capacity)
            && let Some((place, key)) = order.queues.front(queue)
            && let Some(entry) = self.table.0.get(&**key)
        {
            let key = Arc::clone(key);
            let candidate = Candidate {
                id: self.id(&key, &entry.value),
                queue,
                size: order.queues.size(place),
                hits: entry.value.hits(),
            };
            let hits_left = if queue != Queue::Hot && order.spares(&key, &mut times_spared) {
                Some(candidate.hits)
            } else {
                order.policy.review(&candidate)
            };
            if let Some(hits) = hits_left {
                entry.value.set_hits(hits);
                let queue = if queue == Queue::Hot {
                    queue
                } else {
                    Queue::Main
                };
                order.queues.move_to_back(place, queue);
                continue;
            }
            if let (Some(disk), Value::Objects(variants)) = (&self.disk, &entry.value)
                && queue != Queue::Hot
            {
                disk.take_over(&key, variants, queue);
            }
            self.take_out(order, &key, &entry);
        }
        if order.unfreed > MAX_UNFREED {
            order.unfreed = 0;
            self.tidy();
        }
    }

    pub(crate) fn room(&self, holding: Holding) -> u64 {
        match holding {
            // The rest is for buffers and for small objects.
            Holding::Owned => self.capacity / 32 * 21,
            Holding::Hot => self.capacity / HOT_SHARE / 2,
        }
    }

    pub(crate) fn tidy(&self) {
        self.table.0.run_pending_tasks();
    }

    pub(crate) fn usage(&self) -> Usage {
        let order = self.order.lock();
        Usage {
            objects: order.objects,
            hot_copies: order.hot_copies,
            memory_bytes: order.queues.bytes() + order.reserved,
            ..Usage::default()
        }
    }
}

/// The slices of one version are not evicted while this lives.
pub(crate) struct Pinned(Arc<Memory>, Version);

impl Drop for Pinned {
    fn drop(&mut self) {
        self.0.order.lock().pinned.remove(&self.1);
    }
}
