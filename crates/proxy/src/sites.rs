//! The config in force, with what is prepared for each of its sites.

use std::sync::Arc;

use ringcdn_config::{Config, Site};

use crate::observe::{Counters, TrafficCounters};

pub(crate) struct Sites {
    pub(crate) config: Arc<Config>,
    /// Whether any site takes signed URLs. If none does, a hit need not look for a signature.
    pub(crate) has_signing: bool,
    /// Whether any origin speaks HTTP/2. Only then may a client do so without TLS, as gRPC's do.
    pub(crate) has_http2_origin: bool,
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
            has_http2_origin: config
                .sites
                .iter()
                .flat_map(|site| site.origins())
                .any(|origin| origin.is_http2),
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
