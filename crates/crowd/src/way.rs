//! How the clients of one region find a server.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};

use hickory_proto::rr::RecordType;
use ringcdn_config::{Config, Region, Site};
use serde::Serialize;

use crate::resolver::Resolver;

/// How the clients find a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// Through resolvers that ask the mapper.
    Dns,
    /// Through the mapper's redirector, for each request.
    Redirect,
    /// Past the CDN.
    Origin,
}

impl Way {
    /// Whether the mapper can tell that a client is in `region`.
    pub fn reaches(self, config: &Config, region: &Region) -> bool {
        let is_default = region.id == config.dns.default_region;
        match self {
            _ if !config.nodes.iter().any(|node| node.mapper) => self == Self::Origin,
            Self::Dns => is_default || !region.clients.is_empty(),
            Self::Redirect => is_default || local_address(config, region).is_some(),
            Self::Origin => true,
        }
    }
}

/// An address of the region's clients that this machine can send from.
fn local_address(config: &Config, region: &Region) -> Option<IpAddr> {
    config
        .nodes
        .iter()
        .find(|node| node.mapper)
        .filter(|mapper| mapper.ip.is_loopback() && mapper.ip.is_ipv4())?;
    region
        .clients
        .iter()
        .find(|network| network.addr().is_loopback() && network.addr().is_ipv4())?
        .hosts()
        .take(9)
        .last()
}

/// What the clients of one region share.
pub(crate) struct ClientRegion {
    /// None where the mapper could not place them, and they go by the file.
    resolvers: Vec<Resolver>,
    listed: Vec<IpAddr>,
    pub(crate) redirectors: Vec<SocketAddr>,
    pub(crate) source: Option<IpAddr>,
    turn: AtomicUsize,
}

impl ClientRegion {
    pub(crate) fn new(config: &Config, region: &Region, way: Way, resolvers: usize) -> Self {
        let mappers = |port| {
            config
                .nodes
                .iter()
                .filter(|node| node.mapper)
                .map(|node| SocketAddr::new(node.ip, port))
                .collect()
        };
        let listed: Vec<IpAddr> = region.nodes.iter().map(|node| config[*node].ip).collect();
        let resolver = |_| Resolver {
            mappers: mappers(config.ports.dns),
            subnet: region.clients.first().copied(),
            kind: if listed.iter().any(IpAddr::is_ipv4) {
                RecordType::A
            } else {
                RecordType::AAAA
            },
            cache: Default::default(),
        };
        let resolvers = (0..resolvers)
            .filter(|_| way == Way::Dns && way.reaches(config, region))
            .map(resolver)
            .collect();
        let redirectors = config.ports.redirect.map(mappers).unwrap_or_default();
        let source = local_address(config, region);
        Self {
            resolvers,
            listed,
            redirectors,
            source: if way == Way::Redirect { source } else { None },
            turn: 0.into(),
        }
    }

    /// The addresses of `site` as they stand now.
    pub(crate) async fn addresses(
        &self,
        config: &Config,
        site: &Site,
        port: u16,
        client: usize,
    ) -> Vec<SocketAddr> {
        let with_port = |ips: &[IpAddr]| ips.iter().map(|ip| SocketAddr::new(*ip, port)).collect();
        match (
            self.resolvers.get(client % self.resolvers.len().max(1)),
            &config.dns.zone,
        ) {
            // Every host of a site has the addresses of this name, and hosts outside the zone point
            // at it.
            (Some(resolver), Some(zone)) => {
                with_port(&resolver.resolve(&format!("{}.{zone}", site.name)).await)
            }
            _ => with_port(&self.listed),
        }
    }

    /// Puts another address first for each new connection, as resolvers do.
    pub(crate) fn rotate(&self, addresses: &mut [SocketAddr]) {
        addresses.sort_unstable();
        addresses.rotate_left(self.turn.fetch_add(1, Ordering::Relaxed) % addresses.len().max(1));
    }
}
