//! How two nodes bring their documents into step, over the second peer port.
//!
//! There is one message, in JSON, and its version is in its path. A node that does not know it
//! answers 404, and then counts as not reached.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use ringcdn_cluster::{Cluster, State, View};
use ringcdn_config::NodeId;
use ringcdn_net::{Body, LocalReply, connect_peer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};

use super::{Document, Documents, Version};
use crate::clock::now;

pub(crate) const SYNC_PATH: &str = "/documents/1";

const COMPARE_INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);
/// For a node that is taken to be down, and may be just starting.
const SHORT_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_MESSAGE_LENGTH: usize = 16 << 20;
const DOCUMENTS_IN_A_MESSAGE: usize = 100;

type Index = BTreeMap<String, Version>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Message {
    documents: Vec<Document>,
    /// The names of the documents that the sender wants in return.
    wanted: Vec<String>,
    /// Of the sender's index. If the receiver's differs, it answers with that.
    digest: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    documents: Vec<Document>,
    index: Option<Index>,
    /// Whether the receiver has all its documents on disk.
    is_stored: bool,
}

impl Documents {
    fn index(&self) -> Index {
        let contents = self.contents.lock();
        let all = contents.all.iter();
        all.map(|(name, it)| (name.clone(), it.version.clone()))
            .collect()
    }

    fn copies(&self, names: &[String]) -> Vec<Document> {
        let found = names.iter().filter_map(|name| self.get(name));
        found.map(|it| Document::clone(&it)).collect()
    }
}

fn digest(index: &Index) -> Vec<u8> {
    Sha256::digest(serde_json::to_vec(index).unwrap_or_default()).to_vec()
}

/// The names whose version in `index` is newer than in `other`.
fn newer_in(index: &Index, other: &Index) -> Vec<String> {
    let newer = index
        .iter()
        .filter(|(name, it)| other.get(*name) < Some(it));
    newer.map(|(name, _)| name.clone()).collect()
}

async fn read_json<T: DeserializeOwned>(body: Incoming) -> anyhow::Result<T> {
    let whole = Limited::new(body, MAX_MESSAGE_LENGTH).collect().await;
    let bytes = whole.map_err(anyhow::Error::from_boxed)?.to_bytes();
    // What the parser says could quote a key.
    serde_json::from_slice(&bytes).map_err(|_| anyhow::anyhow!("its message is not understood"))
}

/// The receiver's half.
pub(crate) async fn answer(documents: Arc<Documents>, body: Incoming) -> Response<Body> {
    let Ok(Ok(message)) = timeout(TIMEOUT, read_json::<Message>(body)).await else {
        let why = "The message is not understood.";
        return LocalReply::new(StatusCode::BAD_REQUEST, "malformed", why).page();
    };
    documents.merge(message.documents);
    let is_stored = documents.save().await.is_ok();
    let index = message
        .digest
        .and_then(|theirs| Some(documents.index()).filter(|own| digest(own) != theirs));
    let answer = Answer {
        documents: documents.copies(&message.wanted),
        index,
        is_stored,
    };
    Response::new(serde_json::to_vec(&answer).unwrap_or_default().into())
}

/// How far some documents have got.
pub(crate) struct Spread {
    /// The nodes that have not confirmed them.
    pub(crate) missed: Vec<NodeId>,
    /// Why they would not outlast a restart of every node, if they would not.
    pub(crate) unstored: Option<String>,
}

/// The other nodes, as they were at one time.
pub(crate) struct Peers<'a> {
    documents: &'a Documents,
    view: Arc<View>,
    own: NodeId,
}

impl<'a> Peers<'a> {
    pub(crate) fn new(documents: &'a Documents, view: Arc<View>, own: NodeId) -> Self {
        Self {
            documents,
            view,
            own,
        }
    }

    /// Stores documents that have been written here, and gives them to every node.
    pub(crate) async fn publish(&self, written: &[Document]) -> Spread {
        self.with_all(written, false).await
    }

