//! Serves stale copies without a wait while the origin is failing.
//!
//! One failure starts a pause for its URL. During the pause nobody asks the origin for it.
//! Afterwards a request still gets the stale copy at once, and has the origin asked in the
//! background, until a response comes.

use http::StatusCode;
use ringcdn_fetch::FetchRequest;
use ringcdn_rules::{Freshness, Timestamp, is_failure};
use ringcdn_store::Object;

use crate::failure::Failure;
use crate::predictor::{Hint, Predictor};

/// What is known of the origin for one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Outage {
    #[default]
    None,
    /// It has just timed out on another URL of the site.
    Elsewhere,
    /// It failed just now.
    Paused,
    /// It failed when it was last asked.
    Failing,
}

impl Outage {
    pub(crate) fn of(predictor: &Predictor, request: &FetchRequest) -> Self {
        if predictor.has(&request.key, Hint::Failing) {
            if predictor.has(&request.key, Hint::Paused) {
                Self::Paused
            } else {
                Self::Failing
            }
        } else if predictor.has(&request.site.name, Hint::OriginHangs) {
            Self::Elsewhere
        } else {
            Self::None
        }
    }
}

/// Whether `stale` may be served in place of a failure.
pub(crate) fn covers_failure(request: &FetchRequest, stale: &Object, now: Timestamp) -> bool {
    !is_failure(stale.head.status)
        && stale
            .head
            .freshness
            .covers_failure(now, &request.traits.wishes)
}

pub(crate) fn note_failure(
    predictor: &Predictor,
    request: &FetchRequest,
    stale: Option<&Object>,
    failure: &Failure,
    now: Timestamp,
) {
    if failure.status() == StatusCode::GATEWAY_TIMEOUT {
        predictor.set(&request.site.name, Hint::OriginHangs);
    }
    if failure.is_the_origins() && stale.is_some_and(|stale| covers_failure(request, stale, now)) {
        start_pause(predictor, request);
    }
}

pub(crate) fn start_pause(predictor: &Predictor, request: &FetchRequest) {
    predictor.set(&request.key, Hint::Failing);
    predictor.set(&request.key, Hint::Paused);
}

/// Upstream has given a response that may be stored.
pub(crate) fn note_success(
    predictor: &Predictor,
    request: &FetchRequest,
    freshness: &Freshness,
    now: Timestamp,
) {
    predictor.clear(&request.key, Hint::Failing);
    // A peer that covers for the origin gives a copy that is stale already.
    if freshness.age(now) < freshness.lifetime {
        predictor.clear(&request.site.name, Hint::OriginHangs);
    }
}
