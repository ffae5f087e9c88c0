//! Gives a running node another config, from its own file or an applied one. It is used whole or not
//! at all.

use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::future::BoxFuture;
use ringcdn_config::{Changes, Config, Loaded, NodeId};
use ringcdn_control::Reconfigure;
use ringcdn_tls::CertStore;

use super::running::Running;
use super::tls_files::{cert_store, check_origins};

/// What has been found out about a config, before anything is changed.
struct Prepared {
    own: NodeId,
    cert_store: CertStore,
    needs_restart: Vec<String>,
}

impl Running {
    /// It blocks.
    fn prepare(&self, config: &Arc<Config>) -> anyhow::Result<Prepared> {
        let (first, own) = &self.first;
        let name = &first[*own].name;
        let node = config
            .node_named(name)
            .with_context(|| format!("it has no node {name:?}"))?;
        let Changes { blocking, deferred } =
            Changes::between((first, &first[*own]), (config, node));
        ensure!(
            blocking.is_empty(),
            "it changes this node's {}, which takes a restart with the change in its own file",
            blocking.join(", ")
        );
        let (view, _) = self.cluster.view();
        ensure!(
            config.cluster.keyring.meets(&view.config().cluster.keyring),
            "its new secret would cut this node off. Keep the old one as previous_secret until all nodes have the new"
        );
        let cert_store = cert_store(config, node)?;
        ringcdn_proxy::check_countries(config, node.id)?;
        Ok(Prepared {
            own: node.id,
            cert_store,
            needs_restart: deferred.into_iter().map(str::to_owned).collect(),
        })
    }

    /// The steps that can fail, of which the last changes what requests get. It blocks.
    fn begin_switch(&self, config: &Arc<Config>) -> anyhow::Result<Prepared> {
        let prepared = self.prepare(config)?;
        if let Some(cache) = &self.cache {
            cache.listeners.follow_file(config, prepared.own)?;
        }
        if let Some(mapper) = &self.mapper {
            mapper.prepare(config)?;
        }
        if let Some(cache) = &self.cache {
            cache.node.reload(config, prepared.own)?;
        }
        Ok(prepared)
    }
}

impl Reconfigure for Running {
    /// It tries each step of [`Running::begin_switch`] on the side.
    fn check(&self, config: &Arc<Config>) -> anyhow::Result<Vec<String>> {
        let prepared = self.prepare(config)?;
        let (view, _) = self.cluster.view();
        if self.mapper.is_some() && config.dns.geoip != view.config().dns.geoip {
            ringcdn_mapper::check_geoip(config)?;
        }
        if let Some(cache) = &self.cache {
            cache.listeners.check_file(config, prepared.own)?;
            cache.node.check_log(config, prepared.own)?;
            check_origins(config)?;
        }
        Ok(prepared.needs_restart)
    }

    fn switch_to(
        self: Arc<Self>,
        loaded: Loaded,
    ) -> BoxFuture<'static, anyhow::Result<Vec<String>>> {
        Box::pin(async move {
            let config = Arc::new(loaded.config);
            let (running, new) = (Arc::clone(&self), Arc::clone(&config));
            let prepared =
                tokio::task::spawn_blocking(move || running.begin_switch(&new)).await??;
            // `up` reports on the file itself.
            if !self.shares_terminal {
                loaded
                    .warnings
                    .iter()
                    .for_each(|warning| tracing::warn!("{warning}"));
            }
            self.certificates.switch_to(prepared.cert_store);
            self.rekeys
                .iter()
                .for_each(|rekey| rekey(&config.cluster.keyring));
            self.cluster.reload(config, prepared.own).await;
            self.admin.note_switch(&prepared.needs_restart);
            Ok(prepared.needs_restart)
        })
    }
}

/// SIGHUP.
pub(super) async fn reload(running: &Running) {
    let name = running.name();
    let file = running.keeper.own_path().display();
    let outcome = running.keeper.reload_own_file().await;
    match &outcome {
        Ok(None) => {
            let version = running.keeper.status().version.unwrap_or_default();
            tracing::warn!(
                "{name} keeps version {version}, since {file} has not been touched since that was applied"
            );
            reopen_log(running);
        }
        Ok(Some(keys)) if !keys.is_empty() => {
            tracing::warn!(
                "{name} has reloaded {file}, but needs a restart for: {}",
                keys.join(", ")
            )
        }
        Ok(_) if !running.shares_terminal => tracing::info!("{name} has reloaded {file}"),
        Ok(_) => {}
        Err(error) => {
            tracing::error!("{name} refuses the new file, and keeps the old one: {error:#}")
        }
    }
    let waiting = |keys: Option<_>| keys.unwrap_or_else(|| running.admin.needs_restart());
    running
        .admin
        .note_reload(outcome.map(waiting).map_err(|error| format!("{error:#}")));
}

/// SIGUSR1, which is what logrotate sends nginx.
pub(super) fn reopen_log(running: &Running) {
    let (view, own) = running.cluster.view();
    if let Some(cache) = &running.cache
        && let Err(error) = cache.node.reopen_log(view.config(), own)
    {
        tracing::error!("{error}. The old file is kept.");
    }
}
