//! `ringcdn status`

use std::path::Path;
use std::time::Duration;

use ringcdn_admin::{ClusterStatus, NodeStatus};
use ringcdn_cluster::{State, View};
use ringcdn_config::format_size;

use crate::args::Format;
use crate::output::{self, Table, count};
use crate::topology;

pub(crate) async fn run(config: Option<&Path>, format: Format) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let view = View::new(topology::load(config)?.into());
    let survey = ClusterStatus::take(&view).await;
    if format.json {
        output::json(&serde_json::json!(survey));
    } else {
        let mut table = Table::default();
        table.row([
            "NODE", "REGION", "ROLE", "ADDRESS", "STATE", "UPTIME", "SHARE", "OBJECTS", "MEMORY",
            "DISK", "REQUESTS", "HITS", "FILE",
        ]);
        survey.nodes.iter().for_each(|node| table.row(cells(node)));
        table.print("");
        if !survey.origins.is_empty() {
            output::print("");
            origins(&survey).print("");
        }
        let up = survey
            .nodes
            .iter()
            .filter(|node| node.state == State::Up)
            .count();
        output::print(format_args!(
            "\n{up} of {} up.",
            count(survey.nodes.len(), "node")
        ));
        survey
            .nodes
            .iter()
            .flat_map(|node| &node.remarks)
            .chain(
                survey
                    .origins
                    .iter()
                    .filter_map(|origin| origin.remark.as_ref()),
            )
            .chain(survey.sites.iter().filter_map(|site| site.remark.as_ref()))
            .for_each(output::print);
    }
    if survey.up == 0 {
        Err(topology::why_nobody_answers(view.config()).await)
    } else {
        Ok(())
    }
}

fn origins(survey: &ClusterStatus) -> Table {
    let mut table = Table::default();
    table.row(["ORIGIN", "SITE", "STATE", "REQUESTS", "FAILURES"]);
    for origin in &survey.origins {
        table.row([
            origin.origin.clone(),
            origin.site.clone(),
            origin.state.to_owned(),
            origin.requests.to_string(),
            origin.failures.to_string(),
        ]);
    }
    table
}

fn cells(node: &NodeStatus) -> Vec<String> {
    let region = node.region.clone().unwrap_or("-".into());
    let mut cells = vec![
        node.name.clone(),
        region,
        node.roles.join("+"),
        match node.ip {
            ringcdn_config::Node::UNRESOLVED => "-".into(),
            ip => ip.to_string(),
        },
        node.state.to_string(),
    ];
    let Some(report) = &node.report else {
        return cells;
    };
    cells.push(uptime(Duration::from_secs(report.uptime_seconds)));
    let percent = |fraction: Option<f64>| {
        fraction.map_or("-".into(), |fraction| format!("{:.0}%", fraction * 100.0))
    };
    cells.push(percent(node.share));
    match (&report.cache, &report.mapping) {
        (Some(cache), _) => {
            let hits = if cache.requests > 0 {
                Some(cache.hits as f64 / cache.requests as f64)
            } else {
                None
            };
            cells.extend([
                cache.objects.to_string(),
                format_size(cache.memory_bytes),
                format_size(cache.disk_bytes),
            ]);
            cells.extend([cache.requests.to_string(), percent(hits)]);
        }
        (None, mapping) => {
            let requests = mapping
                .as_ref()
                .map_or(0, |mapping| mapping.dns_queries + mapping.redirects);
            cells.extend([
                "-".into(),
                "-".into(),
                "-".into(),
                requests.to_string(),
                "-".into(),
            ]);
        }
    }
    let version = report.source.as_ref().and_then(|source| source.version);
    cells.push(version.map_or("own".into(), |version| format!("version {version}")));
    cells
}

fn uptime(uptime: Duration) -> String {
    match uptime.as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} d", seconds / 86_400),
    }
}
