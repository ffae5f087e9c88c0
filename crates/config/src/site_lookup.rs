//! Finds the site for a host name.

use std::net::IpAddr;
use std::sync::Arc;

use crate::host_name::{is_label, parent_of};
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
    /// stands for its site's main host. A name that only a wildcard matches gives that wildcard:
    /// [`Self::site_at`] gives the name itself.
    pub fn site_for(&self, authority: &str) -> Option<SiteHost<'_>> {
        let listed = |(site, host): &(usize, usize)| {
            let site = &self.sites[*site];
            SiteHost {
                site,
                host: &site.hosts[*host],
            }
        };
        let main = |site: usize| {
            let site = &self.sites[site];
            SiteHost {
                site,
                host: &site.main_host,
            }
        };
        let host = split_port(authority).0;
        if let Some(found) = self.hosts.listed.get(host) {
            return Some(listed(found));
        }
        if host.is_empty() || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return self.hosts.default.map(main);
        }
        let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        if let Some(found) = self.hosts.listed.get(&host) {
            return Some(listed(found));
        }
        if let Some((_, site)) = self.node_for_name(&host) {
            return Some(main(site.index));
        }
        let parent = host.strip_prefix("*.").or_else(|| parent_of(&host))?;
        self.hosts.wildcards.get(parent).map(listed)
    }

    /// Finds the site for a request. A name that a wildcard matches is the host in its own key, in
    /// the letter case that it was given in. A name that no site has goes to the one with
    /// `any_host`, as an address does.
    pub fn site_at<'a>(&'a self, authority: &'a str) -> Option<SiteHost<'a>> {
        let Some(mut found) = self.site_for(authority) else {
            let host = split_port(authority).0;
            let is_a_name = host.trim_end_matches('.').split('.').all(is_label);
            return self
                .site_for("")
                .filter(|it| it.site.takes_any_host && is_a_name);
        };
        if found.host.starts_with('*') {
            let host = split_port(authority).0;
            if host.starts_with('*') {
                return None;
            }
            found.host = host.strip_suffix('.').unwrap_or(host);
        }
        Some(found)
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
