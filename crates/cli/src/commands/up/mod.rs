//! `ringcdn up`: every node of a topology on this machine, a process each.

mod banner;
mod children;

use std::path::Path;

use anyhow::bail;
use ringcdn_config::Origin;
use tokio::signal::unix::{SignalKind, signal};

use crate::args::Up;
use crate::demo_folder::DemoFolder;
use crate::{output, topology};
use children::Children;

const DEMO: &str = include_str!("../../../demo.toml");
/// As `DEMO` has it.
const DEMO_ORIGIN: &str = "127.0.10.1:7900";

pub(crate) async fn run(config: Option<&Path>, args: Up) -> anyhow::Result<()> {
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup(), SignalKind::quit()];
    let mut signals = kinds.into_iter().map(signal).collect::<Result<Vec<_>, _>>()?;
    let told_to_stop =
        futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())));

    let own_file =
        topology::own(config).filter(|path| !std::fs::read(path).is_ok_and(|text| text == DEMO.as_bytes()));
    let (path, _folder) = match own_file.clone() {
        Some(path) => (path, None),
        None => {
            let folder = DemoFolder::create(&demo_topology(args.origin.as_ref()))?;
            (folder.topology(), Some(folder))
        }
    };
    let loaded = ringcdn_config::load(&path)?;
    loaded.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    let mut config = loaded.config;
    if let Some(origin) = args.origin.clone() {
        config.replace_origin(origin);
    }
    let has_demo_origin = config
        .sites
        .iter()
        .flat_map(|site| &site.origin.servers)
        .any(|origin| origin.authority() == DEMO_ORIGIN);

    let mut children = Children::default();
    let supervise = async {
        if has_demo_origin {
            children.spawn("the demo origin", |command| {
                command.args(["demo-origin", DEMO_ORIGIN, "--config"]).arg(&path)
            })?;
        }
        for node in &config.nodes {
            children.spawn(&node.name, |command| {
                command.arg("node").arg(&node.name).arg("--config").arg(&path);
                command.args((!args.no_delay).then_some("--emulate-distance"));
                command.args(args.origin.iter().map(|origin| format!("--origin={origin}")))
            })?;
        }
        children.until_ready().await?;
        banner::print(&config, own_file.as_deref(), has_demo_origin, !args.no_delay);
        while let Some((name, status)) = children.next_exit().await {
            output::note(format_args!("{name} has ended ({status}); the others carry on."));
        }
        bail!("every process has ended")
    };
    let outcome = tokio::select! {
        outcome = supervise => outcome,
        _ = told_to_stop => Ok(()),
    };
    children.stop().await;
    outcome
}

fn demo_topology(origin: Option<&Origin>) -> String {
    let Some(origin) = origin else { return DEMO.to_owned() };
    let line = format!("origin = {}", toml::Value::from(origin.to_string()));
    DEMO.lines()
        .map(|old| if old.starts_with("origin =") { &line } else { old })
        .collect::<Vec<_>>()
        .join("\n")
}
