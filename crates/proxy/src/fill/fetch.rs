//! The fill's own side: fetch, judge, and store or not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, Response, StatusCode, header};
use ringcdn_net::Body;
use ringcdn_rules::{Credentials, NotStored, Storable, is_failure, may_share_failure};
use ringcdn_store::{Content, Fields, Head, Holding, Object, STRIPE, Version};

use super::anonymous::{self, AnonymousCopy};
use super::arrival::{self, Arrival, Arrived, Payload};
use super::failure::Failure;
use super::hints::Audience;
use super::outage::{self, covers_failure};
use super::{Filled, Hint, Outcome, Own, Ticket};
use crate::content::{self, Completion};
use crate::fault::Fault;
use crate::job::Job;
use crate::observe::REQUEST_ID;
use crate::protocol::{OPEN_END, Pin, Want};
use crate::respond::Trail;
use crate::upstream::{self, Lane};
use crate::{now, replicate};

/// The `detail` of a response that its client alone gets, beside an anonymous copy for the others.
const CREDENTIALS: &str = "credentials";

pub(super) struct Plan {
    pub(super) lane: Lane,
    pub(super) want: Want,
    /// The copy to validate.
    pub(super) stale: Option<Arc<Object>>,
    /// Upstream is not to answer with a stale copy of its own while it revalidates.
    pub(super) validated: bool,
    /// Others can wait for this fetch.
    pub(super) shared: bool,
}

impl Plan {
    pub(super) fn new(job: &Job, lane: Lane, stale: Option<Arc<Object>>) -> Self {
        let validated = job.object_ask().is_some_and(|ask| ask.validated);
        Self { lane, want: job.want(), stale, validated, shared: false }
    }

    /// Whether the URL has had a response that everybody could be given.
    pub(super) fn is_known_to_be_shared(&self) -> bool {
        self.stale.as_ref().is_some_and(|stale| stale.head.freshness.suits_waiters())
    }
}

/// A response that is not stored.
struct Unstored {
    response: Response<Body>,
    reason: NotStored,
}

pub(super) async fn fetch(job: Arc<Job>, plan: Plan, ticket: Ticket) -> (Outcome, Own) {
    let began = Instant::now();
    let unstored = match arrival::ask(&job, &plan).await {
        Err(Fault::Rerouted) => return (Outcome::Rerouted, Own::Nothing),
        Err(fault) => return (failed(&job, &plan, Failure::Fault(fault)), Own::Nothing),
        Ok(Arrived::OwnRange) => return (unshared(&job, Hint::OwnRanges), Own::Nothing),
        Ok(Arrived::Unshared) => None,
        Ok(Arrived::PassedBesideCopy(answer)) => {
            return (Outcome::AskAgain, Own::Response(answer.into_response().into(), CREDENTIALS));
        }
        Ok(Arrived::Passed(answer)) => {
            // The same rules gave the peer its reason, unless that was its capacity.
            let reason = match is_failure(answer.head.status) {
                true => NotStored::Status,
                false => job
                    .exchange(answer.head.status, &answer.head.headers)
                    .verdict(now(), Duration::ZERO)
                    .err()
                    .unwrap_or(NotStored::TooLarge),
            };
            Some(Unstored { response: answer.into_response(), reason })
        }
        Ok(Arrived::Candidate(arrival)) => {
            let verdict = arrival.verdict(&job);
            let reason = match verdict.and_then(|terms| check_use(&job, &plan, &arrival).map(|()| terms)) {
                Ok(terms) => return share(&job, &plan, ticket, arrival, terms),
                Err(reason) => reason,
            };
            let may_help = reason == NotStored::NoLifetime && job.credentials != Credentials::None;
            let response = match may_help.then(|| anonymous::request_for(&job, &arrival)).flatten() {
                None => arrival.into_response(&job, plan.stale.as_ref()),
                Some(request) => {
                    match Box::pin(anonymous::fetch(&job, request, &plan, arrival, began.elapsed())).await {
                        (Some(copy), own) => return share_copy(&plan, ticket, copy, own),
                        (None, own) => own,
                    }
                }
            };
            response.map(|response| Unstored { response, reason })
        }
    };

    let has_failed = unstored.as_ref().is_some_and(|it| is_failure(it.response.status()));
    if let Some(stale) = plan.stale.as_ref().filter(|_| !has_failed) {
        // The origin has spoken, so the old copy must not come back when it next fails.
        ticket.replace(&stale.head.variant, || job.node.store.remove(&job.key, Some(stale.head.version)));
    }
    let Some(Unstored { response, reason }) = unstored else {
        return (unshared(&job, Hint::unshared(&job)), Own::Nothing);
    };
    let detail = job.exchange(response.status(), response.headers()).detail(reason, now());
    // Those who ask together for what is not there yet get one 404, and stay collapsed for when it is.
    let is_plainly_missing = response.status() == StatusCode::NOT_FOUND
        && reason == NotStored::NoLifetime
        && Audience::of(&job) == Audience::Anonymous
        && may_share_failure(&job.headers, response.headers());
    if has_failed || is_plainly_missing {
        let (failure, response) = Failure::of(&job, response, reason).await;
        return (failed(&job, &plan, failure), Own::Response(response.into(), detail));
    }
    (unshared(&job, Hint::unshared(&job)), Own::Response(response.into(), detail))
}

