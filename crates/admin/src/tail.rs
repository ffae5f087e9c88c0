//! The requests of all nodes, as they happen. Each node filters its own, and sends a line of JSON
//! for each.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{Method, StatusCode, Uri};
use ringcdn_config::{Config, NodeId, PathPattern};
use ringcdn_net::{Body, LocalReply, Piece};
use ringcdn_proxy::{CacheNode, TailFilter, TailLine};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::message::{encode, parameter};
use crate::transport::{Lines, call, in_time};

const GATHER_FOR: Duration = Duration::from_millis(50);
/// After this long with nothing to say, a node sends an empty line. That shows each side whether the
/// other is still there.
const QUIET_TIME: Duration = Duration::from_secs(2);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const MAX_WAITING: usize = 1024;

/// One line of a tail.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields' names say it all")]
pub enum TailEvent {
    /// A node's requests are shown from now on.
    Watching {
        node: String,
    },
    /// They are not, until the next `Watching`.
    Unreachable {
        node: String,
        cause: String,
    },
    Request(TailLine),
    /// The reader was too slow for this many.
    Dropped {
        node: String,
        lines: u64,
    },
}

/// Which requests to show, as the command line and the API take that.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TailQuery {
    /// The name of a site.
    pub site: Option<String>,
    /// Like `404` or `5xx`.
    pub status: Option<String>,
    /// As a rule's `path`.
    pub path: Option<String>,
}

impl TailQuery {
    pub(crate) fn of(uri: &Uri) -> Self {
        let given = |name| parameter(uri, name).filter(|value| !value.is_empty());
        Self {
            site: given("site"),
            status: given("status"),
            path: given("path"),
        }
    }

    /// Fails for the first thing in it that is wrong.
    pub fn filter(&self, config: &Config) -> anyhow::Result<TailFilter> {
        let mut filter = TailFilter::default();
        if let Some(name) = &self.site {
            filter.site = Some(crate::purge::site_named(config, name)?.name.clone());
        }
        if let Some(status) = &self.status {
            let text = status.trim().to_ascii_lowercase();
            let bound = |digit| {
                text.replace('x', digit)
                    .parse()
                    .ok()
                    .filter(|it| (100..600).contains(it))
            };
            let is_class_or_code = text
                .trim_end_matches('x')
                .bytes()
                .all(|it| it.is_ascii_digit());
            let (Some(first), Some(last), true) = (bound("0"), bound("9"), is_class_or_code) else {
                bail!("{status:?} is not a status. Write it like 404 or 5xx");
            };
            filter.statuses = Some(first..=last);
        }
        if let Some(path) = &self.path {
            anyhow::ensure!(
                path.starts_with(['/', '*']),
                "the path {path:?} has to begin with / or *"
            );
            filter.path = Some(PathPattern::new(path));
        }
        Ok(filter)
    }

    /// Watches every cache node of `config` for as long as the result lives.
    pub fn watch(&self, config: &Arc<Config>) -> impl Stream<Item = TailEvent> + use<> {
        let parameters = [
            ("site", &self.site),
            ("status", &self.status),
            ("path", &self.path),
        ];
        let mut route = "/v1/node/tail?".to_owned();
        for (name, value) in parameters {
            route += &format!("{name}={}&", encode(value.as_deref().unwrap_or_default()));
        }
        let (sender, mut events) = mpsc::channel(MAX_WAITING);
        let mut tasks = JoinSet::new();
        for node in config.nodes.iter().filter(|node| node.region.is_some()) {
            tasks.spawn(follow(
                Arc::clone(config),
                node.id,
                route.clone(),
                sender.clone(),
            ));
        }
        stream::poll_fn(move |cx| {
            let _ended_with_the_stream = &tasks;
            events.poll_recv(cx)
        })
    }
}

/// Goes on over the node's restarts and upgrades.
async fn follow(config: Arc<Config>, node: NodeId, route: String, events: mpsc::Sender<TailEvent>) {
    let mut is_reported = false;
    loop {
        let reading = async {
            let body = in_time(SILENCE_TIMEOUT, call(&config, node, Method::GET, &route)).await?;
            is_reported = false;
            let mut lines = Lines::new(body);
            while let Some(line) = in_time(SILENCE_TIMEOUT, lines.next()).await? {
                // An empty line is no event, and neither is one of a later release.
                if let Ok(event) = serde_json::from_slice(&line) {
                    events.send(event).await.context("nobody reads")?;
                }
            }
            anyhow::Ok(())
        };
        if let Err(error) = reading.await {
            if !std::mem::replace(&mut is_reported, true) {
                let (node, cause) = (config[node].name.clone(), error.to_string());
                let _ = events.send(TailEvent::Unreachable { node, cause }).await;
            }
            sleep(RETRY_INTERVAL).await;
        }
        sleep(GATHER_FOR).await;
    }
}

fn to_lines(events: impl IntoIterator<Item = TailEvent>) -> io::Result<Piece> {
    let mut bytes = Vec::new();
    for event in events {
        serde_json::to_writer(&mut bytes, &event)?;
        bytes.push(b'\n');
    }
    if bytes.is_empty() {
        bytes.push(b'\n');
    }
    Ok(Piece::Bytes(Bytes::from(bytes)))
}

/// The body of `/v1/tail`.
pub(crate) fn of_cluster(query: &TailQuery, config: &Arc<Config>) -> Body {
    let batches = query.watch(config).ready_chunks(MAX_WAITING).boxed();
    let pieces = stream::unfold(batches, async |mut batches| {
        let batch = tokio::time::timeout(QUIET_TIME, batches.next()).await;
        Some((to_lines(batch.unwrap_or(Some(Vec::new()))?), batches))
    });
    Body::stream(None, pieces)
}

/// The body of `/v1/node/tail`. It ends when another process takes over.
pub(crate) fn of_node(
    cache: CacheNode,
    node: String,
    filter: TailFilter,
) -> Result<Body, LocalReply> {
    let busy = || {
        LocalReply::new(
            StatusCode::TOO_MANY_REQUESTS,
            "busy",
            "Too many are watching this node.",
        )
    };
    let watcher = cache.tail(filter).ok_or_else(busy)?;
    let greeting = to_lines([TailEvent::Watching { node: node.clone() }]);
    let batches = stream::unfold(
        (watcher, cache, node),
        async |(mut watcher, cache, node)| {
            let began = Instant::now();
            let mut events = Vec::new();
            while events.is_empty() && began.elapsed() < QUIET_TIME {
                if cache.is_retired() {
                    return None;
                }
                sleep(GATHER_FOR).await;
                let (requests, lines) = watcher.take(&node);
                events.extend(requests.into_iter().map(TailEvent::Request));
                if lines > 0 {
                    events.push(TailEvent::Dropped {
                        node: node.clone(),
                        lines,
                    });
                }
            }
            Some((to_lines(events), (watcher, cache, node)))
        },
    );
    Ok(Body::stream(None, stream::iter([greeting]).chain(batches)))
}
