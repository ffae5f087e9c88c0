//! How old a stored response is, and whether it may still be used.

use std::time::Duration;

use http::{HeaderMap, header};

use crate::fields::list;
use crate::time::delta_seconds;
use crate::{RequestDirectives, Timestamp};

/// All that reuse depends on, worked out once when a response is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Freshness {
    /// When the response's age was zero.
    pub born: Timestamp,
    /// How long it is fresh for.
    pub lifetime: Duration,
    /// How long past its lifetime it may be served while a new one is fetched.
    pub while_revalidate: Duration,
    /// How long past its lifetime it may be served when the origin fails.
    pub if_error: Duration,
    /// Whether a client can have it stale by asking.
    pub stale_on_request: bool,
    /// Whether the origin marked it as the same for everyone, signed in or not (§3.5).
    pub public: bool,
    /// A soft purge has ended its life, whatever its headers say.
    pub is_purged: bool,
}

/// What a stored response is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// It may be served.
    Fresh,
    /// Stale, but to be served while it is revalidated in the background.
    StaleUsable,
    /// It may be served only after upstream has confirmed it.
    MustValidate,
}

impl Freshness {
    /// Its age (§4.2.3).
    pub fn age(&self, now: Timestamp) -> Duration {
        now.since(self.born)
    }

    /// The seconds of life left, which are negative once it is stale.
    pub fn ttl(&self, now: Timestamp) -> i64 {
        (self.lifetime.as_millis() as i64 - self.age(now).as_millis() as i64).div_euclid(1000)
    }

    /// What it is good for now, for a request with these directives.
    pub fn reuse(&self, now: Timestamp, directives: &RequestDirectives) -> Reuse {
        let age = self.age(now);
        if self.is_purged || directives.max_age.is_some_and(|most| age >= most) {
            return Reuse::MustValidate;
        }
        if age + directives.min_fresh < self.lifetime {
            return Reuse::Fresh;
        }
        let may_ask_for_stale = self.stale_on_request && !self.lifetime.is_zero();
        let max_stale = if may_ask_for_stale {
            directives.max_stale
        } else {
            None
        };
        let allowance = match max_stale {
            Some(asked) => asked.max(self.while_revalidate),
            None if directives.max_age.is_some() || !directives.min_fresh.is_zero() => {
                return Reuse::MustValidate;
            }
            None => self.while_revalidate,
        };
        if age < self.lifetime + allowance {
            Reuse::StaleUsable
        } else {
            Reuse::MustValidate
        }
    }

    /// After a soft purge it has to be validated, and covers failures as if it had expired `now`.
    pub fn purged(self, now: Timestamp) -> Self {
        Self {
            lifetime: self
                .lifetime
                .min(self.age(now).max(Duration::from_millis(1))),
            is_purged: true,
            ..self
        }
    }

    /// Whether it may stand in for a response that the origin failed to give (RFC 5861 §4).
    pub fn covers_failure(&self, now: Timestamp, directives: &RequestDirectives) -> bool {
        // An older record on disk may have the default window although it never had a lifetime.
        if self.lifetime.is_zero() && self.stale_on_request {
            return self.age(now) < self.while_revalidate;
        }
        let asked = if self.stale_on_request {
            directives.stale_if_error.unwrap_or_default()
        } else {
            Duration::ZERO
        };
        let window = self.if_error.max(self.while_revalidate).max(asked);
        // A purge counts also by a clock that has not yet reached its time.
        self.age(now) < self.lifetime + window && !(self.is_purged && window.is_zero())
    }

    /// Whether those who waited for it together may all have it. A response that must be validated
    /// for each use is often personal, so they may not.
    pub fn suits_waiters(&self) -> bool {
        !self.lifetime.is_zero() || !self.while_revalidate.is_zero()
    }
}

