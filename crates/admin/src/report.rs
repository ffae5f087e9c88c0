//! What a node says of itself, and of the others.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ringcdn_cluster::{Member, State, View};
use ringcdn_config::{Config, NodeId};
use ringcdn_control::FileStatus;
use ringcdn_proxy::{CacheNode, Stats};
use ringcdn_tls::auto::Failure;
use serde::{Deserialize, Serialize};

use crate::Admin;
use crate::traffic::FailingSite;

/// The response at `/v1/node`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The node's name.
    pub name: String,
    /// Its state, as it sees that itself.
    pub state: State,
    /// The version of its binary.
    pub version: String,
    /// Its process id.
    pub pid: u32,
    /// The time since its start.
    pub uptime_seconds: u64,
    /// The digest of the file in force.
    pub file: String,
    /// Whether that is its own or an applied one. Absent from version 0.1.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub source: Option<FileStatus>,
    /// Why its last upgrade has failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upgrade_error: Option<String>,
    /// The sizes of its caches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) memory_limit: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) disk_limit: Option<u64>,
    #[serde(default)]
    pub(crate) failing_sites: BTreeMap<String, FailingSite>,
    /// How its reloads have gone.
    pub reload: Reload,
    /// Below 100 while it is joining.
    pub weight_percent: u8,
    /// The share of its requests that it asks others to take.
    pub shed_percent: u8,
    /// The other nodes on whose addresses it serves.
    pub answers_for: Vec<String>,
    /// What is wrong with its addresses or its mapping. Each is a sentence that goes on from its
    /// name.
    pub troubles: Vec<String>,
    /// The nodes that it does not hear, and those that it makes wait.
    pub sees_down: Vec<String>,
    pub(crate) sees_damped: Vec<String>,
    /// On a mapper, the edge nodes that it leaves out of its responses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) leaves_out: Option<Vec<String>>,
    /// Whether clients should be sent to it, by its own view. Absent from version 0.1.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) takes_clients: Option<bool>,
    /// Answers that are on their way, to clients and to peers.
    pub transfers: usize,
    /// Its open connections.
    pub connections: usize,
    /// By site, when the certificate that it serves expires, in seconds since 1970.
    pub certificates: BTreeMap<String, i64>,
    pub(crate) certificate_troubles: Vec<String>,
    /// The hosts that need a certificate from the authority, and have not got it.
    #[serde(default)]
    pub(crate) certificate_failures: Vec<Failure>,
    /// Absent on a node that is only a mapper.
    pub cache: Option<Stats>,
    /// Present if it is a mapper.
    pub mapping: Option<ringcdn_mapper::Stats>,
}

impl Report {
    /// Without what grows with the number of sites, as far as all is well with those.
    pub(crate) fn brief(mut self) -> Self {
        self.certificates.clear();
        if let Some(cache) = &mut self.cache {
            cache.sites.clear();
        }
        self
    }
}

/// How a node's reloads have gone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reload {
    /// Of attempts.
    pub count: u64,
    /// Why the last was refused.
    pub error: Option<String>,
    /// The keys whose new values are not in force.
    pub needs_restart: Vec<String>,
}

pub(crate) fn digest(file: u32) -> String {
    format!("{file:08x}")
}

