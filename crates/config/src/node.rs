//! What a valid topology file says about one node.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::{NodeId, RegionId};

/// One `[[node]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// Its place in the list.
    pub id: NodeId,
    /// Its name.
    pub name: String,
    /// What DNS hands out. Where the file has only a `host`, it is [`Node::UNRESOLVED`] until that has
    /// been looked up.
    pub ip: IpAddr,
    /// The name by which its own address is found, if that is not in the file.
    pub host: Option<String>,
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
    /// Stands for the address of a `host` that is not known. The kernel sends nothing there.
    pub const UNRESOLVED: IpAddr = IpAddr::V4(Ipv4Addr::BROADCAST);

    /// Whether it has a `host` whose address is not known.
    pub fn is_unresolved(&self) -> bool {
        self.private_bind() == Self::UNRESOLVED
    }

    /// Gives a node with a `host` its address. An `ip` in the file stays what DNS hands out.
    #[doc(hidden)]
    pub fn set_address(&mut self, address: IpAddr) {
        if self.peer_ip.is_some() {
            self.peer_ip = Some(address);
            self.bind = Some(address);
        } else {
            self.ip = address;
        }
    }

    /// The addresses that clients are sent to.
    pub fn public_ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(self.ip), self.ipv6.map(IpAddr::V6)]
            .into_iter()
            .flatten()
            .filter(|ip| *ip != Self::UNRESOLVED)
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
