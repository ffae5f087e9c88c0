//! `explain`: an edge node asks for a URL as a client would, and says what came of that and why.

mod explanation;
mod words;

use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::StreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, header};
use ringcdn_config::{Config, NodeId};
use ringcdn_net::Body;
use ringcdn_proxy::CacheNode;
use ringcdn_rules::{Exchange, Url, is_range_or_condition};
use serde::Deserialize;

pub use explanation::{CacheExplanation, TierResult};

use crate::message::encode;
use crate::trace::MatchedRule;
use crate::transport::{first_to_answer, in_time, send, whole, why_refused};

/// Longer than the origin may take by default.
const TIMEOUT: Duration = Duration::from_secs(90);
/// This much of a cacheable body is read, so that the next request finds it stored.
const MAX_READ: u64 = 1 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// Each of `lines` is like `Cookie: a=b`. What they do not have is as a browser sends it.
pub(crate) fn request_headers(lines: &[String]) -> anyhow::Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for line in lines {
        let parse = || {
            let (name, value) = line.split_once(':')?;
            Some((
                HeaderName::try_from(name.trim()).ok()?,
                HeaderValue::try_from(value.trim()).ok()?,
            ))
        };
        let (name, value) = parse().context("a header has to be written like \"Cookie: a=b\"")?;
        headers.append(name, value);
    }
    for (name, value) in [
        (header::ACCEPT, "*/*"),
        (header::ACCEPT_ENCODING, "gzip, br, zstd"),
        (header::USER_AGENT, "ringcdn-explain"),
    ] {
        headers
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    Ok(headers)
}

impl CacheExplanation {
    /// Has the first edge node that answers explain `url`, for a request with these `headers`.
    pub async fn ask(config: &Config, url: &Url, headers: &[String]) -> anyhow::Result<Self> {
        request_headers(headers)?;
        let url = url.on_site(config)?;
        let regions = &url.target(config)?.site.regions;
        let mut route = format!("/v1/node/explain?url={}", encode(&url.to_string()));
        for line in headers {
            route += &format!("&header={}", encode(line));
        }
        let carries_it = |node: &NodeId| {
            let is_listed =
                |regions: &Vec<_>| config[*node].region.is_some_and(|it| regions.contains(&it));
            config.is_edge(*node) && regions.as_ref().is_none_or(is_listed)
        };
        let mut untried: Vec<NodeId> = config
            .nodes
            .iter()
            .map(|it| it.id)
            .filter(carries_it)
            .collect();
        let mut trouble = None;
        while let Some((node, stream)) = first_to_answer(config, &untried, true).await {
            untried.retain(|other| *other != node);
            let asking = async {
                let (head, body) = send(stream, Method::GET, &route, Default::default())
                    .await?
                    .into_parts();
                let answer: serde_json::Value = serde_json::from_slice(&whole(body).await?)?;
                match answer["message"].as_str() {
                    _ if head.status.is_success() => Ok(Self::deserialize(answer)?),
                    _ if answer["error"] == "no-route" => {
                        bail!("it runs a version of ringcdn that cannot explain")
                    }
                    message => bail!("{}", message.unwrap_or("it has failed")),
                }
            };
            match in_time(TIMEOUT, asking).await {
                Ok(explanation) => return Ok(explanation),
                Err(error) => trouble = Some(error.context(config[node].name.clone())),
            }
        }
        match trouble {
            Some(trouble) => Err(trouble),
            None => bail!("no edge node answers{}", why_refused(config).await),
        }
    }

    /// On a node. It has to run on a worker.
    pub(crate) async fn find_out(
        cache: &CacheNode,
        config: &Config,
        url: Url,
        mut headers: HeaderMap,
    ) -> anyhow::Result<Self> {
        let left_out = Vec::from_iter(
            headers
                .keys()
                .filter(|it| is_range_or_condition(it))
                .cloned(),
        );
        for name in &left_out {
            headers.remove(name);
        }
        let url = url.unsigned(config).on_site(config)?;
        let target = url.target(config)?;
        let mut request = Request::get(url.to_string())
            .body(())
            .context("the URL has a character that has to be percent-encoded")?;
        *request.headers_mut() = headers.clone();
        let (head, body) = cache.fetch(request).await.into_parts();
        let exchange = Exchange {
            rule: target.rule,
            request: &headers,
            status: head.status,
            response: &head.headers,
        };
        let mut explanation = Self {
            site: target.site.name.clone(),
            rule: MatchedRule::of(target.rule),
            settings: crate::route::settings(&target),
            key: target.key().with_headers(target.rule, &headers).to_string(),
            status: head.status.as_u16(),
            ..Self::default()
        };
        words::fill_in(&mut explanation, config, &target, &exchange);
        if !left_out.is_empty() {
            let note = "Ranges and conditions are answered from the stored response, so this is about the whole one.";
            explanation.notes.push(note.into());
        }
        if explanation.cached {
            let _ = tokio::time::timeout(READ_TIMEOUT, read_start(body)).await;
        }
        Ok(explanation)
    }
}

async fn read_start(body: Body) {
    let Body::Stream { mut pieces, .. } = body else {
        return;
    };
    let mut read = 0;
    while read < MAX_READ
        && let Some(Ok(piece)) = pieces.next().await
    {
        read += piece.size();
    }
}
