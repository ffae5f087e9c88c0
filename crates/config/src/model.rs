//! What a valid topology file says about the cluster.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Index;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::acme::is_within;
use crate::hosts::Hosts;
use crate::networks::Networks;
use crate::{Acme, Challenge, Dns, Origin, OriginHost, Site};
use crate::{Keyring, Location, Node, NodeId, RegionId, Secret, Tls, Token};

/// What a node may weigh.
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 0.01..=1000.0;

/// The whole CDN.
#[derive(Clone, Debug)]
pub struct Config {
    /// The `[cluster]` section.
    pub cluster: Cluster,
    /// The `[ports]` section.
    pub ports: Ports,
    /// The `[dns]` section.
    pub dns: Dns,
    /// The `[limits]` section.
    pub limits: Limits,
    /// The most requests that one client may make, if there is a limit.
    pub client_rate: Option<Rate>,
    /// The `[log]` section.
    pub log: Log,
    /// The `[acme]` section.
    pub acme: Acme,
    /// The tokens that open a part of the admin API.
    pub tokens: Vec<Token>,
    /// The sites, in the order of the file.
    pub sites: Vec<Arc<Site>>,
    /// The regions, in the order of the file.
    pub regions: Vec<Region>,
    /// The nodes, in the order of the file.
    pub nodes: Vec<Node>,
    /// Of the file's keys, values and secrets, so that comments and layout make no difference.
    pub digest: u32,
    pub(crate) hosts: Hosts,
}

impl Config {
    /// The node of that name, in any letter case.
    pub fn node_named(&self, name: &str) -> Option<&Node> {
        self.nodes
            .iter()
            .find(|node| node.name.eq_ignore_ascii_case(name))
    }

    /// The region of that name, in any letter case.
    pub fn region_named(&self, name: &str) -> Option<&Region> {
        self.regions
            .iter()
            .find(|region| region.name.eq_ignore_ascii_case(name))
    }

    /// The default site, or else the first.
    pub fn main_site(&self) -> &Arc<Site> {
        self.sites
            .iter()
            .find(|site| site.default)
            .unwrap_or(&self.sites[0])
    }

    /// Whether the forwarding headers from this address are believed.
    pub fn is_trusted_proxy(&self, ip: IpAddr) -> bool {
        self.cluster.trusted_proxies.contains(ip)
    }

    /// Whether clients are sent to `node`.
    pub fn is_edge(&self, node: NodeId) -> bool {
        self[node]
            .region
            .is_some_and(|region| self[region].tier == Tier::Edge)
    }

    /// Whether any site has a certificate.
    pub fn has_tls(&self) -> bool {
        self.sites.iter().any(|site| site.has_tls())
    }

    /// Whether any site has `tls = "auto"`.
    pub fn has_auto_tls(&self) -> bool {
        self.sites.iter().any(|site| site.has_auto_tls)
    }

    /// Whether any site is served over HTTP/3.
    pub fn has_http3(&self) -> bool {
        self.sites.iter().any(|site| site.has_http3)
    }

    /// Whether the mappers answer for `host` themselves.
    pub fn is_in_zone(&self, host: &str) -> bool {
        let is_within_zone = self.dns.zone.iter().any(|zone| is_within(host, zone));
        is_within_zone && self.nodes.iter().any(|node| node.mapper)
    }

    /// How the authority is to validate `host`.
    pub fn challenge_for(&self, host: &str) -> Challenge {
        match self.acme.challenge {
            Some(challenge) => challenge,
            None if host.starts_with('*') || self.is_in_zone(host) => Challenge::Dns,
            None => Challenge::Http,
        }
    }

    /// Whether any rule lets clients in by their country.
    pub fn has_country_rules(&self) -> bool {
        let mut rules = self.sites.iter().flat_map(|site| site.rules());
        rules.any(|rule| rule.watches_countries())
    }

    /// Puts `origin` behind the main site, and behind its rules that have the site's servers.
    ///
    /// An origin with a public name is sent that name as `Host`, since it will not know the site's.
    pub fn replace_origin(&mut self, origin: Origin) {
        self.replace_origin_and_host(origin, false);
    }

    /// Like [`Self::replace_origin`]. With `client_host`, an origin that would be sent the site's host
    /// is sent the client's own host and port, so that its links lead back to where the browser is.
    pub fn replace_origin_and_host(&mut self, origin: Origin, client_host: bool) {
        let index = self.main_site().index;
        let site = Arc::make_mut(&mut self.sites[index]);
        let old_servers = site.origin.servers.clone();
        let has_public_name = origin.host.contains('.') && origin.host.parse::<IpAddr>().is_err();
        for settings in [&mut site.origin].into_iter().chain(&mut site.rule_origins) {
            if settings.servers != old_servers {
                continue;
            }
            if settings.host == OriginHost::Site && !settings.keeps_client_host {
                if has_public_name {
                    settings.host = OriginHost::Origin;
                } else {
                    settings.keeps_client_host = client_host;
                }
            }
            settings.servers = vec![origin.clone()];
        }
    }

    /// `-` stands for standard output.
    pub fn access_log_of(&self, node: NodeId) -> Option<PathBuf> {
        Some(
            self.log
                .access
                .as_ref()?
                .replace("{node}", &self[node].name)
                .into(),
        )
    }

