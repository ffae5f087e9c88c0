//! One round at the cache lock: join a fill or start one, and make what can be made of its outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderMap, Method, Response, header};
use ringcdn_fetch::{
    CacheOutcome, CacheStatus, FetchRequest, Forward, NextHop, Role, Signal, boxed, debug_step,
};
use ringcdn_store::Object;

use super::decide::{AfterFill, BeforeFill, History, Prediction, after_fill, before_fill};
use super::deliver::Served;
use crate::delivery::CacheResult;
use crate::failure::Failure;
use crate::fill::{self, Plan};
use crate::lock::{Joiner, Place};
use crate::lookup;
use crate::outage::{self, Outage};
use crate::outcome::{FillResult, ForLeader, Outcome};
use crate::predictor::Hint;
use crate::state::State;

pub(super) const STALE_IF_ERROR: &str = "stale-if-error";

/// How a round ends.
pub(super) enum Round {
    Object(Served),
    /// There is no object for this request.
    Other(CacheResult),
    /// Look in the store again, and come back if need be.
    LookAgain,
}

/// One request at the cache lock, over all its rounds.
pub(super) struct Waiter<'a> {
    state: &'a Arc<State>,
    request: &'a Arc<FetchRequest>,
    /// The position in the purge log at which it came.
    purge_position: u64,
    pub(super) history: History,
}

impl<'a> Waiter<'a> {
    pub(super) fn new(state: &'a Arc<State>, request: &'a Arc<FetchRequest>) -> Self {
        Self {
            state,
            request,
            purge_position: state.ledger.position(),
            history: History::default(),
        }
    }

    /// `stale` is the copy that the lookup has found, and `forward` the reason why that is not
    /// enough.
    pub(super) async fn round(&mut self, stale: Option<Arc<Object>>, forward: Forward) -> Round {
        let Self { state, request, .. } = *self;
        let step = before_fill(
            request,
            stale.as_deref(),
            &self.history,
            self.predict(stale.is_some()),
            state.now(),
        );
        let (BeforeFill::Join { timeout } | BeforeFill::FetchAlone { timeout }) = step else {
            return self.without_a_fill(step, stale, forward);
        };
        let is_alone = matches!(step, BeforeFill::FetchAlone { .. });

        let role = if self.history.acts_as_owner {
            Role::Owner
        } else {
            request.role()
        };
        let next_hop = state.upstream.next_hop(role, request.key.as_str());
        if self.history.rounds == 0 && next_hop != NextHop::Parent {
            state.popularity.note(request.key.as_str(), state.now());
        }
        let joiner = self.joiner(next_hop, stale.as_deref());
        let place = if is_alone {
            Place::Alone(state.lock.permit(&request.key))
        } else {
            state.lock.join(&joiner, &state.store, || {
                lookup::is_usable_now(state, request)
            })
        };
        debug_step!(request, "lock: {}", place.describe());
        let is_waiter = matches!(place, Place::Waiter(_));
        let outcome = if is_waiter {
            CacheOutcome::Collapsed
        } else {
            CacheOutcome::Miss
        };
        let cache_status = CacheStatus {
            outcome,
            ..CacheStatus::miss(forward)
        };

        let waiting = self.wait(&joiner, Plan::new(request, next_hop, stale.clone()), place);
        let result = match (timeout, &stale) {
            (Some(limit), Some(stale)) => {
                match tokio::time::timeout(limit, boxed(|| waiting)).await {
                    Ok(result) => result,
                    Err(_) => {
                        outage::start_pause(&state.predictor, request);
                        return Round::Object(self.cover_failure(Arc::clone(stale), cache_status));
                    }
                }
            }
            _ => waiting.await,
        };
        self.history.rounds += 1;
        let Some(result) = result else {
            return Round::LookAgain;
        };
        self.history.is_alone = is_alone;

        match after_fill(
            request,
            stale.as_deref(),
            &result,
            is_waiter,
            &mut self.history,
            state.now(),
        ) {
            AfterFill::Use => use_result(request, result, cache_status),
            AfterFill::ServeStale(status) => {
                let Some(stale) = stale else {
                    return Round::LookAgain;
                };
                let mut served = self.cover_failure(
                    stale,
                    CacheStatus {
                        upstream_status: Some(status),
                        ..cache_status
                    },
                );
                if let Outcome::Failed(failure) = &result.outcome
                    && let Failure::Response(response) = &**failure
                {
                    served.upstream_cache_status = response.upstream_cache_status.clone();
                }
                Round::Object(served)
            }
            AfterFill::LookAgain => Round::LookAgain,
            AfterFill::Pass => Round::Other(pass(request, forward)),
            AfterFill::Resend(detail) => Round::Other(CacheResult::Resend { forward, detail }),
            AfterFill::ReleasePeer => Round::Other(CacheResult::Signal(Signal::Unshared)),
        }
    }

    fn predict(&self, has_stale_copy: bool) -> Prediction {
        let Self { state, request, .. } = *self;
        Prediction {
            is_unshared: state.predictor.has(&request.key, Hint::unshared(request)),
            has_own_ranges: state.predictor.has(&request.key, Hint::OwnRanges),
            outage: if has_stale_copy {
                Outage::of(&state.predictor, request)
            } else {
                Outage::None
            },
        }
    }

    fn without_a_fill(
        &self,
        step: BeforeFill,
        stale: Option<Arc<Object>>,
        forward: Forward,
    ) -> Round {
        debug_step!(self.request, "lock: not taken, {step:?}");
        match (step, stale) {
            (BeforeFill::ServeStale { refresh }, Some(stale)) => {
                if refresh {
                    // The fetch may hang for longer than the hint lasts.
                    self.state.predictor.set(&self.request.key, Hint::Failing);
                    self.refresh(&stale);
                }
                Round::Object(self.cover_failure(stale, CacheStatus::new(CacheOutcome::Stale)))
            }
            _ => Round::Other(pass(self.request, forward)),
        }
    }

