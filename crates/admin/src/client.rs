//! Reaches a node's API with the cluster's secret.

use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use ringcdn_config::{Config, NodeId};
use ringcdn_net::connect_peer;

use crate::Report;

const TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_REPORT: usize = 1 << 20;

/// Asks `node` for its report. The error says why it gave none.
pub async fn fetch_report(config: &Config, node: NodeId) -> anyhow::Result<Report> {
    let address = config.control_address(node);
    let fetch = async {
        let stream = connect_peer(address, &config.cluster.secret)
            .await
            .map_err(|error| anyhow::anyhow!("{error}"))?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request =
            Request::get("/v1/node").header("host", address.to_string()).body(Empty::<Bytes>::new())?;
        let response = sender.send_request(request).await?;
        ensure!(response.status().is_success(), "it answered {}", response.status());
        let body = Limited::new(response.into_body(), LONGEST_REPORT)
            .collect()
            .await
            .map_err(anyhow::Error::from_boxed)?;
        let report: Report =
            serde_json::from_slice(&body.to_bytes()).context("its report is not understood")?;
        ensure!(report.name == config[node].name, "node {} is at its address", report.name);
        Ok(report)
    };
    tokio::time::timeout(TIMEOUT, fetch)
        .await
        .unwrap_or_else(|_| Err(anyhow::anyhow!("it did not answer in time")))
}
