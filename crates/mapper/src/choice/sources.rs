//! The ranking of the regions for every address, by the first source that knows it.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use ringcdn_config::{Config, Region};

use super::Geo;
use super::rank::{Basis, Layer, Rank, by_distance};
use super::shedding::Shedding;
use super::spans::AddressMap;
use crate::redirect_loads::Loads;
use crate::zone::Zone;

/// What changes only with the file.
pub(crate) struct FromFile {
    config: Arc<Config>,
    listed: Layer,
    pub(super) default: Rank,
    pub(crate) zone: Zone,
    pub(crate) redirects: Loads,
    pub(crate) shedding: Shedding,
}

#[derive(Clone)]
pub(crate) struct RankingSources {
    pub(crate) file: Arc<FromFile>,
    pub(crate) measured: Arc<Layer>,
    pub(crate) geo: Arc<Geo>,
}

impl RankingSources {
    pub(crate) fn new(config: &Arc<Config>, geo: Geo) -> Self {
        let around =
            |home: &Region, basis| by_distance(config, Some(home.id), home.location, basis);
        let networks = config.regions.iter().flat_map(|region| {
            region
                .clients
                .iter()
                .map(|network| (*network, Some(region.id.index() as u32)))
        });
        let file = FromFile {
            listed: Layer {
                map: AddressMap::of_networks(networks.collect(), None),
                ranks: config
                    .regions
                    .iter()
                    .map(|region| around(region, Basis::Listed))
                    .collect(),
            },
            default: around(&config[config.dns.default_region], Basis::Default),
            zone: Zone::new(config),
            redirects: Loads::new(config),
            shedding: Shedding::new(config),
            config: Arc::clone(config),
        };
        Self {
            file: file.into(),
            measured: Arc::default(),
            geo: geo.into(),
        }
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.file.config
    }

    pub(super) fn layers(&self) -> [&Layer; 3] {
        [&self.file.listed, &self.measured, &self.geo.layer]
    }

    pub(super) fn is_the_same_as(&self, other: &Self) -> bool {
        self.layers()
            .into_iter()
            .zip(other.layers())
            .all(|(a, b)| std::ptr::eq(a, b))
    }

    pub(crate) fn rank(&self, client: IpAddr) -> &Rank {
        self.layers()
            .into_iter()
            .find_map(|layer| layer.rank(client))
            .unwrap_or(&self.file.default)
    }

    /// Whether `client` is listed, measured or in the GeoIP database.
    pub(super) fn knows(&self, client: IpAddr) -> bool {
        self.layers()
            .into_iter()
            .any(|layer| layer.rank(client).is_some())
    }

    /// A prefix length under which all addresses have the ranking of `client`.
    pub(super) fn scope(&self, client: IpAddr) -> u8 {
        self.layers()
            .into_iter()
            .map(|layer| layer.map.find(client).1)
            .max()
            .unwrap_or(0)
    }

    /// What it costs to make one table of it.
    pub(super) fn spans(&self) -> usize {
        self.layers()
            .into_iter()
            .map(|layer| layer.map.spans() + layer.ranks.len())
            .sum()
    }

    /// The ranking that measurements would have to overturn. Nothing if the operator has listed all
    /// of `network`.
    pub(crate) fn presumed(&self, network: IpNet) -> Option<&Rank> {
        let (listed, scope) = self.file.listed.map.find(network.addr());
        if listed.is_none() || scope > network.prefix_len() {
            Some(
                self.geo
                    .layer
                    .rank(network.addr())
                    .unwrap_or(&self.file.default),
            )
        } else {
            None
        }
    }
}
