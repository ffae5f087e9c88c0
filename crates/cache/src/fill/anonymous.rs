//! Asks for a URL once more, without the client's credentials.
//!
//! A lifetime that the origin did not give applies only to what it gives to anyone. The client's
//! own request goes first, so that a private page or a one-time link is asked for once, and as it
//! was sent. The second request is a whole fetch and not a validation: an origin may answer 304
//! before it checks who is asking, and may give two people's pages one date.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use ringcdn_fetch::FetchRequest;
use ringcdn_net::Body;
use ringcdn_rules::{Storable, StrongValidator};
use ringcdn_store::Holding;
use tokio::time::timeout;

use super::ask::{Fetched, ask};
use super::candidate::{Candidate, Payload};
use super::decide::{NodeFacts, Verdict, judge};
use super::plan::Plan;
use crate::predictor::Hint;
use crate::state::State;

/// How much longer than the first request the second may take. An origin with one worker cannot
/// answer the second while the body of the first is unread.
const EXTRA_TIME: Duration = Duration::from_secs(5);

/// What the origin gives to anyone.
pub(super) struct AnonymousCopy {
    /// The request without its credentials.
    pub(super) request: Arc<FetchRequest>,
    pub(super) candidate: Candidate,
    pub(super) terms: Storable,
    /// It is known to be what the client got too.
    pub(super) is_identical: bool,
}

/// What there is after both requests.
pub(super) struct BothResponses {
    /// Present if it may be stored.
    pub(super) copy: Option<AnonymousCopy>,
    /// The client's own response, if that is still at hand.
    pub(super) own: Option<Response<Body>>,
}

/// Asks with `anonymous_headers`. The origin needed the time `took` for the client's `own`
/// response.
pub(super) async fn fetch(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    plan: &Plan,
    own: Candidate,
    anonymous_headers: HeaderMap,
    took: Duration,
) -> BothResponses {
    let own_summary = Summary::of(&own);
    let is_long_file = match &own.payload {
        Payload::Arriving(_, extent) => extent.striped,
        Payload::Unchanged(stale) => stale.is_striped(),
        Payload::Whole(_) => false,
    };
    // A long file is not downloaded twice. If the copy turns out to differ, the client asks again.
    let own = if is_long_file && !own_summary.sets_cookie {
        drop(own);
        None
    } else {
        own.into_response(state, request)
    };

    let anonymous = request.with_headers(anonymous_headers);
    let copy = match timeout(2 * took + EXTRA_TIME, ask(state, &anonymous, plan)).await {
        Ok(Ok(Fetched::Candidate(candidate))) => {
            accept(state, Arc::clone(&anonymous), plan, candidate, &own_summary)
        }
        _ => None,
    };
    if copy.is_none() {
        state.predictor.set(&request.key, Hint::MembersOnly);
    }
    BothResponses { copy, own }
}

fn accept(
    state: &State,
    request: Arc<FetchRequest>,
    plan: &Plan,
    mut candidate: Candidate,
    own: &Summary,
) -> Option<AnonymousCopy> {
    let anonymous = Summary::of(&candidate);
    if !own.is_about_the_same_thing_as(&anonymous) {
        return None;
    }
    let is_alike = own.has_the_body_of(&anonymous) && !own.sets_cookie;
    if is_alike {
        // A load balancer gives its cookie to every request that comes without one.
        candidate.headers.remove(header::SET_COOKIE);
    }
    let node = NodeFacts {
        room: state.store.room(Holding::Owned),
        may_fetch_anonymously: false,
        now: state.now(),
    };
    match judge(&request, plan, &candidate, &node) {
        Verdict::Store(terms) if terms.freshness.suits_waiters() => {
            let is_identical = is_alike && terms.personal_fields.is_empty();
            Some(AnonymousCopy {
                request,
                candidate,
                terms,
                is_identical,
            })
        }
        _ => None,
    }
}

/// What the anonymous response is compared with.
struct Summary {
    status: StatusCode,
    etag: Option<HeaderValue>,
    validator: Option<StrongValidator>,
    sets_cookie: bool,
    body: BodySummary,
}

enum BodySummary {
    /// The origin confirmed the stale copy.
    Unchanged,
    Whole(Bytes),
    Arriving {
        length: Option<u64>,
    },
}

impl Summary {
    fn of(candidate: &Candidate) -> Self {
        Self {
            status: candidate.status,
            etag: candidate.headers.get(header::ETAG).cloned(),
            validator: StrongValidator::of(&candidate.headers),
            sets_cookie: candidate.headers.contains_key(header::SET_COOKIE),
            body: match &candidate.payload {
                Payload::Unchanged(_) => BodySummary::Unchanged,
                Payload::Whole(bytes) => BodySummary::Whole(bytes.clone()),
                Payload::Arriving(_, extent) => BodySummary::Arriving {
                    length: extent.length,
                },
            },
        }
    }

    /// Storing a stranger's 404 or preview would take the real thing from this client's next
    /// request.
    fn is_about_the_same_thing_as(&self, other: &Self) -> bool {
        let differs_by_date =
            self.etag.is_none() && self.validator.is_some() && self.validator != other.validator;
        self.status == other.status && self.etag == other.etag && !differs_by_date
    }

    fn has_the_body_of(&self, other: &Self) -> bool {
        use BodySummary::{Arriving, Unchanged, Whole};
        let has_the_same_validator = self.validator.is_some() && self.validator == other.validator;
        match (&self.body, &other.body) {
            (Unchanged, Unchanged) => true,
            (Whole(own), Whole(anonymous)) => own == anonymous,
            (Arriving { length: own }, Arriving { length: anonymous }) => {
                has_the_same_validator && own.is_some() && own == anonymous
            }
            // A short body comes with its head at one time, and just after it at another.
            (Whole(bytes), Arriving { length }) | (Arriving { length }, Whole(bytes)) => {
                has_the_same_validator && *length == Some(bytes.len() as u64)
            }
            _ => false,
        }
    }
}
