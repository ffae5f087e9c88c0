//! The order in which memory lets go of its entries, and its counts.

use std::sync::Arc;

use foldhash::HashMap;

use super::entry::Entry;
use crate::policy::{MAX_HITS, Policy};
use crate::queues::{Queue, Queues};
use crate::{Holding, SLICE, SliceKey, Version};

/// Hot copies may have one byte in this many, and yield first while they have over half of that.
pub(super) const HOT_SHARE: u64 = 8;

pub(super) struct Order {
    pub(super) queues: Queues<Arc<str>>,
    pub(super) policy: Policy,
    /// What buffers take of the capacity.
    pub(super) reserved: u64,
    /// The versions whose slices a download needs, with their lengths.
    pub(super) pinned: HashMap<Version, u64>,
    pub(super) objects: u64,
    pub(super) hot_copies: u64,
    /// What has been removed since moka last freed anything.
    pub(super) unfreed: u64,
}

impl Order {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            queues: Queues::default(),
            policy: Policy::new(capacity),
            reserved: 0,
            pinned: HashMap::default(),
            objects: 0,
            hot_copies: 0,
            unfreed: 0,
        }
    }

    pub(super) fn holding_of(&self, entry: &Entry) -> Holding {
        match self.queues.queue(entry.place) {
            Queue::Hot => Holding::Hot,
            Queue::Probation | Queue::Main => Holding::Owned,
        }
    }

    pub(super) fn forget(&mut self, entry: &Entry) {
        let count = entry.value.objects().len() as u64;
        self.objects -= count;
        if self.holding_of(entry) == Holding::Hot {
            self.hot_copies -= count;
        }
        self.unfreed += u64::from(self.queues.size(entry.place));
        self.queues.remove(entry.place);
    }

    /// Nothing if all fits.
    pub(super) fn queue_to_shorten(&self, capacity: u64) -> Option<Queue> {
        let hot = self.queues.bytes_in(Queue::Hot);
        let all = self.queues.bytes();
        let is_over = all + self.reserved > capacity;
        if hot > capacity / HOT_SHARE || is_over && hot > all / HOT_SHARE / 2 {
            Some(Queue::Hot)
        } else {
            is_over.then(|| Policy::next_queue(&self.queues))
        }
    }

    /// Whether `key` is of a pinned slice, unless pinned slices have been spared `times` too often.
    pub(super) fn spares(&self, key: &str, times: &mut u64) -> bool {
        if self.pinned.is_empty()
            || !SliceKey::version_in(key).is_some_and(|it| self.pinned.contains_key(&it))
        {
            return false;
        }
        *times += 1;
        let slices: u64 = self.pinned.values().map(|it| it.div_ceil(SLICE)).sum();
        *times <= slices * (u64::from(MAX_HITS) + 2)
    }
}
