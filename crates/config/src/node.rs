//! What a valid topology file says about one node.

use std::net::{IpAddr, Ipv6Addr};

use crate::{NodeId, RegionId};

#[derive(Debug)]
#[non_exhaustive]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    /// What DNS hands out.
    pub ip: IpAddr,
    pub ipv6: Option<Ipv6Addr>,
    pub(crate) peer_ip: Option<IpAddr>,
    pub(crate) bind: Option<IpAddr>,
    /// Where addresses are added under [`Takeover::Interface`], if that is not left to the node.
    pub interface: Option<String>,
    /// Absent on a node that is only a mapper.
    pub region: Option<RegionId>,
    pub mapper: bool,
    pub weight: f64,
    pub memory: u64,
    pub disk: u64,
    /// The clients' requests that it can serve in a second.
    pub capacity: Option<u32>,
}

impl Node {
    /// The addresses that clients are sent to.
    pub fn public_ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(self.ip), self.ipv6.map(IpAddr::V6)].into_iter().flatten()
    }

    /// The addresses that the listeners for clients bind.
    pub fn public_binds(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(self.bind.unwrap_or(self.ip)), self.ipv6.map(IpAddr::V6)].into_iter().flatten()
    }

    /// The address that the peer and admin listeners bind.
    pub fn private_bind(&self) -> IpAddr {
        self.peer_ip.or(self.bind).unwrap_or(self.ip)
    }
}
