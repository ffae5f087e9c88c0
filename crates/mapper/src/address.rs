//! IP addresses: their families and their networks.

use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub(crate) fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub(crate) fn has(self, ip: IpAddr) -> bool {
        Self::of(ip) == self
    }
}

/// The unit in which clients are measured and moved.
pub(crate) fn network_of(client: IpAddr) -> IpNet {
    let client = client.to_canonical();
    IpNet::new_assert(client, if client.is_ipv4() { 24 } else { 48 }).trunc()
}
