//! The state of each origin, put together from the nodes that talk to it.

use std::collections::HashMap;

use ringcdn_config::Config;
use ringcdn_proxy::OriginStats;
use serde::Serialize;

use crate::Report;

/// One origin of one site.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct OriginStatus {
    /// The site's name.
    pub site: String,
    /// The origin's URL.
    pub origin: String,
    /// `down` if any node takes it to be. Otherwise `returning`, `up`, or `unknown` until a node
    /// has asked or probed it.
    pub state: &'static str,
    /// The nodes that take it to be down.
    pub down_on: Vec<String>,
    /// The requests that the running nodes have sent it.
    pub requests: u64,
    /// Those that got no response, or a 5xx.
    pub failures: u64,
    /// A sentence on why it is down.
    pub remark: Option<String>,
}

/// In the order of the file.
pub(super) fn all<'a>(
    config: &Config,
    reports: impl Iterator<Item = &'a Report>,
) -> Vec<OriginStatus> {
    let mut known: HashMap<(&str, &str), Vec<Seen<'_>>> = HashMap::new();
    for report in reports {
        for stats in report.cache.iter().flat_map(|cache| &cache.origins) {
            known
                .entry((&stats.site, &stats.origin))
                .or_default()
                .push((&report.name, stats));
        }
    }
    let mut origins = Vec::new();
    for site in &config.sites {
        for origin in site.origin_servers() {
            let origin = origin.to_string();
            let seen = known
                .get(&(&site.name, &origin))
                .map_or(&[][..], Vec::as_slice);
            origins.push(one(&site.name, origin.clone(), seen));
        }
    }
    origins
}

/// A node's name, and what it knows of an origin.
type Seen<'a> = (&'a str, &'a OriginStats);

fn one(site: &str, origin: String, seen: &[Seen<'_>]) -> OriginStatus {
    let mut status = OriginStatus {
        site: site.to_owned(),
        origin,
        state: "unknown",
        down_on: Vec::new(),
        requests: 0,
        failures: 0,
        remark: None,
    };
    let mut error = None;
    for (node, stats) in seen {
        status.requests += stats.requests;
        status.failures += stats.failures;
        status.state = match (status.state, stats.state.as_str()) {
            ("down", _) | (_, "down") => "down",
            ("returning", _) | (_, "returning") => "returning",
            _ => "up",
        };
        if stats.state == "down" {
            status.down_on.push((*node).to_owned());
            error = error.or(stats.error.as_ref());
        }
    }
    status.remark = error.map(|error| {
        let nodes = status.down_on.join(", ");
        format!(
            "Origin {} of site {site} is down, as seen from {nodes}. {error}",
            status.origin
        )
    });
    status
}
