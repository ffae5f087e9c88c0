//! The routes that show what the cluster does, and why. Each of the last three asks the nodes for
//! their own parts, under `/v1/node/`.

use std::sync::Arc;

use http::{StatusCode, Uri};
use ringcdn_cluster::View;
use ringcdn_config::Config;
use ringcdn_net::LocalReply;
use ringcdn_proxy::CacheNode;
use ringcdn_rules::Url;
use serde_json::json;
use tokio::sync::oneshot;

use crate::explain::request_headers;
use crate::message::{ApiResult, answer, as_json, bad, parameter, parameters, required};
use crate::{Admin, CacheExplanation, TailQuery, tail, traffic};

const JSON_LINES: &str = "application/x-ndjson";

fn bad_input(error: impl std::fmt::Display) -> LocalReply {
    bad(format!("{error:#}"))
}

fn cache_of(admin: &Admin) -> Result<CacheNode, LocalReply> {
    admin
        .parts
        .cache
        .clone()
        .ok_or_else(|| bad_input("This node is only a mapper."))
}

pub(crate) fn config(admin: &Admin) -> ApiResult {
    let keeper = admin.attached.get().map(|it| &it.keeper);
    let keeper = keeper.ok_or_else(|| bad_input("This node keeps no files."))?;
    Ok(as_json(
        &json!({ "text": keeper.text(), "source": keeper.status(), "history": keeper.history() }),
    ))
}

pub(crate) async fn traffic(view: &View, uri: &Uri) -> ApiResult {
    let query = traffic::Query::of(uri)?;
    if let Some(name) = parameter(uri, "site").filter(|name| !name.is_empty()) {
        crate::purge::site_named(view.config(), &name).map_err(bad_input)?;
    }
    Ok(as_json(&traffic::of_cluster(view, uri, &query).await))
}

pub(crate) fn own_traffic(admin: &Admin, uri: &Uri) -> ApiResult {
    let query = traffic::Query::of(uri)?;
    Ok(as_json(&traffic::Part::of_node(
        &admin.parts,
        admin.recorder(),
        &query,
    )))
}

/// The URL that is to be explained, and the headers for it.
fn subject(uri: &Uri) -> Result<(Url, Vec<String>), LocalReply> {
    let headers =
        parameters(uri).filter(|(name, line)| *name == "header" && !line.trim().is_empty());
    let url = Url::parse(&required(uri, "url")?).map_err(bad_input)?;
    Ok((url, headers.map(|(_, line)| line).collect()))
}

pub(crate) async fn explain(config: &Config, uri: &Uri) -> ApiResult {
    let (url, headers) = subject(uri)?;
    url.target(config).map_err(bad_input)?;
    request_headers(&headers).map_err(bad_input)?;
    match CacheExplanation::ask(config, &url, &headers).await {
        Ok(explanation) => Ok(as_json(&explanation)),
        Err(error) => Err(LocalReply::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "not-done",
            format!("{error:#}"),
        )),
    }
}

pub(crate) async fn own_explanation(admin: &Admin, uri: &Uri) -> ApiResult {
    let (url, headers) = subject(uri)?;
    let headers = request_headers(&headers).map_err(bad_input)?;
    let cache = cache_of(admin)?;
    let (view, _) = admin.parts.cluster.view();
    let (mut done, outcome) = oneshot::channel();
    admin.parts.workers.spawn(0, async move {
        tokio::select! {
            found = CacheExplanation::find_out(&cache, view.config(), url, headers) => drop(done.send(found)),
            () = done.closed() => {}
        }
    });
    Ok(as_json(
        &outcome.await.map_err(bad_input)?.map_err(bad_input)?,
    ))
}

pub(crate) fn tail(config: &Arc<Config>, uri: &Uri) -> ApiResult {
    let query = TailQuery::of(uri);
    query.filter(config).map_err(bad_input)?;
    Ok(answer(JSON_LINES, tail::of_cluster(&query, config)))
}

pub(crate) fn own_tail(admin: &Admin, uri: &Uri) -> ApiResult {
    let (view, own) = admin.parts.cluster.view();
    let filter = TailQuery::of(uri)
        .filter(view.config())
        .map_err(bad_input)?;
    let name = view.config()[own].name.clone();
    Ok(answer(
        JSON_LINES,
        tail::of_node(cache_of(admin)?, name, filter)?,
    ))
}
