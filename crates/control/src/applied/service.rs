//! A node's answers to the command.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use ringcdn_cluster::{Cluster, State};
use ringcdn_config::bundle::HostSettings;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use super::keeper::Keeper;
use super::protocol::{self, Candidate, Commit, Committed, Hello, InForce, Verdict};
use super::version::{self, Applied, BEFORE_THE_FIRST, Version};
use crate::message::{self, encode};

const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// Nothing if `path` is not one of these messages.
pub(crate) async fn answer(
    keeper: &Arc<Keeper>,
    cluster: &Cluster,
    path: &str,
    body: Incoming,
    caller: IpAddr,
) -> anyhow::Result<Option<Bytes>> {
    Ok(Some(match path {
        protocol::HELLO => encode(&hello(keeper, cluster)),
        protocol::IN_FORCE => encode(&in_force(keeper, cluster).await?),
        protocol::HISTORY => encode(&keeper.history()),
        protocol::VERSION => {
            let id: String = read(body).await?;
            encode(&Version::read(&keeper.documents, &id))
        }
        protocol::CHECK => {
            let Candidate { file, bundle } = read(body).await?;
            let verdict: Verdict = keeper
                .check(bundle, file)
                .await
                .map_err(|it| format!("{it:#}"));
            encode(&verdict)
        }
        protocol::COMMIT => {
            // In a task of its own, it is finished even if the command is killed.
            let commit = commit(Arc::clone(keeper), read(body).await?, caller);
            encode(&tokio::spawn(commit).await?)
        }
        _ => return Ok(None),
    }))
}

async fn read<T: DeserializeOwned>(body: Incoming) -> anyhow::Result<T> {
    tokio::time::timeout(BODY_TIMEOUT, message::read(body)).await?
}

fn brief(mut applied: Applied) -> Applied {
    applied.changes.clear();
    applied
}

fn hello(keeper: &Keeper, cluster: &Cluster) -> Hello {
    let (view, own) = cluster.view();
    let config = view.config();
    let down = config
        .nodes
        .iter()
        .filter(|node| view[node.id].state == State::Down);
    let versions = version::all(&keeper.documents).into_iter();
    Hello {
        name: keeper.name.clone(),
        is_edge: config.is_edge(own),
        digest: config.digest,
        in_force: keeper.status().id,
        host_settings: HostSettings::of(config).keys_in_use(),
        newest: version::newest(&keeper.documents).map(brief),
        highest_version: versions.map(|it| it.version).max().unwrap_or(0),
        down: down.map(|node| config.control_address(node.id)).collect(),
    }
}

async fn in_force(keeper: &Keeper, cluster: &Cluster) -> anyhow::Result<InForce> {
    let manifest = keeper.manifest();
    let (bundle, _) = spawn_blocking(move || manifest.pack()).await?;
    let (view, _) = cluster.view();
    let nodes = protocol::nodes_of(view.config());
    Ok(InForce { bundle, nodes })
}

async fn commit(keeper: Arc<Keeper>, versions: Commit, caller: IpAddr) -> Committed {
    for Version { applied, .. } in &versions {
        if applied.version != BEFORE_THE_FIRST {
            let Applied {
                version,
                from,
                file,
                ..
            } = applied;
            tracing::info!(target: "ringcdn::audit", "{from:?} at {caller} has applied {file:?} as version {version}");
        }
    }
    keeper
        .documents
        .merge(versions.iter().map(Version::to_document));
    let (saved, ()) = tokio::join!(keeper.documents.save(), keeper.follow(true));
    let mut history = keeper.history().into_iter();
    let newest = history.next();
    Committed {
        refusal: keeper.status().refusal,
        unstored: saved.err().map(|error| error.to_string()),
        newest: newest.map(|it| brief(it.applied)),
        rival: history
            .next()
            .filter(|it| it.state == "lost")
            .map(|it| brief(it.applied)),
    }
}
