//! All that the mapper answers from, frozen, and swapped whole when anything changes.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use ringcdn_cluster::View;
use ringcdn_config::{Region, RegionId, Site};

use super::rotation::Rotation;
use super::table::{Fitness, Table, Verdict, candidates, open_regions};
use super::{Rank, RankingSources, network_of};
use crate::address::Family;

/// How many regions after the first are likely enough to be tried.
const LIKELY: usize = 2;
/// A region with no figure yet is tried this many times as often.
const EAGERNESS: f64 = 5.0;
/// Tables with this many spans in all take about a millisecond to make.
const SPANS_MADE_AT_ONCE: usize = 20_000;

/// Networks that exist in many places at once (RFC 6890), so that an address in one says nothing of
/// where it is.
const UNROUTABLE: [IpNet; 10] = [
    v4([0, 0], 8),
    v4([10, 0], 8),
    v4([100, 64], 10),
    v4([127, 0], 8),
    v4([169, 254], 16),
    v4([172, 16], 12),
    v4([192, 168], 16),
    v6(0, 16),
    v6(0xfc00, 7),
    v6(0xfe80, 10),
];

const fn v4([first, second]: [u8; 2], length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(first, second, 0, 0)), length)
}

const fn v6(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(
        IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)),
        length,
    )
}

pub(crate) struct RegionMap {
    pub(crate) view: Arc<View>,
    pub(crate) sources: RankingSources,
    /// A table for each site and address family. Sites with the same open regions share one.
    tables: Vec<[Arc<Table>; 2]>,
    /// For each region and family.
    rotations: Vec<[Rotation; 2]>,
    /// Whether every node that clients are sent to has its port for HTTP/3.
    edges_serve_http3: bool,
}

fn edges_serve_http3(view: &View) -> bool {
    let config = view.config();
    let nodes = config.nodes.iter().map(|node| node.id);
    let mut edges = nodes.filter(|node| config.is_edge(*node) && view.takes_clients(*node));
    edges.all(|node| view[node].serves_http3)
}

/// Where a client is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) region: RegionId,
    /// The shortest prefix of the client's address for which the choice may be kept.
    pub(crate) scope: u8,
}

impl RegionMap {
    /// Whether the names of a site have an HTTPS record.
    pub(crate) fn announces_http3(&self, site: usize) -> bool {
        self.edges_serve_http3 && self.view.config().sites[site].has_http3
    }

    /// It is quick, since it runs between heartbeats. Large tables are left to [`Self::fill_in`],
    /// and until then answers are as right but have a narrower scope. The tables of `previous` are
    /// used again where they still hold.
    pub(crate) fn new(view: &Arc<View>, sources: RankingSources, previous: Option<&Self>) -> Self {
        let previous = previous.filter(|old| old.sources.is_the_same_as(&sources));
        let old_tables = previous
            .into_iter()
            .flat_map(|old| old.tables.iter().flatten());
        let kept: HashMap<&[bool], &Arc<Table>> = old_tables
            .map(|table| (&table.is_open[..], table))
            .collect();
        let mut made: HashMap<Vec<bool>, Arc<Table>> = HashMap::new();
        let mut table = |is_open: Vec<bool>| {
            let table =
                made.entry(is_open)
                    .or_insert_with_key(|is_open| match kept.get(&is_open[..]) {
                        Some(table) => Arc::clone(table),
                        None => Table::new(is_open.clone()).into(),
                    });
            Arc::clone(table)
        };
        let fitness = Family::BOTH.map(|family| Fitness::of_regions(view, family));
        let tables_of = |site: &Arc<Site>| {
            fitness
                .each_ref()
                .map(|fitness| table(open_regions(view, fitness, site)))
        };
        let tables = view.config().sites.iter().map(tables_of).collect();
        let rotations_of =
            |region: &Region| Family::BOTH.map(|family| Rotation::new(view, region.id, family));
        let rotations = view.config().regions.iter().map(rotations_of).collect();
        let is_small = made.len() * sources.spans() <= SPANS_MADE_AT_ONCE;
        let region_map = Self {
            view: Arc::clone(view),
            edges_serve_http3: edges_serve_http3(view),
            sources,
            tables,
            rotations,
        };
        if is_small {
            region_map.fill_in();
        }
        region_map
    }

    /// It can take seconds.
    pub(crate) fn fill_in(&self) {
        for table in self.tables.iter().flatten() {
            table.fill_in(&self.sources);
        }
    }

    /// For a query with a client subnet. A private subnet of which nothing is known goes by its
    /// resolver (RFC 7871 §11.3).
    pub(crate) fn choose_for_subnet(
        &self,
        site: usize,
        family: Family,
        subnet: IpAddr,
        resolver: IpAddr,
        rng: &mut fastrand::Rng,
    ) -> Choice {
        let subnet = subnet.to_canonical();
        let by_subnet = self.choose(site, family, subnet, rng);
        let Some(block) = UNROUTABLE.iter().find(|block| block.contains(&subnet)) else {
            return by_subnet;
        };
        if self.sources.knows(subnet) {
            return by_subnet;
        }
        match self.choose(site, family, resolver, rng).region {
            region if region == by_subnet.region => by_subnet,
            region => Choice {
                region,
                scope: self.sources.scope(subnet).max(block.prefix_len()),
            },
        }
    }

    /// `site` is a place in the file's list, and `family` that of the address that the client
    /// wants.
    pub(crate) fn choose(
        &self,
        site: usize,
        family: Family,
        client: IpAddr,
        rng: &mut fastrand::Rng,
    ) -> Choice {
        let table = &*self.tables[site][family as usize];
        let client = client.to_canonical();
        let shedding = &self.sources.file.shedding;
        let (Verdict { region, explores }, scope) = table.find(&self.sources, client);
        if !explores && shedding.threshold(region) == 0 {
            return Choice { region, scope };
        }
        let rank = self.sources.rank(client);
        let tried = if explores {
            self.trial(rank, &table.is_open, rng)
        } else {
            None
        };
        // With every region full, the client may as well have its best.
        let with_room = || {
            candidates(rank, &table.is_open)
                .find(|region| rng.u32(..u32::MAX) >= shedding.threshold(*region))
        };
        // Chance has had a part in it, so it must not hold for many.
        Choice {
            region: tried.or_else(with_room).unwrap_or(region),
            scope: scope.max(network_of(client).prefix_len()),
        }
    }

    fn trial(&self, rank: &Rank, is_open: &[bool], rng: &mut fastrand::Rng) -> Option<RegionId> {
        let mut likely = candidates(rank, is_open).skip(1).take(LIKELY);
        let other = likely.nth(rng.usize(..likely.clone().count().max(1)))?;
        let eagerness = if rank.unmeasured.as_ref()?.contains(&other) {
            EAGERNESS
        } else {
            1.0
        };
        if rng.f64() < self.view.config().dns.explore * eagerness
            && self.sources.file.shedding.threshold(other) == 0
        {
            Some(other)
        } else {
            None
        }
    }

    pub(crate) fn rotation(&self, region: RegionId, family: Family) -> &Rotation {
        &self.rotations[region.index()][family as usize]
    }

    /// Where the clients of `region` go for `site` while that region is passed over.
    pub(crate) fn stand_in(&self, site: usize, family: Family, region: RegionId) -> RegionId {
        let is_open = &self.tables[site][family as usize].is_open;
        candidates(&self.sources.layers()[0].ranks[region.index()], is_open)
            .next()
            .unwrap_or(region)
    }
}
