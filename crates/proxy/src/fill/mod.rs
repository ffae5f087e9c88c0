//! Step three: one fetch of a head for all who want it.
//!
//! This file is the waiter's side: join a fill or start one, and make what can be made of its outcome.
//! `fetch` is the fill's own side, which belongs to no client.

mod anonymous;
mod arrival;
mod failure;
mod fetch;
mod hints;
mod outage;
mod table;

use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use ringcdn_net::Body;
use ringcdn_rules::{NotStored, Variant, is_failure};
use ringcdn_store::Object;
use tokio::time::timeout;

pub(crate) use hints::{Hint, Hints};
pub(crate) use table::{Fills, Ticket};

use crate::content::Transfer;
use crate::fault::Fault;
use crate::job::{Job, Role};
use crate::lookup::{self, Found};
use crate::observe::Counter;
use crate::protocol::{Signal, Want};
use crate::respond::{self, Mark, Served, Trail};
use crate::resume::resumable;
use crate::upstream::{self, Lane};
use crate::{boxed, now};
use failure::{Bearing, Failure};
use fetch::{Plan, fetch};
use hints::Audience;
use outage::{Validation, covers_failure, stale_for_failure};
use table::{Fill, Place};

/// Fills that a request may wait for in vain before it fetches for itself.
const MOST_ROUNDS: u32 = 4;

/// What a fill tells its waiters.
#[derive(Clone)]
enum Outcome {
    Shared(Filled),
    /// The answer is the leader's alone, and the hint says who else should expect that.
    Unshared(Hint),
    Failed(Arc<Failure>),
    /// No other node can be the owner, so this one is.
    Rerouted,
    /// The fill has nothing for its waiters, and another may: its leader has left, or upstream has a copy now.
    AskAgain,
}

#[derive(Clone)]
struct Filled {
    object: Arc<Object>,
    transfer: Option<Arc<Transfer>>,
    trail: Trail,
    stored: bool,
    /// Set if upstream only confirmed the stale copy.
    upstream_status: Option<StatusCode>,
}

impl Filled {
    fn suits(&self, waiter: &Job) -> bool {
        self.object.head.freshness.suits_waiters()
            && lookup::fits(&self.object, &waiter.headers, &waiter.traits)
    }
}