/// The age of an origin's response on arrival (§4.2.3).
pub fn initial_age(response: &HeaderMap, requested: Timestamp, received: Timestamp) -> Duration {
    // Of a list the first member counts, and an invalid one is ignored (§5.1).
    let stated = list(response, header::AGE)
        .next()
        .and_then(delta_seconds)
        .unwrap_or_default();
    // `Date` is rounded down to a second, which must not use up most of a one-second lifetime.
    let apparent = Timestamp::in_header(response, header::DATE).map(|date| received.since(date));
    (stated + received.since(requested)).max(
        apparent
            .unwrap_or_default()
            .saturating_sub(Duration::from_secs(1)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{NOW, after, headers};

    const fn secs(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    const MINUTE: Freshness = Freshness {
        born: NOW,
        lifetime: secs(60),
        while_revalidate: secs(10),
        if_error: secs(100),
        stale_on_request: true,
        public: false,
        is_purged: false,
    };

    #[test]
    fn an_answer_is_fresh_then_usable_then_only_good_for_failures() {
        let directives = RequestDirectives::default();
        let reuse = [59, 60, 69, 70].map(|age| MINUTE.reuse(after(age), &directives));
        assert_eq!(
            reuse,
            [
                Reuse::Fresh,
                Reuse::StaleUsable,
                Reuse::StaleUsable,
                Reuse::MustValidate
            ]
        );
        assert!(
            MINUTE.covers_failure(after(159), &directives)
                && !MINUTE.covers_failure(after(160), &directives)
        );
        assert_eq!(MINUTE.ttl(after(65)), -5);
    }

    #[test]
    fn a_soft_purge_leaves_only_the_window_for_failures() {
        let purged = MINUTE.purged(after(5));
        let lenient = RequestDirectives {
            max_stale: Some(secs(99)),
            ..RequestDirectives::default()
        };
        assert_eq!(purged.reuse(after(5), &lenient), Reuse::MustValidate);
        assert!(
            purged.covers_failure(after(104), &lenient)
                && !purged.covers_failure(after(105), &lenient)
        );
        let strict = Freshness {
            while_revalidate: secs(0),
            if_error: secs(0),
            ..purged
        };
        assert!(!strict.covers_failure(after(4), &lenient));
    }

    #[test]
    fn an_old_record_with_no_lifetime_loses_its_default_windows() {
        let old = Freshness {
            lifetime: secs(0),
            while_revalidate: secs(0),
            ..MINUTE
        };
        let lenient = RequestDirectives {
            max_stale: Some(secs(99)),
            stale_if_error: Some(secs(99)),
            ..RequestDirectives::default()
        };
        assert_eq!(old.reuse(after(1), &lenient), Reuse::MustValidate);
        assert!(!old.covers_failure(after(1), &lenient));
    }

    #[test]
    fn a_clients_wishes_narrow_or_widen_reuse() {
        let none = RequestDirectives::default();
        for (directives, age, expected) in [
            (
                RequestDirectives {
                    max_age: Some(secs(0)),
                    ..none
                },
                0,
                Reuse::MustValidate,
            ),
            (
                RequestDirectives {
                    max_age: Some(secs(30)),
                    ..none
                },
                29,
                Reuse::Fresh,
            ),
            (
                RequestDirectives {
                    max_age: Some(secs(99)),
                    ..none
                },
                61,
                Reuse::MustValidate,
            ),
            (
                RequestDirectives {
                    min_fresh: secs(20),
                    ..none
                },
                39,
                Reuse::Fresh,
            ),
            (
                RequestDirectives {
                    min_fresh: secs(20),
                    ..none
                },
                41,
                Reuse::MustValidate,
            ),
            (
                RequestDirectives {
                    max_stale: Some(secs(30)),
                    ..none
                },
                89,
                Reuse::StaleUsable,
            ),
            (
                RequestDirectives {
                    max_stale: Some(secs(30)),
                    ..none
                },
                90,
                Reuse::MustValidate,
            ),
        ] {
            assert_eq!(
                MINUTE.reuse(after(age), &directives),
                expected,
                "{directives:?} at {age}"
            );
        }
        let strict = Freshness {
            stale_on_request: false,
            while_revalidate: secs(0),
            ..MINUTE
        };
        assert_eq!(
            strict.reuse(
                after(61),
                &RequestDirectives {
                    max_stale: Some(secs(30)),
                    ..none
                }
            ),
            Reuse::MustValidate
        );
    }

    #[test]
    fn initial_age_counts_the_stated_age_the_delay_and_an_old_date() {
        for (response, expected) in [
            ("Age: 30", 32),
            ("Age: 30, 900", 32),
            ("Age: 7.5", 2),
            ("Age: -1", 2),
            ("Date: @-101", 100),
            ("Date: @50", 2),
        ] {
            assert_eq!(
                initial_age(&headers(response), after(-2), NOW),
                secs(expected),
                "{response}"
            );
        }
    }
}
