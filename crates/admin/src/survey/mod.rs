//! The state of the whole cluster, put together from every node's own report.

mod certificates;
mod origins;
mod remarks;
mod sites;

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ringcdn_cluster::{Member, State, View};
use ringcdn_config::{Config, Node, Region, Site};
use serde::Serialize;

pub use origins::OriginStatus;

use crate::Report;
use crate::client::fetch_report_at;
use crate::report::digest;

/// How much longer a node gets to answer, once the others have said that it is down.
const DOWN_NODE_TIMEOUT: Duration = Duration::from_millis(300);

/// The state of the whole cluster, as `status` shows it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The cluster's name.
    pub cluster: String,
    /// The digest of the file that the nodes were compared with.
    pub file: String,
    /// How many nodes answered.
    pub up: usize,
    /// Every node of the file.
    pub nodes: Vec<NodeStatus>,
    /// Every region.
    pub regions: Vec<RegionStatus>,
    /// Every site.
    pub sites: Vec<SiteStatus>,
    /// Every origin of every site, and of its rules.
    pub origins: Vec<OriginStatus>,
}

/// One region of a [`ClusterStatus`].
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct RegionStatus {
    /// The region's name.
    pub name: String,
    /// `edge` or `core`.
    pub tier: String,
    /// The regions that it fills from, in order.
    pub parents: Vec<String>,
    /// How many nodes keep each object.
    pub replicas: usize,
}

/// One site of a [`ClusterStatus`].
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct SiteStatus {
    /// The site's name.
    pub name: String,
    /// Its host names.
    pub hosts: Vec<String>,
    /// Its origins, in order.
    pub origins: Vec<String>,
    /// Whether it is served over HTTPS.
    pub has_tls: bool,
    /// A sentence on why many of its requests fail.
    pub remark: Option<String>,
}

/// One node of a [`ClusterStatus`].
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// What it says of itself, if it answers.
    #[serde(flatten)]
    pub report: Option<Report>,
    // These two stand in the report too, and in JSON replace what it says.
    /// The node's name.
    pub name: String,
    /// Its state.
    pub state: State,
    /// Absent if it is only a mapper.
    pub region: Option<String>,
    /// Its tier, and `mapper` if it is one.
    pub roles: Vec<String>,
    /// Its address for clients.
    pub ip: IpAddr,
    /// Where its dashboard is.
    pub admin: std::net::SocketAddr,
    /// The fraction of its region's keys that it owns.
    pub share: Option<f64>,
    /// The node that would take over its address.
    pub buddy: Option<String>,
    /// The other node that serves on its address.
    pub answered_by: Option<String>,
    /// Whether it runs a different file from the asker's.
    pub file_differs: bool,
    /// All that is out of the ordinary, a sentence each.
    pub remarks: Vec<String>,
    /// Why it gave no report.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

type ApiResult = Option<anyhow::Result<Report>>;

fn reports(answers: &[ApiResult]) -> impl Iterator<Item = &Report> + Clone {
    answers.iter().flatten().flatten()
}

/// Whether most of the other nodes have `node` in that list of theirs.
fn most_list(answers: &[ApiResult], node: &Node, list: fn(&Report) -> &Vec<String>) -> bool {
    let others = reports(answers).filter(|report| report.name != node.name);
    others
        .clone()
        .filter(|report| list(report).contains(&node.name))
        .count()
        * 2
        > others.count()
}

async fn ask_all(config: &Config, is_brief: bool) -> Vec<ApiResult> {
    let route = if is_brief {
        "/v1/node?brief"
    } else {
        "/v1/node"
    };
    let ask = async |node: &Node| (node.id, fetch_report_at(config, node.id, route).await);
    let mut asking: FuturesUnordered<_> = config.nodes.iter().map(ask).collect();
    let mut answers: Vec<ApiResult> = config.nodes.iter().map(|_| None).collect();
    loop {
        let mut missing = config
            .nodes
            .iter()
            .filter(|node| answers[node.id.index()].is_none());
        let limit = if missing.all(|node| most_list(&answers, node, |report| &report.sees_down)) {
            DOWN_NODE_TIMEOUT
        } else {
            Duration::MAX
        };
        let Ok(Some((node, answer))) = tokio::time::timeout(limit, asking.next()).await else {
            return answers;
        };
        answers[node.index()] = Some(answer);
    }
}

