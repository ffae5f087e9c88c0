//! What commands and nodes ask of a node's API.

use std::future::ready;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Method;
use ringcdn_cluster::View;
use ringcdn_config::{Config, NodeId, Site};
use ringcdn_mapper::Explanation;

use crate::message::encode;
use crate::report::{MemberReport, digest};
use crate::transport::{Lines, TIMEOUT, call, call_for, in_time};
use crate::{Report, WarmEvent};

/// Asks `node` for its report. The error says why it gave none.
pub async fn fetch_report(config: &Config, node: NodeId) -> anyhow::Result<Report> {
    fetch_report_at(config, node, "/v1/node").await
}

pub(crate) async fn fetch_report_at(
    config: &Config,
    node: NodeId,
    route: &str,
) -> anyhow::Result<Report> {
    let report: Report = in_time(TIMEOUT, call_for(config, node, Method::GET, route)).await?;
    ensure!(
        report.name == config[node].name,
        "node {} is at its address",
        report.name
    );
    Ok(report)
}

/// Returns once the other nodes know.
pub async fn set_drained(
    config: &Config,
    node: NodeId,
    is_drained: bool,
) -> anyhow::Result<Report> {
    fetch_report(config, node).await?;
    let method = if is_drained {
        Method::POST
    } else {
        Method::DELETE
    };
    in_time(TIMEOUT * 3, call_for(config, node, method, "/v1/drain")).await
}

/// For `time`, URLs that contain `marker` go from the region of `node` straight to the origin.
pub async fn skip_parents(
    config: &Config,
    node: NodeId,
    marker: &str,
    time: Duration,
) -> anyhow::Result<()> {
    let route = format!(
        "/v1/skip-parents?marker={}&seconds={}",
        encode(marker),
        time.as_secs()
    );
    in_time(TIMEOUT, call(config, node, Method::POST, &route))
        .await
        .map(drop)
}

/// Gets the ranking of the regions from the first mapper that answers and has the same file.
pub(crate) async fn fetch_ranking(
    config: &Config,
    site: &Site,
    client: Option<IpAddr>,
) -> Option<Explanation> {
    let client = client.map(|client| client.to_string()).unwrap_or_default();
    let route = format!(
        "/v1/ranking?site={}&client={client}&file={}",
        site.name,
        digest(config.digest)
    );
    let asking = config
        .nodes
        .iter()
        .filter(|node| node.mapper)
        .map(|node| call_for(config, node.id, Method::GET, &route));
    let mut answers = asking
        .collect::<FuturesUnordered<_>>()
        .filter_map(|response| ready(response.ok()));
    tokio::time::timeout(TIMEOUT / 2, answers.next())
        .await
        .ok()?
}

/// Asks `node` which other nodes run a different file from its own.
pub(crate) async fn nodes_with_another_file_than(node: NodeId, config: &Config) -> Vec<NodeId> {
    let asking = call_for::<Vec<MemberReport>>(config, node, Method::GET, "/v1/members");
    let member_reports = in_time(TIMEOUT, asking).await.unwrap_or_default();
    let file_of = |node: NodeId| MemberReport::member(&member_reports, config, node).file;
    config
        .nodes
        .iter()
        .map(|other| other.id)
        .filter(|other| file_of(*other) != file_of(node))
        .collect()
}

/// The view of a mapper, which watches every edge, or else of whichever node answers first.
pub async fn live_view(view: &View) -> Option<View> {
    let config = view.config();
    let ask = async |only_mappers: bool| {
        let nodes = config
            .nodes
            .iter()
            .filter(|node| node.mapper == only_mappers);
        let asking = nodes
            .map(|node| call_for::<Vec<MemberReport>>(config, node.id, Method::GET, "/v1/members"));
        let mut answers = asking
            .collect::<FuturesUnordered<_>>()
            .filter_map(|response| ready(response.ok()));
        tokio::time::timeout(TIMEOUT / 4, answers.next())
            .await
            .ok()?
    };
    let member_reports = match ask(true).await {
        None => ask(false).await?,
        Some(member_reports) => member_reports,
    };
    Some(
        view.with(
            Arc::clone(config),
            config
                .nodes
                .iter()
                .map(|node| MemberReport::member(&member_reports, config, node.id))
                .collect(),
        ),
    )
}

/// A node that is filling its region with one URL. Dropping this stops it.
pub struct Warming(Lines);

impl Warming {
    /// Has `node` begin to fetch `url`.
    pub async fn start(config: &Config, node: NodeId, url: &str) -> anyhow::Result<Self> {
        let route = format!("/v1/warm?url={}", encode(url));
        let body = in_time(TIMEOUT, call(config, node, Method::POST, &route)).await?;
        Ok(Self(Lines::new(body)))
    }

    /// Waits for the node's next report.
    pub async fn next(&mut self) -> anyhow::Result<WarmEvent> {
        let line = self.0.next().await?.context("the node broke off")?;
        Ok(serde_json::from_slice(&line)?)
    }
}
