//! Reaches a node's API with the cluster's secret.

use std::future::ready;
use std::io;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use ringcdn_config::{Config, Node, NodeId};
use ringcdn_net::{PeerError, PeerStream, connect_peer};
use serde::de::DeserializeOwned;

use crate::message::{OPERATOR, encode};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BODY_LENGTH: usize = 4 << 20;
/// A line may have a whole playlist, with escapes.
const MAX_LINE_LENGTH: usize = 128 << 20;
/// Of several nodes that are tried, each has this much of a start on the next.
const HEAD_START: Duration = Duration::from_millis(30);
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to try a node that the first one has not reached.
const SECOND_TRY_TIMEOUT: Duration = Duration::from_millis(500);

tokio::task_local! {
    /// Whose request a node is passing on, for the next node's log.
    pub(crate) static ON_BEHALF_OF: String;
}

/// Who runs this process, like `anna@laptop`. It is for logs, and proves nothing.
pub fn operator() -> String {
    let user = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok());
    let user = user.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw()));
    format!(
        "{user}@{}",
        rustix::system::uname().nodename().to_string_lossy()
    )
}

pub(crate) async fn connect(config: &Config, node: NodeId) -> anyhow::Result<PeerStream> {
    connect_peer(config.control_address(node), &config.cluster.keyring)
        .await
        .map_err(|error| anyhow!("{error}"))
}

/// For a message that no node answers: a remark in brackets if one runs but turns the caller away,
/// or else nothing.
pub async fn why_refused(config: &Config) -> String {
    let knock = async |node: &Node| match connect_peer(
        config.control_address(node.id),
        &config.cluster.keyring,
    )
    .await
    {
        Ok(_) | Err(PeerError::Io(_)) => None,
        Err(refusal) => Some(format!(" ({} runs, but {refusal})", node.name)),
    };
    let mut refusals = config
        .nodes
        .iter()
        .map(knock)
        .collect::<FuturesUnordered<_>>()
        .filter_map(ready);
    tokio::time::timeout(TIMEOUT / 4, refusals.next())
        .await
        .ok()
        .flatten()
        .unwrap_or_default()
}

/// `is_first` is false where another node has answered already.
pub(crate) async fn first_to_answer(
    config: &Config,
    nodes: &[NodeId],
    is_first: bool,
) -> Option<(NodeId, PeerStream)> {
    let attempt = async |(node, place): (&NodeId, u32)| {
        if is_first && place > 0 {
            tokio::time::sleep(HEAD_START * place.min(10)).await;
        }
        Some((*node, connect(config, *node).await.ok()?))
    };
    let mut attempts = FuturesUnordered::new();
    nodes
        .iter()
        .zip(0..)
        .for_each(|it| attempts.push(attempt(it)));
    let first = async {
        loop {
            if let Some(found) = attempts.next().await? {
                return Some(found);
            }
        }
    };
    tokio::time::timeout(
        if is_first {
            FIRST_TRY_TIMEOUT
        } else {
            SECOND_TRY_TIMEOUT
        },
        first,
    )
    .await
    .ok()?
}

pub(crate) async fn send(
    stream: PeerStream,
    method: Method,
    route: &str,
    body: Bytes,
) -> anyhow::Result<Response<Incoming>> {
    let request = Request::builder()
        .method(method)
        .uri(route)
        .header("host", "localhost")
        .header(
            OPERATOR,
            encode(&ON_BEHALF_OF.try_get().unwrap_or_else(|_| operator())),
        );
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request.body(Full::new(body))?).await?)
}

pub(crate) async fn call(
    config: &Config,
    node: NodeId,
    method: Method,
    route: &str,
) -> anyhow::Result<Incoming> {
    let (head, body) = send(connect(config, node).await?, method, route, Bytes::new())
        .await?
        .into_parts();
    if !head.status.is_success() {
        let refusal: serde_json::Value =
            serde_json::from_slice(&whole(body).await?).unwrap_or_default();
        ensure!(
            refusal["error"] != "no-route",
            "it runs an older ringcdn, which cannot do that"
        );
        bail!(
            "it answered {}. {}",
            head.status,
            refusal["message"].as_str().unwrap_or_default()
        );
    }
    Ok(body)
}

pub(crate) async fn whole(body: Incoming) -> anyhow::Result<Bytes> {
    Ok(Limited::new(body, MAX_BODY_LENGTH)
        .collect()
        .await
        .map_err(anyhow::Error::from_boxed)?
        .to_bytes())
}

pub(crate) async fn call_for<T: DeserializeOwned>(
    config: &Config,
    node: NodeId,
    method: Method,
    route: &str,
) -> anyhow::Result<T> {
    let body = whole(call(config, node, method, route).await?).await?;
    serde_json::from_slice(&body).context("its answer is not understood")
}

pub(crate) async fn in_time<T>(
    limit: Duration,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time").into());
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

/// A body that is read a line at a time.
pub(crate) struct Lines {
    body: Incoming,
    unread: BytesMut,
}

impl Lines {
    pub(crate) fn new(body: Incoming) -> Self {
        let unread = BytesMut::new();
        Self { body, unread }
    }

    /// Nothing at the end of the body.
    pub(crate) async fn next(&mut self) -> anyhow::Result<Option<BytesMut>> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..]
                .iter()
                .position(|byte| *byte == b'\n')
            {
                return Ok(Some(self.unread.split_to(searched + end + 1)));
            }
            searched = self.unread.len();
            ensure!(searched < MAX_LINE_LENGTH, "the node sent too long a line");
            let Some(frame) = self.body.frame().await else {
                return Ok(None);
            };
            let frame = frame.ok().context("the node broke off")?;
            self.unread
                .extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}
