//! The new process's half of an upgrade.

use std::io::{self, BufReader};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use ringcdn_cluster::Continuation;
use ringcdn_config::{Config, NodeId};
use ringcdn_proxy::CacheNode;

use super::super::running::Running;
use super::super::tls_files::check_origins;
use super::channel::{
    Channel, FILE_VARIABLE, FromNew, FromOld, RELAY_VARIABLE, VARIABLE, VERSION, place_of,
};

/// By then, every address that the node holds has had its ports opened.
const TIME_TO_CLAIM_SOCKETS: Duration = Duration::from_secs(2);

/// The process that has started this one, to hand the node over.
pub(crate) struct Predecessor {
    channel: Channel,
    memory: Option<UnixStream>,
    has_all_purges: bool,
    failure: Option<String>,
}

impl Predecessor {
    /// Its own file, if this process has a predecessor.
    pub(crate) fn file() -> Option<PathBuf> {
        std::env::var_os(FILE_VARIABLE).map(PathBuf::from)
    }

    /// Whether it stays, and waits for this process.
    pub(crate) fn is_a_relay() -> bool {
        std::env::var_os(RELAY_VARIABLE).is_some()
    }

    pub(crate) fn find() -> anyhow::Result<Option<Self>> {
        let Some(version) = std::env::var_os(VARIABLE) else {
            return Ok(None);
        };
        ensure!(
            version == VERSION,
            "this binary cannot take over from a later one. Restart the node instead."
        );
        if Self::is_a_relay() {
            ringcdn_platform::process::end_with_parent()?;
        }
        let socket = io::stdin().as_fd().try_clone_to_owned()?;
        Ok(Some(Self {
            channel: Channel::new(socket.into())?,
            memory: None,
            has_all_purges: false,
            failure: None,
        }))
    }

    /// Returns once the ports and the data folder can be had.
    pub(crate) async fn ask_for_handover(
        &mut self,
        config: &Config,
        own: NodeId,
    ) -> anyhow::Result<()> {
        if config[own].region.is_some() {
            check_origins(config)?;
        }
        let place = place_of(config, own);
        self.channel.send(&FromNew::Checked { place }).await?;
        let answer = self
            .channel
            .receive()
            .await
            .context("the old process has not handed over")?;
        let FromOld::Released {
            sockets,
            has_all_purges,
            failure,
        } = answer
        else {
            bail!("the old process has skipped a step");
        };
        self.memory = Some(self.channel.receive_socket().await?.into());
        self.has_all_purges = has_all_purges;
        self.failure = failure;
        let mut inherited = Vec::new();
        for _ in 1..sockets {
            inherited.push(self.channel.receive_socket().await?);
        }
        ringcdn_net::inherit(inherited);
        Ok(())
    }

    /// Returns whether `cache` can be sure to have every purge, without asking the other nodes.
    pub(crate) async fn pass_store_to(&mut self, cache: &CacheNode) -> anyhow::Result<bool> {
        // What is in memory is served at once, so it must not lack a purge.
        let Some(memory) = self.memory.take().filter(|_| self.has_all_purges) else {
            return Ok(false);
        };
        cache.purges().take_over();
        let cache = cache.clone();
        tokio::task::spawn_blocking(move || cache.store().import(BufReader::new(memory))).await?;
        Ok(true)
    }

    /// From here on, the node is silent until this process speaks for it. Without a result, it has to
    /// greet the others as after a restart.
    pub(crate) async fn ask_for_membership(&mut self) -> anyhow::Result<Option<Continuation>> {
        self.channel.send(&FromNew::Joining).await?;
        match self.channel.receive().await? {
            FromOld::Membership { state } => Ok(serde_json::from_value(state).ok()),
            FromOld::Released { .. } => bail!("the old process has repeated a step"),
        }
    }

    /// Tells the old process how the start went.
    pub(crate) async fn finish(
        mut self,
        started: anyhow::Result<Arc<Running>>,
    ) -> anyhow::Result<Arc<Running>> {
        let message = match &started {
            Ok(_) => FromNew::Ready,
            Err(error) => FromNew::Failed {
                why: format!("{error:#}"),
            },
        };
        let _ = self.channel.send(&message).await;
        let running = started?;
        if let Some(why) = self.failure {
            running.admin.note_failed_upgrade(why);
        }
        tokio::spawn(async {
            tokio::time::sleep(TIME_TO_CLAIM_SOCKETS).await;
            ringcdn_net::inherit(Vec::new());
        });
        Ok(running)
    }
}
