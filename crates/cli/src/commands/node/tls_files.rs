//! Reads the certificates that a config names.

use std::sync::Arc;

use anyhow::ensure;
use ringcdn_config::{Config, Node};
use ringcdn_tls::{CertStore, Trust};

/// An edge needs every certificate. A mapper's redirector does without those that it lacks, and
/// others read only the admin port's.
pub(super) fn cert_store(config: &Arc<Config>, own: &Node) -> anyhow::Result<CertStore> {
    let redirects = own.mapper && config.ports.redirect.is_some();
    if !config.is_edge(own.id) && !redirects {
        return Ok(CertStore::empty(config).with_admin_port()?);
    }
    let (cert_store, unusable) = CertStore::read(config);
    for error in unusable {
        ensure!(!config.is_edge(own.id), error);
        tracing::warn!("the redirector speaks only HTTP for one site, since {error}");
    }
    Ok(cert_store.with_admin_port()?)
}

/// Whether the certificates to verify the origins with can be loaded.
pub(super) fn check_origins(config: &Config) -> anyhow::Result<()> {
    let mut trust = Trust::default();
    for site in &config.sites {
        for settings in site.origins() {
            for origin in settings.servers.iter().filter(|it| it.tls) {
                let failure = |cause| {
                    anyhow::anyhow!("cannot verify the origins of site {}: {cause}", site.name)
                };
                trust.client(settings, origin).map_err(failure)?;
            }
        }
    }
    Ok(())
}
