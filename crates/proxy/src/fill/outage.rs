//! Serves stale copies without a wait while the origin is failing.
//!
//! One failure starts a pause for its URL. During the pause nobody asks the origin for it. Afterwards a request still
//! gets the stale copy at once, and has the origin asked in the background, until an answer comes.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use ringcdn_rules::{Freshness, is_failure};
use ringcdn_store::Object;

use super::Hint;
use super::failure::Failure;
use crate::job::Job;
use crate::now;
use crate::observe::Counter;
use crate::respond::{Mark, Served};

/// How long a request with a stale copy waits for an origin that has just timed out on another URL.
const SHORT_WAIT: Duration = Duration::from_millis(250);

pub(super) fn covers_failure(job: &Job, stale: &Object) -> bool {
    !is_failure(stale.head.status) && stale.head.freshness.covers_failure(now(), &job.traits.wishes)
}

/// The stale copy in place of a failure. `mark` says what this request did.
pub(super) fn stale_for_failure(stale: Arc<Object>, mark: Mark) -> Served {
    let ttl = Some(stale.head.freshness.ttl(now()));
    Served::stored(stale, Mark { counter: Counter::Stale, ttl, detail: Some("stale-if-error"), ..mark })
}

pub(super) fn note_failure(job: &Job, stale: Option<&Object>, failure: &Failure) {
    if failure.status() == StatusCode::GATEWAY_TIMEOUT {
        job.node.hints.set(&job.site.name, Hint::OriginHangs);
    }
    if failure.is_the_origins() && stale.is_some_and(|stale| covers_failure(job, stale)) {
        start_pause(job);
    }
}

pub(super) fn start_pause(job: &Job) {
    job.node.hints.set(&job.key, Hint::Failing);
    job.node.hints.set(&job.key, Hint::Paused);
}

/// Upstream has given a response that may be stored.
pub(super) fn note_answer(job: &Job, freshness: &Freshness) {
    job.node.hints.clear(&job.key, Hint::Failing);
    // A peer that covers for the origin gives a copy that is stale already.
    if freshness.age(now()) < freshness.lifetime {
        job.node.hints.clear(&job.site.name, Hint::OriginHangs);
    }
}

/// How a request that has a stale copy goes about validating it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Validation {
    Wait,
    WaitFor(Duration),
    InBackground,
    NotNow,
}

impl Validation {
    pub(super) fn of(job: &Job, stale: &Object) -> Self {
        let hints = &job.node.hints;
        if job.traits.wishes.is_demanding() || !covers_failure(job, stale) {
            Self::Wait
        } else if !hints.has(&job.key, Hint::Failing) {
            if hints.has(&job.site.name, Hint::OriginHangs) { Self::WaitFor(SHORT_WAIT) } else { Self::Wait }
        } else if hints.has(&job.key, Hint::Paused) {
            Self::NotNow
        } else {
            Self::InBackground
        }
    }
}
