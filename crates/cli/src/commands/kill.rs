//! `ringcdn kill` and `ringcdn revive`

use std::path::Path;
use std::time::{Duration, Instant};

use ringcdn_admin::{Order, give_order, live_view};
use ringcdn_cluster::{State, View};
use ringcdn_config::{NodeId, Takeover};
use serde_json::json;

use crate::args::Named;
use crate::{output, topology};

const LOOK_INTERVAL: Duration = Duration::from_millis(25);
/// How much longer than a failure takes to notice the takeover is waited for.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) async fn kill(config: Option<&Path>, args: &Named) -> anyhow::Result<()> {
    let view = View::new(topology::load(config)?.into());
    let config = view.config();
    let node = topology::node(view.config(), &args.name)?;
    order(&view, node.id, Order::Kill).await?;
    let killed = Instant::now();
    let holder = until_taken_over(&view, node.id, killed)
        .await
        .map(|holder| &config[holder].name);
    let name = &node.name;
    let seconds = killed.elapsed().as_secs_f64();
    match holder {
        _ if args.format.json => {
            output::json(&json!({ "name": name, "state": State::Down, "answered_by": holder }))
        }
        Some(holder) => output::print(format_args!(
            "Killed {name}. {seconds:.1} s later, {holder} answers for it at {}.",
            node.ip
        )),
        None => output::print(format_args!("Killed {name}. No node answers for it.")),
    }
    Ok(())
}

/// `up` knows a node by its address, which another file may have too.
async fn order(view: &View, node: NodeId, order: Order) -> anyhow::Result<()> {
    if live_view(view).await.is_none() {
        topology::ensure_no_stranger(view.config()).await?;
    }
    give_order(view.config(), node, order).await.map(drop)
}

async fn until_taken_over(view: &View, node: NodeId, killed: Instant) -> Option<NodeId> {
    let config = view.config();
    config[node]
        .region
        .filter(|region| config[*region].takeover != Takeover::Off)?;
    while killed.elapsed() < config.cluster.failure_timeout + PATIENCE {
        let live = live_view(view).await?;
        live.buddy(node)?;
        match live[node].holder {
            Some(holder) if holder != node => return Some(holder),
            _ => tokio::time::sleep(LOOK_INTERVAL).await,
        }
    }
    None
}

pub(crate) async fn revive(config: Option<&Path>, args: &Named) -> anyhow::Result<()> {
    let view = View::new(topology::load(config)?.into());
    let node = topology::node(view.config(), &args.name)?;
    order(&view, node.id, Order::Revive).await?;
    let survey = ringcdn_admin::ClusterStatus::take(&view).await;
    let name = &node.name;
    let state = survey.nodes[node.id.index()].state;
    match state {
        _ if args.format.json => output::json(&json!({ "name": name, "state": state })),
        State::Damped => output::print(format_args!(
            "{name} runs again. It has failed so often that it gets no work for up to a minute."
        )),
        _ => output::print(format_args!("{name} runs again at {}.", node.ip)),
    }
    Ok(())
}
