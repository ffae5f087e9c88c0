//! Asks for a URL once more, without the client's credentials.
//!
//! A lifetime that the origin did not give applies only to what it gives to anyone. The client's own request goes
//! first, so that a private page or a one-time link is asked for once, and as it was sent. The second request is a
//! whole fetch and not a validation: an origin may answer 304 before it checks who is asking, and may give two
//! people's pages one date.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use ringcdn_net::Body;
use ringcdn_rules::{Storable, StrongValidator};
use ringcdn_store::Content;
use tokio::time::timeout;

use super::Hint;
use super::arrival::{self, Arrival, Arrived, Payload};
use super::fetch::{Plan, check_use};
use crate::job::Job;
use crate::now;

/// How much longer than the first request the second may take. An origin with one worker cannot answer the second
/// while the body of the first is unread.
const EXTRA_TIME: Duration = Duration::from_secs(5);

/// What the origin gives to anyone.
pub(super) struct AnonymousCopy {
    /// The request without its credentials.
    pub(super) job: Arc<Job>,
    pub(super) arrival: Arrival,
    pub(super) terms: Storable,
    /// It is known to be what the client got too.
    pub(super) is_identical: bool,
}

/// The request to ask with, if `own` could be stored but for the credentials of `job`.
pub(super) fn request_for(job: &Job, own: &Arrival) -> Option<Arc<Job>> {
    let exchange = job.exchange(own.status, &own.headers);
    if !exchange.needs_anonymous_fetch(now()) || job.node.hints.has(&job.key, Hint::MembersOnly) {
        return None;
    }
    exchange.anonymous_request().map(|headers| job.with_headers(headers))
}

/// Gives the anonymous copy if it may be stored, and the client's own response if that is still at hand. `took` is
/// the time that the origin needed for `own`.
pub(super) async fn fetch(
    job: &Arc<Job>,
    anonymous: Arc<Job>,
    plan: &Plan,
    own: Arrival,
    took: Duration,
) -> (Option<AnonymousCopy>, Option<Response<Body>>) {
    let likeness = Likeness::of(&own);
    // A long file is not downloaded twice. If the copy turns out to differ, the client asks again.
    let is_long_file = matches!(
        own.payload,
        Payload::Arriving { striped: true, .. } | Payload::Unchanged(Content::Sliced { striped: true, .. })
    );
    let own = if is_long_file && !likeness.sets_cookie {
        None
    } else {
        own.into_response(job, plan.stale.as_ref())
    };

    let copy = match timeout(2 * took + EXTRA_TIME, arrival::ask(&anonymous, plan)).await {
        Ok(Ok(Arrived::Candidate(arrival))) => likeness.judge(anonymous, plan, arrival),
        _ => None,
    };
    if copy.is_none() {
        job.node.hints.set(&job.key, Hint::MembersOnly);
    }
    (copy, own)
}

/// What the anonymous response is compared with.
struct Likeness {
    status: StatusCode,
    etag: Option<HeaderValue>,
    validator: Option<StrongValidator>,
    sets_cookie: bool,
    body: BodyLikeness,
}

enum BodyLikeness {
    /// The origin confirmed the stale copy.
    Unchanged,
    Whole(Bytes),
    Arriving {
        length: Option<u64>,
    },
}

impl Likeness {
    fn of(arrival: &Arrival) -> Self {
        Self {
            status: arrival.status,
            etag: arrival.headers.get(header::ETAG).cloned(),
            validator: StrongValidator::of(&arrival.headers),
            sets_cookie: arrival.headers.contains_key(header::SET_COOKIE),
            body: match &arrival.payload {
                Payload::Unchanged(_) => BodyLikeness::Unchanged,
                Payload::Whole(bytes) => BodyLikeness::Whole(bytes.clone()),
                Payload::Arriving { length, .. } => BodyLikeness::Arriving { length: *length },
            },
        }
    }

    fn judge(&self, job: Arc<Job>, plan: &Plan, mut arrival: Arrival) -> Option<AnonymousCopy> {
        let other = Self::of(&arrival);
        // Storing a stranger's 404 or preview would take the real thing from this client's next request.
        if (self.status, &self.etag) != (other.status, &other.etag)
            || self.etag.is_none() && self.validator.is_some() && self.validator != other.validator
        {
            return None;
        }
        let has_the_same_body = self.has_the_body_of(&other);
        if has_the_same_body && !self.sets_cookie {
            // A load balancer gives its cookie to every request that comes without one.
            arrival.headers.remove(header::SET_COOKIE);
        }
        let terms = arrival.verdict(&job).ok().filter(|terms| terms.freshness.suits_waiters())?;
        check_use(&job, plan, &arrival).ok()?;
        let is_identical = has_the_same_body && !self.sets_cookie && terms.personal_fields.is_empty();
        Some(AnonymousCopy { job, arrival, terms, is_identical })
    }

    fn has_the_body_of(&self, other: &Self) -> bool {
        use BodyLikeness::{Arriving, Unchanged, Whole};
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
