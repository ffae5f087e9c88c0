//! The way of a request through a node: admit, try for a hit, and otherwise look up and fill, or
//! pass.

use std::sync::Arc;

use http::Response;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use ringcdn_cache::{CacheResult, HitRequest};
use ringcdn_fetch::{CacheStatus, FetchRequest, Forward, Role, Signal, boxed, debug_step, now};
use ringcdn_net::{Body, Reply, RequestBody};
use ringcdn_route::{Downstream, Ingress, Recipient, Route, is_purge};
use ringcdn_rules::Handling;
use ringcdn_upstream::Upload;

use crate::admit::{Caller, admit, resolve};
use crate::context::PartialCtx;
use crate::observe::RequestLog;
use crate::proxy::Proxy;
use crate::purge::{self, CatchUp};
use crate::{pass, respond};

pub(crate) fn handle(
    proxy: &Arc<Proxy>,
    downstream: Downstream,
    mut head: Parts,
    body: Option<RequestBody>,
) -> Reply {
    let mut log = RequestLog::begin();
    let sites = proxy.sites.load();
    let config = &*sites.config;
    let caller = Caller::take(&sites, downstream, &mut head);
    let resolved = resolve(proxy, config, &caller, &head);
    log.note_request(
        &proxy.observer,
        config,
        &downstream,
        caller.stage(),
        &head,
        resolved.as_ref().ok(),
    );
    if let Some(response) = answer_challenge(proxy, &head) {
        return Reply::Now(log.end(&proxy.observer, None, response));
    }
    let route = match resolved {
        Ok(route) => route,
        Err(reply) => {
            let response = proxy.responder.not_admitted(&reply, downstream.ingress);
            return Reply::Now(log.end(&proxy.observer, None, response));
        }
    };
    let traffic = sites.traffic(route.target.site);
    log.note_url(&proxy.observer, traffic, &route);
    if downstream.ingress == Ingress::Https && route.target.site.has_http3 {
        log.alt_svc = proxy.alt_svc.get();
    }

    let at_once = match admit(proxy, config, &caller, &head, &route) {
        // The hit path would leave out the headers that are only for the CDN.
        Ok(None) if downstream.ingress == Ingress::Internal => None,
        Ok(None) => try_hit(proxy, &caller, &route, &head).inspect(|_| log.note_hit()),
        Ok(Some(by_rule)) => Some(proxy.responder.by_rule(by_rule)),
        Err(reply) => {
            let mut response = proxy.responder.refusal(&reply);
            respond::use_error_page(route.target.rule, &mut response);
            log.note_status(traffic, response.status(), || route.target.key());
            return Reply::Now(log.end(&proxy.observer, Some(traffic), response));
        }
    };
    if let Some(mut response) = at_once {
        if caller.peer.is_none() {
            respond::use_error_page(route.target.rule, &mut response);
            Recipient::of(&route, caller.signed.as_deref()).edit(response.headers_mut());
        }
        log.note_status(traffic, response.status(), || route.target.key());
        return Reply::Now(log.end(&proxy.observer, Some(traffic), response));
    }

    // Everything else may have to wait, and so needs its own copy of the request.
    let id = log.id(&head.headers, Some(&route));
    let traffic = Arc::clone(traffic);
    let ctx = PartialCtx::new(&route, &head.method, caller).with_headers(config, head.headers, id);
    let upgrade = if ctx.request.traits.upgrade {
        head.extensions.remove()
    } else {
        None
    };
    let upload = body.map(|body| Upload::new(&ctx.request, body, config.limits.idle_timeout));
    let proxy = Arc::clone(proxy);
    Reply::Later(boxed(|| async move {
        let mut response = carry_out(&proxy, &ctx.request, upload, upgrade).await;
        log.note_fetch(
            &proxy.sites.load().config,
            &traffic,
            &response,
            &ctx.request.key,
        );
        // A request of the node's own, as for `explain`, gets the headers as the origin gave them.
        if downstream.ingress != Ingress::Internal {
            ctx.finish(&mut response);
        }
        log.end(&proxy.observer, Some(&traffic), response)
    }))
}

