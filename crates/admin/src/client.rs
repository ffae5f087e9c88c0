//! Reaches a node's API with the cluster's secret.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http::{Method, Request};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use ringcdn_config::{Config, NodeId};
use ringcdn_net::connect_peer;

use crate::{Report, WarmEvent};

const TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_REPORT: usize = 1 << 20;

async fn call(config: &Config, node: NodeId, method: Method, route: &str) -> anyhow::Result<Incoming> {
    let address = config.control_address(node);
    let stream = connect_peer(address, &config.cluster.secret).await.map_err(|error| anyhow!("{error}"))?;
    ringcdn_net::keep_alive(&stream)?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::builder().method(method).uri(route).header("host", address.to_string());
    let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
    ensure!(response.status().is_success(), "it answered {}", response.status());
    Ok(response.into_body())
}

async fn in_time<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::time::timeout(TIMEOUT, work).await.unwrap_or_else(|_| Err(anyhow!("it did not answer in time")))
}

/// Asks `node` for its report. The error says why it gave none.
pub async fn fetch_report(config: &Config, node: NodeId) -> anyhow::Result<Report> {
    in_time(async {
        let body = Limited::new(call(config, node, Method::GET, "/v1/node").await?, LONGEST_REPORT);
        let body = body.collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
        let report: Report = serde_json::from_slice(&body).context("its report is not understood")?;
        ensure!(report.name == config[node].name, "node {} is at its address", report.name);
        Ok(report)
    })
    .await
}

/// A node that is filling its region with one URL. Dropping this stops it.
pub struct Warming {
    body: Incoming,
    unread: Vec<u8>,
}

impl Warming {
    pub async fn start(config: &Config, node: NodeId, url: &str) -> anyhow::Result<Self> {
        let route = format!("/v1/warm?url={}", utf8_percent_encode(url, NON_ALPHANUMERIC));
        Ok(Self { body: in_time(call(config, node, Method::POST, &route)).await?, unread: Vec::new() })
    }

    pub async fn next(&mut self) -> anyhow::Result<WarmEvent> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Ok(serde_json::from_slice(self.unread.drain(..=end).as_slice())?);
            }
            let frame = self.body.frame().await.and_then(Result::ok).context("the node broke off")?;
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}