impl Admin {
    /// Walks the store, so keep it off the workers.
    pub(crate) fn report(&self) -> Report {
        let parts = &self.parts;
        let (view, own) = self.parts.cluster.view();
        let config = view.config();
        let activity: Vec<_> = parts
            .connections
            .iter()
            .map(|connections| connections.activity())
            .collect();
        let others = |is: &dyn Fn(&Member) -> bool| {
            config
                .nodes
                .iter()
                .filter(|node| node.id != own && is(&view[node.id]))
                .map(|node| node.name.clone())
                .collect()
        };
        let mut troubles = parts.cluster.troubles();
        if parts
            .mapper
            .as_ref()
            .is_some_and(|mapper| mapper.lacks_geoip())
        {
            troubles.push("maps without GeoIP, since it cannot read the database.".into());
        }
        let left_out = config
            .nodes
            .iter()
            .filter(|node| config.is_edge(node.id) && !view.takes_clients(node.id));
        let attached = self.attached.get();
        let limits = attached
            .filter(|_| parts.cache.is_some())
            .map(|it| it.limits);
        Report {
            name: config[own].name.clone(),
            state: view[own].state,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            file: digest(config.digest),
            source: attached.map(|it| it.keeper.status()),
            upgrade_error: self.upgrade_error.lock().clone(),
            memory_limit: limits.map(|(memory, _)| memory),
            disk_limit: limits.map(|(_, disk)| disk),
            failing_sites: self
                .recorder()
                .map(|it| it.failing_sites())
                .unwrap_or_default(),
            reload: self.reload.lock().clone(),
            weight_percent: view[own].weight_percent,
            shed_percent: view[own].shed_percent,
            answers_for: others(&|member| member.holder == Some(own)),
            troubles,
            sees_down: others(&|member| !member.is_reachable),
            sees_damped: others(&|member| member.state == State::Damped),
            leaves_out: parts
                .mapper
                .as_ref()
                .map(|_| left_out.map(|node| node.name.clone()).collect()),
            takes_clients: Some(config.is_edge(own) && view.takes_clients(own)),
            transfers: activity.iter().map(|it| it.busy).sum(),
            connections: activity.iter().map(|it| it.open).sum(),
            certificates: parts.certificates.expiries().into_iter().collect(),
            certificate_troubles: parts.certificates.troubles(),
            certificate_failures: parts.certificates.failures(),
            cache: parts.cache.as_ref().map(CacheNode::stats),
            mapping: parts.mapper.as_ref().map(|mapper| mapper.stats()),
        }
    }
}

/// An entry of `/v1/members`: one node, as the node that is asked sees it.
#[derive(Serialize, Deserialize)]
pub(crate) struct MemberReport {
    name: String,
    state: State,
    reachable: bool,
    weight_percent: u8,
    /// Who serves on its address.
    holder: Option<String>,
    file: Option<String>,
    /// Those of its addresses at which probes do not reach it.
    #[serde(default)]
    lost_addresses: Vec<IpAddr>,
}

impl MemberReport {
    pub(crate) fn all_in(view: &View) -> Vec<Self> {
        let config = view.config();
        let member_report = |node: &ringcdn_config::Node| {
            let Member {
                state,
                is_reachable: reachable,
                weight_percent,
                holder,
                file,
                ..
            } = view[node.id];
            let holder = holder.map(|holder| config[holder].name.clone());
            let addresses = node.public_ips().zip(view[node.id].lost_addresses);
            let lost_addresses = addresses
                .filter(|(_, is_lost)| *is_lost)
                .map(|(ip, _)| ip)
                .collect();
            Self {
                name: node.name.clone(),
                state,
                reachable,
                weight_percent,
                holder,
                file: file.map(digest),
                lost_addresses,
            }
        };
        config.nodes.iter().map(member_report).collect()
    }

    /// A node that is not among `member_reports` is down, as far as their author goes.
    pub(crate) fn member(member_reports: &[Self], config: &Config, node: NodeId) -> Member {
        let mut member = Member::assumed(node);
        let member_report = member_reports
            .iter()
            .find(|member_report| member_report.name == config[node].name);
        member.state = member_report.map_or(State::Down, |it| it.state);
        member.weight_percent = member_report.map_or(100, |it| it.weight_percent);
        member.file = member_report.and_then(|it| u32::from_str_radix(it.file.as_ref()?, 16).ok());
        member.holder =
            member_report.and_then(|it| Some(config.node_named(it.holder.as_ref()?)?.id));
        for (ip, is_lost) in config[node].public_ips().zip(&mut member.lost_addresses) {
            *is_lost = member_report.is_some_and(|it| it.lost_addresses.contains(&ip));
        }
        member
    }
}
