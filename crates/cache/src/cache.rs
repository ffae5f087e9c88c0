//! What the proxy can ask of the cache.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::{HeaderMap, Method, Response, StatusCode};
use ringcdn_fetch::{FetchKind, FetchRequest, Role, Upstream};
use ringcdn_net::Body;
use ringcdn_purge::Ledger;
use ringcdn_rules::{CacheKey, NotStored, Timestamp};
use ringcdn_store::{Popularity, Store};

use crate::compress::StreamCompressor;
use crate::delivery::{CacheResult, Delivery};
use crate::hit::{self, HitRequest};
use crate::lock::CacheLock;
use crate::predictor::{Hint, Predictor};
use crate::state::State;
use crate::transfer::Transfers;
use crate::{get, invalidate};

/// The cache of one node.
pub struct Cache {
    pub(crate) state: Arc<State>,
    streams: StreamCompressor,
}

impl Cache {
    /// `ledger` is the one that `store` was opened with, and `clock` gives the time of day.
    pub fn new(
        store: Store,
        ledger: Arc<Ledger>,
        upstream: Arc<dyn Upstream>,
        clock: fn() -> Timestamp,
    ) -> Self {
        let streams = StreamCompressor::new(&store);
        let state = State {
            store,
            lock: Arc::new(CacheLock::new(Arc::clone(&ledger))),
            ledger,
            upstream,
            transfers: Transfers::default(),
            compressions: Default::default(),
            predictor: Predictor::new(clock),
            popularity: Popularity::default(),
            waiting: 0.into(),
            clock,
        };
        Self {
            state: Arc::new(state),
            streams,
        }
    }

    /// Answers a GET or a HEAD from a fresh object, if that takes no waiting. This covers a 304 and
    /// one range. Whatever it passes over is for [`Self::get`].
    #[inline]
    pub fn try_hit(&self, request: &HitRequest<'_>) -> Option<Delivery> {
        hit::try_hit(&self.state, request)
    }

    /// Answers any request that may be looked up, from the store or by a fill.
    pub async fn get(&self, request: &Arc<FetchRequest>) -> CacheResult {
        let state = &self.state;
        // The rare cases are boxed, so that they do not add to the size of every miss's future.
        match (request.role(), request.peer_kind()) {
            (Role::Peek, _) => Box::pin(get::peek(state, request)).await,
            (Role::Replica, _) => {
                Box::pin(get::copy_as_replica(state, request)).await;
                CacheResult::Done
            }
            (_, Some(FetchKind::Bytes(version, range))) => {
                Box::pin(get::get_bytes(state, request, version, range.clone())).await
            }
            (_, Some(FetchKind::Forget(version))) => {
                Box::pin(invalidate::forget(state, request, *version)).await;
                CacheResult::Done
            }
            _ => get::get_object(state, request).await,
        }
    }

    /// Drops every variant of `key`, and keeps the fills in flight from storing theirs. Returns
    /// whether anything may have been stored.
    pub fn invalidate(&self, key: &CacheKey) -> bool {
        let State { store, lock, .. } = &*self.state;
        let was_stored = store.may_have(key.as_str());
        lock.void(key, || store.remove(key, None));
        was_stored
    }

    /// Learns from the response to a request for which it gave [`CacheResult::Pass`] whether the next
    /// should fill again. Returns the reason why the response could not be stored, if there is one.
    pub fn learn_from_pass(
        &self,
        request: &FetchRequest,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<&'static str> {
        let predictor = &self.state.predictor;
        let now = self.state.now();
        // A 206 or a 304 has the caching headers of the 200 that it stands for.
        let status = if matches!(status.as_u16(), 206 | 304) {
            StatusCode::OK
        } else {
            status
        };
        let exchange = request.exchange(status, headers);
        match exchange.verdict(now, Duration::ZERO) {
            Ok(terms) => {
                // The origin may have given it only for the part of the request that a fill leaves
                // out.
                if terms.freshness.suits_waiters() && !request.has_parts_for_the_origin() {
                    predictor.clear(&request.key, Hint::unshared(request));
                }
                None
            }
            Err(_) if request.method != Method::GET => None,
            Err(reason) => {
                let is_private = matches!(
                    reason,
                    NotStored::Private | NotStored::NoStore | NotStored::Authorization
                );
                if is_private && status.is_success() {
                    predictor.set(&request.key, Hint::unshared(request));
                }
                Some(exchange.detail(reason, now))
            }
        }
    }

    /// Gives a response that is not stored the client's coding, if its rule has it compressed.
    pub async fn compress(
        &self,
        request: &FetchRequest,
        response: Response<Body>,
    ) -> Response<Body> {
        self.streams.compress(request, response).await
    }

    /// How many compressed variants this node has made.
    pub fn compressions(&self) -> u64 {
        self.state.compressions.done.load(Ordering::Relaxed)
    }

    /// Its store, for upkeep and for figures.
    pub fn store(&self) -> &Store {
        &self.state.store
    }

    /// How many requests wait for a fill now.
    pub fn waiting(&self) -> u64 {
        self.state.waiting.load(Ordering::Relaxed)
    }
}
