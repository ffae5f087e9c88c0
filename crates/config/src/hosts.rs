//! The index of the host names of all sites and nodes.

use std::sync::Arc;

use foldhash::HashMap;

use crate::{Node, NodeId, Site};

#[derive(Clone, Debug, Default)]
pub(crate) struct Hosts {
    /// A host's site, and its place among that site's hosts.
    pub(crate) listed: HashMap<String, (usize, usize)>,
    /// The same for wildcards, each under what follows its `*.`.
    pub(crate) wildcards: HashMap<String, (usize, usize)>,
    pub(crate) sites: HashMap<String, usize>,
    pub(crate) nodes: HashMap<String, NodeId>,
    pub(crate) default: Option<usize>,
}

impl Hosts {
    pub(crate) fn new(sites: &[Arc<Site>], nodes: &[Node]) -> Self {
        let mut hosts = Self::default();
        for site in sites {
            for (place, host) in site.hosts.iter().enumerate() {
                match host.strip_prefix("*.") {
                    Some(parent) => hosts.wildcards.insert(parent.into(), (site.index, place)),
                    None => hosts.listed.insert(host.clone(), (site.index, place)),
                };
            }
            hosts
                .sites
                .insert(site.name.to_ascii_lowercase(), site.index);
        }
        let caches = nodes.iter().filter(|node| node.region.is_some());
        hosts.nodes = caches
            .map(|node| (node.name.to_ascii_lowercase(), node.id))
            .collect();
        hosts.default = sites.iter().position(|site| site.default);
        // Clients that the redirector sends by address need not have it parsed.
        if let Some(site) = hosts.default
            && sites[site].hosts.first() == Some(&sites[site].main_host)
        {
            for node in nodes {
                hosts.listed.entry(node.ip.to_string()).or_insert((site, 0));
            }
        }
        hosts
    }

    /// The index of the site that has `host` among its hosts.
    pub(crate) fn lister(&self, host: &str) -> Option<usize> {
        self.listed.get(host).map(|(site, _)| *site)
    }
}
