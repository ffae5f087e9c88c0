//! How two nodes bring their documents into step, over the second peer port.
//!
//! There is one message, in JSON, and its version is in its path. A node that does not know it
//! answers 404, and then counts as not reached.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;
use ringcdn_cluster::{Cluster, State, View};
use ringcdn_config::{Config, Keyring, NodeId};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::time::{Instant, sleep, timeout};

use super::{Document, Documents, SERIES, Version};
use crate::clock::now;
use crate::message::{self, Connection, encode};

pub(crate) const SYNC_PATH: &str = "/documents/1";

const COMPARE_INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);
/// For a node that is taken to be down, and may be just starting.
const SHORT_TIMEOUT: Duration = Duration::from_millis(500);
/// How often a node looks for a peer that runs another file.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A node that starts compares with this many peers, of which it tries twice as many at a time.
const PEERS_AT_START: usize = 3;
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

/// The names whose version in `index` is newer than in `other`, a list for each message. One of a
/// series may be long and so goes alone, with the newest first.
fn newer_in(index: &Index, other: &Index) -> Vec<Vec<String>> {
    let mut newer: Vec<_> = index
        .iter()
        .filter(|(name, it)| other.get(*name) < Some(it))
        .collect();
    newer.sort_by_key(|(_, version)| Reverse(*version));
    let names = newer.into_iter().map(|(name, _)| name.clone());
    let (long, short): (Vec<_>, Vec<_>) = names.partition(|name| name.starts_with(SERIES));
    let batches = long.chunks(1).chain(short.chunks(DOCUMENTS_IN_A_MESSAGE));
    batches.map(<[String]>::to_vec).collect()
}

/// The receiver's half.
pub(crate) async fn answer(documents: &Documents, body: Incoming) -> anyhow::Result<Bytes> {
    let message: Message = timeout(TIMEOUT, message::read(body)).await??;
    documents.merge(message.documents);
    let is_stored = documents.save().await.is_ok();
    let index = message
        .digest
        .and_then(|theirs| Some(documents.index()).filter(|own| digest(own) != theirs));
    Ok(encode(&Answer {
        documents: documents.copies(&message.wanted),
        index,
        is_stored,
    }))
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
        let config = self.view.config();
        let address = config.control_address(node);
        let exchange = self
            .documents
            .exchange(address, &config.cluster.keyring, written, compares);
        let outcome = timeout(limit, exchange).await;
        let name = &config[node].name;
        outcome
            .unwrap_or_else(|late| Err(late.into()))
            .inspect_err(|error| tracing::debug!("no documents exchanged with {name}: {error}"))
            .ok()
    }
}

impl Documents {
    /// For a node that starts. Some of the other nodes are enough, since they all compare too.
    pub(crate) async fn catch_up(&self, config: &Config, own_name: &str) {
        let others = config
            .nodes
            .iter()
            .filter(|node| !node.name.eq_ignore_ascii_case(own_name));
        let mut addresses: Vec<_> = others.map(|node| config.control_address(node.id)).collect();
        fastrand::shuffle(&mut addresses);
        stream::iter(addresses)
            .map(|address| self.exchange(address, &config.cluster.keyring, &[], true))
            .buffer_unordered(2 * PEERS_AT_START)
            .filter(|outcome| std::future::ready(outcome.is_ok()))
            .take(PEERS_AT_START)
            .count()
            .await;
    }

    async fn exchange(
        &self,
        address: SocketAddr,
        keyring: &Keyring,
        written: &[Document],
        compares: bool,
    ) -> anyhow::Result<bool> {
        let mut connection = Connection::open(address, keyring).await?;
        let first = Message {
            documents: written.to_vec(),
            wanted: Vec::new(),
            digest: compares.then(|| digest(&self.index())),
        };
        let answer: Answer = connection.call(SYNC_PATH, encode(&first)).await?;
        let Some(theirs) = answer.index else {
            return Ok(answer.is_stored);
        };

        let own = self.index();
        for wanted in newer_in(&theirs, &own) {
            let message = Message {
                wanted,
                ..Message::default()
            };
            let answer: Answer = connection.call(SYNC_PATH, encode(&message)).await?;
            self.merge(answer.documents);
        }
        for names in newer_in(&own, &theirs) {
            let message = Message {
                documents: self.copies(&names),
                ..Message::default()
            };
            let _: Answer = connection.call(SYNC_PATH, encode(&message)).await?;
        }
        Ok(answer.is_stored)
    }
}

/// Compares with one node at a time: at random, and sooner with one that runs a file which this node
/// has not met yet. A cluster that has no documents and one file sends nothing.
pub(crate) async fn keep_in_step(documents: Arc<Documents>, cluster: Cluster) {
    let mut has_asked_all = false;
    let mut compared_at = Instant::now();
    let mut files_met = HashSet::new();
    loop {
        documents.forget_expired(now());
        let (view, own) = cluster.view();
        let config = view.config();
        let peers = Peers::new(&documents, Arc::clone(&view), own);
        let mut running: Vec<NodeId> = peers.others().filter(|it| view[*it].is_reachable).collect();
        fastrand::shuffle(&mut running);
        files_met.retain(|file| running.iter().any(|it| view[*it].file == Some(*file)));
        files_met.insert(config.digest);
        let has_new_file =
            |node: &&NodeId| view[**node].file.is_some_and(|it| files_met.insert(it));
        let is_in_use = config.has_auto_tls() || !documents.contents.lock().all.is_empty();

        if config.has_auto_tls() && !std::mem::replace(&mut has_asked_all, true) {
            peers.sync_with_all(&[]).await;
        } else if let Some(node) = running.iter().find(has_new_file) {
            peers.with(*node, &[], true).await;
        } else if let Some(node) = running.first()
            && is_in_use
            && compared_at.elapsed() >= COMPARE_INTERVAL
        {
            compared_at = Instant::now();
            peers.with(*node, &[], true).await;
        }
        let _ = documents.save().await;
        sleep(LOOK_INTERVAL).await;
    }
}
