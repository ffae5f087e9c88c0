//! Purges that come over HTTP: the `PURGE` method, in the forms that plugins for Varnish, nginx and
//! Fastly send it, and the messages in which peers pass theirs on.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use hyper::body::Incoming;
use ringcdn_fetch::{CacheOutcome, CacheStatus, FetchKind, FetchRequest, now};
use ringcdn_net::{Body, LocalReply};
use ringcdn_purge::{Order, Tag, Write};
use ringcdn_rules::Url;

use crate::proxy::Proxy;
use crate::writes;

/// Whether the store may be used for a request.
pub(crate) enum CatchUp {
    Done,
    /// The peer that asks has to pass on its purges first.
    BehindThePeer,
    /// This node is still reading a backlog of purges.
    Unfinished,
}

/// Sees to it that the store gives nothing that has been invalidated, as far as this node or the
/// peer can know.
pub(crate) async fn catch_up(proxy: &Proxy, request: &FetchRequest) -> CatchUp {
    let purges = &proxy.purges;
    if !purges.is_awake(now()) {
        Box::pin(purges.until_awake()).await;
        // These name one version, so no purge can make them wrong.
        let is_for_a_version = matches!(
            request.peer_kind(),
            Some(FetchKind::Bytes(..) | FetchKind::Forget(_))
        );
        if !purges.is_awake(now()) && !is_for_a_version {
            return CatchUp::Unfinished;
        }
    }
    let Some(peer) = &request.peer else {
        return CatchUp::Done;
    };
    if let Some(id) = peer.written {
        writes::invalidate(
            &proxy.cache,
            purges,
            &request.site,
            request.key.authority(),
            request.key.path_and_query(),
            id,
        );
    }
    if purges.ledger().has_been_at(peer.purges) {
        CatchUp::Done
    } else {
        CatchUp::BehindThePeer
    }
}

/// The token has been checked by now.
pub(crate) async fn handle_purge(proxy: &Proxy, request: &FetchRequest) -> Response<Body> {
    let order = match order_in(request) {
        Ok(order) => order,
        Err(reply) => return proxy.responder.refusal(&reply),
    };
    let outcome = proxy.purges.carry_out(order).await;
    if let Some(failure) = outcome.failure() {
        return proxy.responder.refusal(&LocalReply::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unconfirmed",
            failure,
        ));
    }
    let mut response = Response::new(Body::from(format!("{}\n", serde_json::json!(outcome))));
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    );
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    proxy.responder.with_status(
        response,
        CacheStatus::new(CacheOutcome::Pass).with_detail("purged"),
    )
}

fn order_in(request: &FetchRequest) -> Result<Order, LocalReply> {
    let has_header = |name: &str, value: &str| {
        request
            .headers
            .get(name)
            .is_some_and(|given| given == value)
    };
    let mut prefix = request.url.strip_suffix('*');
    if has_header("x-purge-method", "regex") {
        prefix = request.url.strip_suffix(".*").or(prefix);
        if prefix.is_none_or(|prefix| prefix.contains(['*', '(', '[', '|', '\\', '^', '$', '+'])) {
            return Err(LocalReply::new(
                StatusCode::BAD_REQUEST,
                "pattern",
                "The only pattern is a prefix and then .*",
            ));
        }
    }
    let url_of = |path_and_query: &str| Url {
        scheme: request.scheme,
        authority: request.host.clone(),
        path_and_query: path_and_query.to_owned(),
    };
    let mut order =
        Order::new(has_header("soft-purge", "1") || has_header("fastly-soft-purge", "1"));
    let tags = Tag::all_in(&request.headers);
    if !tags.is_empty() {
        for tag in tags {
            order.add_tag(Some(&request.site), tag);
        }
    } else if let Some(prefix) = prefix {
        order.add_prefix(&request.site, url_of(prefix));
    } else {
        order.add_url(&request.site, url_of(&request.url));
    }
    Ok(order)
}

pub(crate) async fn handle_sync_message(proxy: Arc<Proxy>, message: Incoming) -> Response<Body> {
    let apply_write = |write: Write| {
        if let Some(at) = proxy
            .sites
            .load()
            .config
            .site_at(writes::host_in(&write.host))
        {
            writes::invalidate(
                &proxy.cache,
                &proxy.purges,
                at.site,
                &write.host,
                &write.path_and_query,
                write.id,
            );
        }
    };
    let reply = proxy.purges.receive(message, apply_write).await;
    Response::new(Bytes::from(reply.unwrap_or_default()).into())
}
