//! The state of each origin, put together from the nodes that talk to it.

use ringcdn_config::Config;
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
    reports: impl Iterator<Item = &'a Report> + Clone,
) -> Vec<OriginStatus> {
    let mut origins = Vec::new();
    for site in &config.sites {
        for origin in site.origin_servers() {
            origins.push(one(&site.name, origin.to_string(), reports.clone()));
        }
    }
    origins
}

fn one<'a>(site: &str, origin: String, reports: impl Iterator<Item = &'a Report>) -> OriginStatus {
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
    for report in reports {
        let mut known = report.cache.iter().flat_map(|cache| &cache.origins);
        let Some(stats) = known.find(|it| it.site == site && it.origin == status.origin) else {
            continue;
        };
        status.requests += stats.requests;
        status.failures += stats.failures;
        status.state = match (status.state, stats.state.as_str()) {
            ("down", _) | (_, "down") => "down",
            ("returning", _) | (_, "returning") => "returning",
            _ => "up",
        };
        if stats.state == "down" {
            status.down_on.push(report.name.clone());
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