fn member(config: &Config, answers: &[ApiResult], node: &Node) -> Member {
    let mut member = Member::assumed(node.id);
    let is_dropped = most_list(answers, node, |report| &report.sees_down);
    member.state = match &answers[node.id.index()] {
        _ if is_dropped => State::Down,
        Some(Ok(report))
            if report.state == State::Up && most_list(answers, node, |it| &it.sees_damped) =>
        {
            State::Damped
        }
        Some(Ok(report)) => report.state,
        // The trouble is on the way from here, if others who have it in their file hear it.
        Some(Err(error))
            if is_timeout(error)
                && reports(answers).any(|report| report.file == digest(config.digest)) =>
        {
            State::Up
        }
        _ => State::Down,
    };
    if let Some(Ok(report)) = &answers[node.id.index()] {
        member.weight_percent = report.weight_percent;
    }
    member
}

fn is_timeout(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::TimedOut)
}

impl ClusterStatus {
    /// Asks every node of the file of `view`, whose rings it uses again where they still hold.
    pub async fn take(view: &View) -> Self {
        Self::take_with(view, false).await
    }

    /// If it `is_brief`, the nodes' reports have nothing for each site.
    pub(crate) async fn take_with(view: &View, is_brief: bool) -> Self {
        let config = view.config();
        let answers = ask_all(config, is_brief).await;
        let view = view.with(
            Arc::clone(config),
            config
                .nodes
                .iter()
                .map(|node| member(config, &answers, node))
                .collect(),
        );
        let mut shares = vec![None; config.nodes.len()];
        for (node, share) in config
            .regions
            .iter()
            .flat_map(|region| view.shares(region.id))
        {
            shares[node.index()] = Some(share);
        }
        let file = digest(config.digest);
        let status = |node: &Node| {
            let response = &answers[node.id.index()];
            let report = response
                .as_ref()
                .and_then(|response| response.as_ref().ok());
            let tier = node.region.map(|region| config[region].tier.to_string());
            NodeStatus {
                name: node.name.clone(),
                state: view[node.id].state,
                region: node.region.map(|region| config[region].name.clone()),
                roles: tier
                    .into_iter()
                    .chain(node.mapper.then(|| "mapper".into()))
                    .collect(),
                ip: node.ip,
                admin: (config.peer_address(node.id).ip(), config.ports.admin).into(),
                share: shares[node.id.index()],
                buddy: view.buddy(node.id).map(|buddy| config[buddy].name.clone()),
                answered_by: reports(&answers)
                    .find(|it| it.answers_for.contains(&node.name))
                    .map(|it| it.name.clone()),
                file_differs: report.is_some_and(|report| report.file != file),
                error: match response {
                    Some(response) => response.as_ref().err().map(ToString::to_string),
                    None => Some("it did not answer in time".into()),
                },
                report: report.cloned(),
                remarks: Vec::new(),
            }
        };
        let nodes = config.nodes.iter().map(status).collect();
        let region = |region: &Region| RegionStatus {
            name: region.name.clone(),
            tier: region.tier.to_string(),
            parents: region
                .parents
                .iter()
                .map(|parent| config[*parent].name.clone())
                .collect(),
            replicas: region.replicas,
        };
        let site = |site: &Arc<Site>| SiteStatus {
            name: site.name.clone(),
            hosts: site.hosts.clone(),
            has_tls: site.has_tls(),
            remark: sites::remark(&site.name, reports(&answers)),
            origins: site
                .origin
                .servers
                .iter()
                .map(ToString::to_string)
                .collect(),
        };
        let regions = config.regions.iter().map(region).collect();
        let sites = config.sites.iter().map(site).collect();
        let mut survey = Self {
            cluster: config.cluster.name.clone(),
            up: reports(&answers).count(),
            nodes,
            regions,
            sites,
            origins: origins::all(config, reports(&answers)),
            file,
        };
        for index in 0..survey.nodes.len() {
            survey.nodes[index].remarks = remarks::remarks(config, &survey, &survey.nodes[index]);
        }
        let failing = survey.nodes.iter_mut().find_map(|node| {
            let remarks = certificates::remarks(&node.report.as_ref()?.certificate_failures);
            (!remarks.is_empty()).then_some((node, remarks))
        });
        if let Some((node, remarks)) = failing {
            node.remarks.extend(remarks);
        }
        if is_brief {
            let reports = survey.nodes.iter_mut().flat_map(|node| &mut node.report);
            reports
                .flat_map(|it| &mut it.cache)
                .for_each(|it| it.origins.clear());
        }
        survey
    }
}
