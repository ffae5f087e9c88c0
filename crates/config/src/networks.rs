//! A set of networks, which may be a block list of many thousands.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

/// Sorted, with none inside another. A clone shares them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Networks(Arc<[IpNet]>);

impl FromIterator<IpNet> for Networks {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut networks: Vec<IpNet> = networks.into_iter().collect();
        networks.sort_by_key(|network| (network.network(), network.prefix_len()));
        networks.dedup_by(|later, earlier| earlier.contains(&*later));
        Self(networks.into())
    }
}

impl Networks {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, ip: IpAddr) -> bool {
        let before = &self.0[..self.0.partition_point(|network| network.network() <= ip)];
        before.last().is_some_and(|network| network.contains(&ip))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_networks_of_both_families_hold_what_each_does_alone() {
        let listed = [
            "10.1.2.0/24",
            "10.0.0.0/8",
            "10.0.0.0/16",
            "255.255.255.255/32",
            "::/127",
            "2001:db8::/32",
        ];
        let networks: Networks = listed
            .iter()
            .map(|network| network.parse().unwrap())
            .collect();
        for ip in [
            "10.0.0.0",
            "10.1.3.0",
            "10.255.255.255",
            "255.255.255.255",
            "::1",
            "2001:db8:ffff::",
        ] {
            assert!(networks.contains(ip.parse().unwrap()), "{ip}");
        }
        for ip in [
            "0.0.0.1",
            "9.255.255.255",
            "11.0.0.0",
            "::2",
            "::a00:1",
            "2001:db9::",
        ] {
            assert!(!networks.contains(ip.parse().unwrap()), "{ip}");
        }
    }
}
