//! Response rate limiting, so that queries with a forged source cannot aim the mapper at somebody.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use foldhash::quality::RandomState;

use crate::choice::network_of;

const SLOTS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Answer,
    /// Every other one over the limit, so that a real resolver gets through by TCP.
    Truncate,
    Drop,
}

/// Each slot holds a second and the count in it. Networks that share a slot share its limit.
pub(crate) struct Limiter {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
    began: Instant,
}

impl Default for Limiter {
    fn default() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| 0.into()).collect(),
            hasher: RandomState::default(),
            began: Instant::now(),
        }
    }
}

impl Limiter {
    pub(super) fn judge(&self, source: IpAddr, now: Instant, limit: u32) -> Verdict {
        if limit == 0 || source.to_canonical().is_loopback() {
            return Verdict::Answer;
        }
        let slot = &self.slots[self.hasher.hash_one(network_of(source)) as usize % SLOTS];
        let second = (now - self.began).as_secs();
        // A count that another thread overwrites lets one more answer through.
        let count = Some(slot.load(Relaxed))
            .filter(|bits| bits >> 32 == second)
            .map_or(0, |bits| bits as u32)
            .saturating_add(1);
        slot.store(second << 32 | u64::from(count), Relaxed);
        match count {
            _ if count <= limit => Verdict::Answer,
            _ if count.is_multiple_of(2) => Verdict::Truncate,
            _ => Verdict::Drop,
        }
    }
}
