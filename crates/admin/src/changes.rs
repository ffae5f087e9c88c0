//! The routes that change something. Who has purged or drained what is logged here.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::{StatusCode, Uri};
use hyper::body::Incoming;
use ringcdn_config::{Config, Node};
use ringcdn_net::LocalReply;
use serde_json::json;

use crate::access::Caller;
use crate::message::{ApiResult, as_json, bad, off_thread, required};
use crate::{Admin, Order, PurgeOrder, client, give_order, transport};

/// The target of those lines.
const AUDIT: &str = "ringcdn::audit";
/// A marker has to be this long, so that it cannot match the URLs of real clients.
const MIN_MARKER_LENGTH: usize = 16;
const MAX_SKIP: u64 = 2 * 3600;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn purge(
    admin: &Admin,
    config: &Config,
    caller: &Caller,
    uri: &Uri,
    body: Incoming,
) -> ApiResult {
    let body = transport::in_time(BODY_TIMEOUT, transport::whole(body)).await;
    let order = body
        .context("cannot read the body, which may have 4 MiB")
        .and_then(|body| PurgeOrder::of(uri, &body));
    let mut order = order.map_err(|error| bad(format!("{error:#}")))?;
    if let Some(token) = caller.token {
        let denial = |error: anyhow::Error| {
            LocalReply::new(StatusCode::FORBIDDEN, "not-allowed", error.to_string())
        };
        order
            .limit_to(&config.tokens[token], config)
            .map_err(denial)?;
    }
    let checked = order
        .checked(config)
        .map_err(|error| bad(error.to_string()))?;
    tracing::info!(target: AUDIT, "{} purges {}", caller.name, order.summary());
    let outcome = match admin.parts.cache.as_ref().filter(|it| !it.is_retired()) {
        Some(cache) => cache.purges().carry_out(checked).await,
        None => {
            let failed = |error| {
                LocalReply::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "not-done",
                    format!("{error:#}"),
                )
            };
            order.give(config).await.map_err(failed)?
        }
    };
    let mut report = json!(outcome);
    let failure = outcome.failure();
    if let Some(failure) = &failure {
        report["error"] = "unconfirmed".into();
        report["message"] = failure.as_str().into();
    }
    let mut response = as_json(&report);
    *response.status_mut() = if failure.is_some() {
        StatusCode::SERVICE_UNAVAILABLE
    } else {
        StatusCode::OK
    };
    Ok(response)
}

fn node_named<'a>(config: &'a Config, name: &str) -> Result<&'a Node, LocalReply> {
    let message = || format!("The file has no node {name:?}.");
    config
        .node_named(name)
        .ok_or_else(|| LocalReply::new(StatusCode::NOT_FOUND, "no-node", message()))
}

fn log_drain(caller: &Caller, node: &str, is_drained: bool) {
    let verb = if is_drained { "drains" } else { "brings back" };
    tracing::info!(target: AUDIT, "{} {verb} {node}", caller.name);
}

/// Passes the order to the node that `uri` names.
pub(crate) async fn drain_named(
    config: &Config,
    caller: &Caller,
    uri: &Uri,
    is_drained: bool,
) -> ApiResult {
    let node = node_named(config, &required(uri, "node")?)?;
    log_drain(caller, &node.name, is_drained);
    match client::set_drained(config, node.id, is_drained).await {
        Ok(report) => Ok(as_json(&report.brief())),
        Err(error) => Err(LocalReply::new(
            StatusCode::CONFLICT,
            "cannot-drain",
            format!("{}: {error:#}", node.name),
        )),
    }
}

pub(crate) async fn drain(admin: Arc<Admin>, caller: &Caller, is_drained: bool) -> ApiResult {
    let conflict = |message| {
        Err(LocalReply::new(
            StatusCode::CONFLICT,
            "cannot-drain",
            message,
        ))
    };
    if admin.parts.cache.is_none() {
        return conflict("It is only a mapper, so it is neither in DNS answers nor on a ring.");
    }
    if admin.parts.cache.as_ref().is_some_and(|it| it.is_retired()) {
        return conflict("It is being upgraded. Try again.");
    }
    let (view, own) = admin.parts.cluster.view();
    log_drain(caller, &view.config()[own].name, is_drained);
    if admin.parts.cluster.set_drained(is_drained).await {
        off_thread(move || Ok(as_json(&admin.report()))).await
    } else {
        conflict("It is stopping.")
    }
}

pub(crate) fn skip_parents(admin: &Admin, uri: &Uri) -> ApiResult {
    let cache = admin
        .parts
        .cache
        .as_ref()
        .ok_or_else(|| bad("This node is only a mapper.".into()))?;
    let marker = Some(required(uri, "marker")?).filter(|marker| marker.len() >= MIN_MARKER_LENGTH);
    let marker = marker.ok_or_else(|| {
        bad(format!(
            "The marker needs {MIN_MARKER_LENGTH} characters or more."
        ))
    })?;
    let seconds = required(uri, "seconds")?
        .parse()
        .ok()
        .filter(|seconds| *seconds <= MAX_SKIP);
    let seconds = seconds.ok_or_else(|| bad(format!("Give up to {MAX_SKIP} seconds.")))?;
    cache.skip_parents(marker, Duration::from_secs(seconds));
    Ok(as_json(&json!({ "seconds": seconds })))
}

pub(crate) async fn order(admin: &Admin, name: &str, order: Order) -> ApiResult {
    let (view, _) = admin.parts.cluster.view();
    let node = node_named(view.config(), name)?;
    match give_order(view.config(), node.id, order).await {
        Ok(serde_json::Value::Null) => Ok(as_json(&json!({ "name": node.name }))),
        Ok(report) => Ok(as_json(&report)),
        Err(error) => Err(LocalReply::new(
            StatusCode::CONFLICT,
            "not-done",
            error.to_string(),
        )),
    }
}
