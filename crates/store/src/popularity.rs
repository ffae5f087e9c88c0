//! Tells which keys are asked for repeatedly, in fixed space.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::quality::RandomState;
use ringcdn_rules::Timestamp;

const SLOTS: usize = 1 << 14;
/// Asking twice is what one person's reload or one player's seek does.
const HOT_AT: u64 = 3;
/// A key's count starts again after this long without a request.
const FORGET_AFTER_SECONDS: u64 = 30;

/// Each slot holds one key's fingerprint, the second of its last request, and its count. A key that
/// comes to a taken slot wears the count down before it moves in, so a scan does not hide a hot
/// key.
pub struct Popularity {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for Popularity {
    fn default() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }
}

impl Popularity {
    /// Counts one request.
    pub fn note(&self, key: impl Hash, now: Timestamp) {
        let (slot, fingerprint) = self.slot(key);
        let second = second(now);
        let _ = slot.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |bits| {
            Some(match count(bits, second) {
                count if bits >> 32 == fingerprint => {
                    fingerprint << 32 | second << 8 | (count + 1).min(15)
                }
                0 | 1 => fingerprint << 32 | second << 8 | 1,
                _ => bits - 1,
            })
        });
    }

    /// Whether it has lately been asked for often enough to be worth a copy.
    pub fn is_hot(&self, key: impl Hash, now: Timestamp) -> bool {
        let (slot, fingerprint) = self.slot(key);
        let bits = slot.load(Ordering::Relaxed);
        bits >> 32 == fingerprint && count(bits, second(now)) >= HOT_AT
    }

    fn slot(&self, key: impl Hash) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(key);
        (&self.slots[hash as usize % SLOTS], hash >> 32)
    }
}

const SECOND_MASK: u64 = 0xff_ffff;

fn second(now: Timestamp) -> u64 {
    (now.millis() / 1000) as u64 & SECOND_MASK
}

fn count(bits: u64, second: u64) -> u64 {
    if second.abs_diff(bits >> 8 & SECOND_MASK) <= FORGET_AFTER_SECONDS {
        bits & 0xff
    } else {
        0
    }
}
