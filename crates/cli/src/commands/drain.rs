//! `ringcdn drain`

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use ringcdn_admin::{fetch_report, live_view, set_drained};
use ringcdn_cluster::View;
use ringcdn_config::Tier;
use serde_json::json;

use crate::args::Drain;
use crate::output::{self, count};
use crate::topology;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) async fn run(config: Option<&Path>, args: &Drain) -> anyhow::Result<()> {
    let view = View::new(topology::load(config)?.into());
    let config = view.config();
    let node = topology::node(config, &args.node.name)?;
    let name = &node.name;
    let verb = if args.undo { "bring back" } else { "drain" };
    let failure = || {
        format!(
            "cannot {verb} {name} at {}",
            config.control_address(node.id)
        )
    };
    let mut report = set_drained(config, node.id, !args.undo)
        .await
        .with_context(failure)?;

    let has_entry = |live: View| {
        let edges = config
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge);
        edges
            .flat_map(|region| &region.nodes)
            .any(|node| live.takes_clients(*node))
    };
    if !args.undo && !live_view(&view).await.is_none_or(has_entry) {
        output::note(
            "warning: no edge node is left to take clients, so DNS goes on handing out the drained ones.",
        );
    }
    if args.wait {
        let began = Instant::now();
        let ttl = config.dns.ttl * u32::from(config.nodes.iter().any(|node| node.mapper));
        output::note(format_args!(
            "Waiting {} s for DNS answers to run out, and for {}.",
            ttl.as_secs(),
            count(report.transfers, "transfer")
        ));
        while began.elapsed() < ttl || report.transfers > 0 {
            tokio::time::sleep(LOOK_INTERVAL).await;
            report = fetch_report(config, node.id).await.with_context(failure)?;
        }
    }
    match (args.node.format.json, args.undo, report.transfers) {
        (true, ..) => output::json(
            &json!({ "name": name, "state": report.state, "transfers": report.transfers }),
        ),
        (_, true, _) => output::print(format_args!("{name} is back in DNS and on the ring.")),
        (_, _, 0) => output::print(format_args!(
            "{name} is out of DNS and off the ring, and has no transfers."
        )),
        (_, _, transfers) => output::print(format_args!(
            "{name} is out of DNS and off the ring, with {} still running. --wait waits for the end.",
            count(transfers, "transfer")
        )),
    }
    Ok(())
}
