//! The way that a request would take, for `locate` and the dashboard.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Context;
use ringcdn_cluster::View;
use ringcdn_config::{NodeId, RegionId, Rule};
use ringcdn_mapper::{Explanation, explain_from_file};
use ringcdn_rules::Url;
use serde::{Deserialize, Serialize};

use crate::client::fetch_ranking;
use crate::route;

/// The way that a request for one URL would take, as `locate` shows it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Trace {
    /// The site's name.
    pub site: String,
    /// The cache key.
    pub key: String,
    /// The rule that matches, if any.
    pub rule: Option<MatchedRule>,
    /// The settings that apply, in words.
    pub settings: Vec<String>,
    /// The client that it was worked out for.
    pub client: Option<IpAddr>,
    /// Which region that client is sent to, and why.
    #[serde(flatten)]
    pub mapping: Explanation,
    /// The key's owner in that region.
    pub owner: String,
    pub(crate) owner_ip: IpAddr,
    /// The next nodes on the ring.
    pub successors: Vec<String>,
    /// The node that would take over the owner's address.
    pub buddy: Option<String>,
    /// The owner in the last parent region.
    pub core_owner: Option<String>,
    /// The owner in each parent region, from the bottom up.
    pub parents: Vec<Hop>,
    /// The URL at each of its rule's origins, in the order of the file.
    pub origins: Vec<String>,
    /// What becomes of the request, in words.
    pub route: String,
    /// False if all nodes were taken to be up.
    pub live: bool,
}

/// A `[[site.rule]]`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MatchedRule {
    /// Its line in the file.
    pub line: usize,
    /// Its path patterns.
    pub paths: Vec<String>,
    /// The hosts that it is limited to.
    pub hosts: Vec<String>,
}

impl MatchedRule {
    /// Nothing for the site's own settings.
    pub(crate) fn of(rule: &Rule) -> Option<Self> {
        Some(Self {
            line: rule.line?,
            paths: rule.paths.clone(),
            hosts: rule.hosts.clone(),
        })
    }
}

impl std::fmt::Display for MatchedRule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let conditions = [&self.hosts[..], &self.paths[..]].concat();
        write!(f, "{} (line {})", conditions.join(", "), self.line)
    }
}

/// One parent region on a request's way.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Hop {
    /// The region's name.
    pub region: String,
    /// The key's owner there.
    pub owner: String,
}

impl Trace {
    /// The ranking is a running mapper's, if one has the same file, and otherwise from the file
    /// alone.
    pub async fn new(
        view: &Arc<View>,
        live: bool,
        url: &Url,
        client: Option<IpAddr>,
    ) -> anyhow::Result<Self> {
        let config = view.config();
        let url = &url.clone().unsigned(config);
        let target = url.target(config)?;
        let key = target.key();
        let site = Arc::clone(target.site);
        let file_view = Arc::clone(view);
        let mapping = match if live {
            fetch_ranking(config, &site, client).await
        } else {
            None
        } {
            Some(mapping) => mapping,
            None => {
                tokio::task::spawn_blocking(move || explain_from_file(&file_view, &site, client))
                    .await??
            }
        };
        let region = config
            .region_named(&mapping.region)
            .context("the mapper names a region that is not in the file")?
            .id;
        let mut owners: Vec<NodeId> = view.owners(region, key.as_str()).collect();
        if owners.is_empty() {
            owners.extend(view.entries(region));
        }
        let above = |(below, _): &(RegionId, NodeId)| {
            config[*below]
                .parents
                .iter()
                .find_map(|parent| Some((*parent, view.owners(*parent, key.as_str()).next()?)))
        };
        let name = |node: NodeId| config[node].name.clone();
        let hop = |(region, owner): (RegionId, NodeId)| Hop {
            region: config[region].name.clone(),
            owner: name(owner),
        };
        let parents: Vec<Hop> = std::iter::successors(Some((region, owners[0])), above)
            .skip(1)
            .map(hop)
            .collect();
        Ok(Self {
            site: target.site.name.clone(),
            key: key.to_string(),
            rule: MatchedRule::of(target.rule),
            settings: route::settings(&target),
            client,
            mapping,
            owner: name(owners[0]),
            owner_ip: config[owners[0]].ip,
            successors: owners[1..].iter().copied().map(name).collect(),
            buddy: view.buddy(owners[0]).map(name),
            core_owner: parents.last().map(|hop| hop.owner.clone()),
            parents,
            origins: route::origin_urls(&target),
            route: route::describe(&target),
            live,
        })
    }
}
