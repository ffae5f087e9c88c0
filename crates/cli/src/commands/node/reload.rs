//! SIGHUP: the file is read again, and is used whole or not at all.

use std::sync::Arc;

use anyhow::{Context, ensure};
use ringcdn_config::{Changes, Loaded};

use super::{Running, Source};

/// `up` reports on the file itself, so a node that `shares_terminal` says only what concerns it
/// alone.
pub(super) async fn reload(running: &Running, source: &Source, shares_terminal: bool) {
    let name = &running.first.0[running.first.1].name;
    let file = source.file.display();
    let outcome = apply(running, source, shares_terminal).await;
    match &outcome {
        Ok(keys) if !keys.is_empty() => {
            tracing::warn!(
                "{name} has reloaded {file}, but needs a restart for: {}",
                keys.join(", ")
            )
        }
        Ok(_) if !shares_terminal => tracing::info!("{name} has reloaded {file}"),
        Ok(_) => {}
        Err(error) => {
            tracing::error!("{name} refuses the new file, and keeps the old one: {error:#}")
        }
    }
    running
        .admin
        .note_reload(outcome.map_err(|error| format!("{error:#}")));
}

/// Gives the keys that wait for a restart.
async fn apply(
    running: &Running,
    source: &Source,
    shares_terminal: bool,
) -> anyhow::Result<Vec<String>> {
    let source = source.clone();
    let (first, own) = running.first.clone();
    let cache = running
        .cache
        .as_ref()
        .map(|it| (it.node.clone(), Arc::clone(&it.listeners)));
    let mapper = running.mapper.clone();
    let keyring = running.cluster.view().0.config().cluster.keyring.clone();
    let prepare = move || {
        let Loaded {
            config, warnings, ..
        } = source.load()?;
        let config = Arc::new(config);
        let node = config
            .node_named(&first[own].name)
            .with_context(|| format!("it has no node {:?}", first[own].name))?;
        let Changes { blocking, deferred } =
            Changes::between((&first, &first[own]), (&config, node));
        ensure!(
            blocking.is_empty(),
            "it changes this node's {}, which takes a restart",
            blocking.join(", ")
        );
        ensure!(
            config.cluster.keyring.meets(&keyring),
            "its new secret would cut this node off. Keep the old one as previous_secret until all nodes have the new"
        );
        let id = node.id;
        let cert_store = super::start::cert_store(&config, node)?;
        ringcdn_proxy::check_countries(&config, id)?;
        cache
            .iter()
            .try_for_each(|(_, listeners)| listeners.follow_file(&config, id))?;
        mapper
            .iter()
            .try_for_each(|mapper| mapper.prepare(&config))?;
        // The last step that can fail.
        cache
            .iter()
            .try_for_each(|(cache, _)| cache.reload(&config, id))?;
        if !shares_terminal {
            for warning in &warnings {
                tracing::warn!("{warning}");
            }
        }
        Ok((config, id, cert_store, deferred))
    };
    let (config, id, cert_store, deferred) = tokio::task::spawn_blocking(prepare).await??;
    running.certificates.switch_to(cert_store);
    running
        .rekeys
        .iter()
        .for_each(|rekey| rekey(&config.cluster.keyring));
    running.cluster.reload(config, id).await;
    Ok(deferred.into_iter().map(str::to_owned).collect())
}

/// SIGUSR1, which is what logrotate sends nginx.
pub(super) fn reopen_log(running: &Running) {
    let (view, own) = running.cluster.view();
    if let Some(Err(error)) = running
        .cache
        .as_ref()
        .map(|cache| cache.node.reopen_log(view.config(), own))
    {
        tracing::error!("{error}. The old file is kept.");
    }
}
