//! Asks upstream for an object, again if need be, until the response is one that a fill can use.

use std::sync::Arc;
use std::time::Duration;

use http::{StatusCode, header};
use ringcdn_fetch::{
    ErrorKind, FetchKind, FetchRequest, ObjectFetch, ObjectInfo, RangeSupport, Signal, Source,
    UpstreamError, UpstreamRequest, UpstreamResponse,
};
use ringcdn_purge::PurgeState;
use ringcdn_rules::{initial_age, update_from_304};
use ringcdn_store::Object;

use super::candidate::{Candidate, Extent, Payload};
use super::decide::{Meaning, SentRequest, interpret};
use super::plan::Plan;
use crate::compress::mark_variants;
use crate::predictor::Hint;
use crate::state::State;

pub(super) enum Fetched {
    /// A response that is stored if the rules allow it.
    Candidate(Candidate),
    /// What a peer passed on without storing it.
    Passed(UpstreamResponse, Option<Signal>),
    /// The client's own range has to go to the origin.
    OwnRange,
    /// A peer has just found that the response is not for sharing.
    Unshared,
}

pub(super) async fn ask(
    state: &State,
    request: &FetchRequest,
    plan: &Plan,
) -> Result<Fetched, UpstreamError> {
    let may_stripe = !state.predictor.has(&request.key, Hint::Unsteady);
    let mut sent_request = SentRequest {
        want: plan.want,
        is_conditional: plan.stale.is_some(),
        may_stripe,
    };
    loop {
        let stale = if sent_request.is_conditional {
            plan.stale.as_ref()
        } else {
            None
        };
        let fetch = ObjectFetch {
            want: sent_request.want,
            have: stale.map(|stale| stale.head.version),
            validated: plan.is_refresh,
            shared: plan.is_shared,
        };
        let response = state
            .upstream
            .fetch(UpstreamRequest {
                request,
                next_hop: plan.next_hop,
                placement_key: request.key.as_str(),
                kind: FetchKind::Object(fetch),
                stale: stale.map(Arc::as_ref),
                ranges: RangeSupport::Assumed,
            })
            .await?;

        let confirmed = if response.status == StatusCode::NOT_MODIFIED {
            stale
        } else {
            None
        };
        // The stale copy may have been purged during its validation. A 304 with other tags must not
        // revive it.
        if confirmed
            .is_some_and(|stale| state.store.purge_state(&request.key, stale) == PurgeState::Dead)
        {
            sent_request.is_conditional = false;
            continue;
        }
        let requested = match response.source {
            Source::Peer { signal, object } => {
                return from_peer(response, signal, object, confirmed);
            }
            Source::Origin { requested } => requested,
        };

        let UpstreamResponse {
            status,
            mut headers,
            body,
            ..
        } = response;
        let age = match request.rule.force_ttl {
            Some(_) => Duration::ZERO,
            None => initial_age(&headers, requested, state.now()),
        };
        let stored = confirmed.map(|stale| stale.head.fields.to_map());
        match interpret(
            sent_request,
            stored.as_ref(),
            status,
            &headers,
            body.length(),
        ) {
            Meaning::AskAgain(next) => sent_request = next,
            Meaning::OwnRange => return Ok(Fetched::OwnRange),
            Meaning::Refresh => {
                let (stale, mut stored) = confirmed.zip(stored).ok_or(ErrorKind::Malformed)?;
                update_from_304(&mut stored, &headers);
                if request.rule.compress {
                    mark_variants(stale.head.status, &mut stored, stale.length());
                }
                let payload = Payload::Unchanged(Arc::clone(stale));
                return Ok(Fetched::Candidate(Candidate::from_origin(
                    stale.head.status,
                    stored,
                    age,
                    payload,
                )));
            }
            Meaning::Content(object_status, extent) => {
                if object_status != status {
                    // The first slice stands for the whole object.
                    headers.remove(header::CONTENT_RANGE);
                }
                if request.rule.compress {
                    mark_variants(object_status, &mut headers, extent.length);
                }
                let payload = Payload::of(body, extent);
                return Ok(Fetched::Candidate(Candidate::from_origin(
                    object_status,
                    headers,
                    age,
                    payload,
                )));
            }
        }
    }
}

/// A peer has already made sense of the origin's response. `confirmed` is the stale copy, if this
/// is a 304 for it.
fn from_peer(
    response: UpstreamResponse,
    signal: Option<Signal>,
    object: Option<ObjectInfo>,
    confirmed: Option<&Arc<Object>>,
) -> Result<Fetched, UpstreamError> {
    let info = match (signal, object) {
        (None, Some(info)) => info,
        (None | Some(Signal::SharedCopy | Signal::ErrorPage), _) => {
            return Ok(Fetched::Passed(response, signal));
        }
        (Some(Signal::Unshared), _) => return Ok(Fetched::Unshared),
        (Some(_), _) => return Ok(Fetched::OwnRange),
    };
    let UpstreamResponse {
        mut status,
        headers,
        body,
        ..
    } = response;
    let payload = if status == StatusCode::NOT_MODIFIED {
        let stale = confirmed.ok_or(ErrorKind::Malformed)?;
        status = stale.head.status;
        Payload::Unchanged(Arc::clone(stale))
    } else {
        let extent = Extent {
            length: info.length,
            sent: body.length(),
            striped: info.striped,
        };
        Payload::of(body, extent)
    };
    let ObjectInfo {
        version,
        age,
        is_purged,
        is_shared,
        ..
    } = info;
    Ok(Fetched::Candidate(Candidate {
        status,
        headers,
        age,
        version: Some(version),
        is_purged,
        is_shared,
        payload,
    }))
}
