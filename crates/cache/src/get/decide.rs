//! Decides what a request does next at the cache lock. These are pure functions.

use std::time::Duration;

use http::{Method, StatusCode};
use ringcdn_fetch::{FetchRequest, Want};
use ringcdn_rules::{NotStored, Timestamp, Variant, is_failure};
use ringcdn_store::Object;

use crate::failure::Relevance;
use crate::outage::{Outage, covers_failure};
use crate::outcome::{FillResult, ForLeader, Outcome};
use crate::predictor::{Audience, Hint};

/// Fills that a request may wait for in vain before it fetches for itself.
const MAX_ROUNDS: u32 = 4;
/// How long a request with a stale copy waits for an origin that has just timed out on another URL.
const SHORT_TIMEOUT: Duration = Duration::from_millis(250);

/// What a request has learnt from the fills that it has waited for so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    pub(super) rounds: u32,
    /// It can expect nothing from another request's fill.
    pub(super) is_alone: bool,
    /// No other node of the region can be reached.
    pub(super) acts_as_owner: bool,
    /// It has waited for a failure that may have been the leader's own.
    pub(super) has_seen_failure: bool,
    /// Any variant of the key, which shows the headers that its responses vary on.
    pub(super) varies: Option<Variant>,
}

/// What the predictor says of the URL.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Prediction {
    /// Requests like this one get responses of their own.
    pub(super) is_unshared: bool,
    /// Its ranges cannot be stored.
    pub(super) has_own_ranges: bool,
    pub(super) outage: Outage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BeforeFill {
    /// Wait for a fill that is under way, or start one. After the timeout, serve the stale copy.
    Join { timeout: Option<Duration> },
    /// Fetch without sharing, with the same timeout.
    FetchAlone { timeout: Option<Duration> },
    /// The origin is failing, so serve the stale copy at once, and perhaps ask again in the
    /// background.
    ServeStale { refresh: bool },
    /// No fill can serve this request.
    Pass,
}

