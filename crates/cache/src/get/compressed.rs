//! Finds the compressed variant of an object, at the node that asks the origin for the plain one.

use std::sync::Arc;

use ringcdn_fetch::{CacheOutcome, CacheStatus, FetchRequest, NextHop};
use ringcdn_route::Coding;
use ringcdn_rules::{Reuse, is_encoded, is_failure};
use ringcdn_store::{Head, Object};

use super::deliver::Served;
use super::find::{self, Finding};
use super::wait::STALE_IF_ERROR;
use crate::compress::Source;
use crate::delivery::CacheResult;
use crate::lookup::{self, Found};
use crate::outage::covers_failure;
use crate::state::State;

/// The coding that this node is to make for `request`. Other nodes get it as any other variant.
pub(super) fn coding_to_make(state: &State, request: &FetchRequest) -> Option<Coding> {
    let coding = request.coding?;
    let upstream = &state.upstream;
    let asks_the_origin = upstream.is_next_to_origin()
        && upstream.next_hop(request.role(), request.key.as_str()) == NextHop::Parent;
    if asks_the_origin { Some(coding) } else { None }
}

pub(super) async fn find(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    coding: Coding,
) -> Finding {
    let old = match stored(state, request).await {
        Some((object, Reuse::Fresh)) => {
            return Ok(Served::stored(object, CacheStatus::new(CacheOutcome::Hit)));
        }
        other => other.map(|(object, _)| object),
    };
    let permit = state.lock.permit(&request.key);
    let plain_request = request.for_plain_copy();
    let mut served = match find::find(state, &plain_request).await {
        Ok(served) => served,
        Err(other) => return cover_failure(state, request, old, other),
    };
    let source = Source {
        object: Arc::clone(&served.object),
        transfer: served.transfer.clone(),
        request: plain_request,
        permit,
    };
    if !source.is_compressible() {
        return Ok(served);
    }

    // Another request may have made it while this one waited for the plain copy.
    let old = stored(state, request).await.map(|(object, _)| object);
    match source.compressed(state, request, coding, old).await {
        Some(compressed) => {
            served.object = compressed.object;
            served.transfer = compressed.transfer;
        }
        // The plain copy stands in. It is stale below, so that no edge keeps it for this coding.
        None if request.object_fetch().is_some() => {
            let head = Head {
                freshness: served.object.head.freshness.purged(state.now()),
                ..served.object.head.clone()
            };
            served.object = Object::new(head, served.object.content.clone());
        }
        None => {}
    }
    Ok(served)
}

/// The request's variant, if one is stored and has a coding.
async fn stored(state: &State, request: &FetchRequest) -> Option<(Arc<Object>, Reuse)> {
    let (object, reuse) = match lookup::find(state, request).await {
        Found::Usable(object, reuse) => (object, reuse),
        Found::Stale(object) => (object, Reuse::MustValidate),
        Found::OtherVariant(_) | Found::Nothing => return None,
    };
    if is_encoded(&object.head.fields.to_map()) {
        Some((object, reuse))
    } else {
        None
    }
}

/// The plain body is seldom read, and so may have been evicted before the `old` compressed one.
#[expect(clippy::result_large_err, reason = "both outcomes are about as large")]
fn cover_failure(
    state: &State,
    request: &FetchRequest,
    old: Option<Arc<Object>>,
    result: CacheResult,
) -> Finding {
    let (status, cache_status) = match &result {
        CacheResult::Error {
            error,
            cache_status,
        } => (error.status(), cache_status),
        CacheResult::Withheld {
            status,
            cache_status,
            ..
        } => (*status, cache_status),
        CacheResult::Unstored {
            response,
            cache_status,
            ..
        } => (response.status(), cache_status),
        _ => return Err(result),
    };
    match old {
        Some(old) if is_failure(status) && covers_failure(request, &old, state.now()) => Ok(
            Served::stale(old, cache_status.with_detail(STALE_IF_ERROR), state.now()),
        ),
        _ => Err(result),
    }
}
