//! Makes an object of a response that everybody may have, and stores it if this node is to keep it.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};
use ringcdn_fetch::{
    FetchRequest, OPEN_END, REQUEST_ID, UpstreamCacheStatus, VersionRef, debug_step,
};
use ringcdn_rules::Storable;
use ringcdn_store::{Content, Fields, Head, Holding, Object, STRIPE, Version};

use super::candidate::{Candidate, Payload};
use super::plan::Plan;
use crate::body::{PendingObject, TransferPlan};
use crate::lock::WritePermit;
use crate::outage;
use crate::outcome::{FillResult, Filled, ForLeader, Outcome};
use crate::predictor::Hint;
use crate::state::State;

pub(super) fn share(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    plan: &Plan,
    permit: WritePermit,
    candidate: Candidate,
    terms: Storable,
) -> FillResult {
    let Candidate {
        status,
        mut headers,
        version,
        is_purged,
        payload,
        ..
    } = candidate;
    let Storable {
        mut freshness,
        variant,
        personal_fields,
        dropped_fields,
    } = terms;
    let now = state.now();
    if freshness.suits_waiters() {
        state.predictor.clear(&request.key, Hint::unshared(request));
    } else {
        // It has to be validated for each request, so none should wait for another.
        state.predictor.set(&request.key, Hint::unshared(request));
    }
    outage::note_success(&state.predictor, request, &freshness, now);
    if is_purged {
        freshness = freshness.purged(now);
    }

    // What belongs to this one response is not stored.
    let upstream_cache_status = UpstreamCacheStatus::take(&mut headers);
    let mut personal = Vec::new();
    for name in &personal_fields {
        personal.extend(
            headers
                .get_all(name)
                .iter()
                .map(|value| (name.clone(), value.clone())),
        );
    }
    for name in personal_fields.into_iter().chain(dropped_fields).chain([
        header::AGE,
        header::TRAILER,
        REQUEST_ID,
    ]) {
        headers.remove(name);
    }
    let version = version.unwrap_or_else(Version::unique);
    let head = Head {
        status,
        fields: Fields::pack(&headers),
        freshness,
        variant,
        version,
        stamp: permit.stamp,
    };

    let holding = choose_holding(state, request, plan, &payload);
    let content = match &payload {
        Payload::Unchanged(stale) => stale.content.clone(),
        // Stored as they are, the bytes would keep the connection's whole read buffer alive.
        Payload::Whole(bytes) if holding.is_some() => {
            Content::Inline(Bytes::copy_from_slice(bytes))
        }
        Payload::Whole(bytes) => Content::Inline(bytes.clone()),
        Payload::Arriving(_, extent) => Content::Sliced {
            length: extent.length,
            striped: extent.striped,
        },
    };
    let object = Object::new(head, content);
    let store_now = |permit: WritePermit| {
        holding.is_some_and(|holding| {
            state.store_object(
                request,
                &permit,
                Arc::clone(&object),
                holding,
                plan.next_hop,
            )
        })
    };

    let mut filled = Filled {
        object: Arc::clone(&object),
        transfer: None,
        upstream_cache_status,
        stored: false,
        upstream_status: None,
    };
    match payload {
        Payload::Whole(_) => filled.stored = store_now(permit),
        Payload::Unchanged(_) => {
            filled.stored = store_now(permit);
            filled.upstream_status = Some(StatusCode::NOT_MODIFIED);
        }
        Payload::Arriving(body, extent) => {
            // An owner keeps as many slices as it can, but a hot copy is kept only if all of it
            // fits.
            let fits_as_hot_copy = || {
                extent
                    .length
                    .is_none_or(|length| length <= state.store.room(Holding::Hot))
            };
            let slice_holding =
                holding.filter(|holding| *holding == Holding::Owned || fits_as_hot_copy());
            // A head is stored together with its body, so that a body that is cut replaces nothing.
            // Only the head of an object that comes in several fetches cannot wait for that.
            let needs_more_fetches =
                !extent.is_whole() || (extent.striped && extent.length > Some(STRIPE));
            let mut pending = None;
            if needs_more_fetches {
                filled.stored = extent.striped && store_now(permit);
            } else {
                filled.stored = slice_holding.is_some();
                pending = Some(PendingObject {
                    permit,
                    object: Arc::clone(&object),
                    is_refresh: plan.is_refresh,
                });
            }
            if extent.sent != Some(0) {
                let end = extent.sent.unwrap_or(OPEN_END);
                let transfer = TransferPlan {
                    version: VersionRef::of(&object, &headers),
                    next_hop: plan.next_hop,
                    holding: slice_holding,
                    span: 0..end,
                    goal: end.min(STRIPE),
                };
                filled.transfer = Some(transfer.start_with(state, request, body, pending));
            }
        }
    }
    debug_step!(
        request,
        "verdict: shared, fresh for {} s, {}",
        object.head.freshness.ttl(now),
        if filled.stored {
            "stored here"
        } else {
            "not stored here"
        }
    );
    FillResult {
        outcome: Outcome::Shared(filled),
        for_leader: ForLeader::Headers(personal),
    }
}

/// On what terms this node keeps the object, if it does.
fn choose_holding(
    state: &State,
    request: &FetchRequest,
    plan: &Plan,
    payload: &Payload,
) -> Option<Holding> {
    let key = request.key.as_str();
    let is_too_large = payload
        .unstriped_length()
        .is_some_and(|length| length > state.store.room(Holding::Owned));
    if !is_too_large
        && state
            .upstream
            .keeps_for_region(request.role(), plan.next_hop, key)
    {
        Some(Holding::Owned)
    } else if plan.stale.is_some() || state.popularity.is_hot(key, state.now()) {
        Some(Holding::Hot)
    } else {
        None
    }
}
