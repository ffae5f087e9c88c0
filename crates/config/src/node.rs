//! What a valid topology file says about one node.

use std::net::{IpAddr, Ipv6Addr};

use crate::{NodeId, RegionId};

/// One `[[node]]`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Node {
    /// Its place in the list.
    pub id: NodeId,
    /// Its name.
    pub name: String,
    /// What DNS hands out.
    pub ip: IpAddr,
    /// A second address for clients.
    pub ipv6: Option<Ipv6Addr>,
    pub(crate) peer_ip: Option<IpAddr>,
    pub(crate) bind: Option<IpAddr>,
    /// Where addresses are added under [`crate::Takeover::Interface`], if that is not left to the node.
    pub interface: Option<String>,
    /// Absent on a node that is only a mapper.
    pub region: Option<RegionId>,
    /// Whether it answers DNS queries.
    pub mapper: bool,
    /// Its share of its region's keys and clients, beside the others' weights.
    pub weight: f64,
    /// The size of its memory cache, in bytes.
    pub memory: u64,
    /// The size of its disk cache, in bytes.
    pub disk: u64,
    /// The clients' requests that it can serve in a second.
    pub capacity: Option<u32>,
}

impl Node {
    /// The addresses that clients are sent to.
    pub fn public_ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(self.ip), self.ipv6.map(IpAddr::V6)]
            .into_iter()
            .flatten()
    }

    /// The addresses that the listeners for clients bind.
    pub fn public_binds(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [
            Some(self.bind.unwrap_or(self.ip)),
            self.ipv6.map(IpAddr::V6),
        ]
        .into_iter()
        .flatten()
    }

    /// The address that the peer and admin listeners bind.
    pub fn private_bind(&self) -> IpAddr {
        self.peer_ip.or(self.bind).unwrap_or(self.ip)
    }
}