    /// The same, and it also learns all that the others have.
    pub(crate) async fn sync_with_all(&self, written: &[Document]) -> Spread {
        self.with_all(written, true).await
    }

    fn others(&self) -> impl Iterator<Item = NodeId> {
        let nodes = self.view.config().nodes.iter();
        nodes.map(|node| node.id).filter(|node| *node != self.own)
    }

    async fn with_all(&self, written: &[Document], compares: bool) -> Spread {
        let exchanges = self.others().map(|node| self.with(node, written, compares));
        let (saved, outcomes) = tokio::join!(self.documents.save(), join_all(exchanges));
        let is_stored_elsewhere = outcomes.contains(&Some(true));
        let missed = self.others().zip(outcomes).filter(|(_, it)| it.is_none());
        Spread {
            missed: missed.map(|(node, _)| node).collect(),
            unstored: match saved {
                Err(error) if !is_stored_elsewhere => Some(error.to_string()),
                _ => None,
            },
        }
    }

    /// Whether `node` has them on disk. Nothing if it was not reached.
    async fn with(&self, node: NodeId, written: &[Document], compares: bool) -> Option<bool> {
        let limit = match self.view[node].state {
            State::Down => SHORT_TIMEOUT,
            _ => TIMEOUT,
        };
        let outcome = timeout(limit, self.exchange(node, written, compares)).await;
        let name = &self.view.config()[node].name;
        outcome
            .unwrap_or_else(|late| Err(late.into()))
            .inspect_err(|error| tracing::debug!("no documents exchanged with {name}: {error}"))
            .ok()
    }

    async fn exchange(
        &self,
        node: NodeId,
        written: &[Document],
        compares: bool,
    ) -> anyhow::Result<bool> {
        let config = self.view.config();
        let stream = connect_peer(config.control_address(node), &config.cluster.keyring).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let first = Message {
            documents: written.to_vec(),
            wanted: Vec::new(),
            digest: compares.then(|| digest(&self.documents.index())),
        };
        let answer = call(&mut sender, &first).await?;
        let Some(theirs) = answer.index else {
            return Ok(answer.is_stored);
        };

        let own = self.documents.index();
        for names in newer_in(&theirs, &own).chunks(DOCUMENTS_IN_A_MESSAGE) {
            let message = Message {
                wanted: names.to_vec(),
                ..Message::default()
            };
            self.documents
                .merge(call(&mut sender, &message).await?.documents);
        }
        for names in newer_in(&own, &theirs).chunks(DOCUMENTS_IN_A_MESSAGE) {
            let message = Message {
                documents: self.documents.copies(names),
                ..Message::default()
            };
            call(&mut sender, &message).await?;
        }
        Ok(answer.is_stored)
    }
}

async fn call(sender: &mut SendRequest<Full<Bytes>>, message: &Message) -> anyhow::Result<Answer> {
    let request = Request::post(SYNC_PATH).header("host", "localhost");
    let request = request.body(serde_json::to_vec(message)?.into())?;
    sender.ready().await?;
    let response = sender.send_request(request).await?;
    ensure!(
        response.status().is_success(),
        "it answered {}",
        response.status()
    );
    read_json(response.into_body()).await
}

/// Compares with every node once, and from then on with one at a time. A cluster that has no use
/// for documents sends nothing.
pub(crate) async fn keep_in_step(documents: Arc<Documents>, cluster: Cluster) {
    let mut has_asked_all = false;
    loop {
        documents.forget_expired(now());
        let _ = documents.save().await;
        let (view, own) = cluster.view();
        if view.config().has_auto_tls() {
            let peers = Peers::new(&documents, Arc::clone(&view), own);
            let running: Vec<NodeId> = peers.others().filter(|it| view[*it].is_reachable).collect();
            if !std::mem::replace(&mut has_asked_all, true) {
                peers.sync_with_all(&[]).await;
            } else if let Some(node) = fastrand::choice(running) {
                peers.with(node, &[], true).await;
            }
            let _ = documents.save().await;
        }
        sleep(COMPARE_INTERVAL).await;
    }
}
