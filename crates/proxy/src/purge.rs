//! Purges that come over HTTP: the `PURGE` method, in the forms that plugins for Varnish, nginx and Fastly send it,
//! and the letters in which peers pass theirs on.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use hyper::body::Incoming;
use ringcdn_net::{Body, Refusal, has_token};
use ringcdn_purge::{Order, Tag};
use ringcdn_rules::Url;

use crate::invalidate;
use crate::job::Job;
use crate::node::Node;
use crate::observe::Counter;
use crate::respond::{self, Mark};

pub(crate) fn is_purge(method: &Method) -> bool {
    method.as_str().eq_ignore_ascii_case("PURGE")
}

pub(crate) fn authorize(config: &ringcdn_config::Config, request: &http::HeaderMap) -> Result<(), Refusal> {
    let is_allowed =
        config.cluster.admin_token.as_ref().is_some_and(|token| has_token(request, token.expose()));
    let message = "PURGE needs the header Authorization: Bearer <admin_token>.";
    is_allowed.then_some(()).ok_or_else(|| Refusal::new(StatusCode::FORBIDDEN, "no-token", message))
}

fn order_in(job: &Job) -> Result<Order, Refusal> {
    let tags = Tag::all_in(&job.headers);
    let is_pattern = job.headers.get("x-purge-method").is_some_and(|method| method == "regex");
    let start = job.url.strip_suffix(".*").filter(|_| is_pattern).or(job.url.strip_suffix('*'));
    if is_pattern && start.is_none_or(|start| start.contains(['*', '(', '[', '|', '\\', '^', '$', '+'])) {
        return Err(Refusal::new(
            StatusCode::BAD_REQUEST,
            "pattern",
            "The only pattern is a prefix and then .*",
        ));
    }
    let is_set = |name: &&str| job.headers.get(*name).is_some_and(|value| value == "1");
    let mut order = Order::new(["soft-purge", "fastly-soft-purge"].iter().any(is_set));
    let url = |path_and_query: &str| Url {
        scheme: job.scheme,
        authority: job.site_host().host.to_owned(),
        path_and_query: path_and_query.to_owned(),
    };
    match start {
        _ if !tags.is_empty() => tags.into_iter().for_each(|tag| order.add_tag(Some(&job.site), tag)),
        Some(start) => order.add_prefix(&job.site, url(start)),
        None => order.add_url(&job.site, url(&job.url)),
    }
    Ok(order)
}

pub(crate) async fn answer(job: &Job) -> Response<Body> {
    let order = match order_in(job) {
        Ok(order) => order,
        Err(refusal) => return respond::refusal(&job.node, &refusal),
    };
    tracing::debug!("purging {} for a client", job.key);
    let outcome = job.node.purges.carry_out(order).await;
    if let Some(failure) = outcome.failure() {
        return respond::refusal(
            &job.node,
            &Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "unconfirmed", failure),
        );
    }
    let mut response = Response::new(Body::from(format!("{}\n", serde_json::json!(outcome))));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Mark { detail: Some("purged"), ..Mark::new(Counter::Pass) }.on(&job.node, response)
}

pub(crate) async fn answer_letter(node: Arc<Node>, letter: Incoming) -> Response<Body> {
    let reply = node.purges.receive(letter, |write| invalidate::heard_of(&node, &write)).await;
    Response::new(Bytes::from(reply.unwrap_or_default()).into())
}
