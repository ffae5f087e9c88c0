//! What recent answers have shown about a URL, so that the next request does not find it out again.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::quality::RandomState;
use ringcdn_rules::CacheKey;
use ringcdn_store::Version;

use crate::job::Job;
use crate::now;

const SLOTS: usize = 1 << 14;
const SECONDS: u64 = 30;

/// Who is asking, from the least personal to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Audience {
    Anonymous,
    WithCookie,
    Authorized,
}

impl Audience {
    pub(crate) fn of(job: &Job) -> Self {
        match (job.traits.authorized, job.traits.has_cookie) {
            (true, _) => Self::Authorized,
            (false, true) => Self::WithCookie,
            (false, false) => Self::Anonymous,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Hint {
    /// Such requests get answers of their own, so none should wait for another. The audiences are kept
    /// apart because signed-in visitors must not end the collapsing of everyone else.
    Unshared(Audience),
    /// Ranges cannot be stored, and go to the origin as they are.
    OwnRanges,
    /// A version was replaced in the middle of a download.
    Replaced,
    /// So was the next, so the validator cannot be relied on, and the object is fetched in one piece.
    Unsteady,
    /// The origin ignores ranges in this stripe of this version.
    NoRanges(Version, u64),
}

impl Hint {
    pub(crate) fn unshared(job: &Job) -> Self {
        Self::Unshared(Audience::of(job))
    }
}

/// A table of fixed size. Each slot holds a fingerprint and the second in which it runs out; a hint
/// that is overwritten costs only the finding out.
pub(crate) struct Hints {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for Hints {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::default() }
    }
}

const FINGERPRINT: u64 = !0 << 32;

fn second() -> u64 {
    (now().millis() / 1000) as u64 & !FINGERPRINT
}

impl Hints {
    pub(crate) fn set(&self, key: &CacheKey, hint: Hint) {
        let (slot, fingerprint) = self.slot((key, hint));
        slot.store(fingerprint | (second() + SECONDS), Ordering::Relaxed);
    }

    pub(crate) fn has(&self, key: &CacheKey, hint: Hint) -> bool {
        let (slot, fingerprint) = self.slot((key, hint));
        let bits = slot.load(Ordering::Relaxed);
        bits & FINGERPRINT == fingerprint && bits & !FINGERPRINT > second()
    }

    pub(crate) fn clear(&self, key: &CacheKey, hint: Hint) {
        if self.has(key, hint) {
            self.slot((key, hint)).0.store(0, Ordering::Relaxed);
        }
    }

    fn slot(&self, subject: impl Hash) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(subject);
        (&self.slots[hash as usize % SLOTS], hash & FINGERPRINT)
    }
}
