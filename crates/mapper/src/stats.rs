//! What a mapper counts.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use ipnet::IpNet;
use ringcdn_config::{RegionId, Tier};
use ringcdn_net::Hottest;
use serde::{Deserialize, Serialize};

use crate::Mapper;
use crate::choice::network_of;

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) queries: AtomicU64,
    pub(crate) limited: AtomicU64,
    pub(crate) redirects: AtomicU64,
    networks: Hottest<(IpNet, RegionId)>,
}

impl Counters {
    pub(crate) fn note_choice(&self, now: Instant, client: IpAddr, region: RegionId) {
        self.networks.note(now, || (network_of(client), region));
    }
}

/// Counts run from the mapper's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// The DNS queries since its start.
    pub dns_queries: u64,
    /// Those that got no answer, or a truncated one, for coming too fast.
    pub dns_limited: u64,
    /// The redirects since its start.
    pub redirects: u64,
    /// How many client networks it has round trips for.
    pub measured_networks: usize,
    /// The load of each edge region.
    pub regions: Vec<RegionStats>,
    /// Those that ask most.
    pub networks: Vec<NetworkStats>,
}

/// The load of one edge region.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RegionStats {
    /// The region's name.
    pub name: String,
    /// Clients' requests in a second, with a long body as several.
    pub load: f64,
    /// The load above which it passes clients on, if it has one.
    pub capacity: Option<f64>,
    /// The share of its lookups that it passes on.
    pub shed: f64,
}

/// One of the client networks that ask most.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NetworkStats {
    /// The network.
    pub network: IpNet,
    /// The region that it is sent to.
    pub region: String,
    /// Of the network's ranking, or `passed on` if the region is not its first.
    pub basis: String,
    /// Its measured round trip to that region.
    pub round_trip_ms: Option<f64>,
    /// An estimate, in which each counts half as much with every 30 s that pass.
    pub lookups: f64,
}

impl Mapper {
    /// Whether it has answered a query or given a redirect yet.
    pub fn has_answered(&self) -> bool {
        self.counters.queries.load(Relaxed) + self.counters.redirects.load(Relaxed) > 0
    }

    /// It may wait for the measurements, so keep it off the workers.
    pub fn stats(&self) -> Stats {
        let region_map = self.region_map.load_full();
        let counters = &self.counters;
        let config = region_map.view.config();
        let region = |region: &ringcdn_config::Region| {
            let (load, capacity) = self
                .shed_controllers
                .lock()
                .0
                .get(&region.name)
                .map_or((0.0, None), |it| (it.load, it.capacity));
            RegionStats {
                name: region.name.clone(),
                load,
                capacity,
                shed: region_map.sources.file.shedding.share(region.id),
            }
        };
        let network = |((network, region), lookups): ((IpNet, RegionId), f64)| {
            let name = &config.regions.get(region.index())?.name;
            let rank = region_map.sources.rank(network.addr());
            let basis = if rank.order[0] == region {
                rank.basis.word()
            } else {
                "passed on"
            };
            let round_trip_ms = self
                .upkeep
                .figure(network.addr(), name)
                .map(|figure| figure.millis());
            Some(NetworkStats {
                network,
                region: name.clone(),
                basis: basis.into(),
                round_trip_ms,
                lookups,
            })
        };
        Stats {
            dns_queries: counters.queries.load(Relaxed),
            dns_limited: counters.limited.load(Relaxed),
            redirects: counters.redirects.load(Relaxed),
            measured_networks: self.upkeep.networks(),
            regions: config
                .regions
                .iter()
                .filter(|region| region.tier == Tier::Edge)
                .map(region)
                .collect(),
            networks: counters
                .networks
                .top(Instant::now())
                .into_iter()
                .filter_map(network)
                .collect(),
        }
    }
}
