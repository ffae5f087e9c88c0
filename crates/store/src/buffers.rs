//! Accounts for the memory of bodies in transit, which displaces what is stored.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use tokio::sync::Notify;

use crate::SLICE;
use crate::memory::Memory;

/// Accounts for the memory of bodies in transit.
pub struct Buffers {
    memory: Arc<Memory>,
    /// Half of a node's memory may hold slices that are being put together or waiting for a reader.
    allowance: u64,
    spooled: AtomicU64,
    /// That, and the buffers of connections. Those cannot be done without, so no allowance covers
    /// them.
    total: AtomicU64,
    /// What the store was last told, and how far off that may be.
    reported: AtomicU64,
    step: u64,
    max_reported: u64,
    /// Wakes those who wait for a share of the allowance. It takes a lock, so it is used only if
    /// there are any.
    released: Notify,
    waiting: AtomicUsize,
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
            for_connections,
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
            self.memory.set_ballast(total.min(self.max_reported));
        }
    }
}

/// Memory that is given back when this is dropped.
pub struct Lease {
    buffers: Arc<Buffers>,
    spooled: u64,
    for_connections: u64,
}

impl Lease {
    /// Records the bytes that are spooled, whatever the allowance.
    pub fn set(&mut self, bytes: u64) {
        let before = std::mem::replace(&mut self.spooled, bytes);
        if bytes == before {
            return;
        }
        let change = bytes.wrapping_sub(before);
        self.buffers.spooled.fetch_add(change, SeqCst);
        self.buffers.add_to_total(change);
        if bytes < before && self.buffers.waiting.load(SeqCst) > 0 {
            self.buffers.released.notify_waiters();
        }
    }

    /// Like [`Self::set`], unless that would exceed the allowance.
    pub fn try_set(&mut self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.spooled);
        let fits = more == 0 || self.buffers.spooled.load(SeqCst) + more <= self.buffers.allowance;
        if fits {
            self.set(bytes);
        }
        fits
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
