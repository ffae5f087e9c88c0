//! The config in force, with what is prepared for each of its sites.

use std::sync::Arc;

use ringcdn_config::{Config, Site};

use crate::observe::{Counters, TrafficCounters};

pub(crate) struct Sites {
    pub(crate) config: Arc<Config>,
    /// Whether any site takes signed URLs. If none does, a hit need not look for a signature.
    pub(crate) has_signing: bool,
    traffic: Vec<Arc<TrafficCounters>>,
}

impl Sites {
    pub(crate) fn new(config: &Arc<Config>, counters: &Counters) -> Self {
        Self {
            config: Arc::clone(config),
            has_signing: config
                .sites
                .iter()
                .any(|site| !site.signing_keys.is_empty()),
            traffic: config
                .sites
                .iter()
                .map(|site| counters.of_site(&site.name))
                .collect(),
        }
    }

    pub(crate) fn traffic(&self, site: &Site) -> &Arc<TrafficCounters> {
        &self.traffic[site.index]
    }
}
