//! Rankings of the regions, and where each comes from.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;
use ringcdn_config::{Config, Location, Region, RegionId, Tier};

use super::spans::AddressMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Basis {
    Listed,
    Measured,
    Geoip,
    Default,
}

impl Basis {
    pub(crate) fn word(self) -> &'static str {
        ["listed", "measured", "geoip", "default"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rank {
    /// Every edge region, the best first.
    pub(crate) order: Vec<RegionId>,
    pub(crate) basis: Basis,
    /// Present if a better region might be found, with those that have no figure yet.
    pub(crate) unmeasured: Option<Vec<RegionId>>,
}

/// The rankings that one source has. Networks with the same one share it.
#[derive(Debug, PartialEq)]
pub(crate) struct Layer {
    pub(super) map: AddressMap<Option<u32>>,
    pub(super) ranks: Vec<Rank>,
}

impl Default for Layer {
    fn default() -> Self {
        Self {
            map: AddressMap::uniform(None),
            ranks: Vec::new(),
        }
    }
}

impl Layer {
    pub(crate) fn of(networks: impl Iterator<Item = (IpNet, Rank)>) -> Self {
        let mut ranks = Vec::new();
        let mut numbers = HashMap::new();
        let numbered = networks
            .map(|(network, rank)| (network, Some(number(&mut ranks, &mut numbers, rank))))
            .collect();
        Self {
            map: AddressMap::of_networks(numbered, None),
            ranks,
        }
    }

    pub(super) fn rank(&self, client: IpAddr) -> Option<&Rank> {
        Some(&self.ranks[self.map.find(client).0? as usize])
    }
}

pub(super) fn number(ranks: &mut Vec<Rank>, numbers: &mut HashMap<Rank, u32>, rank: Rank) -> u32 {
    *numbers.entry(rank).or_insert_with_key(|rank| {
        ranks.push(rank.clone());
        ranks.len() as u32 - 1
    })
}

/// `home`, and then the other edge regions by their distance from `place`. Those whose distance is
/// not known come last, the default region first and the rest as in the file.
pub(super) fn by_distance(
    config: &Config,
    home: Option<RegionId>,
    place: Option<Location>,
    basis: Basis,
) -> Rank {
    let mut order: Vec<&Region> = config
        .regions
        .iter()
        .filter(|region| region.tier == Tier::Edge)
        .collect();
    order.sort_by_cached_key(|region| {
        let distance = place
            .zip(region.location)
            .map_or(u32::MAX, |(from, to)| from.kilometres_to(to) as u32);
        (
            Some(region.id) != home,
            distance,
            region.id != config.dns.default_region,
        )
    });
    Rank {
        order: order.into_iter().map(|region| region.id).collect(),
        basis,
        unmeasured: None,
    }
}
