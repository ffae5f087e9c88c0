//! What recent answers have shown about a URL, so that the next request does not find it out again.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;
use ringcdn_rules::Credentials;
use ringcdn_store::Version;

use crate::job::Job;
use crate::now;

const ROWS: usize = 1 << 12;

/// Who is asking, from the least personal to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Audience {
    Anonymous,
    /// Or with a header that may be a login.
    WithCookie,
    WithToken,
}

impl Audience {
    pub(crate) fn of(job: &Job) -> Self {
        match job.credentials {
            Credentials::Token => Self::WithToken,
            // Cookies that the operator has said are no credentials can still bring a private response.
            Credentials::None if !job.traits.has_cookie => Self::Anonymous,
            _ => Self::WithCookie,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Hint {
    /// Such requests get answers of their own, so none should wait for another. The audiences are kept
    /// apart because signed-in visitors must not end the collapsing of everyone else.
    Unshared(Audience),
    /// A request without credentials did not get what a member got, so it is not worth sending again yet.
    MembersOnly,
    /// The last validation failed.
    Failing,
    /// It failed just now.
    Paused,
    /// Noted for a site: the last fill timed out.
    OriginHangs,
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

    fn seconds(self) -> u64 {
        if self == Self::Paused { 3 } else { 30 }
    }
}

/// Each slot holds a fingerprint and the second in which it runs out.
#[derive(Default)]
#[repr(align(64))]
struct Row([AtomicU64; 8]);

/// A table of fixed size. A hint that is overwritten costs only the finding out.
pub(crate) struct Hints {
    rows: Box<[Row]>,
    hasher: RandomState,
}

impl Default for Hints {
    fn default() -> Self {
        Self { rows: (0..ROWS).map(|_| Row::default()).collect(), hasher: RandomState::default() }
    }
}

const FINGERPRINT: u64 = !0 << 32;

fn second() -> u64 {
    (now().millis() / 1000) as u64 & !FINGERPRINT
}

impl Hints {
    /// It takes its own old slot, or else the one that runs out first.
    pub(crate) fn set(&self, key: &impl Hash, hint: Hint) {
        let (row, fingerprint) = self.row((key, hint));
        let worth = |slot: &&AtomicU64| {
            let bits = slot.load(Relaxed);
            (bits & FINGERPRINT != fingerprint, bits & !FINGERPRINT)
        };
        if let Some(slot) = row.iter().min_by_key(worth) {
            slot.store(fingerprint | (second() + hint.seconds()), Relaxed);
        }
    }

    pub(crate) fn has(&self, key: &impl Hash, hint: Hint) -> bool {
        self.slots_of(key, hint).any(|slot| slot.load(Relaxed) & !FINGERPRINT > second())
    }

    pub(crate) fn clear(&self, key: &impl Hash, hint: Hint) {
        self.slots_of(key, hint).for_each(|slot| slot.store(0, Relaxed));
    }

    /// Two workers that set one hint at once may each take a slot.
    fn slots_of(&self, key: &impl Hash, hint: Hint) -> impl Iterator<Item = &AtomicU64> {
        let (row, fingerprint) = self.row((key, hint));
        row.iter().filter(move |slot| slot.load(Relaxed) & FINGERPRINT == fingerprint)
    }

    fn row(&self, subject: impl Hash) -> (&[AtomicU64], u64) {
        let hash = self.hasher.hash_one(subject);
        (&self.rows[hash as usize % ROWS].0, hash & FINGERPRINT)
    }
}

#[cfg(test)]
mod tests {
    use ringcdn_rules::{Scheme, Target};

    use super::*;

    #[test]
    fn ten_thousand_private_urls_do_not_push_each_other_out() {
        let file = "cluster.secret = 'sixteen-characters'\nsite = { name = 'a', hosts = 'a', origin = 'b' }\n\
            region.name = 'eu'\nnode = { name = 'a', ip = '127.0.0.1', region = 'eu' }";
        let config = ringcdn_config::parse(file, "cdn.toml".as_ref()).unwrap().config;
        let key = |n| Target::new(config.site_for("a").unwrap(), Scheme::Http, &format!("/{n}")).key();
        let (hints, hint) = (Hints::default(), Hint::Unshared(Audience::Anonymous));
        (0..20_000).for_each(|n| hints.set(&key(n % 10_000), hint));
        assert!((0..10_000).filter(|n| hints.has(&key(*n), hint)).count() > 9_900);
        hints.set(&key(7), hint);
        hints.clear(&key(7), hint);
        assert!(!hints.has(&key(7), hint) && !hints.has(&key(8), Hint::OwnRanges));
    }
}
