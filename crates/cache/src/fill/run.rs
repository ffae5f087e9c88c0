//! A fill from its start to its outcome: fetch, judge, and share or not.

use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};
use ringcdn_fetch::{ErrorKind, FetchRequest, Signal, UpstreamResponse, boxed, debug_step};
use ringcdn_net::Body;
use ringcdn_rules::{Credentials, NotStored, Timestamp, is_failure, may_share_failure};
use ringcdn_store::Holding;
use tokio::time::Instant;

use super::anonymous::{self, BothResponses};
use super::ask::{Fetched, ask};
use super::decide::{NodeFacts, Verdict, judge};
use super::plan::Plan;
use super::share::share;
use crate::failure::Failure;
use crate::lock::{Fill, WritePermit};
use crate::outage;
use crate::outcome::{FillResult, Outcome};
use crate::predictor::{Audience, Hint};
use crate::state::State;

/// The `detail` of a response that its client alone gets, beside an anonymous copy for the others.
const CREDENTIALS: &str = "credentials";

/// Runs a fill that others can wait for. It gets a task of its own, and so goes on if its leader
/// leaves.
pub(crate) fn spawn(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    plan: Plan,
    fill: Arc<Fill>,
    permit: WritePermit,
) -> impl Future<Output = FillResult> + use<> {
    /// Sees to it that the waiters hear something, however the task ends.
    struct Publisher(Arc<Fill>);
    impl Drop for Publisher {
        fn drop(&mut self) {
            if self.0.outcome.get().is_none() {
                let _ = self.0.outcome.set(lost());
            }
        }
    }

    // It may be one person's long poll, which is of no use once that person has left.
    let may_be_personal = Audience::of(request) != Audience::Anonymous && plan.stale.is_none();
    let plan = Plan {
        is_shared: true,
        ..plan
    };
    let state = Arc::clone(state);
    let request = Arc::clone(request);
    let publisher = Publisher(fill);
    let task = tokio::spawn(async move {
        let result = tokio::select! {
            biased;
            result = boxed(|| fetch(&state, &request, plan, permit)) => result,
            () = publisher.0.until_deserted(), if may_be_personal => Outcome::AskAgain.into(),
        };
        let _ = publisher.0.outcome.set(result.outcome.clone());
        drop(publisher);
        result
    });
    async { task.await.unwrap_or_else(|_| lost().into()) }
}

/// The outcome of a fill whose task was dropped or has panicked.
fn lost() -> Outcome {
    Outcome::Failed(Arc::new(Failure::Error(ErrorKind::Closed.into())))
}

/// A response that is not stored.
struct Unstored {
    response: Response<Body>,
    reason: NotStored,
    /// It is a node's own error page.
    is_from_a_node: bool,
}

