//! The way of a request through a node: admit, key, guard, look up, fill, respond.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{Method, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use ringcdn_net::{Body, Reply};
use ringcdn_rules::{Handling, Reuse, is_failure};

use crate::admit::{Door, Envelope, admit};
use crate::fault::Fault;
use crate::fill::{self, Attempt, Obtained};
use crate::job::{Job, Role};
use crate::lookup::{self, CatchUp, Found};
use crate::node::Node;
use crate::observe::Visit;
use crate::protocol::{Errand, Signal};
use crate::respond::{self, Forward, Mark, Served};
use crate::upstream::Upload;
use crate::{boxed, guard, invalidate, pass, peek, purge, replicate};

/// How often a request starts again because the file was replaced before its first byte went out.
const MOST_RESTARTS: u32 = 2;

pub(crate) fn handle(
    node: &Arc<Node>,
    door: Door,
    mut request: Parts,
    body: Option<Incoming>,
    from: IpAddr,
) -> Reply {
    let (mut visit, sites) = (Visit::begin(), node.sites.load());
    let (config, envelope) =
        (&sites.config, Envelope::open(&sites, door, from, &mut request, body.is_some()));
    let admitted = admit(node, config, &envelope, &request)
        .and_then(|it| guard::check(node, config, &envelope, &request, &it).map(|()| it));
    visit.note(node, config, &envelope, &request, admitted.as_ref().ok());
    let admitted = match admitted {
        Ok(admitted) => admitted,
        Err(why) => return Reply::Now(visit.end_now(node, None, respond::turned_away(node, door, &why))),
    };

    if let Some(hit) = lookup::plain_hit(node, &envelope, &admitted, &request) {
        let response = respond::plain_hit(node, &envelope, &admitted, hit);
        return Reply::Now(visit.end(node, &sites, admitted.target.site, response));
    }

    let mut job = Job::new(node, &sites, &admitted, &request.method, envelope);
    let (is_trusted, id) = (admitted.is_trusted, visit.id(&request.headers, Some(&admitted)));
    job.adopt(request.headers, from, is_trusted, id);
    let upgrade = request.extensions.remove().filter(|_| job.traits.upgrade);
    let (upload, job) = (body.map(|body| Upload::new(&job, body)), Arc::new(job));
    Reply::Later(boxed(|| async move {
        let response = respond::deliver(&job, carry_out(&job, upload, upgrade).await);
        visit.end(&job.node, &job.sites, &job.site, response)
    }))
}

async fn carry_out(job: &Arc<Job>, mut upload: Option<Upload>, upgrade: Option<OnUpgrade>) -> Response<Body> {
    if job.handling == Handling::Lookup {
        match lookup::catch_up(job).await {
            CatchUp::Done => {}
            CatchUp::BehindTheAsker => return respond::signal(job, Signal::Behind),
            // Every version takes this signal to mean that it should ask another node.
            CatchUp::Unfinished if job.ask().is_some() => return respond::signal(job, Signal::UnknownSite),
            CatchUp::Unfinished => {
                return Box::pin(pass::relay(job, Forward::Bypass, Some("catching-up"))).await;
            }
        }
    }
    if let Some(upload) = &mut upload
        && let Err(fault) = Box::pin(upload.find_length(job)).await
    {
        return respond::fault(job, &fault, Mark::passed(Forward::Method));
    }
    match (job.handling, job.ask().map(|ask| &ask.errand)) {
        _ if purge::is_purge(&job.method) => Box::pin(purge::answer(job)).await,
        _ if job.role() == Role::Peek => Box::pin(peek::answer(job)).await,
        _ if job.role() == Role::Replica => Box::pin(replicate::copy(job)).await,
        (Handling::Bypass(why), _) => boxed(|| pass::bypass(job, why, upload, upgrade)).await,
        (Handling::Write, _) => Box::pin(pass::write(job, upload)).await,
        (_, Some(Errand::Bytes(pin, range))) => {
            Box::pin(respond::bytes(job, pin.clone(), range.clone())).await
        }
        (_, Some(Errand::Forget(version))) => {
            Box::pin(invalidate::forget(job, *version)).await;
            Response::default()
        }
        (Handling::Lookup, _) => look_up_or_fill(job).await,
    }
}

async fn look_up_or_fill(job: &Arc<Job>) -> Response<Body> {
    let mut attempt = Attempt::default();
    let mut restarts = 0;
    loop {
        let found = lookup::find(job).await;
        let forward = found.forward();
        let served = match found {
            Found::Usable(object, reuse) => {
                if reuse == Reuse::StaleUsable && !job.traits.wishes.only_if_cached {
                    fill::refresh(job, &object);
                }
                Served::hit(object, reuse)
            }
            _ if job.traits.wishes.only_if_cached => return Box::pin(pass::relay(job, forward, None)).await,
            _ if job.traits.wishes.no_store => {
                return Box::pin(pass::relay(job, forward, Some("no-store"))).await;
            }
            found => match boxed(|| fill::obtain(job, found, &mut attempt)).await {
                Obtained::Object(served) => served,
                Obtained::Response(response) => return response,
                Obtained::TryAgain => continue,
                Obtained::Resend(detail) => return Box::pin(pass::resend(job, forward, detail)).await,
                Obtained::Unfilled if job.object_ask().is_some() => {
                    return respond::signal(job, Signal::OwnRange);
                }
                Obtained::Unfilled => {
                    let detail = if job.method == Method::HEAD { "head" } else { "not-shared" };
                    return Box::pin(pass::relay(job, forward, Some(detail))).await;
                }
            },
        };
        match respond::object(job, served).await {
            Ok(Some(response)) => return response,
            Ok(None) => return Box::pin(pass::relay(job, Forward::Request, Some("precondition"))).await,
            Err(Fault::Changed) if restarts < MOST_RESTARTS => restarts += 1,
            // The origin has refused a slice. A signature may cover the client's own range.
            Err(Fault::Status(status)) if !is_failure(status) && job.object_ask().is_none() => {
                return Box::pin(pass::resend(job, Forward::Partial, "not-shared")).await;
            }
            Err(fault) => return respond::fault(job, &fault, Mark::forwarded(Forward::Partial)),
        }
    }
}
