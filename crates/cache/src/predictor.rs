//! Remembers for a few seconds what responses have shown about a URL, so that the next request need
//! not find it out.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;
use ringcdn_fetch::FetchRequest;
use ringcdn_rules::{Credentials, Timestamp};
use ringcdn_store::Version;

const ROWS: usize = 1 << 12;

/// Who is asking, from the least personal to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Audience {
    Anonymous,
    /// The request has a cookie, or another header that may identify a user.
    WithCookie,
    WithToken,
}

impl Audience {
    pub(crate) fn of(request: &FetchRequest) -> Self {
        match request.credentials {
            Credentials::Token => Self::WithToken,
            // Cookies that the operator has said are no credentials can still bring a private
            // response.
            Credentials::None if !request.traits.has_cookie => Self::Anonymous,
            _ => Self::WithCookie,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Hint {
    /// Such requests get responses of their own, so none should wait for another. The audiences are
    /// kept apart because signed-in visitors must not end the collapsing of everyone else.
    Unshared(Audience),
    /// A request without credentials did not get what a member got, so it is not worth sending
    /// again yet.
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
    /// So was the next, so the validator cannot be relied on, and the object is fetched in one
    /// piece.
    Unsteady,
    /// The origin ignores ranges in this stripe of this version.
    NoRanges(Version, u64),
}

impl Hint {
    pub(crate) fn unshared(request: &FetchRequest) -> Self {
        Self::Unshared(Audience::of(request))
    }

    fn seconds(self) -> u64 {
        if self == Self::Paused { 3 } else { 30 }
    }
}

/// Each slot holds a fingerprint and the second in which it runs out.
#[derive(Default)]
#[repr(align(64))]
struct Row([AtomicU64; 8]);

/// A table of fixed size. If a hint is overwritten, one more request has to find it out.
pub(crate) struct Predictor {
    rows: Box<[Row]>,
    hasher: RandomState,
    clock: fn() -> Timestamp,
}

const FINGERPRINT: u64 = !0 << 32;

impl Predictor {
    pub(crate) fn new(clock: fn() -> Timestamp) -> Self {
        Self {
            rows: (0..ROWS).map(|_| Row::default()).collect(),
            hasher: RandomState::default(),
            clock,
        }
    }

    fn second(&self) -> u64 {
        ((self.clock)().millis() / 1000) as u64 & !FINGERPRINT
    }

    /// A hint takes the slot that it had before, or else the one that expires first.
    pub(crate) fn set(&self, key: &impl Hash, hint: Hint) {
        let (row, fingerprint) = self.row((key, hint));
        let worth = |slot: &&AtomicU64| {
            let bits = slot.load(Relaxed);
            (bits & FINGERPRINT != fingerprint, bits & !FINGERPRINT)
        };
        if let Some(slot) = row.iter().min_by_key(worth) {
            slot.store(fingerprint | (self.second() + hint.seconds()), Relaxed);
        }
    }

    pub(crate) fn has(&self, key: &impl Hash, hint: Hint) -> bool {
        self.slots_of(key, hint)
            .any(|slot| slot.load(Relaxed) & !FINGERPRINT > self.second())
    }

    pub(crate) fn clear(&self, key: &impl Hash, hint: Hint) {
        self.slots_of(key, hint)
            .for_each(|slot| slot.store(0, Relaxed));
    }

    /// Two workers that set one hint at once may each take a slot.
    fn slots_of(&self, key: &impl Hash, hint: Hint) -> impl Iterator<Item = &AtomicU64> {
        let (row, fingerprint) = self.row((key, hint));
        row.iter()
            .filter(move |slot| slot.load(Relaxed) & FINGERPRINT == fingerprint)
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
        let config = ringcdn_config::parse(file, "cdn.toml".as_ref())
            .unwrap()
            .config;
        let key = |n| {
            Target::new(
                config.site_for("a").unwrap(),
                Scheme::Http,
                &format!("/{n}"),
            )
            .key()
        };
        let predictor = Predictor::new(|| Timestamp::from_millis(0));
        let hint = Hint::Unshared(Audience::Anonymous);
        (0..20_000).for_each(|n| predictor.set(&key(n % 10_000), hint));
        assert!(
            (0..10_000)
                .filter(|n| predictor.has(&key(*n), hint))
                .count()
                > 9_900
        );
        predictor.set(&key(7), hint);
        predictor.clear(&key(7), hint);
        assert!(!predictor.has(&key(7), hint) && !predictor.has(&key(8), Hint::OwnRanges));
    }
}