    fn joiner<'b>(&'b self, next_hop: NextHop, stale: Option<&'b Object>) -> Joiner<'b> {
        Joiner {
            request: self.request,
            next_hop,
            varies: self
                .history
                .varies
                .as_ref()
                .or(stale.map(|stale| &stale.head.variant)),
            is_known_to_be_shared: stale.is_some_and(|stale| stale.head.freshness.suits_waiters()),
            purge_position: self.purge_position,
            now: self.state.now(),
        }
    }

    /// What comes of the fetch that `place` stands for. Nothing if the request has to look in the
    /// store again.
    async fn wait(&self, joiner: &Joiner<'_>, plan: Plan, place: Place) -> Option<FillResult> {
        let Self { state, request, .. } = *self;
        let _counted = Gauge::raise(&state.waiting);
        match place {
            Place::Late => None,
            Place::Alone(permit) => Some(boxed(|| fill::fetch(state, request, plan, permit)).await),
            Place::Leader(fill, permit) => {
                let _waiting = fill.count_waiter();
                Some(fill::spawn(state, request, plan, fill, permit).await)
            }
            Place::Waiter(fill) => {
                let _waiting = fill.count_waiter();
                Some(fill.wait(joiner, &state.store, &state.ledger).await?.into())
            }
        }
    }

    /// Revalidates `stale` in the background, unless that is being done already.
    pub(super) fn refresh(&self, stale: &Arc<Object>) {
        let Self { state, request, .. } = *self;
        let next_hop = state
            .upstream
            .next_hop(request.role(), request.key.as_str());
        let is_replaced = || {
            let variants = state.store.get(request.key.as_str()).unwrap_or_default();
            !variants.iter().any(|object| Arc::ptr_eq(object, stale))
        };
        if let Place::Leader(fill, permit) = state.lock.join(
            &self.joiner(next_hop, Some(stale)),
            &state.store,
            is_replaced,
        ) {
            debug_step!(request, "lock: starts a refresh in the background");
            let plan = Plan {
                is_refresh: true,
                ..Plan::new(request, next_hop, Some(Arc::clone(stale)))
            };
            drop(fill::spawn(state, request, plan, fill, permit));
        }
    }

    fn cover_failure(&self, stale: Arc<Object>, cache_status: CacheStatus) -> Served {
        Served::stale(
            stale,
            cache_status.with_detail(STALE_IF_ERROR),
            self.state.now(),
        )
    }
}

/// For a request that no fill can serve.
fn pass(request: &FetchRequest, forward: Forward) -> CacheResult {
    if request.object_fetch().is_some() {
        // Only the entry node has the client's own range and conditions.
        return CacheResult::Signal(Signal::OwnRange);
    }
    let detail = if request.method == Method::HEAD {
        "head"
    } else {
        "not-shared"
    };
    CacheResult::Pass {
        forward,
        detail: Some(detail),
    }
}

fn use_result(request: &FetchRequest, result: FillResult, cache_status: CacheStatus) -> Round {
    match (result.outcome, result.for_leader) {
        (outcome, ForLeader::Response(own)) => {
            let signal = match &outcome {
                Outcome::Shared(_) | Outcome::AskAgain => Some(Signal::SharedCopy),
                Outcome::Failed(failure) => failure.signal(),
                Outcome::Unshared(_) | Outcome::Rerouted => None,
            };
            let cache_status = cache_status.with_detail(own.detail);
            Round::Other(CacheResult::Unstored {
                response: own.response,
                cache_status,
                signal,
            })
        }
        (Outcome::Shared(filled), for_leader) => Round::Object(Served {
            object: filled.object,
            transfer: filled.transfer,
            personal: if let ForLeader::Headers(headers) = for_leader {
                headers
            } else {
                Vec::new()
            },
            upstream_cache_status: filled.upstream_cache_status,
            cache_status: CacheStatus {
                stored: filled.stored,
                upstream_status: filled.upstream_status,
                ..cache_status
            },
        }),
        (Outcome::Failed(failure), _) => Round::Other(use_failure(request, &failure, cache_status)),
        (Outcome::Unshared(_) | Outcome::Rerouted | Outcome::AskAgain, _) => Round::LookAgain,
    }
}

fn use_failure(
    request: &FetchRequest,
    failure: &Failure,
    cache_status: CacheStatus,
) -> CacheResult {
    let failed = match failure {
        Failure::Error(error) => {
            return CacheResult::Error {
                error: error.clone(),
                cache_status,
            };
        }
        Failure::Response(failed) => failed,
    };
    let cache_status = cache_status.with_detail(failed.reason.as_str());
    if let Some(page) = failed.page_for(request) {
        let mut response = Response::new(page.clone().into());
        *response.status_mut() = failed.status;
        *response.headers_mut() = failed.headers.clone();
        failed.upstream_cache_status.write(response.headers_mut());
        return CacheResult::Unstored {
            response,
            cache_status,
            signal: failure.signal(),
        };
    }
    let mut headers = HeaderMap::new();
    for name in [header::RETRY_AFTER, header::VIA] {
        if let Some(value) = failed.headers.get(&name) {
            headers.insert(name, value.clone());
        }
    }
    failed.upstream_cache_status.write(&mut headers);
    CacheResult::Withheld {
        status: failed.status,
        headers,
        cache_status,
    }
}

/// Counts one for as long as it lives.
struct Gauge<'a>(&'a AtomicU64);

impl<'a> Gauge<'a> {
    fn raise(count: &'a AtomicU64) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Gauge<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
