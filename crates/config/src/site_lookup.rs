//! Finds the site for a host name.

use std::net::IpAddr;
use std::sync::Arc;

use crate::{Config, NodeId, Site, split_port};

/// The site that a request is for, and the host that stands in its key.
#[derive(Clone, Copy, Debug)]
pub struct SiteHost<'a> {
    /// The site.
    pub site: &'a Arc<Site>,
    /// The host in the cache key.
    pub host: &'a str,
}

impl Config {
    /// Finds the site for a `Host` header. A bare address, no host at all, or a per-node name
    /// stands for its site's first host.
    pub fn site_for(&self, authority: &str) -> Option<SiteHost<'_>> {
        let at = |(site, host): (usize, usize)| {
            let site = &self.sites[site];
            SiteHost {
                site,
                host: &site.hosts[host],
            }
        };
        let host = split_port(authority).0;
        if let Some(found) = self.hosts.listed.get(host) {
            return Some(at(*found));
        }
        if host.is_empty() || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return self.hosts.default.map(|site| at((site, 0)));
        }
        let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        let listed = self.hosts.listed.get(&host).copied();
        listed
            .or_else(|| self.node_for_name(&host).map(|(_, site)| (site.index, 0)))
            .map(at)
    }

    /// The name that reaches `site` on one particular node: `<node>.<site>.<zone>`.
    pub fn per_node_name(&self, node: NodeId, site: &Site) -> Option<String> {
        let zone = self.dns.zone.as_ref()?;
        Some(format!("{}.{}.{zone}", self[node].name, site.name).to_ascii_lowercase())
    }

    /// The inverse of [`Self::per_node_name`], for an edge node and a lower-case name with no final
    /// dot.
    pub fn node_for_name(&self, name: &str) -> Option<(NodeId, &Arc<Site>)> {
        let labels = name
            .strip_suffix(self.dns.zone.as_deref()?)?
            .strip_suffix('.')?;
        labels.match_indices('.').find_map(|(dot, _)| {
            let node = self
                .hosts
                .nodes
                .get(&labels[..dot])
                .filter(|node| self.is_edge(**node))?;
            Some((
                *node,
                &self.sites[*self.hosts.sites.get(&labels[dot + 1..])?],
            ))
        })
    }
}
