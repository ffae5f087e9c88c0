//! What only other nodes ask for: bytes of a version, a peek, and a replica's copy.

use std::ops::Range;
use std::sync::Arc;

use http::HeaderMap;
use ringcdn_fetch::{
    CacheOutcome, CacheStatus, ErrorKind, FetchKind, FetchRequest, Forward, NextHop, Role, Signal,
    VersionRef,
};
use ringcdn_rules::Reuse;
use ringcdn_store::STRIPE;

use super::deliver::{Served, deliver, stored_until};
use crate::body::Reader;
use crate::delivery::CacheResult;
use crate::fill::{self, Plan};
use crate::invalidate;
use crate::lookup::{self, Found};
use crate::outcome::Outcome;
use crate::state::State;

/// This needs no head: a version's bytes never change, so they have no lifetime of their own.
pub(crate) async fn get_bytes(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    version: &VersionRef,
    range: Range<u64>,
) -> CacheResult {
    let mut reader = Reader::new(state, request, version.clone(), range);
    let mut headers = HeaderMap::new();
    let cache_status = match reader.prime().await {
        Ok(None) if request.role() == Role::Peek => CacheStatus::new(CacheOutcome::Peek),
        Ok(None) => CacheStatus::new(CacheOutcome::Hit),
        Ok(Some(miss)) => {
            miss.upstream_cache_status.write(&mut headers);
            CacheStatus {
                stored: true,
                ..miss.cache_status
            }
        }
        Err(error) => {
            return match error.kind() {
                ErrorKind::Changed => CacheResult::Signal(Signal::Changed),
                ErrorKind::NoRanges => CacheResult::Signal(Signal::NoRanges),
                _ => CacheResult::Error {
                    error,
                    cache_status: CacheStatus::miss(Forward::Partial),
                },
            };
        }
    };
    CacheResult::Bytes {
        headers,
        body: reader.into_body(),
        cache_status,
    }
}

/// Answers from the store alone. No fill is started or joined, so a peek never waits for anybody.
pub(crate) async fn peek(state: &Arc<State>, request: &Arc<FetchRequest>) -> CacheResult {
    const ABSENT: CacheResult = CacheResult::Signal(Signal::Absent);
    match request.peer_kind() {
        Some(FetchKind::Object(fetch)) => {
            let object = match lookup::find(state, request).await {
                Found::Usable(object, Reuse::Fresh) => object,
                Found::Usable(object, _) | Found::Stale(object) if !fetch.validated => object,
                _ => return ABSENT,
            };
            match deliver(
                state,
                request,
                Served::stored(object, CacheStatus::new(CacheOutcome::Peek)),
            )
            .await
            {
                Ok(Some(delivery)) => CacheResult::Object(delivery),
                _ => ABSENT,
            }
        }
        // With no length, the end of what is stored could pass for the end of the body.
        Some(FetchKind::Bytes(version, range)) if version.length.is_some() => {
            let wanted = range.start..range.end.min(range.start.saturating_add(STRIPE));
            let stored = range.start
                ..stored_until(&state.store, &request.key, version.version, wanted).await;
            if stored.is_empty() {
                ABSENT
            } else {
                get_bytes(state, request, version, stored).await
            }
        }
        Some(FetchKind::Forget(version)) => {
            invalidate::drop_replaced(state, &request.key, *version);
            CacheResult::Done
        }
        _ => ABSENT,
    }
}

/// Copies what the owner has just stored, and returns once that is done.
pub(crate) async fn copy_as_replica(state: &Arc<State>, request: &Arc<FetchRequest>) {
    let reader = match request.peer_kind() {
        Some(FetchKind::Bytes(version, range)) => {
            Some(Reader::new(state, request, version.clone(), range.clone()))
        }
        Some(FetchKind::Object(_)) => copy_head(state, request).await,
        _ => None,
    };
    if let Some(mut reader) = reader {
        // The transfer stores the slices as they are read.
        while let Ok(Some(_)) = reader.next().await {}
    }
}

/// Gives a reader if a body came with the head and is still arriving.
async fn copy_head(state: &Arc<State>, request: &Arc<FetchRequest>) -> Option<Reader> {
    let own_copy = match lookup::find(state, request).await {
        Found::Usable(object, _) | Found::Stale(object) => Some(object),
        _ => None,
    };
    let plan = Plan::new(request, NextHop::Neighbour, own_copy);
    let result = fill::fetch(state, request, plan, state.lock.permit(&request.key)).await;
    let Outcome::Shared(filled) = result.outcome else {
        return None;
    };
    let transfer = filled.transfer?;
    let object = filled.object;
    let whole = 0..object.length().unwrap_or(0);
    Some(Reader::of(
        state,
        request,
        &object,
        &object.head.fields.to_map(),
        whole,
        Some(transfer),
    ))
}