pub(super) fn before_fill(
    request: &FetchRequest,
    stale: Option<&Object>,
    history: &History,
    prediction: Prediction,
    now: Timestamp,
) -> BeforeFill {
    let directives = &request.traits.wishes;
    let mut timeout = None;
    if !directives.is_demanding() && stale.is_some_and(|stale| covers_failure(request, stale, now))
    {
        match prediction.outage {
            Outage::None => {}
            Outage::Elsewhere => timeout = Some(SHORT_TIMEOUT),
            Outage::Paused => return BeforeFill::ServeStale { refresh: false },
            Outage::Failing => return BeforeFill::ServeStale { refresh: true },
        }
    }
    // A client that asks for a newer or an older response than others get can share with none of
    // them.
    let is_alone = history.is_alone
        || history.rounds >= MAX_ROUNDS
        || directives.is_demanding()
        || directives.is_lenient()
        || prediction.is_unshared;

    // A HEAD is never turned into a GET for an object that nobody has wanted.
    let is_lone_head = request.method == Method::HEAD && (stale.is_none() || is_alone);
    // Where the response is known not to be shared, the origin should see the client's own range,
    // conditions and query.
    let expects_own_response = is_alone && stale.is_none() && !directives.is_demanding();
    let has_own_range =
        (expects_own_response || prediction.has_own_ranges) && request.want() == Want::Head;
    let is_validated_for_each = stale.is_some_and(|stale| !stale.head.freshness.suits_waiters());
    if is_lone_head
        || has_own_range
        || (expects_own_response && request.differs_from_its_fill())
        || (is_validated_for_each && request.has_parts_for_the_origin())
    {
        return BeforeFill::Pass;
    }
    if is_alone {
        BeforeFill::FetchAlone { timeout }
    } else {
        BeforeFill::Join { timeout }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AfterFill {
    /// Use what the fill has for this request: its own response, the shared object, or the failure.
    Use,
    /// Serve the stale copy in place of a failure with this status.
    ServeStale(StatusCode),
    /// Look in the store again, and come back to the lock if need be.
    LookAgain,
    /// No fill can serve this request.
    Pass,
    /// Send it to the origin as it is, since what the fill got is not shared for this reason.
    Resend(&'static str),
    /// Tell the peer that asked to release its waiters. Were this node to fetch again first, each
    /// tier below would add a round of waiting.
    ReleasePeer,
}

/// `is_waiter` is true if the fill was another request's. What the request learns goes into
/// `history`.
pub(super) fn after_fill(
    request: &FetchRequest,
    stale: Option<&Object>,
    result: &FillResult,
    is_waiter: bool,
    history: &mut History,
    now: Timestamp,
) -> AfterFill {
    let status = match &result.outcome {
        Outcome::Shared(filled) => Some(filled.object.head.status),
        Outcome::Failed(failure) => Some(failure.status()),
        _ => None,
    };
    if let Some(status) = status
        && is_failure(status)
        && stale.is_some_and(|stale| covers_failure(request, stale, now))
    {
        return AfterFill::ServeStale(status);
    }
    if let ForLeader::Response(own) = &result.for_leader {
        let is_what_it_asked_for = satisfies_the_client(request, own.response.status());
        return if is_what_it_asked_for {
            AfterFill::Use
        } else {
            AfterFill::Resend(own.detail)
        };
    }

    match &result.outcome {
        Outcome::Shared(filled) => {
            let is_for_everyone = filled.object.head.freshness.suits_waiters();
            if !is_for_everyone && request.has_parts_for_the_origin() {
                return AfterFill::Resend(NotStored::NoLifetime.as_str());
            }
            if !is_waiter || filled.suits(request) {
                return AfterFill::Use;
            }
            history.is_alone = !is_for_everyone;
            history.varies = Some(filled.object.head.variant.clone());
        }
        Outcome::Failed(failure) => match failure.relevance_for(request) {
            Relevance::OnlyForLeader if is_waiter => history.is_alone = true,
            Relevance::Unclear if is_waiter && !history.has_seen_failure => {
                history.has_seen_failure = true
            }
            _ => return AfterFill::Use,
        },
        Outcome::Unshared(hint) if !is_waiter && (history.is_alone || *hint == Hint::OwnRanges) => {
            return AfterFill::Pass;
        }
        Outcome::Unshared(hint) => {
            // A member's private page says nothing of what strangers get.
            history.is_alone =
                matches!(hint, Hint::Unshared(leader) if Audience::of(request) >= *leader);
        }
        Outcome::Rerouted => history.acts_as_owner = true,
        Outcome::AskAgain => {}
    }
    if history.is_alone && request.object_fetch().is_some_and(|fetch| fetch.shared) {
        AfterFill::ReleasePeer
    } else {
        AfterFill::LookAgain
    }
}

/// Whether the client's own request would have got what its fill did, or a part that can be cut out
/// of that.
fn satisfies_the_client(request: &FetchRequest, status: StatusCode) -> bool {
    if !request.differs_from_its_fill() || is_failure(status) {
        return true;
    }
    let is_one_plain_range =
        !request.traits.conditional && request.ranges().is_some_and(|ranges| ranges.is_single());
    status == StatusCode::OK && is_one_plain_range && !request.has_parts_for_the_origin()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use http::Response;
    use ringcdn_fetch::ErrorKind;

    use super::*;
    use crate::failure::Failure;
    use crate::outcome::Filled;
    use crate::tests::kit::{after, object, request, request_by};

    #[test]
    fn a_request_joins_a_fill_unless_it_can_expect_nothing_from_one() {
        use BeforeFill::*;
        let nothing_known = Prediction::default();
        let unshared = Prediction {
            is_unshared: true,
            ..nothing_known
        };
        let own_ranges = Prediction {
            has_own_ranges: true,
            ..nothing_known
        };
        for (method, headers, prediction, rounds, expected) in [
            ("GET", "", nothing_known, 0, Join { timeout: None }),
            (
                "GET",
                "range: bytes=5-9",
                nothing_known,
                0,
                Join { timeout: None },
            ),
            (
                "GET",
                "",
                nothing_known,
                MAX_ROUNDS,
                FetchAlone { timeout: None },
            ),
            (
                "GET",
                "cache-control: max-stale",
                nothing_known,
                0,
                FetchAlone { timeout: None },
            ),
            ("GET", "", unshared, 0, FetchAlone { timeout: None }),
            ("GET", "if-none-match: \"a\"", unshared, 0, Pass),
            ("GET", "range: bytes=5-9", unshared, 0, Pass),
            ("GET", "range: bytes=5-9", own_ranges, 0, Pass),
            ("GET", "", own_ranges, 0, Join { timeout: None }),
            ("HEAD", "", nothing_known, 0, Pass),
        ] {
            let history = History {
                rounds,
                ..History::default()
            };
            let step = before_fill(
                &request_by(method, "/", headers),
                None,
                &history,
                prediction,
                after(0),
            );
            assert_eq!(step, expected, "{method} {headers} {prediction:?}");
        }
    }

    #[test]
    fn a_stale_copy_spares_the_wait_for_a_failing_origin_only_while_it_may_be_served() {
        use BeforeFill::*;
        let stale = object("cache-control: max-age=10, stale-if-error=100");
        for (outage, seconds, expected) in [
            (Outage::None, 20, Join { timeout: None }),
            (
                Outage::Elsewhere,
                20,
                Join {
                    timeout: Some(SHORT_TIMEOUT),
                },
            ),
            (Outage::Paused, 20, ServeStale { refresh: false }),
            (Outage::Failing, 20, ServeStale { refresh: true }),
            (Outage::Failing, 200, Join { timeout: None }),
        ] {
            let prediction = Prediction {
                outage,
                ..Prediction::default()
            };
            let step = before_fill(
                &request("/", ""),
                Some(&stale),
                &History::default(),
                prediction,
                after(seconds),
            );
            assert_eq!(step, expected, "{outage:?} after {seconds} s");
        }
    }

    fn shared(headers: &str) -> Outcome {
        Outcome::Shared(Filled {
            object: object(headers),
            transfer: None,
            upstream_cache_status: Default::default(),
            stored: true,
            upstream_status: None,
        })
    }

    #[test]
    fn a_waiter_gets_only_what_is_meant_for_it() {
        use AfterFill::*;
        let refused = || Outcome::Failed(Arc::new(Failure::Error(ErrorKind::Refused.into())));
        let private_for = |audience| Outcome::Unshared(Hint::Unshared(audience));
        for (headers, outcome, expected, is_alone) in [
            ("", shared("cache-control: max-age=10"), Use, false),
            (
                "authorization: Basic a",
                shared("cache-control: max-age=10"),
                LookAgain,
                false,
            ),
            (
                "x-a: 1",
                shared("cache-control: max-age=10\nvary: x-a"),
                LookAgain,
                false,
            ),
            (
                "",
                shared("cache-control: no-cache\netag: \"a\""),
                LookAgain,
                true,
            ),
            ("", private_for(Audience::Anonymous), LookAgain, true),
            ("", private_for(Audience::WithCookie), LookAgain, false),
            ("", refused(), Use, false),
            ("", Outcome::AskAgain, LookAgain, false),
        ] {
            let mut history = History::default();
            let step = after_fill(
                &request("/", headers),
                None,
                &outcome.into(),
                true,
                &mut history,
                after(0),
            );
            assert_eq!((step, history.is_alone), (expected, is_alone), "{headers}");
        }
        let stale = object("cache-control: max-age=10");
        let step = after_fill(
            &request("/", ""),
            Some(&stale),
            &refused().into(),
            true,
            &mut History::default(),
            after(20),
        );
        assert_eq!(step, ServeStale(StatusCode::BAD_GATEWAY));
    }

    #[test]
    fn a_leader_resends_if_its_private_response_is_not_what_it_asked_for() {
        for (headers, expected) in [
            ("", AfterFill::Use),
            ("range: bytes=5-9", AfterFill::Use),
            ("range: bytes=1-2,5-9", AfterFill::Resend("private")),
            ("if-none-match: \"a\"", AfterFill::Resend("private")),
        ] {
            let outcome = Outcome::Unshared(Hint::Unshared(Audience::Anonymous));
            let result = FillResult::with_response(outcome, Response::default(), "private");
            let step = after_fill(
                &request("/", headers),
                None,
                &result,
                false,
                &mut History::default(),
                after(0),
            );
            assert_eq!(step, expected, "{headers}");
        }
    }
}
