//! Requests that go upstream as the client made them, and whose responses are not stored here.

use std::sync::Arc;

use http::Response;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use ringcdn_fetch::{CacheStatus, FetchRequest, Forward, UpstreamError};
use ringcdn_net::Body;
use ringcdn_rules::Bypass;
use ringcdn_upstream::{PassRoute, Passed, Upload, resumable};

use crate::proxy::Proxy;
use crate::{successor, writes};

/// A GET or HEAD that cannot fill this node. It still goes by the owners, which may have a
/// response.
pub(crate) async fn relay(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    forward: Forward,
    mut detail: Option<&'static str>,
) -> Response<Body> {
    let result = proxy
        .upstreams
        .pass(request, PassRoute::ThroughOwners, None)
        .await;
    if let Ok(Passed { response, .. }) = &result {
        detail = proxy
            .cache
            .learn_from_pass(request, response.status, &response.headers)
            .or(detail);
    }
    respond(
        proxy,
        request,
        result,
        CacheStatus {
            detail,
            ..CacheStatus::pass(forward)
        },
    )
    .await
}

/// A GET for which a fill has just brought a response that is not shared. No node on its way may
/// fill for it again.
pub(crate) async fn resend(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    forward: Forward,
    detail: &'static str,
) -> Response<Body> {
    let result = proxy
        .upstreams
        .pass(request, PassRoute::PastStores, None)
        .await;
    respond(
        proxy,
        request,
        result,
        CacheStatus::pass(forward).with_detail(detail),
    )
    .await
}

/// An unsafe method. Each node on the way drops the URL before the response moves down.
pub(crate) async fn write(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    upload: Option<Upload>,
) -> Response<Body> {
    let mut result = proxy
        .upstreams
        .pass(request, PassRoute::ThroughOwners, upload)
        .await;
    if let Ok(Passed { response, .. }) = &mut result {
        // An upgrade either waits for this, or has begun and is told.
        let under_way = proxy.purges.begin_change();
        let (status, headers) = (response.status, &mut response.headers);
        let written = writes::written_by(request, status, headers);
        if let Some(next) = proxy.successor.get() {
            drop(under_way);
            Box::pin(successor::tell_of_writes(proxy, *next, &written.writes)).await;
        } else {
            writes::carry_out(&proxy.cache, &proxy.purges, &request.site, written).await;
        }
    }
    respond(proxy, request, result, CacheStatus::pass(Forward::Method)).await
}

/// A request that concerns no store. It goes to any node of the parent region, and on to the
/// origin.
pub(crate) async fn bypass(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    reason: Bypass,
    upload: Option<Upload>,
    upgrade: Option<OnUpgrade>,
) -> Response<Body> {
    let mut result = proxy
        .upstreams
        .pass(request, PassRoute::AnyParent, upload)
        .await;
    if let Some(client) = upgrade
        && let Ok(passed) = &mut result
        && let Some(mut server) = passed.tunnel.take()
    {
        tokio::spawn(async move {
            // The client's connection is handed over once the 101 has been sent on it.
            if let Ok(client) = client.await {
                let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut server).await;
            }
        });
    }
    let bypassed = CacheStatus::pass(Forward::Bypass);
    let cache_status = match reason {
        Bypass::Upgrade => bypassed.with_detail("upgrade"),
        Bypass::Rule => bypassed.with_detail("rule"),
        Bypass::UnclearPath => bypassed.with_detail("unclear-path"),
        Bypass::Body => bypassed.with_detail("request-body"),
        Bypass::Cookie => bypassed.with_detail("cookie"),
        Bypass::Asked => bypassed,
        Bypass::Method => CacheStatus::pass(Forward::Method),
    };
    respond(proxy, request, result, cache_status).await
}

async fn respond(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    result: Result<Passed, UpstreamError>,
    cache_status: CacheStatus,
) -> Response<Body> {
    match result {
        Ok(passed) => {
            let response = for_its_client(proxy, request, passed.response.into_response()).await;
            proxy.responder.with_status(response, cache_status)
        }
        Err(error) => proxy.responder.error(request, &error, cache_status),
    }
}

/// What the entry node does for a response that is not stored: it resumes a body that breaks off,
/// and compresses text.
pub(crate) async fn for_its_client(
    proxy: &Proxy,
    request: &Arc<FetchRequest>,
    response: Response<Body>,
) -> Response<Body> {
    let response = resumable(&proxy.upstreams, request, response);
    if request.rule.compress && request.peer.is_none() {
        Box::pin(proxy.cache.compress(request, response)).await
    } else {
        response
    }
}
