//! Finds the origins for a request's site.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use ringcdn_config::{Config, NodeId, Site};
use ringcdn_tls::Trust;

use super::group::OriginGroup;
use crate::distance::Settings;

/// The certificates that a site's origins are to be verified with cannot be loaded.
#[derive(Debug)]
pub struct CertificateError {
    /// The site's name.
    pub site: String,
    /// What is wrong.
    pub cause: String,
}

struct Entry {
    /// The table's key is the pointer to the site. This keeps that allocation from being reused for
    /// another.
    site: Weak<Site>,
    origins: Arc<OriginGroup>,
}

/// A request keeps the origins that it began with, so this also has the sites of former files that
/// are still in use.
#[derive(Default)]
pub(crate) struct OriginTable {
    by_site: HashMap<usize, Entry>,
    /// Those of the file in force.
    by_name: HashMap<String, Arc<OriginGroup>>,
}

fn address_of(site: &Arc<Site>) -> usize {
    Arc::as_ptr(site).addr()
}

impl OriginTable {
    /// The table for another file. A site whose origins are unchanged keeps its connections and its
    /// queue.
    pub(crate) fn reload(
        &self,
        config: &Config,
        own: NodeId,
        settings: Settings,
    ) -> Result<Self, CertificateError> {
        let mut table = Self::default();
        for site in self
            .by_site
            .values()
            .filter_map(|entry| entry.site.upgrade())
        {
            table.insert(&site, Arc::clone(&self.by_site[&address_of(&site)].origins));
        }
        let mut trust = Trust::default();
        for site in &config.sites {
            let delay = settings.delay(config, own, site.origin.location);
            let origins = match self.by_name.get(&site.name) {
                Some(origins) if origins.can_serve(site, delay) => Arc::clone(origins),
                _ => OriginGroup::new(site, &mut trust, settings.workers, delay)
                    .map_err(|cause| CertificateError {
                        site: site.name.clone(),
                        cause,
                    })?
                    .into(),
            };
            table
                .by_name
                .insert(site.name.clone(), Arc::clone(&origins));
            table.insert(site, origins);
        }
        Ok(table)
    }

    fn insert(&mut self, site: &Arc<Site>, origins: Arc<OriginGroup>) {
        self.by_site.insert(
            address_of(site),
            Entry {
                site: Arc::downgrade(site),
                origins,
            },
        );
    }

    pub(crate) fn get(&self, site: &Arc<Site>) -> Option<Arc<OriginGroup>> {
        Some(Arc::clone(&self.by_site.get(&address_of(site))?.origins))
    }

    pub(crate) fn close_idle(&self) {
        for entry in self.by_site.values() {
            entry.origins.close_idle();
        }
    }
}