    /// Where other nodes send `node` their cache requests.
    pub fn peer_address(&self, node: NodeId) -> SocketAddr {
        SocketAddr::new(self[node].peer_ip.unwrap_or(self[node].ip), self.ports.peer)
    }

    /// Where the CLI reaches the API of `node`.
    pub fn control_address(&self, node: NodeId) -> SocketAddr {
        SocketAddr::new(self.peer_address(node).ip(), self.ports.control())
    }
}

/// The `[cluster]` section.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    /// The cluster's name.
    pub name: String,
    /// The secrets by which its nodes know each other.
    pub keyring: Keyring,
    /// The bearer token for the admin API and for `PURGE`.
    pub admin_token: Option<Secret>,
    /// The certificate of the admin port, if that uses TLS.
    pub admin_tls: Option<Tls>,
    /// Each node keeps its files in a folder below this.
    pub data_dir: PathBuf,
    /// Proxies in front of the CDN, whose forwarding headers are believed.
    pub(crate) trusted_proxies: Networks,
    /// Whether they may begin a connection with the PROXY protocol.
    pub proxy_protocol: bool,
    /// How long a node of the same region may leave heartbeats unanswered.
    pub failure_timeout: Duration,
    /// How long a node that is told to stop, or to hand an address back, lets transfers finish.
    pub drain_timeout: Duration,
    /// How long a node that is added to a running cluster takes to reach its full weight.
    pub join_time: Duration,
    /// How many purges a node can miss and still use what it had stored.
    pub purge_history: usize,
}

/// The ports, which are the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ports {
    /// For clients, without TLS.
    pub http: u16,
    /// For clients, with TLS.
    pub https: u16,
    /// The mapper's DNS port.
    pub dns: u16,
    /// The mapper's HTTP redirector, if it has one.
    pub redirect: Option<u16>,
    /// For the other nodes.
    pub peer: u16,
    /// For the admin API and the dashboard.
    pub admin: u16,
}

impl Ports {
    /// The second peer port. It carries the API, away from the workers that move content.
    pub fn control(&self) -> u16 {
        self.peer.saturating_add(1)
    }
}

/// The `[log]` section.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Log {
    pub(crate) access: Option<String>,
    /// The format of the access log.
    pub format: LogFormat,
}

/// The format of the access log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    /// Like nginx's `combined`.
    Combined,
    /// One JSON object on each line.
    Json,
}

/// What one client, or one URL, may cost a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The longest URL, in bytes.
    pub url_size: usize,
    /// The most bytes of headers in a request.
    pub header_size: usize,
    /// How long a client may take over the head of a request.
    pub header_timeout: Duration,
    /// How long a connection may be silent.
    pub idle_timeout: Duration,
    /// The most connections that a server keeps open.
    pub connections: usize,
    /// The most connections from one client.
    pub client_connections: Option<usize>,
    /// The most requests that may wait for a parent or an origin.
    pub misses: usize,
    /// The most variants that are stored of one URL.
    pub variants: usize,
}

/// The requests that one client may make of one node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    /// The lasting rate.
    pub per_second: f64,
    /// How many requests may come at once.
    pub burst: u32,
}

impl Limits {
    /// The same limits, with no more than `most` connections.
    pub fn with_connections_up_to(self, most: usize) -> Self {
        Self {
            connections: self.connections.min(most),
            ..self
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            url_size: 16 << 10,
            header_size: 64 << 10,
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
            connections: 50_000,
            client_connections: None,
            misses: 20_000,
            variants: 32,
        }
    }
}

impl Index<RegionId> for Config {
    type Output = Region;

    fn index(&self, id: RegionId) -> &Region {
        &self.regions[id.0]
    }
}

impl Index<NodeId> for Config {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }
}

/// One `[[region]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Region {
    /// Its place in the list.
    pub id: RegionId,
    /// Its name.
    pub name: String,
    /// Whether clients are sent to it.
    pub tier: Tier,
    /// Where it is.
    pub location: Option<Location>,
    /// The networks that are always sent to it.
    pub clients: Vec<IpNet>,
    /// The regions that it fills from, in order.
    pub parents: Vec<RegionId>,
    /// How it assigns keys to its nodes.
    pub placement: PlacementScheme,
    /// On how many of its nodes each object is kept.
    pub replicas: usize,
    /// How a buddy takes over an address.
    pub takeover: Takeover,
    /// In the order of their names, so that the order of the file's sections decides nothing.
    pub nodes: Vec<NodeId>,
}

/// What a region is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// It serves clients.
    Edge,
    /// It serves edge regions, and shields the origin.
    Core,
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Edge => "edge",
            Self::Core => "core",
        })
    }
}

/// How a region assigns keys to its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlacementScheme {
    /// Consistent hashing.
    Ring,
    /// Highest random weight.
    Rendezvous,
}

/// How a node comes by an address: its own, or that of a silent buddy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Takeover {
    /// Addresses do not move, so clients move with DNS.
    Off,
    /// The address is local already.
    Bind,
    /// It is added to an interface and announced on that network.
    Interface,
    /// This program and its first arguments move it.
    Command(Vec<String>),
}

impl Takeover {
    /// Whether an address is on one machine at a time, so that moving it cuts its connections.
    pub fn moves_addresses(&self) -> bool {
        matches!(self, Self::Interface | Self::Command(_))
    }
}