pub(crate) async fn fetch(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    plan: Plan,
    permit: WritePermit,
) -> FillResult {
    let began = Instant::now();
    let candidate = match ask(state, request, &plan).await {
        Ok(Fetched::Candidate(candidate)) => candidate,
        Ok(Fetched::OwnRange) => return unshared(state, request, Hint::OwnRanges).into(),
        Ok(Fetched::Unshared) => return keep_to_leader(state, request, &plan, permit, None).await,
        Ok(Fetched::Passed(response, Some(Signal::SharedCopy))) => {
            return FillResult::with_response(
                Outcome::AskAgain,
                response.into_response(),
                CREDENTIALS,
            );
        }
        Ok(Fetched::Passed(response, signal)) => {
            let reason = reason_of_peer(request, &response, state.now());
            let is_from_a_node = signal == Some(Signal::ErrorPage);
            let unstored = Unstored {
                response: response.into_response(),
                reason,
                is_from_a_node,
            };
            return keep_to_leader(state, request, &plan, permit, Some(unstored)).await;
        }
        Err(error) if error.kind() == ErrorKind::Rerouted => return Outcome::Rerouted.into(),
        Err(error) => {
            debug_step!(request, "verdict: there is no response. {error}");
            return failed(state, request, &plan, Failure::Error(error)).into();
        }
    };

    let node = NodeFacts {
        room: state.store.room(Holding::Owned),
        may_fetch_anonymously: request.credentials != Credentials::None
            && !state.predictor.has(&request.key, Hint::MembersOnly),
        now: state.now(),
    };
    let (response, reason) = match judge(request, &plan, &candidate, &node) {
        Verdict::Store(terms) => return share(state, request, &plan, permit, candidate, terms),
        Verdict::DoNotStore(reason) => (candidate.into_response(state, request), reason),
        Verdict::FetchAnonymously(headers) => {
            debug_step!(
                request,
                "verdict: may be personal, so it is fetched again without credentials"
            );
            let fetching =
                anonymous::fetch(state, request, &plan, candidate, headers, began.elapsed());
            let BothResponses { copy, own } = Box::pin(fetching).await;
            if let Some(copy) = copy {
                // Everybody gets the anonymous copy, but the leader keeps its own response if the
                // two may differ.
                let result = share(
                    state,
                    &copy.request,
                    &plan,
                    permit,
                    copy.candidate,
                    copy.terms,
                );
                return match own {
                    Some(own) if !copy.is_identical => {
                        FillResult::with_response(result.outcome, own, CREDENTIALS)
                    }
                    _ => result,
                };
            }
            (own, NotStored::NoLifetime)
        }
    };
    let unstored = response.map(|response| Unstored {
        response,
        reason,
        is_from_a_node: false,
    });
    keep_to_leader(state, request, &plan, permit, unstored).await
}

/// Why a peer has not stored `response`. It went by the same rules, unless its reason was its
/// capacity.
fn reason_of_peer(
    request: &FetchRequest,
    response: &UpstreamResponse,
    now: Timestamp,
) -> NotStored {
    if is_failure(response.status) {
        return NotStored::Status;
    }
    let verdict = request
        .exchange(response.status, &response.headers)
        .verdict(now, Duration::ZERO);
    verdict.err().unwrap_or(NotStored::TooLarge)
}

/// Ends a fill whose response is not stored. `unstored` is absent if the response is not at hand,
/// or not whole.
async fn keep_to_leader(
    state: &State,
    request: &FetchRequest,
    plan: &Plan,
    permit: WritePermit,
    unstored: Option<Unstored>,
) -> FillResult {
    let has_failed = unstored
        .as_ref()
        .is_some_and(|unstored| is_failure(unstored.response.status()));
    if !has_failed && let Some(stale) = &plan.stale {
        // The origin has given a real response, so the stale copy is dropped. Otherwise
        // stale-if-error could serve it later.
        permit.replace(&stale.head.variant, || {
            state.store.remove(&request.key, Some(stale.head.version))
        });
    }
    let Some(Unstored {
        response,
        reason,
        is_from_a_node,
    }) = unstored
    else {
        return unshared(state, request, Hint::unshared(request)).into();
    };
    let detail = request
        .exchange(response.status(), response.headers())
        .detail(reason, state.now());
    debug_step!(
        request,
        "verdict: {} is not stored, for the reason {detail}",
        response.status()
    );

    // The waiters share one 404. The URL is not marked as uncacheable, so requests still collapse
    // once it exists.
    let is_plainly_missing = response.status() == StatusCode::NOT_FOUND
        && reason == NotStored::NoLifetime
        && Audience::of(request) == Audience::Anonymous
        && may_share_failure(&request.headers, response.headers());
    if has_failed || is_plainly_missing {
        let (failure, response) =
            Box::pin(Failure::of(request, response, reason, is_from_a_node)).await;
        return FillResult::with_response(failed(state, request, plan, failure), response, detail);
    }
    FillResult::with_response(
        unshared(state, request, Hint::unshared(request)),
        response,
        detail,
    )
}

fn unshared(state: &State, request: &FetchRequest, hint: Hint) -> Outcome {
    state.predictor.set(&request.key, hint);
    Outcome::Unshared(hint)
}

fn failed(state: &State, request: &FetchRequest, plan: &Plan, failure: Failure) -> Outcome {
    outage::note_failure(
        &state.predictor,
        request,
        plan.stale.as_deref(),
        &failure,
        state.now(),
    );
    Outcome::Failed(Arc::new(failure))
}
