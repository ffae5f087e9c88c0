//! `ringcdn status`

use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;
use ringcdn_admin::{Report, fetch_report};
use ringcdn_cluster::View;
use ringcdn_config::{Config, Node, format_size};
use serde_json::{Value, json};

use crate::args::Format;
use crate::output::{self, Table};
use crate::topology;

struct Row<'a> {
    node: &'a Node,
    /// The fraction of its region's keys that it owns.
    share: Option<f64>,
    report: anyhow::Result<Report>,
}

pub(crate) async fn run(config: Option<&Path>, format: Format) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let view = View::new(topology::load(config)?.into());
    let config = view.config();
    let mut shares = vec![None; config.nodes.len()];
    for (node, share) in config.regions.iter().flat_map(|region| view.shares(region.id)) {
        shares[node.index()] = Some(share);
    }
    let reports = join_all(config.nodes.iter().map(|node| fetch_report(config, node.id))).await;
    let rows: Vec<Row<'_>> = config
        .nodes
        .iter()
        .zip(shares)
        .zip(reports)
        .map(|((node, share), report)| Row { node, share, report })
        .collect();
    let up = rows.iter().filter(|row| row.report.is_ok()).count();

    if format.json {
        let nodes: Value = rows.iter().map(|row| to_json(config, row)).collect();
        output::json(&json!({ "cluster": config.cluster.name, "up": up, "nodes": nodes }));
    } else {
        let mut table = Table::default();
        table.row([
            "NODE", "REGION", "ROLE", "ADDRESS", "STATE", "UPTIME", "SHARE", "OBJECTS", "MEMORY", "DISK",
            "REQUESTS", "HITS",
        ]);
        rows.iter().for_each(|row| table.row(cells(config, row)));
        table.print("");
        output::print(format_args!("\n{up} of {} up.", output::count(rows.len(), "node")));
        for Row { node, report, .. } in &rows {
            if let Err(error) = report {
                output::print(format_args!("{} at {}: {error}", node.name, config.control_address(node.id)));
            }
        }
    }
    ensure!(
        up > 0,
        "no node answers. Start them with `ringcdn up`, or with `ringcdn node NAME` on each server."
    );
    Ok(())
}

fn roles(config: &Config, node: &Node) -> Vec<String> {
    node.region
        .map(|region| config[region].tier.to_string())
        .into_iter()
        .chain(node.mapper.then(|| "mapper".into()))
        .collect()
}

fn to_json(config: &Config, Row { node, share, report }: &Row<'_>) -> Value {
    let mut entry = json!({
        "name": node.name,
        "state": if report.is_ok() { "up" } else { "down" },
        "region": node.region.map(|region| &config[region].name),
        "roles": roles(config, node),
        "ip": node.ip,
        "share": share,
    });
    let details =
        report.as_ref().map_or_else(|error| json!({ "error": error.to_string() }), |report| json!(report));
    if let (Some(entry), Value::Object(details)) = (entry.as_object_mut(), details) {
        entry.extend(details);
    }
    entry
}

fn cells(config: &Config, Row { node, share, report }: &Row<'_>) -> Vec<String> {
    let region = node.region.map_or("-", |region| &config[region].name);
    let state = if report.is_ok() { "up" } else { "down" };
    let mut cells = vec![
        node.name.clone(),
        region.into(),
        roles(config, node).join("+"),
        node.ip.to_string(),
        state.into(),
    ];
    let Ok(report) = report else { return cells };
    cells.push(uptime(Duration::from_secs(report.uptime_seconds)));
    let percent =
        |fraction: Option<f64>| fraction.map_or("-".into(), |fraction| format!("{:.0}%", fraction * 100.0));
    cells.push(percent(*share));
    match (&report.cache, &report.mapping) {
        (Some(cache), _) => {
            let hits = (cache.requests > 0).then(|| cache.hits as f64 / cache.requests as f64);
            cells.extend([
                cache.objects.to_string(),
                format_size(cache.memory_bytes),
                format_size(cache.disk_bytes),
            ]);
            cells.extend([cache.requests.to_string(), percent(hits)]);
        }
        (None, mapping) => {
            let requests = mapping.as_ref().map_or(0, |mapping| mapping.dns_queries + mapping.redirects);
            cells.extend(["-".into(), "-".into(), "-".into(), requests.to_string(), "-".into()]);
        }
    }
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
