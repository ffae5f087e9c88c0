//! Host names: their one spelling, and the site that each belongs to.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::reader::Problem;
use crate::{Config, Node, NodeId, Site};

/// The site that a request is for, and the host that stands in its key.
#[derive(Clone, Copy, Debug)]
pub struct SiteHost<'a> {
    pub site: &'a Arc<Site>,
    pub host: &'a str,
}

#[derive(Debug, Default)]
pub(crate) struct Hosts {
    /// A host's site, and its place among that site's hosts.
    listed: HashMap<String, (usize, usize)>,
    sites: HashMap<String, usize>,
    nodes: HashMap<String, NodeId>,
    default: Option<usize>,
}

impl Hosts {
    pub(crate) fn new(sites: &[Arc<Site>], nodes: &[Node]) -> Self {
        let mut hosts = Self::default();
        for site in sites {
            hosts
                .listed
                .extend(site.hosts.iter().enumerate().map(|(i, host)| (host.clone(), (site.index, i))));
            hosts.sites.insert(site.name.to_ascii_lowercase(), site.index);
        }
        let caches = nodes.iter().filter(|node| node.region.is_some());
        hosts.nodes = caches.map(|node| (node.name.to_ascii_lowercase(), node.id)).collect();
        hosts.default = sites.iter().position(|site| site.default);
        // Clients that the redirector sends by address need not have it parsed.
        for (node, site) in nodes.iter().filter_map(|node| Some((node, hosts.default?))) {
            hosts.listed.entry(node.ip.to_string()).or_insert((site, 0));
        }
        hosts
    }

    /// The index of the site that has `host` among its hosts.
    pub(crate) fn lister(&self, host: &str) -> Option<usize> {
        self.listed.get(host).map(|(site, _)| *site)
    }
}

impl Config {
    /// Finds the site for a `Host` header. A bare address, no host at all, or a per-node name stands for
    /// its site's first host.
    pub fn site_for(&self, authority: &str) -> Option<SiteHost<'_>> {
        let at = |(site, host): (usize, usize)| {
            let site = &self.sites[site];
            SiteHost { site, host: &site.hosts[host] }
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
        listed.or_else(|| self.node_for_name(&host).map(|(_, site)| (site.index, 0))).map(at)
    }

    /// The name that reaches `site` on one particular node: `<node>.<site>.<zone>`.
    pub fn per_node_name(&self, node: NodeId, site: &Site) -> Option<String> {
        let zone = self.dns.zone.as_ref()?;
        Some(format!("{}.{}.{zone}", self[node].name, site.name).to_ascii_lowercase())
    }

    /// The inverse of [`Self::per_node_name`], for an edge node and a lower-case name with no final dot.
    pub fn node_for_name(&self, name: &str) -> Option<(NodeId, &Arc<Site>)> {
        let labels = name.strip_suffix(self.dns.zone.as_deref()?)?.strip_suffix('.')?;
        labels.match_indices('.').find_map(|(dot, _)| {
            let node = self.hosts.nodes.get(&labels[..dot]).filter(|node| self.is_edge(**node))?;
            Some((*node, &self.sites[*self.hosts.sites.get(&labels[dot + 1..])?]))
        })
    }
}

/// Splits `host:port`. An IPv6 address keeps its brackets.
pub fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.bytes().rposition(|byte| byte == b':' || byte == b']') {
        Some(at) if authority.as_bytes()[at] == b':' => (&authority[..at], Some(&authority[at + 1..])),
        _ => (authority, None),
    }
}

pub(crate) fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && !label.starts_with('-')
        && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
}

/// A host name in lower case with no final dot.
pub(crate) fn host_name(text: &str) -> Result<String, Problem> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    if name.contains('*') {
        Err(Problem::new("has a wildcard", "List each host by its name."))
    } else if !name.is_ascii() {
        Err(Problem::new("is not ASCII", "Write the name as DNS has it, in its xn-- form."))
    } else if name.len() > 253 || !name.split('.').all(is_label) {
        Err(Problem::new("is not a host name", "Write it like \"www.example.com\"."))
    } else {
        Ok(name)
    }
}
