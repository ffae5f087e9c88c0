//! The hit path: one lookup in memory or the page cache, with nothing to wait for and hardly anything to allocate.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use http::{HeaderMap, Method, header};
use ringcdn_fetch::{CacheOutcome, CacheStatus, FetchKind, PeerRequest, Stage};
use ringcdn_net::{Body, FileSpan, Piece, is_over_send_budget};
use ringcdn_route::{Coding, Route, is_replaced_at_entry};
use ringcdn_rules::{Codings, Handling, Reuse};
use ringcdn_store::{Content, Object, ReadySlice, SliceIndex, Store};

use crate::body::piece_at;
use crate::delivery::{Delivery, DeliveryBody};
use crate::outcome::is_open_to;
use crate::portion::Portion;
use crate::state::State;

/// A request as it has arrived, with nothing copied and no header changed.
pub struct HitRequest<'a> {
    /// What it is for.
    pub route: &'a Route<'a>,
    /// Its method.
    pub method: &'a Method,
    /// Its headers.
    pub headers: &'a HeaderMap,
    /// What another node asks for. It is absent for a client's request.
    pub peer: Option<&'a PeerRequest>,
}

pub(crate) fn try_hit(state: &State, request: &HitRequest<'_>) -> Option<Delivery> {
    thread_local! {
        static KEY: RefCell<String> = const { RefCell::new(String::new()) };
    }
    if !can_be_judged_as_it_is(state, request) {
        return None;
    }
    KEY.with_borrow_mut(|key| {
        key.clear();
        request
            .route
            .target
            .write_key_with_headers(request.headers, key);
        look_up(state, request, key)
    })
}

fn can_be_judged_as_it_is(state: &State, request: &HitRequest<'_>) -> bool {
    let route = request.route;
    if route.handling != Handling::Lookup {
        return false;
    }
    match request.peer {
        Some(peer) => {
            matches!(peer.stage, Stage::Owner | Stage::Parent | Stage::Overflow)
                && matches!(peer.kind, FetchKind::Object(_) | FetchKind::Relay)
                // The peer may know of a write or a purge that this node has to act on first.
                && peer.written.is_none()
                && state.ledger.has_been_at(peer.purges)
        }
        None => {
            let rule = route.target.rule;
            if rule.key_headers.iter().any(is_replaced_at_entry) {
                return false;
            }
            // The rule may remove the very header that makes the request conditional or ranged.
            let removed = &rule.request_headers.remove;
            let is_particular = route.traits.conditional || route.traits.ranged;
            !(is_particular
                && removed
                    .iter()
                    .any(|name| request.headers.contains_key(name)))
        }
    }
}

fn look_up(state: &State, request: &HitRequest<'_>, key: &str) -> Option<Delivery> {
    let traits = &request.route.traits;
    let store = &state.store;
    let (variants, body_end) = match store.get(key) {
        Some(variants) => (variants, None),
        None => store
            .get_from_disk(key)
            .map(|it| (it.variants, it.body_end))?,
    };
    // The entry node has yet to reduce a client's `Accept-Encoding` to the one coding that it gets.
    let codings = || {
        if request.route.target.rule.compress {
            Coding::as_accepted(request.route.coding)
        } else {
            Codings::accepted_by(request.headers)
        }
    };
    let object = variants.iter().find(|object| {
        is_open_to(object, traits) && object.head.variant.fits_with(request.headers, codings)
    })?;
    let now = state.now();
    if object.head.freshness.reuse(now, &traits.wishes) != Reuse::Fresh {
        return None;
    }
    // A client's headers are still its own, so they are no guide to a variant by those that the
    // entry node sets.
    let mut varies_on = object.head.variant.0.iter().map(|(name, _)| name);
    if varies_on.any(|name| name != header::ACCEPT_ENCODING && is_replaced_at_entry(name)) {
        return None;
    }

    let fields = &object.head.fields;
    let headers = if request.peer.is_some() {
        fields.to_map()
    } else {
        fields.for_clients()
    };
    let portion = match request.peer {
        Some(PeerRequest {
            kind: FetchKind::Object(fetch),
            stage,
            ..
        }) => Portion::for_peer(*fetch, *stage, object),
        _ => Portion::for_client(
            request.method,
            request.headers,
            traits,
            object.head.status,
            &headers,
            object.length(),
        )?,
    };
    let mut body = ready_body(store, key, object, &portion)?;
    // Each request has its own copy of such a body, which a slow client would keep.
    if let (Some((file, end)), Content::Inline(bytes)) = (body_end, &object.content)
        && let Some(range) = portion.first_range().filter(|it| !it.is_empty())
        && is_over_send_budget()
    {
        let range_in_file = end - bytes.len() as u64..end;
        let whole = Piece::File(FileSpan {
            file,
            range: range_in_file,
        });
        body = whole.slice(range).into_body();
    }
    store.note_hit(key, object);
    Some(Delivery {
        object: Arc::clone(object),
        headers,
        portion,
        body: DeliveryBody::Ready(body),
        cache_status: CacheStatus::new(CacheOutcome::Hit),
        now,
    })
}

/// The body for `portion`, if it is one piece that can be had without waiting.
pub(crate) fn ready_body(
    store: &Store,
    key: &str,
    object: &Object,
    portion: &Portion,
) -> Option<Body> {
    if matches!(portion, Portion::Ranges { .. }) {
        return None;
    }
    match (portion.first_range(), &object.content) {
        (None, _) => Some(Body::default()),
        (Some(range), _) if range.is_empty() => Some(Body::default()),
        (Some(range), Content::Inline(bytes)) => Some(Body::Whole(
            bytes.slice(range.start as usize..range.end as usize),
        )),
        (Some(range), Content::Sliced { .. }) => {
            ready_piece(store, key, object, range).map(Piece::into_body)
        }
    }
}

fn ready_piece(store: &Store, key: &str, object: &Object, range: Range<u64>) -> Option<Piece> {
    let index = SliceIndex::containing(range.start);
    if range.end > index.end() {
        return None;
    }
    let within = range.start - index.start()..range.end - index.start();
    let slice = store.ready_slice(key, object.head.version, index, within.clone())?;
    let piece = match slice {
        ReadySlice::Stored(slice) => piece_at(slice, within.start),
        ReadySlice::Whole(bytes) => {
            Piece::Bytes(bytes.slice(bytes.len().min(within.start as usize)..))
        }
        _ => return None,
    };
    let wanted = range.end - range.start;
    if piece.size() >= wanted {
        Some(piece.slice(0..wanted))
    } else {
        None
    }
}