/// What a fill has for its leader alone.
enum Own {
    Nothing,
    Fields(Vec<(HeaderName, HeaderValue)>),
    /// With the reason why it is not stored.
    Response(Box<Response<Body>>, &'static str),
}

/// What a request has learnt from the fills that it has waited for so far.
#[derive(Default)]
pub(crate) struct Attempt {
    rounds: u32,
    alone: bool,
    as_owner: bool,
    /// It has waited for a failure that may have been the leader's own.
    has_seen_failure: bool,
    varies: Option<Variant>,
}

pub(crate) enum Obtained {
    Object(Served),
    Response(Response<Body>),
    /// Look in the store again, and come back if need be.
    TryAgain,
    /// No fill can serve this request, so it has to go upstream as it is.
    Unfilled,
    /// The fill's response is not shared, and is not what this request asked for. It has to go to the origin as it is.
    /// With the reason why it is not shared.
    Resend(&'static str),
}

pub(crate) async fn obtain(job: &Arc<Job>, found: Found, attempt: &mut Attempt) -> Obtained {
    let node = &job.node;
    let mut mark = Mark::forwarded(found.forward());
    let stale = match found {
        Found::Stale(object) => Some(object),
        Found::OtherVariant(variant) => {
            attempt.varies.get_or_insert(variant);
            None
        }
        _ => None,
    };
    let validation = stale.as_ref().map_or(Validation::Wait, |stale| Validation::of(job, stale));
    if let (Some(stale), Validation::InBackground | Validation::NotNow) = (&stale, validation) {
        if validation == Validation::InBackground {
            // It may hang for longer than the hint lasts.
            node.hints.set(&job.key, Hint::Failing);
            refresh(job, stale);
        }
        return Obtained::Object(stale_for_failure(Arc::clone(stale), Mark::new(Counter::Stale)));
    }
    let lane =
        upstream::lane(node, if attempt.as_owner { Role::Owner } else { job.role() }, job.key.as_str());
    let plan = Plan::new(job, lane, stale.clone());
    let alone = attempt.alone
        || attempt.rounds >= MOST_ROUNDS
        || job.traits.wishes.is_demanding()
        || job.traits.wishes.is_lenient()
        || node.hints.has(&job.key, Hint::unshared(job));
    if needs_its_own_headers(job, &plan, alone) {
        return Obtained::Unfilled;
    }
    if attempt.rounds == 0 && lane != Lane::Upward {
        node.popularity.note(job.key.as_str(), now());
    }
    attempt.rounds += 1;

    let varies = attempt.varies.as_ref().or(stale.as_ref().map(|stale| &stale.head.variant));
    let place = if alone {
        Place::Alone(Ticket::new(job))
    } else {
        node.fills.join(job, &plan, varies, || is_stored(job))
    };
    if matches!(place, Place::Waiter(_)) {
        mark.counter = Counter::Collapsed;
    }
    let waiting = wait(job, plan, place);
    let waited = match (validation, &stale) {
        (Validation::WaitFor(limit), Some(stale)) => match timeout(limit, boxed(|| waiting)).await {
            Ok(waited) => waited,
            Err(_) => {
                outage::start_pause(job);
                return Obtained::Object(stale_for_failure(Arc::clone(stale), mark));
            }
        },
        _ => waiting.await,
    };
    let Some((outcome, own)) = waited else { return Obtained::TryAgain };
    attempt.alone = alone;
    match conclude(job, stale, attempt, outcome, own, mark) {
        // Were this node to fetch again first, each tier below would add a round of waiting.
        Obtained::TryAgain if attempt.alone && job.object_ask().is_some_and(|ask| ask.shared) => {
            Obtained::Response(respond::signal(job, Signal::Unshared))
        }
        obtained => obtained,
    }
}

/// The outcome of the fetch that `place` stands for. Nothing if the request has to look in the store again.
async fn wait(job: &Arc<Job>, plan: Plan, place: Place) -> Option<(Outcome, Own)> {
    let _counted = job.node.counters.while_alive(Counter::Waiting);
    match place {
        Place::Late => None,
        Place::Alone(ticket) => Some(boxed(|| fetch(Arc::clone(job), plan, ticket)).await),
        Place::Leader(fill, ticket) => {
            let _waiting = fill.count_waiter();
            Some(start(job, plan, fill, ticket).await.unwrap_or_else(|_| lost()))
        }
        Place::Waiter(fill) => {
            let _waiting = fill.count_waiter();
            Some((fill.wait(job).await?, Own::Nothing))
        }
    }
}

/// A HEAD is never turned into a GET for an object that nobody has wanted. And where the answer is
/// known not to be shared, the origin should see the client's own range, conditions and query.
fn needs_its_own_headers(job: &Job, plan: &Plan, alone: bool) -> bool {
    let is_unshared = alone && plan.stale.is_none() && !job.traits.wishes.is_demanding();
    let is_validated_for_each = plan.stale.is_some() && !plan.is_known_to_be_shared();
    job.method == Method::HEAD && (plan.stale.is_none() || alone)
        || plan.want == Want::Head && (is_unshared || job.node.hints.has(&job.key, Hint::OwnRanges))
        || is_unshared && job.differs_from_its_fill()
        || is_validated_for_each && job.has_parts_for_the_origin()
}

/// Whether the client's own request could have got anything else than a fill did, or than can be cut out of that.
fn has_to_resend(job: &Job, status: StatusCode) -> bool {
    if !job.differs_from_its_fill() || is_failure(status) {
        return false;
    }
    let is_cut_here = !job.traits.conditional && job.ranges().is_some_and(|ranges| ranges.is_single());
    job.has_parts_for_the_origin() || !(status == StatusCode::OK && is_cut_here)
}

fn is_stored(job: &Job) -> bool {
    job.node
        .store
        .get(job.key.as_str())
        .is_some_and(|variants| matches!(lookup::judge(job, &variants), Found::Usable(..)))
}

/// Revalidates `stale` in the background, unless that is being done already.
pub(crate) fn refresh(job: &Arc<Job>, stale: &Arc<Object>) {
    let node = &job.node;
    let lane = upstream::lane(node, job.role(), job.key.as_str());
    let is_replaced = || {
        !node
            .store
            .get(job.key.as_str())
            .is_some_and(|now| now.iter().any(|object| Arc::ptr_eq(object, stale)))
    };
    let plan = Plan { validated: true, ..Plan::new(job, lane, Some(Arc::clone(stale))) };
    if let Place::Leader(fill, ticket) = node.fills.join(job, &plan, Some(&stale.head.variant), is_replaced) {
        start(job, plan, fill, ticket);
    }
}

/// Fetches a replica's copy, for which nobody waits. Gives it if its body has yet to be read.
pub(crate) async fn copy(job: &Arc<Job>, have: Option<Arc<Object>>) -> Option<(Arc<Object>, Arc<Transfer>)> {
    match fetch(Arc::clone(job), Plan::new(job, Lane::Copy, have), Ticket::new(job)).await.0 {
        Outcome::Shared(filled) => Some((filled.object, filled.transfer?)),
        _ => None,
    }
}

fn start(
    job: &Arc<Job>,
    plan: Plan,
    fill: Arc<Fill>,
    ticket: Ticket,
) -> tokio::task::JoinHandle<(Outcome, Own)> {
    /// Sees to it that waiters hear something, however the task ends.
    struct Publisher(Arc<Fill>);
    impl Drop for Publisher {
        fn drop(&mut self) {
            if self.0.outcome.get().is_none() {
                let _ = self.0.outcome.set(lost().0);
            }
        }
    }
    let (job, publisher) = (Arc::clone(job), Publisher(fill));
    // It may be one person's long poll, which is of no use once that person has left.
    let may_be_personal = Audience::of(&job) != Audience::Anonymous && plan.stale.is_none();
    tokio::spawn(async move {
        let (outcome, own) = tokio::select! {
            biased;
            fetched = boxed(|| fetch(job, Plan { shared: true, ..plan }, ticket)) => fetched,
            () = publisher.0.until_deserted(), if may_be_personal => (Outcome::AskAgain, Own::Nothing),
        };
        let _ = publisher.0.outcome.set(outcome.clone());
        drop(publisher);
        (outcome, own)
    })
}

fn lost() -> (Outcome, Own) {
    (Outcome::Failed(Failure::Fault(Fault::Closed).into()), Own::Nothing)
}

fn conclude(
    job: &Arc<Job>,
    stale: Option<Arc<Object>>,
    attempt: &mut Attempt,
    outcome: Outcome,
    own: Own,
    mark: Mark,
) -> Obtained {
    let is_waiter = matches!(mark.counter, Counter::Collapsed);
    let status = match &outcome {
        Outcome::Shared(filled) => Some(filled.object.head.status),
        Outcome::Failed(failure) => Some(failure.status()),
        _ => None,
    };
    if let (Some(status), Some(stale)) = (status.filter(|status| is_failure(*status)), stale)
        && covers_failure(job, &stale)
    {
        let trail = if let Outcome::Failed(failure) = &outcome { failure.trail() } else { Trail::default() };
        let mark = Mark { upstream_status: Some(status), ..mark };
        return Obtained::Object(Served { trail, ..stale_for_failure(stale, mark) });
    }
    match (outcome, own) {
        (_, Own::Response(response, detail)) if has_to_resend(job, response.status()) => {
            Obtained::Resend(detail)
        }
        (outcome, Own::Response(mut response, detail)) => {
            if job.object_ask().is_some() && matches!(outcome, Outcome::Shared(_) | Outcome::AskAgain) {
                Signal::SharedCopy.write(response.headers_mut());
            }
            let response = resumable(job, respond::cut_to_range(job, *response));
            Obtained::Response(Mark { detail: Some(detail), ..mark }.on(&job.node, response))
        }
        (Outcome::Shared(filled), _)
            if !filled.object.head.freshness.suits_waiters() && job.has_parts_for_the_origin() =>
        {
            Obtained::Resend(NotStored::NoLifetime.as_str())
        }
        (Outcome::Shared(filled), _) if is_waiter && !filled.suits(job) => {
            attempt.alone = !filled.object.head.freshness.suits_waiters();
            attempt.varies = Some(filled.object.head.variant.clone());
            Obtained::TryAgain
        }
        (Outcome::Shared(Filled { object, transfer, trail, stored, upstream_status }), own) => {
            let personal = if let Own::Fields(fields) = own { fields } else { Vec::new() };
            Obtained::Object(Served {
                object,
                transfer,
                personal,
                trail,
                mark: Mark { stored, upstream_status, ..mark },
            })
        }
        (Outcome::Failed(failure), _) => match failure.bearing_on(job) {
            Bearing::LeadersOwn if is_waiter => {
                attempt.alone = true;
                Obtained::TryAgain
            }
            Bearing::Unclear if is_waiter && !attempt.has_seen_failure => {
                attempt.has_seen_failure = true;
                Obtained::TryAgain
            }
            _ => Obtained::Response(failure.response(job, mark)),
        },
        (Outcome::Unshared(hint), _) if !is_waiter && (attempt.alone || hint == Hint::OwnRanges) => {
            Obtained::Unfilled
        }
        (Outcome::Unshared(hint), _) => {
            attempt.alone = matches!(hint, Hint::Unshared(leader) if Audience::of(job) >= leader);
            Obtained::TryAgain
        }
        (Outcome::AskAgain, _) => Obtained::TryAgain,
        (Outcome::Rerouted, _) => {
            attempt.as_owner = true;
            Obtained::TryAgain
        }
    }
}
