//! Accounts for the memory of bodies in transit.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::SLICE;
use crate::memory::Memory;

/// Up to half of a node's memory, taken from the store as it is needed.
pub struct Buffers {
    memory: Arc<Memory>,
    limit: u64,
    used: AtomicU64,
    /// What the store was last told, and how far off that may be.
    reported: AtomicU64,
    step: u64,
    most_reported: u64,
}

impl Buffers {
    pub(crate) fn new(memory: Arc<Memory>, capacity: u64) -> Self {
        Self {
            memory,
            // Even the smallest node can put a few slices together.
            limit: (capacity / 2).clamp(4 * SLICE, 2 << 30),
            used: 0.into(),
            reported: 0.into(),
            step: (capacity / 32).max(SLICE),
            most_reported: capacity / 2,
        }
    }

    /// Whether half the allowance is in use, so that nothing should be fetched before it is needed.
    pub fn are_tight(&self) -> bool {
        self.used.load(Relaxed) > self.limit / 2
    }

    pub fn lease(self: &Arc<Self>) -> Lease {
        Lease { buffers: Arc::clone(self), bytes: 0 }
    }

    fn report(&self, used: u64) {
        let reported = self.reported.load(Relaxed);
        let is_due = used.abs_diff(reported) >= self.step || used == 0 && reported != 0;
        if is_due && self.reported.compare_exchange(reported, used, Relaxed, Relaxed).is_ok() {
            self.memory.set_ballast(used.min(self.most_reported));
        }
    }
}

/// One buffer's part of the allowance, which it gives back when dropped.
pub struct Lease {
    buffers: Arc<Buffers>,
    bytes: u64,
}

impl Lease {
    /// Records memory that is in use, whatever the allowance.
    pub fn set(&mut self, bytes: u64) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            self.buffers.report(self.buffers.used.fetch_add(change, Relaxed).wrapping_add(change));
        }
    }

    /// Like [`Self::set`], unless that would exceed the allowance.
    pub fn try_set(&mut self, bytes: u64) -> bool {
        let fits =
            bytes <= self.bytes || self.buffers.used.load(Relaxed) + bytes - self.bytes <= self.buffers.limit;
        if fits {
            self.set(bytes);
        }
        fits
    }

    pub fn is_tight(&self) -> bool {
        self.buffers.are_tight()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
    }
}
