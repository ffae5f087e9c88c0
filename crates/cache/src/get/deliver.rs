//! Gets the bytes ready that a request is to have of an object.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use ringcdn_fetch::{
    CacheOutcome, CacheStatus, ErrorKind, FetchKind, FetchRequest, OPEN_END, PeerRequest, Role,
    UpstreamCacheStatus, UpstreamError,
};
use ringcdn_rules::{CacheKey, Timestamp};
use ringcdn_store::{Content, Object, SliceIndex, SliceKey, Store, Version};
use tokio::time::timeout;

use crate::body::Reader;
use crate::delivery::{Delivery, DeliveryBody};
use crate::hit::ready_body;
use crate::invalidate;
use crate::portion::Portion;
use crate::state::State;
use crate::transfer::Transfer;

/// How long a range waits for a body of unknown length to end, before it gets the whole instead.
const LENGTH_TIMEOUT: Duration = Duration::from_secs(5);

/// An object, and how this request came by it.
pub(super) struct Served {
    pub(super) object: Arc<Object>,
    /// The fetch that is bringing its first bytes.
    pub(super) transfer: Option<Arc<Transfer>>,
    /// Headers for this client alone.
    pub(super) personal: Vec<(HeaderName, HeaderValue)>,
    pub(super) upstream_cache_status: UpstreamCacheStatus,
    pub(super) cache_status: CacheStatus,
}

impl Served {
    pub(super) fn stored(object: Arc<Object>, cache_status: CacheStatus) -> Self {
        let upstream_cache_status = UpstreamCacheStatus::default();
        Self {
            object,
            transfer: None,
            personal: Vec::new(),
            upstream_cache_status,
            cache_status,
        }
    }

    /// A stale copy. `cache_status` says what the request has done besides.
    pub(super) fn stale(object: Arc<Object>, cache_status: CacheStatus, now: Timestamp) -> Self {
        let ttl = Some(object.head.freshness.ttl(now));
        Self::stored(
            object,
            CacheStatus {
                outcome: CacheOutcome::Stale,
                ttl,
                ..cache_status
            },
        )
    }
}

/// Nothing if the request has a precondition that only the origin can judge.
pub(super) async fn deliver(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    served: Served,
) -> Result<Option<Delivery>, UpstreamError> {
    let Served {
        object,
        transfer,
        personal,
        mut upstream_cache_status,
        mut cache_status,
    } = served;
    let mut headers = object.head.fields.to_map();
    headers.extend(personal);

    let portion = match &request.peer {
        Some(PeerRequest {
            kind: FetchKind::Object(fetch),
            stage,
            ..
        }) => {
            match Portion::for_peer(*fetch, *stage, &object) {
                // A peek fetches nothing, so it gets only as much as is stored.
                Portion::UpTo(end)
                    if request.role() == Role::Peek
                        && matches!(object.content, Content::Sliced { .. }) =>
                {
                    Portion::UpTo(
                        stored_until(&state.store, &request.key, object.head.version, 0..end).await,
                    )
                }
                portion => portion,
            }
        }
        _ => {
            let status = object.head.status;
            let portion_of = |length| {
                Portion::for_client(
                    &request.method,
                    &request.headers,
                    &request.traits,
                    status,
                    &headers,
                    length,
                )
            };
            let mut portion = portion_of(object.length());
            // A range can be applied only to a known length.
            if portion == Some(Portion::UpTo(OPEN_END))
                && request.ranges().is_some()
                && let Some(transfer) = &transfer
                && let Ok(length) =
                    Box::pin(timeout(LENGTH_TIMEOUT, transfer.length(&state.store))).await
            {
                portion = portion_of(length);
            }
            let Some(portion) = portion else {
                return Ok(None);
            };
            portion
        }
    };

    // Slices need a reader, which counts them as hits only if this request has not just fetched
    // them.
    let range = portion.first_range();
    let is_at_hand = range.is_none() || matches!(object.content, Content::Inline(_));
    let ready = if is_at_hand {
        ready_body(&state.store, request.key.as_str(), &object, &portion)
    } else {
        None
    };
    let body = match ready {
        Some(body) => DeliveryBody::Ready(body),
        None => {
            let mut reader = Box::new(Reader::of(
                state,
                request,
                &object,
                &headers,
                range.unwrap_or_default(),
                transfer,
            ));
            match Box::pin(reader.prime()).await {
                Ok(Some(miss)) if cache_status.forward.is_none() => {
                    cache_status = miss.cache_status;
                    upstream_cache_status = miss.upstream_cache_status;
                }
                Ok(_) => {}
                Err(error) => {
                    // An entry node would have the version dropped everywhere, but none has got
                    // this head yet. So this node does it, or its next peek would copy the version
                    // back from a neighbour.
                    if error.kind() == ErrorKind::Changed && request.object_fetch().is_some() {
                        Box::pin(invalidate::forget(state, request, object.head.version)).await;
                    }
                    return Err(error);
                }
            }
            match portion {
                Portion::Ranges { .. } => DeliveryBody::Seekable(reader),
                _ => DeliveryBody::Ready(reader.into_body()),
            }
        }
    };
    upstream_cache_status.write(&mut headers);
    Ok(Some(Delivery {
        object,
        headers,
        portion,
        body,
        cache_status,
        now: state.now(),
    }))
}

/// The end of the part at the start of `range` that is in the store.
pub(super) async fn stored_until(
    store: &Store,
    key: &CacheKey,
    version: Version,
    range: Range<u64>,
) -> u64 {
    let key_of = |index| SliceKey::new(key, version, index);
    store
        .look_for(SliceIndex::covering(range.clone()).map(key_of))
        .await;
    let missing =
        SliceIndex::covering(range.clone()).find(|index| !store.has_slice(&key_of(*index)));
    missing.map_or(range.end, |index| index.start().max(range.start))
}