/// A certificate authority gets its answer before any rule can refuse or redirect it.
fn answer_challenge(proxy: &Proxy, head: &Parts) -> Option<Response<Body>> {
    let answer = proxy.challenges.get()?.http_answer(head.uri.path())?;
    Some(proxy.responder.challenge(answer))
}

fn try_hit(
    proxy: &Proxy,
    caller: &Caller,
    route: &Route<'_>,
    head: &Parts,
) -> Option<Response<Body>> {
    // A node that was frozen may have missed purges.
    if !proxy.purges.is_awake(now()) {
        return None;
    }
    let peer = caller.peer.as_ref();
    let delivery = proxy.cache.try_hit(&HitRequest {
        route,
        method: &head.method,
        headers: &head.headers,
        peer,
    })?;
    Some(proxy.responder.object(delivery, peer))
}

/// The rare cases are boxed, so that they do not add to the size of every miss's future.
async fn carry_out(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    mut upload: Option<Upload>,
    upgrade: Option<OnUpgrade>,
) -> Response<Body> {
    debug_step!(
        request,
        "handling: {:?}, in the role {:?}",
        request.handling,
        request.role()
    );
    if request.role() == Role::Entry
        && let Some(upload) = &mut upload
        && let Err(error) = Box::pin(upload.find_length(proxy.cache.store().buffers())).await
    {
        return proxy
            .responder
            .error(request, &error, CacheStatus::pass(Forward::Method));
    }
    match request.handling {
        _ if is_purge(&request.method) => Box::pin(purge::handle_purge(proxy, request)).await,
        Handling::Lookup => look_up(proxy, request).await,
        // Neither may ever cause a request upstream.
        _ if matches!(request.role(), Role::Peek | Role::Replica) => {
            proxy.responder.signal(Signal::Absent)
        }
        Handling::Bypass(reason) => {
            boxed(|| pass::bypass(proxy, request, reason, upload, upgrade)).await
        }
        Handling::Write => Box::pin(pass::write(proxy, request, upload)).await,
    }
}

async fn look_up(proxy: &Proxy, request: &Arc<FetchRequest>) -> Response<Body> {
    let cache_result = match purge::catch_up(proxy, request).await {
        CatchUp::Done => proxy.cache.get(request).await,
        CatchUp::BehindThePeer => CacheResult::Signal(Signal::Behind),
        // Every version takes this signal to mean that it should ask another node.
        CatchUp::Unfinished if request.peer.is_some() => CacheResult::Signal(Signal::UnknownSite),
        CatchUp::Unfinished => CacheResult::Pass {
            forward: Forward::Bypass,
            detail: Some("catching-up"),
        },
    };
    let responder = &proxy.responder;
    match cache_result {
        CacheResult::Object(delivery) => responder.object(delivery, request.peer.as_ref()),
        CacheResult::Bytes {
            headers,
            body,
            cache_status,
        } => responder.bytes(headers, body, cache_status),
        CacheResult::Unstored {
            response,
            cache_status,
            signal,
        } => {
            let response = respond::cut_to_range(request, response);
            let response = pass::for_its_client(proxy, request, response).await;
            responder.unstored(request, response, cache_status, signal)
        }
        CacheResult::Withheld {
            status,
            headers,
            cache_status,
        } => responder.withheld(status, headers, cache_status),
        CacheResult::Error {
            error,
            cache_status,
        } => responder.error(request, &error, cache_status),
        CacheResult::Pass { forward, detail } => {
            Box::pin(pass::relay(proxy, request, forward, detail)).await
        }
        CacheResult::Resend { forward, detail } => {
            Box::pin(pass::resend(proxy, request, forward, detail)).await
        }
        CacheResult::Signal(signal) => responder.signal(signal),
        CacheResult::Done => Response::default(),
    }
}