fn unshared(job: &Job, hint: Hint) -> Outcome {
    job.node.hints.set(&job.key, hint);
    Outcome::Unshared(hint)
}

fn failed(job: &Job, plan: &Plan, failure: Failure) -> Outcome {
    outage::note_failure(job, plan.stale.as_deref(), &failure);
    Outcome::Failed(failure.into())
}

/// Everybody gets the anonymous copy, except that the leader keeps its own response if the two may differ.
fn share_copy(
    plan: &Plan,
    ticket: Ticket,
    copy: AnonymousCopy,
    own: Option<Response<Body>>,
) -> (Outcome, Own) {
    let (outcome, fields) = share(&copy.job, plan, ticket, copy.arrival, copy.terms);
    match own {
        Some(own) if !copy.is_identical => (outcome, Own::Response(own.into(), CREDENTIALS)),
        _ => (outcome, fields),
    }
}

/// The reasons of this node's own for not storing what the rules allow.
pub(super) fn check_use(job: &Job, plan: &Plan, arrival: &Arrival) -> Result<(), NotStored> {
    if is_failure(arrival.status) && plan.stale.as_ref().is_some_and(|stale| covers_failure(job, stale)) {
        return Err(NotStored::Status);
    }
    if plan.lane == Lane::Upward && arrival.payload.exceeds(|| job.node.store.room(Holding::Owned)) {
        return Err(NotStored::TooLarge);
    }
    Ok(())
}

fn share(job: &Arc<Job>, plan: &Plan, ticket: Ticket, arrival: Arrival, terms: Storable) -> (Outcome, Own) {
    let node = &job.node;
    let Arrival { status, mut headers, version, is_purged, payload, .. } = arrival;
    let Storable { freshness, variant, personal_fields, dropped_fields } = terms;
    match freshness.suits_waiters() {
        true => node.hints.clear(&job.key, Hint::unshared(job)),
        false => node.hints.set(&job.key, Hint::unshared(job)),
    }

    outage::note_answer(job, &freshness);

    let trail = Trail::take(&mut headers);
    let values_of = |name: &HeaderName| {
        headers.get_all(name).iter().map(|value| (name.clone(), value.clone())).collect::<Vec<_>>()
    };
    let personal = personal_fields.iter().flat_map(values_of).collect();
    for name in personal_fields.into_iter().chain(dropped_fields).chain([header::AGE, REQUEST_ID]) {
        headers.remove(name);
    }
    let version = version.unwrap_or_else(Version::unique);
    let freshness = if is_purged { freshness.purged(now()) } else { freshness };
    let head =
        Head { status, fields: Fields::pack(&headers), freshness, variant, version, stamp: ticket.stamp };

    let is_hot = || plan.stale.is_some() || node.popularity.is_hot(job.key.as_str(), now());
    let is_too_large = payload.exceeds(|| node.store.room(Holding::Owned));
    let holding = match upstream::is_kept_for_region(node, job.role(), plan.lane, job.key.as_str()) {
        true if !is_too_large => Some(Holding::Owned),
        _ => is_hot().then_some(Holding::Hot),
    };
    let store_now = |ticket: Ticket, object: &Arc<Object>| {
        let is_stored = holding.is_some_and(|holding| {
            let put = || node.store.put(&job.key, Arc::clone(object), holding);
            ticket.replace(&object.head.variant, put) == Some(true)
        });
        if is_stored && plan.lane == Lane::Upward {
            replicate::head(job);
        }
        is_stored
    };
    let filled = |object, transfer, stored| Filled { object, transfer, trail, stored, upstream_status: None };
    let filled = match payload {
        Payload::Unchanged(content) => {
            let object = Object::new(head, content);
            Filled {
                upstream_status: Some(StatusCode::NOT_MODIFIED),
                ..filled(Arc::clone(&object), None, store_now(ticket, &object))
            }
        }
        Payload::Whole(bytes) => {
            // Stored as they are, they would keep the connection's whole read buffer alive.
            let bytes = if holding.is_some() { Bytes::copy_from_slice(&bytes) } else { bytes };
            let object = Object::new(head, Content::Inline(bytes));
            filled(Arc::clone(&object), None, store_now(ticket, &object))
        }
        Payload::Arriving { body, length, sent, striped } => {
            let object = Object::new(head, Content::Sliced { length, striped });
            let keeping = holding.filter(|holding| {
                *holding == Holding::Owned || length.is_none_or(|length| length <= node.store.room(*holding))
            });
            // A head is stored with its body, so that a cut one replaces nothing. Only the head of an
            // object that comes in several fetches cannot wait.
            let (completion, stored) = if sent == length && !(striped && length > Some(STRIPE)) {
                (Some(Completion { ticket, object: Arc::clone(&object) }), keeping.is_some())
            } else {
                (None, striped && store_now(ticket, &object))
            };
            let pin = Pin::of(&object, &headers);
            let first =
                content::First { pin, lane: plan.lane, keeping, completion, is_refresh: plan.validated };
            let transfer = (sent != Some(0)).then(|| first.start(job, *body, sent.unwrap_or(OPEN_END)));
            filled(object, transfer, stored)
        }
    };
    (Outcome::Shared(filled), Own::Fields(personal))
}
