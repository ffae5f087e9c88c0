//! The first open region for every address, for one set of open regions.

use std::net::IpAddr;
use std::sync::OnceLock;

use ringcdn_cluster::View;
use ringcdn_config::{Region, RegionId, Site, Tier};

use super::spans::AddressMap;
use super::{Rank, RankingSources};
use crate::address::Family;

pub(super) struct Table {
    /// For each region, whether it may be chosen.
    pub(super) is_open: Vec<bool>,
    /// With a GeoIP database it takes a good part of a second to make, so it is filled in later.
    map: OnceLock<AddressMap<Verdict>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Verdict {
    pub(super) region: RegionId,
    /// Other regions are being tried for this address.
    pub(super) explores: bool,
}

/// How well a region can serve the clients of one address family. The fields are in the order of
/// their weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fitness {
    is_edge_with_nodes: bool,
    takes_these_clients: bool,
    has_the_family: bool,
    takes_any_clients: bool,
}

impl Fitness {
    pub(super) fn of_regions(view: &View, family: Family) -> Vec<Self> {
        view.config()
            .regions
            .iter()
            .map(|region| Self::of(view, region, family))
            .collect()
    }

    fn of(view: &View, region: &Region, family: Family) -> Self {
        let nodes = || region.nodes.iter().copied();
        let takes_any_clients = nodes().any(|node| view.takes_clients(node));
        let has_the_family = nodes()
            .flat_map(|node| view.config()[node].public_ips())
            .any(|ip| family.has(ip));
        // Clients prefer IPv6, so an IPv6 address in the next region would draw them away from one
        // that has only IPv4.
        let relies_on_ipv4 = family == Family::V6 && !has_the_family;
        Self {
            is_edge_with_nodes: region.tier == Tier::Edge && !region.nodes.is_empty(),
            takes_these_clients: relies_on_ipv4 && takes_any_clients
                || nodes()
                    .flat_map(|node| view.addresses_for_clients(node))
                    .any(|ip| family.has(ip)),
            has_the_family: has_the_family || relies_on_ipv4,
            takes_any_clients,
        }
    }
}

/// For each region, whether it carries `site` and takes clients. If every one looks down, the fault
/// is more likely with the one who looks, so all that have nodes are open.
pub(super) fn open_regions(view: &View, fitness: &[Fitness], site: &Site) -> Vec<bool> {
    let for_site = |region: &Region| {
        let fitness = fitness[region.id.index()];
        (
            fitness.is_edge_with_nodes && site.is_carried_by(region.id),
            fitness,
        )
    };
    let regions = &view.config().regions;
    let best = regions.iter().map(for_site).max();
    regions
        .iter()
        .map(|region| Some(for_site(region)) == best)
        .collect()
}

pub(super) fn candidates<'a>(
    rank: &'a Rank,
    is_open: &'a [bool],
) -> impl Iterator<Item = RegionId> + Clone + use<'a> {
    rank.order
        .iter()
        .copied()
        .filter(|region| is_open[region.index()])
}

impl Table {
    pub(super) fn new(is_open: Vec<bool>) -> Self {
        Self {
            is_open,
            map: OnceLock::new(),
        }
    }

    pub(super) fn fill_in(&self, sources: &RankingSources) {
        self.map.get_or_init(|| {
            let layers = sources.layers();
            let default = self.verdict(sources, &sources.file.default);
            let verdicts = layers.map(|layer| {
                layer
                    .ranks
                    .iter()
                    .map(|rank| self.verdict(sources, rank))
                    .collect::<Vec<_>>()
            });
            let first_known = |ranks: [Option<u32>; 3]| {
                (0..3)
                    .find_map(|layer| Some(verdicts[layer][ranks[layer]? as usize]))
                    .unwrap_or(default)
            };
            AddressMap::overlay(layers.map(|layer| &layer.map), first_known)
        });
    }

    /// With a prefix length under which all addresses have that verdict. It is the shortest once
    /// the map is there.
    pub(super) fn find(&self, sources: &RankingSources, client: IpAddr) -> (Verdict, u8) {
        match self.map.get() {
            Some(map) => map.find(client),
            None => (
                self.verdict(sources, sources.rank(client)),
                sources.scope(client),
            ),
        }
    }

    fn verdict(&self, sources: &RankingSources, rank: &Rank) -> Verdict {
        let mut candidates = candidates(rank, &self.is_open);
        let region = candidates.next().unwrap_or(rank.order[0]);
        let may_explore = sources.config().dns.explore > 0.0 && rank.unmeasured.is_some();
        Verdict {
            region,
            explores: may_explore && candidates.next().is_some(),
        }
    }
}
