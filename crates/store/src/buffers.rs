//! Accounts for the memory of bodies in transit, which displaces what is stored.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::memory::Memory;
use crate::{BLOCK, SLICE, Version};

const BLOCKS_IN_A_CONNECTION: u64 = 3;

/// Accounts for the memory of bodies in transit.
pub struct Buffers {
    memory: Arc<Memory>,
    /// Half of a node's memory may hold slices that are being put together or waiting for a reader.
    allowance: u64,
    /// What is used of that, or set aside for bytes that are still to come.
    spooled: AtomicU64,
    /// The bytes that have come, and the buffers of connections. Those cannot be done without, so no
    /// allowance covers them.
    total: AtomicU64,
    /// What the store was last told, and how far off that may be.
    reported: AtomicU64,
    step: u64,
    max_reported: u64,
    /// Wakes those who wait for a share of the allowance. It takes a lock, so it is used only if
    /// there are any.
    released: Notify,
    waiting: AtomicUsize,
    readers: Mutex<HashMap<Version, Readers>>,
}

#[derive(Default)]
struct Readers {
    count: u64,
    /// What they count for.
    bytes: u64,
}

impl Readers {
    /// Returns the change in `bytes`, which wraps.
    fn change_by(&mut self, change: i64, length: u64) -> u64 {
        self.count = self.count.wrapping_add_signed(change);
        let bytes = (self.count * BLOCKS_IN_A_CONNECTION * BLOCK).min(length);
        bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes))
    }
}

impl Buffers {
    pub(crate) fn new(memory: Arc<Memory>, capacity: u64) -> Self {
        Self {
            memory,
            // Even the smallest node can put a few slices together.
            allowance: (capacity / 2).clamp(4 * SLICE, 2 << 30),
            spooled: 0.into(),
            total: 0.into(),
            reported: 0.into(),
            step: (capacity / 32).max(SLICE),
            max_reported: capacity / 4 * 3,
            released: Notify::new(),
            waiting: 0.into(),
            readers: Mutex::default(),
        }
    }

    /// How much of the memory may be spooled: about half of it.
    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    /// `for_connections` is what the holder's connections buffer, for as long as it lives.
    pub fn lease(self: &Arc<Self>, for_connections: u64) -> Lease {
        self.add_to_total(for_connections);
        Lease {
            buffers: Arc::clone(self),
            spooled: 0,
            arrived: 0,
            for_connections,
        }
    }

    /// For a reader whose client's connection holds blocks of `version`, which may have left the
    /// store and the spool. However many readers there are, they count for no more than its `length`.
    pub fn lease_blocks(self: &Arc<Self>, version: Version, length: Option<u64>) -> BlockLease {
        let mut readers = self.readers.lock();
        let count = readers.entry(version).or_default();
        let length = length.unwrap_or(u64::MAX);
        self.add_to_total(count.change_by(1, length));
        BlockLease {
            buffers: Arc::clone(self),
            version,
            length,
        }
    }

    /// Calls `try_to_lease` now, and again whenever memory has been given back, until it returns
    /// true.
    pub async fn wait_until(&self, mut try_to_lease: impl FnMut() -> bool) {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        self.waiting.fetch_add(1, SeqCst);
        let _waiting = Waiting(&self.waiting);
        loop {
            let released = self.released.notified();
            if try_to_lease() {
                return;
            }
            released.await;
        }
    }

    /// `change` wraps, and so may be negative.
    fn add_to_total(&self, change: u64) {
        let total = self.total.fetch_add(change, Relaxed).wrapping_add(change);
        let reported = self.reported.load(Relaxed);
        let is_due = total.abs_diff(reported) >= self.step || total == 0 && reported != 0;
        if is_due
            && self
                .reported
                .compare_exchange(reported, total, Relaxed, Relaxed)
                .is_ok()
        {
            self.memory.reserve(total.min(self.max_reported));
        }
    }
}

/// Memory that is given back when this is dropped.
pub struct Lease {
    buffers: Arc<Buffers>,
    spooled: u64,
    /// The part of `spooled` that takes memory already.
    arrived: u64,
    for_connections: u64,
}

impl Lease {
    /// Records the bytes that are spooled, whatever the allowance.
    pub fn set(&mut self, bytes: u64) {
        self.set_with_room(bytes, bytes);
    }

    /// Records that `arrived` bytes are spooled, with `room` for that many in all. Only what has
    /// arrived displaces stored objects.
    pub fn set_with_room(&mut self, arrived: u64, room: u64) {
        let before = std::mem::replace(&mut self.arrived, arrived);
        if arrived != before {
            self.buffers.add_to_total(arrived.wrapping_sub(before));
        }
        let before = std::mem::replace(&mut self.spooled, room);
        if room != before {
            let change = room.wrapping_sub(before);
            self.buffers.spooled.fetch_add(change, SeqCst);
        }
        if room < before && self.buffers.waiting.load(SeqCst) > 0 {
            self.buffers.released.notify_waiters();
        }
    }

    /// Changes what the holder's connections buffer.
    pub fn set_for_connections(&mut self, bytes: u64) {
        let before = std::mem::replace(&mut self.for_connections, bytes);
        if bytes != before {
            self.buffers.add_to_total(bytes.wrapping_sub(before));
        }
    }

    /// Like [`Self::set`], unless that would exceed the allowance.
    pub fn try_set(&mut self, bytes: u64) -> bool {
        let fits = self.fits(bytes);
        if fits {
            self.set(bytes);
        }
        fits
    }

    /// Whether the allowance has room for this lease to be `bytes`.
    pub fn fits(&self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.spooled);
        more == 0 || self.buffers.spooled.load(SeqCst) + more <= self.buffers.allowance
    }

    /// Whether all of the node's allowance is in use, so that a transfer should hold no more than
    /// its readers are waiting for.
    pub fn is_exhausted(&self) -> bool {
        !self.fits(self.spooled + BLOCK)
    }

    /// Whether half the node's allowance is in use, so that nothing should be fetched before it is
    /// needed.
    pub fn is_tight(&self) -> bool {
        self.buffers.spooled.load(Relaxed) > self.buffers.allowance / 2
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
        self.buffers
            .add_to_total(self.for_connections.wrapping_neg());
    }
}

/// One reader's part in the memory of a version's blocks, which is given back when this is dropped.
#[non_exhaustive]
pub struct BlockLease {
    buffers: Arc<Buffers>,
    version: Version,
    length: u64,
}

impl Drop for BlockLease {
    fn drop(&mut self) {
        let mut readers = self.buffers.readers.lock();
        let count = readers.entry(self.version).or_default();
        self.buffers.add_to_total(count.change_by(-1, self.length));
        if count.count == 0 {
            readers.remove(&self.version);
        }
    }
}
